"""The margin, the likelihood and the filter, against quadrature and dense formulas."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, MultivariateNormal, Normal, Poisson, StudentT, Uniform
from torch.testing import assert_close

import torchcop as tc
from tests.models.state_space.state_examples import STANDARD, ClosedNoisyAR, NoisyAR, correlation, known
from torchcop.copulas.conditional import ApproximationWarning
from torchcop.models.state_space._checks import check_quadrature
from torchcop.models.state_space._equations import Equations
from torchcop.models.state_space._margin import AuxiliaryMargin

PAPER = {"rho_mu": 0.96, "sigma2_mu": 0.059, "rho_zeta": 0.896, "sigma2_zeta": 0.407}


def tensors(values):
    return {name: torch.tensor([value], dtype=torch.float64) for name, value in values.items()}


def ucsv_equations():
    model = tc.models.UCSV()
    model.state_names = ["mu", "zeta"]
    return model._equations


def exact_margin(z, variance_mu, variance_zeta):
    """The normal score and the log density, by a fine sum over the volatility."""
    nodes = np.linspace(-10, 10, 2001)
    weights = stats.norm.pdf(nodes) * 0.01
    sd = np.sqrt(variance_mu + (1 - variance_mu) * np.exp(variance_zeta**0.5 * nodes - variance_zeta / 2))
    z = np.asarray(z)[:, None]
    tail = stats.norm.cdf(-abs(z) / sd) @ weights
    return -np.sign(z[:, 0]) * stats.norm.ppf(tail), np.log(stats.norm.pdf(z, 0, sd) @ weights)


@pytest.mark.parametrize(("variance_mu", "variance_zeta"), [(0.7526, 2.064), (0.02, 4.0), (0.98, 6.0), (0.5, 1e-6)])
def test_the_margin_equals_quadrature(variance_mu, variance_zeta):
    p = tensors({"rho_mu": 0.0, "sigma2_mu": variance_mu, "rho_zeta": 0.0, "sigma2_zeta": variance_zeta})
    margin, scores = ucsv_equations().margin(p), torch.linspace(-5, 5, 401, dtype=torch.float64)
    z, log_density = margin.value(scores)
    exact = exact_margin(z, variance_mu, variance_zeta)
    assert abs(exact[0] - scores.numpy()).max() < 2e-4
    assert abs(exact[1] - log_density.numpy()).max() < 5e-3


def test_the_margin_inverts_and_its_density_is_its_slope_beyond_the_knots_too():
    margin = ucsv_equations().margin(tensors(PAPER))
    scores = torch.linspace(-12, 12, 501, dtype=torch.float64, requires_grad=True)
    z, log_density = margin.value(scores)
    assert_close(margin.score(z), scores)
    assert_close(log_density, STANDARD.log_prob(scores) - torch.autograd.grad(z.sum(), scores)[0].log())


def test_the_margin_has_the_gradient_of_the_exact_one():
    p = tensors({"rho_mu": 0.0, "sigma2_mu": 0.7, "rho_zeta": 0.0, "sigma2_zeta": 2.0})
    inputs = [p[name].requires_grad_() for name in ("sigma2_mu", "sigma2_zeta")]
    z = ucsv_equations().margin(p).value(torch.tensor([1.7], dtype=torch.float64))[0]
    at, step = z.detach().numpy(), 1e-5
    for found, change in zip(torch.autograd.grad(z, inputs), step * np.eye(2), strict=True):
        rise = np.subtract(
            *(stats.norm.cdf(exact_margin(at, *np.add([0.7, 2.0], each))[0]) for each in (change, -change))
        )
        exact = -rise / (2 * step) / np.exp(exact_margin(at, 0.7, 2.0)[1])
        assert float(found) == pytest.approx(exact[0], rel=2e-3)


def test_a_general_mixture_may_be_skewed_and_heavy_tailed():
    weights, loc, scale = torch.tensor([[0.7, 0.3], [0.0, 2.0], [0.5, 1.5]], dtype=torch.float64)
    scores = torch.linspace(-5, 5, 101, dtype=torch.float64)
    z, log_density = AuxiliaryMargin.of_mixture(weights, StudentT(4.0, loc, scale)).value(scores)
    parts = stats.t(4, loc, scale)
    assert abs(stats.norm.ppf(parts.cdf(z[:, None]) @ weights.numpy()) - scores.numpy()).max() < 1e-3
    assert abs(np.log(parts.pdf(z[:, None]) @ weights.numpy()) - log_density.numpy()).max() < 2e-2


def test_the_copula_of_successive_values():
    # By direct numerical integration of the two densities.
    copula = known(tc.models.UCSV(STANDARD), torch.randn(5), **PAPER).copula()
    assert float(copula.log_prob(torch.tensor([0.3, 0.6], dtype=torch.float64)).exp()) == pytest.approx(0.630273, 1e-5)
    u = torch.rand(5, 2, dtype=torch.float64)
    copula = known(NoisyAR(STANDARD), torch.randn(5), rho=0.8, share=0.6).copula()
    assert_close(copula.log_prob(u), tc.GaussianCopula(rho=0.48).log_prob(u))


def test_integrating_the_mean_out_gives_the_dense_normal_density_and_its_gradient():
    equations, length = ucsv_equations(), 75
    p = {name: each.requires_grad_() for name, each in tensors(PAPER).items()}
    z, zeta = (torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((length,), (1, length)))
    seen = torch.rand(length) > 0.2
    found = equations.log_weight(p, equations.prior(p, length), 3 * zeta - 4, z, seen)
    lags = (torch.arange(length)[:, None] - torch.arange(length)).abs()
    matrix = p["sigma2_mu"] / (1 - p["rho_mu"] ** 2) * p["rho_mu"] ** lags + (3 * zeta[0] - 4).exp().diag()
    exact = MultivariateNormal(0 * z[seen], matrix[seen][:, seen]).log_prob(z[seen])
    assert_close(found, exact, rtol=1e-9, atol=0)
    assert_close(*(torch.autograd.grad(each, [z, zeta, p["rho_mu"], p["sigma2_mu"]]) for each in (found, exact)))


def test_the_mean_path_is_drawn_about_its_conditional_mean():
    z, zeta = torch.tensor([[1, 0.5, -0.2], [-1, -2, -1.5]], dtype=torch.float64)
    draws = ucsv_equations().complete(tensors(PAPER), zeta.expand(40_000, 1, 3), z, torch.ones(3, dtype=bool))["mu"]
    exact = torch.tensor([0.44606378, 0.37210859, 0.24069565])  # (K + E)^-1 E z
    assert ((draws.mean(0) - exact).abs() < 4 * draws.std(0) / 200).all()


def test_the_constraints_give_the_auxiliary_series_unit_variance():
    equations, p = ucsv_equations(), {name: each.expand(100_000, 1) for name, each in tensors(PAPER).items()}
    squares = equations.observe(p, equations.generate(p, 4)).square()
    assert ((squares.mean(0) - 1).abs() < 4 * squares.std(0) / 100_000**0.5).all()


def noisy_series(length, rho=0.9, share=0.7):
    return MultivariateNormal(torch.zeros(length).double(), correlation(rho, share, length)).sample()


def conditional(y, matrix, time):
    """Of one value of a normal series, given the earlier ones that are there."""
    (past,) = y[:time].isfinite().nonzero().T
    gain = torch.linalg.solve(matrix[past][:, past], matrix[past, time])
    return Normal(gain @ y[past], (1 - gain @ matrix[past, time]).sqrt(), validate_args=False)


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        (NoisyAR, {"rho": 0.9, "share": 0.7}),
        (tc.models.UCSV, {"rho_mu": 0.9, "sigma2_mu": 0.7 * 0.19, "rho_zeta": 0.5, "sigma2_zeta": 1e-12}),
    ],
)
def test_scores_forecasts_and_new_states_equal_the_gaussian_ones(model, parameters):
    y, matrix = noisy_series(110), correlation(0.9, 0.7, 110)
    y[[97, 103]] = math.nan
    posterior = known(model(STANDARD), y[:100], **parameters)
    exact = torch.stack([conditional(y, matrix, time).log_prob(y[time]) for time in range(100, 110)]).nan_to_num(0.0)
    # 12,800 particles give a standard error near 0.01.
    assert_close(posterior.log_score(y[100:]), exact, atol=0.05, rtol=0)
    forecast, law, following = posterior.forecast(10), conditional(y, matrix, 100), posterior.predict()
    assert float(forecast.log_prob(y[100:])) == pytest.approx(float(exact.sum()), abs=0.12)
    assert_close(following.cdf(law.icdf(y.new_tensor([0.1, 0.7]))), y.new_tensor([0.1, 0.7]), atol=0.015, rtol=0)
    assert_close(following.icdf(y.new_tensor(0.9)), law.icdf(y.new_tensor(0.9)), atol=0.03, rtol=0)
    assert_close(forecast.mean, law.mean * 0.9 ** torch.arange(10).double(), atol=0.03, rtol=0)

    seen, level = y.isfinite(), matrix - 0.3 * torch.eye(110)
    gain = torch.linalg.solve(matrix[seen][:, seen], level[seen]).T
    mean, sd = gain @ y[seen], (0.7 - (gain @ level[seen]).diag()).sqrt()
    path = next(iter(posterior.extend(y[100:]).states.values()))
    assert ((path.mean - mean) / sd)[60:].abs().max() < 4.5 / 400**0.5
    assert (path.sd / sd - 1)[60:].abs().max() < 4.5 / 800**0.5


def test_the_ucsv_filter_agrees_with_a_grid_over_both_states():
    p = {"rho_mu": 0.8, "sigma2_mu": 0.18, "rho_zeta": 0.7, "sigma2_zeta": 0.51}
    mu, zeta, level = np.linspace(-4, 4, 321), np.linspace(-7, 5, 61), math.log(0.5) - 0.5
    moves = stats.norm.pdf(mu, 0.8 * mu[:, None], 0.18**0.5) * 0.025
    swings = stats.norm.pdf(zeta, level + 0.7 * (zeta[:, None] - level), 0.51**0.5) * 0.2
    mass = np.outer(stats.norm.pdf(mu, 0, 0.5**0.5) * 0.025, stats.norm.pdf(zeta, level, 1) * 0.2)
    law, cells, exact = stats.norm(mu[:, None], np.exp(zeta / 2)), [], []
    for z in [0.3, -0.2, 1.9, 1.2, (0.5, 1.5), None, -0.4, 0.1]:
        mass, (scores, log_density) = moves.T @ mass @ swings, exact_margin(np.atleast_1d(z or 0.0), 0.5, 1.0)
        if isinstance(z, float):
            mass = mass * law.pdf(z) * np.exp(stats.norm.logpdf(scores) - log_density)
        elif z:
            mass = mass * (law.cdf(z[1]) - law.cdf(z[0]))
        cells.append(z and (scores[0] if isinstance(z, float) else pd.Interval(*scores)))
        exact.append(math.log(mass.sum()))
        mass /= mass.sum()
    posterior = known(tc.models.UCSV(STANDARD), pd.Series(cells[:3]), **p)
    assert posterior.log_score(pd.Series(cells[3:], dtype=object)).tolist() == pytest.approx(exact[3:], abs=0.04)


def test_a_closed_margin_and_the_quadrature_agree():
    p, scores = tensors({"rho": 0.5, "share": 0.9}), torch.linspace(-4, 4, 50, dtype=torch.float64)
    for model in (NoisyAR(), ClosedNoisyAR()):
        model.state_names = ["level"]
        assert_close(model._equations.margin(p).value(scores), (scores, STANDARD.log_prob(scores)), atol=5e-4, rtol=0)


def test_a_coarse_quadrature_warns():
    equations = known(NoisyAR(STANDARD, nodes=15), torch.randn(5)).model._equations
    check_quadrature(equations, tensors({"rho": 0.5, "share": 0.3}))
    with pytest.warns(ApproximationWarning, match="larger nodes"):
        check_quadrature(equations, tensors({"rho": 0.5, "share": 0.9}))


def test_a_subclass_of_ucsv_is_fitted_by_its_own_equations():
    class Heavy(tc.models.UCSV):
        def observation(self, p, state):
            return StudentT(5.0, state["mu"], (state["zeta"] / 2).exp())

    assert type(Heavy()._equations) is Equations


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("prior", lambda self: {"rho": Uniform(torch.zeros(2), 1.0)}, "one continuous scalar"),
        ("prior", lambda self: {"rho": Poisson(1.0)}, "one continuous scalar"),
        ("stationary", lambda self, p: Normal(0.0, 1.0), "must return a dictionary"),
        ("stationary", lambda self, p: {"level": Normal(0.0, p["share"])}, "not the stationary law"),
        ("transition", lambda self, p, previous: {"mean": Normal(0.0, 1.0)}, "keys of stationary"),
        ("observation", lambda self, p, state: Gamma(state["level"].exp(), 1.0), "whole real line"),
        ("auxiliary_margin", lambda self, p: Normal(0.0, p["share"]), "not the margin"),
    ],
)
def test_mistaken_equations_are_refused(method, wrong, message):
    with pytest.raises((TypeError, ValueError), match=message):
        type("Mine", (NoisyAR,), {method: wrong})().prepare(torch.randn(20))
