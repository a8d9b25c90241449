"""Densities and predictions against dense formulas."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy import stats

import torchcop as tc
from tests.models.gaussian_process.process_reference import (
    LOGNORMAL,
    correlation,
    estimates,
    field,
    fit,
    log_copula,
    log_lognormal,
    matern,
)
from torchcop.models.gaussian_process import _inducing


def drifting():
    return kernels.MaternKernel(ard_num_dims=2) + kernels.LinearKernel()


def drifting_matrix(x, values):
    return matern(x, x, values["kernels.0.lengthscale"]) + values["kernels.1.variance"] * x @ x.T


def dense_correlation(posterior, x):
    values, points = estimates(posterior), posterior.model.target.points
    if points is None:
        return correlation(drifting_matrix(x, values), values["noise"])
    whole, m = drifting_matrix(np.vstack([points.numpy(), x]), values), len(points)
    matrix = whole[m:, :m] @ np.linalg.solve(whole[:m, :m], whole[:m, m:])
    np.fill_diagonal(matrix, whole.diagonal()[m:])
    return correlation(matrix, values["noise"])


@pytest.fixture(scope="module")
def rows():
    y, x = field(225)
    return y * np.exp(0.3 * x[:, 0]), x


@pytest.fixture(scope="module", params=[None, 12], ids=["exact", "inducing"])
def posterior(request, rows):
    return fit(rows[0][:220], rows[1][:220], drifting(), request.param, method="mle")


def tolerance(posterior):
    # The inducing points' own matrix has 1e-9 added to its diagonal.
    return 1e-9 if posterior.model.target.points is None else 1e-4


def test_the_distribution_equals_the_dense_gaussian_copula_and_has_gradients():
    kernel, (y, x) = drifting().double(), field(40)
    kernel.kernels[0].lengthscale, kernel.kernels[1].variance = torch.tensor([0.5, 2.0]).double(), 0.25
    matrix = correlation(matern(x, x, np.array([0.5, 2.0])) + 0.25 * x @ x.T, 0.1)
    z = np.log(y)
    expected = stats.multivariate_normal(cov=matrix).logpdf(z) - stats.norm.logpdf(z).sum()
    density = tc.GaussianProcessCopula(kernel, torch.tensor(x), 0.1).log_prob(torch.tensor(stats.norm.cdf(z)))
    assert float(density.detach()) == pytest.approx(expected, abs=1e-9)
    density.backward()
    assert all(each.grad.abs().min() > 0 for each in kernel.parameters())
    with pytest.raises(ValueError, match="noise is a variance"):
        tc.GaussianProcessCopula(kernel, torch.tensor(x), -0.1)


def test_the_likelihood_equals_the_dense_gaussian_copula(posterior, rows):
    y, x = (each[:220] for each in rows)
    expected = log_copula(dense_correlation(posterior, x), np.log(y)) + log_lognormal(y).sum()
    assert posterior.diagnostics["log_likelihood"] == pytest.approx(expected, abs=tolerance(posterior))


def test_the_fitted_copula_has_the_kernels_correlation(posterior, rows):
    values, x = estimates(posterior), rows[1][:30]
    expected = correlation(drifting_matrix(x, values), values["noise"])
    np.testing.assert_allclose(posterior.copula(x).correlation, expected, atol=1e-12)


def test_the_predictive_is_a_ratio_of_copula_densities(posterior, rows):
    y, x = rows

    def joint(at):
        return log_copula(dense_correlation(posterior, x[at]), np.log(y[at])) + log_lognormal(y[at]).sum()

    expected = [joint([*range(220), new]) - joint([*range(220)]) for new in range(220, 225)]
    np.testing.assert_allclose(posterior.log_score(y[220:], x[220:]), expected, atol=tolerance(posterior))


def test_joint_draws_have_the_conditional_moments(posterior, rows):
    y, x = (each[:220] for each in rows)
    new, count = np.array([[2.6, 2.0], [2.7, 2.1], [0.0, 0.0]]), 20_000
    matrix = dense_correlation(posterior, np.vstack([x, new]))
    weights = np.linalg.solve(matrix[:220, :220], matrix[:220, 220:]).T
    covariance = matrix[220:, 220:] - weights @ matrix[:220, 220:]
    draws = np.log(posterior.simulate(3 * count, new, joint=True).to_numpy()).reshape(count, 3)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - weights @ np.log(y)).T)
    np.testing.assert_allclose(white.mean(1), 0, atol=4 / count**0.5)
    np.testing.assert_allclose(np.cov(white), np.eye(3), atol=4 * (2 / count) ** 0.5)


@pytest.mark.parametrize("inducing", [None, 8])
def test_the_gradient_is_the_slope(inducing, rows, monkeypatch):
    # Three blocks, each computed again for the gradient.
    monkeypatch.setattr(_inducing, "_BLOCK", 1)
    monkeypatch.setattr(_inducing, "_MOST_KEPT", 0)
    kernel = drifting()
    kernel.kernels[1].register_prior("own", gpytorch.priors.GammaPrior(2.0, 3.0), "variance")
    model = tc.models.GaussianProcess(kernel, LOGNORMAL, inducing=inducing)
    model.prepare(rows[0][:30], rows[1][:30])
    batch = model.encode(*(rows if inducing is None else field(600)))
    free = torch.tensor([0.1, -0.2, -1.0, -2.0]).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda at: model.target.log_posterior(at, batch), free, eps=1e-5, rtol=1e-6)


def test_enough_inducing_points_agree_with_the_exact_fit():
    y, x = field(200, features=1)
    exact, sparse = (fit(y[:150], x[:150], inducing=each, method="mle") for each in (None, 60))
    assert sparse.diagnostics["unexplained"] < 0.01
    assert sparse.diagnostics["log_likelihood"] == pytest.approx(exact.diagnostics["log_likelihood"], abs=0.05)
    for name, value in estimates(exact).items():
        assert estimates(sparse)[name] == pytest.approx(value, rel=0.02)
    np.testing.assert_allclose(sparse.log_score(y[150:], x[150:]), exact.log_score(y[150:], x[150:]), atol=0.02)
