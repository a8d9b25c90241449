"""The posterior probabilities of all 64 models of four columns, from dense formulas and importance sampling in SciPy.

Edges are the pairs (later, earlier) in ``PAIRS``. An edge that is in has one parameter, with a uniform prior.
"""

import itertools

import numpy as np
from scipy import stats
from scipy.special import betaln, expit, logsumexp, softmax

PAIRS = [(1, 0), (2, 1), (3, 2), (2, 0), (3, 1), (3, 0)]
MODELS = np.array(list(itertools.product([False, True], repeat=6)))


def semi_partial(scores):
    """The log likelihood of values ``(draws, 6)`` in (0, 1), which stand for the edges that a ``model`` keeps."""

    def log_likelihood(uniforms, model):
        partials, matrix = (2 * uniforms - 1) * model, np.tile(np.eye(4), (len(uniforms), 1, 1))
        for (t, s), partial in zip(PAIRS, partials.T, strict=True):
            inner = slice(s + 1, t)
            sides = matrix[:, inner][:, :, [s, t]]
            explained = sides.transpose(0, 2, 1) @ np.linalg.solve(matrix[:, inner, inner], sides)
            rest = np.sqrt((1 - explained[:, 0, 0]) * (1 - explained[:, 1, 1]))
            matrix[:, t, s] = matrix[:, s, t] = explained[:, 0, 1] + partial * rest
        return _gaussian(matrix, scores)

    return log_likelihood


def covariance_selection(scores):
    def log_likelihood(uniforms, model):
        signed, root = 2 * uniforms - 1, np.tile(np.eye(4), (len(uniforms), 1, 1))
        for at, (t, s) in sorted(enumerate(PAIRS), key=lambda each: -each[1][0]):
            fill = -(root[:, t + 1 :, t] * root[:, t + 1 :, s]).sum(-1)
            root[:, t, s] = signed[:, at] / np.sqrt(1 - signed[:, at] ** 2) if model[at] else fill
        precision = root.transpose(0, 2, 1) @ root
        assert all(
            kept or np.allclose(precision[:, t, s], 0, atol=1e-6) for kept, (t, s) in zip(model, PAIRS, strict=True)
        )
        inverse = np.linalg.inv(root)
        inverse /= np.linalg.norm(inverse, axis=-1, keepdims=True)
        return _gaussian(inverse @ inverse.transpose(0, 2, 1), scores)

    return log_likelihood


def clayton_vine(u):
    def log_likelihood(taus, model):
        earlier, later, total = {(s, s): u[:, s] for s in range(4)}, {(s, s): u[:, s] for s in range(4)}, 0 * taus[:, 0]
        for (t, s), tau, kept in zip(PAIRS, taus.T[..., None], model, strict=True):
            a, b = earlier[t - 1, s], later[t, s + 1]
            if kept:
                theta, log_a, log_b = 2 * tau / (1 - tau), np.log(a), np.log(b)
                log_sum = np.log(a**-theta + b**-theta - 1)
                total = total + (np.log1p(theta) - (1 + theta) * (log_a + log_b) - (2 + 1 / theta) * log_sum).sum(-1)
                a, b = (np.exp(-(1 + theta) * given - (1 + 1 / theta) * log_sum) for given in (log_b, log_a))
            earlier[t, s], later[t, s] = a, b
        return total

    return log_likelihood


def model_probabilities(log_likelihood, draws=2048):
    """For each of ``MODELS``, under the prior that makes the number of edges uniform."""
    sizes = MODELS.sum(-1)
    evidence = np.array([_log_evidence(log_likelihood, model, draws) for model in MODELS])
    return softmax(evidence + betaln(sizes + 1, 7 - sizes))


def _gaussian(correlation, scores):
    excess = np.linalg.inv(correlation) - np.eye(4)
    return -(len(scores) * np.linalg.slogdet(correlation)[1] + (excess * (scores.T @ scores)).sum((1, 2))) / 2


def _log_evidence(log_likelihood, model, draws):
    """The proposals are logistic on the logit scale, at first as wide as the prior and then fitted to the weights."""
    centre, scale = np.zeros(6), np.ones(6)
    for stage, count in enumerate((256, 256, 256, 256, draws)):
        noise = stats.logistic.ppf(stats.qmc.Sobol(6, seed=stage).random(count))
        logits = centre + scale * noise
        ratio = (_log_logistic(logits) - _log_logistic(noise) + np.log(scale)) @ model
        # Far from the posterior a power overflows, where the likelihood is nil.
        with np.errstate(all="ignore"):
            weights = np.nan_to_num(log_likelihood(expit(logits), model), nan=-np.inf) + ratio
        shares = softmax(weights * min((stage + 1) / 4, 1))
        centre = shares @ logits
        scale = np.maximum(0.65 * np.sqrt(shares @ (logits - centre) ** 2), scale / 2)
    assert 1 / (shares**2).sum() > draws / 50
    return logsumexp(weights) - np.log(draws)


def _log_logistic(x):
    return -np.logaddexp(0, x) - np.logaddexp(0, -x)
