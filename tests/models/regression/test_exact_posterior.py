import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcop as tc
from torchcop.inference.chains import ChainPlan
from torchcop.inference.diagnostics import bulk_ess
from torchcop.models.regression import _collapsed, _sampler
from torchcop.models.regression._collapsed import Collapsed
from torchcop.models.regression._prior import Prior

STANDARD = torch.distributions.Normal(*torch.tensor([0.0, 1.0], dtype=torch.float64))


def dense_correlation(features, scales, noise_variance=1.0):
    covariance = np.eye(len(features)) * noise_variance + (features * scales**2) @ features.T
    sd = np.sqrt(covariance.diagonal())
    return covariance / np.outer(sd, sd)


def small_problem(rows=25):
    random = np.random.default_rng(1)
    x = random.normal(size=(rows, 2))
    return (x @ [0.9, 0.0] + random.normal(size=rows)) / 1.3, x


def test_reference_conditional_of_beta():
    features = torch.tensor([[1, 0.5], [-0.3, 1.2], [0.8, -0.7]], dtype=torch.float64)
    z = torch.special.ndtri(torch.tensor([0.3, 0.6, 0.8], dtype=torch.float64))
    conditional = Collapsed(features, z, None, Prior("horseshoe", 2, False)).conditional(
        {"local_scale": features.new_tensor([0.7, 1.5])}
    )
    assert conditional.beta().tolist() == pytest.approx([0.00863981, -0.25090959], abs=1e-8)
    assert float(conditional.log_likelihood - STANDARD.log_prob(z).sum()) == pytest.approx(-0.32579448, abs=1e-8)


@pytest.mark.parametrize("block", [2**22, 20])
def test_masked_heteroscedastic_likelihood_equals_the_dense_one(monkeypatch, block):
    monkeypatch.setattr(_collapsed, "_BLOCK", block)
    features, z, used = torch.randn(2, 12, 3).double(), torch.randn(12).double(), torch.rand(2, 12) < 0.7
    target, theta = Collapsed(features, z, used, Prior("horseshoe", 3, True)), torch.randn(2, 8).double() / 2
    values = target.unpack(theta)
    for member, ours in enumerate(target.conditional(values).log_likelihood):
        b, scales, alpha = features[member, used[member]], values["local_scale"][member], values["alpha"][member]
        correlation = dense_correlation(b.numpy(), scales.numpy(), (b @ alpha).exp().numpy())
        assert float(ours) == pytest.approx(stats.multivariate_normal(cov=correlation).logpdf(z[used[member]]))
    assert torch.autograd.gradcheck(target.log_posterior, theta.requires_grad_())


def test_posterior_and_predictive_agree_with_quadrature_of_the_dense_copula():
    y, x = small_problem()
    new, outcome, taus = np.array([[1.5, -1.0]]), 1.7, np.exp(np.linspace(-8, 5, 300))
    joint = [dense_correlation(np.vstack([x, new]), tau) for tau in taus]
    prior = stats.halfcauchy.pdf(taus) * taus
    weights = prior * [stats.multivariate_normal(cov=each[:-1, :-1]).pdf(y) for each in joint]
    with_new = prior * [stats.multivariate_normal(cov=each).pdf([*y, outcome]) for each in joint]

    model = tc.models.Regression("linear", margin=STANDARD, prior="ridge", standardize=False)
    posterior = tc.fit(model, y, x, method="mcmc", chains=16, draws=400, warmup=100, progress=False)
    log_tau = posterior.samples["global_scale"].log()
    error = 4 * float(log_tau.std() / bulk_ess(log_tau).sqrt())
    assert float(log_tau.mean()) == pytest.approx(np.average(np.log(taus), weights=weights), abs=error)
    for draws in (200, 6400):
        density = posterior.predict(new, draws=draws).log_prob(outcome).exp()
        assert float(density) == pytest.approx(with_new.sum() / weights.sum(), rel=0.03)


def test_predictive_with_more_features_than_rows_is_near_the_dense_conditional():
    from torchcop.models.regression._predictive import components

    features, scale = torch.randn(60, 40).double(), torch.tensor(3.0).double()
    correlation = dense_correlation(features.numpy(), 3.0)
    z = torch.tensor(stats.multivariate_normal(cov=correlation).rvs(random_state=0))
    conditional = Collapsed(features[:10], z[:10], None, Prior("ridge", 40, False)).conditional({"global_scale": scale})
    draws = {"beta": conditional.beta(torch.randn(200, 40).double()), "local_scale": scale.expand(200, 1)}
    ours = tc.margins.ScoreMixture(STANDARD, *components(features[10:], draws, "draws")).log_prob(z[10:])
    slopes = np.linalg.solve(correlation[:10, :10], correlation[:10, 10:])
    exact = stats.norm.logpdf(z[10:], z[:10].numpy() @ slopes, np.sqrt(1 - (slopes * correlation[:10, 10:]).sum(0)))
    assert np.abs(ours.numpy() - exact).mean() < 0.08


def test_maximum_likelihood_agrees_with_a_dense_grid():
    y, x = small_problem()
    taus = np.exp(np.linspace(-2, 1, 601))
    values = [stats.multivariate_normal(cov=dense_correlation(x, tau)).logpdf(y) for tau in taus]
    model = tc.models.Regression("linear", margin=STANDARD, prior="ridge", standardize=False)
    posterior = tc.fit(model, y, x, method="mle")
    assert posterior.samples["beta"].shape == (1, 1, 2)
    assert float(posterior.samples["global_scale"]) == pytest.approx(taus[np.argmax(values)], rel=0.005)
    assert posterior.diagnostics["log_likelihood"] == pytest.approx(max(values), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("horseshoe", "heteroscedastic"), [(True, False), (False, True), (True, True)])
def test_simulation_based_calibration(horseshoe, heteroscedastic):
    """Each member of the batch is a data set of its own, drawn from the prior."""
    problems, rows, width = 400, 15, 2
    random = np.random.default_rng(0)
    b = random.normal(size=(problems, rows, width))
    tau, omega = np.abs(random.standard_cauchy((problems, 1))), 0.25 * random.lognormal(size=(problems, 1))
    scales = tau * (np.abs(random.standard_cauchy((problems, width))) if horseshoe else np.ones(width))
    beta, alpha = scales * random.normal(size=scales.shape), omega * random.normal(size=scales.shape) * heteroscedastic
    variance = np.exp((b * alpha[:, None]).sum(-1))
    unscaled = (b * beta[:, None]).sum(-1) + np.sqrt(variance) * random.normal(size=variance.shape)
    z = unscaled / np.sqrt(variance + (b**2 * scales[:, None] ** 2).sum(-1))
    truth = {"beta": beta, "global_scale": tau[:, 0], "local_scale": scales, "alpha": alpha, "alpha_scale": omega[:, 0]}

    prior = Prior("horseshoe" if horseshoe else "ridge", width, heteroscedastic)
    target = Collapsed(torch.tensor(b), torch.tensor(z), None, prior)
    samples = _sampler.sample(
        target, _sampler.Point(target.neutral()[None]), ChainPlan(1, 120, 190), most_steps=8
    ).samples
    for name, draws in samples.items():
        ranks = (draws[0, ::10].numpy() < truth[name]).sum(0).reshape(problems, -1)[:, 0]
        assert stats.chisquare(np.bincount(ranks // 2, minlength=10)).pvalue > 0.001, name


def test_the_pyro_program_has_the_samplers_target():
    """p(beta, theta, y) = p(theta, y) p(beta | theta, y), so the two differ by that Gaussian and a constant."""
    import pyro

    model = tc.models.Regression("linear", heteroscedastic=True)
    batch = model.prepare(*small_problem()).training
    target, differences = model._collapsed(batch), []
    for theta in torch.randn(3, 6).double():
        values, noise = target.unpack(theta), torch.randn(2).double()
        conditional = target.conditional(values)
        trace = pyro.poutine.trace(pyro.condition(model, values | {"beta": conditional.beta(noise)})).get_trace(batch)
        flat = torch.autograd.functional.jacobian(lambda at: torch.hstack(list(target.unpack(at).values())), theta)
        log_beta = -noise.square().sum() / 2 + (conditional.root.diagonal() / conditional.scale).log().sum()
        differences.append(float(trace.log_prob_sum() + flat.slogdet()[1] - log_beta - target.log_posterior(theta)))
    assert np.ptp(differences) < 1e-8


@pytest.mark.slow
def test_agrees_with_pyros_nuts():
    class WithNUTS(tc.models.Regression):
        sample_posterior = tc.models.Model.sample_posterior

    options = {"basis": "linear", "prior": "ridge", "heteroscedastic": True}
    ours, theirs = (
        tc.fit(kind(**options), *small_problem(100), method="mcmc", chains=2, progress=False).summary()
        for kind in (tc.models.Regression, WithNUTS)
    )
    error = np.sqrt(ours["sd"] ** 2 / ours["ess"] + theirs["sd"] ** 2 / theirs["ess"])
    assert ((ours["mean"] - theirs["mean"]).abs() < 4 * error).all()


@pytest.mark.filterwarnings("ignore:The SVI fit failed its check")
@pytest.mark.slow
@pytest.mark.parametrize(("method", "bound"), [("mcmc", 0.15), ("svi", 0.3)])
def test_asset_pricing_example(data_folder, method, bound):
    data = pd.read_csv(data_folder / "ff5_axp_monthly.csv")
    model = tc.models.Regression(
        basis="linear", margin="asymmetric_laplace", prior="horseshoe", heteroscedastic=False, standardize=False
    )
    posterior = tc.fit(model, data["axp_excess"], data[["mkt_rf", "smb", "hml", "rmw", "cma"]], method=method)
    beta = posterior.samples["beta"].flatten(0, 1).numpy()
    mean, sd = np.array([0.190, -0.038, 0.047, -0.004, -0.043]), np.array([0.0128, 0.016, 0.021, 0.013, 0.032])
    assert np.abs((beta.mean(0) - mean) / sd).max() < bound
    np.testing.assert_allclose(beta.std(0), sd, rtol=bound * 0.75)
