import itertools

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchcop as tc
from torchcop.inference.diagnostics import bulk_ess
from torchcop.models import Regression

STANDARD = torch.distributions.Normal(*torch.tensor([0.0, 1.0], dtype=torch.float64))
MODEL = Regression("linear", margin=STANDARD, prior="spike_slab", standardize=False)


def problem(twins):
    random = np.random.default_rng(3)
    x = random.normal(size=(24, 3))
    x[:, 2] += twins * (0.95 * x[:, 0] - 0.7 * x[:, 2])
    return (x @ [0.5, 0.4, 0.0] + random.normal(size=24)) / 1.2, x


def enumerate_inclusion(y, x):
    """Each set's dense Gaussian copula, integrated over the two scales on a grid."""
    tau, ratio = (np.exp(each).ravel() for each in np.meshgrid(np.linspace(-7, 3, 34), np.linspace(-7, 7, 24)))
    prior = stats.halfcauchy.pdf(tau) * tau * stats.halfcauchy.pdf(ratio) * ratio
    sets, weights = np.array(list(itertools.product([0, 1], repeat=x.shape[1]))), []
    for chosen in sets:
        covariance = np.eye(len(y)) + tau[:, None, None] ** 2 * ((x * chosen) @ x.T + ratio[:, None, None] ** 2)
        sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        correlation = covariance / sd[:, None] / sd[..., None]
        log_density = (
            -(np.linalg.slogdet(correlation)[1] + np.linalg.solve(correlation, y[None, :, None])[..., 0] @ y) / 2
        )
        weights.append(prior @ np.exp(log_density) * special.beta(1 + chosen.sum(), 2 * x.shape[1] - chosen.sum()))
    return np.average(sets, 0, weights)


@pytest.mark.parametrize("twins", [pytest.param(False, marks=pytest.mark.slow), True])
def test_mcmc_agrees_with_enumeration(twins):
    y, x = problem(twins)
    posterior = tc.fit(MODEL, y, x, chains=32, draws=150, warmup=40, progress=False)
    inclusion = posterior.samples["inclusion"]
    assert posterior.method == "mcmc"
    assert inclusion.shape == posterior.samples["beta"].shape == (32, 150, 3)
    assert torch.equal(posterior.samples["beta"] != 0, inclusion == 1)
    error = (inclusion.flatten(0, 1).std(0) / bulk_ess(inclusion).sqrt()).numpy()
    assert error.max() < 0.02
    assert (np.abs(inclusion.mean((0, 1)).numpy() - enumerate_inclusion(y, x)) < 4 * error).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
@pytest.mark.parametrize("counts", [False, True])
def test_the_guide_agrees_with_mcmc(counts, tmp_path):
    random = np.random.default_rng(0)
    x = random.normal(size=(150, 12))
    y = np.exp((x[:, :4] @ [0.7, -0.5, 0.25, 0.2] + random.normal(size=150)) / 2)
    y, model = np.floor(2 * y) if counts else y, Regression("linear", prior="spike_slab")
    exact = tc.fit(model, y, x, chains=16, draws=100, warmup=60, progress=False)
    fitted = tc.fit(model, y, x, method="svi", progress=False)
    ours, theirs = (each.samples["inclusion"].mean((0, 1)) for each in (fitted, exact))
    assert ((theirs > 0.15) & (theirs < 0.85)).any()
    assert (ours - theirs).abs().max() < 0.12
    assert (fitted.samples["beta"].mean((0, 1)) - exact.samples["beta"].mean((0, 1))).abs().max() < 0.05
    assert torch.equal(fitted.samples["beta"] != 0, fitted.samples["inclusion"] == 1)
    fitted.save(tmp_path / "fit")
    assert torch.equal(tc.load(tmp_path / "fit").log_score(y, x), fitted.log_score(y, x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
def test_many_rows_do_not_let_in_noise():
    """Without the intercept, noise covariates could get in because they even out the rows' scaling."""
    random = np.random.default_rng(0)
    x = random.normal(size=(3000, 15))
    y = x[:, 0] - x[:, 1] + random.normal(size=3000)
    posterior = tc.fit(Regression("linear", prior="spike_slab"), y, x, chains=2, draws=60, warmup=40, progress=False)
    assert (posterior.samples["inclusion"].mean((0, 1)) > 0.5).tolist() == [True] * 2 + [False] * 13


def test_there_is_no_maximum_likelihood():
    with pytest.raises(ValueError, match="no method='mle'"):
        tc.fit(MODEL, *problem(False), method="mle")
