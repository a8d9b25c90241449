import numpy as np
import pytest
import torch
from scipy import stats

import torchcop as tc
from torchcop.copulas.regression import conditional_normal

FEATURES = torch.tensor([[1, 0.5], [-0.3, 1.2], [0.8, -0.7]], dtype=torch.float64)
SCALES = torch.tensor([0.7, 1.5], dtype=torch.float64)
NOISE = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)
U = torch.tensor([0.3, 0.6, 0.8], dtype=torch.float64)


def dense_correlation():
    covariance = np.diag(NOISE**2) + (FEATURES * SCALES**2 @ FEATURES.T).numpy()
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def test_reference_values():
    assert float(tc.RegressionCopula(FEATURES, SCALES).log_prob(U)) == pytest.approx(-0.32579448, abs=1e-8)
    assert float(conditional_normal(FEATURES, SCALES, SCALES)[1][0].exp()) == pytest.approx(0.69800481, abs=1e-8)


def test_equals_the_dense_gaussian_copula():
    z = stats.norm.ppf(U)
    expected = stats.multivariate_normal(cov=dense_correlation()).logpdf(z) - stats.norm.logpdf(z).sum()
    assert float(tc.RegressionCopula(FEATURES, SCALES, NOISE).log_prob(U)) == pytest.approx(expected, abs=1e-12)


def test_draws_have_the_dense_correlation():
    draws = tc.RegressionCopula(FEATURES, SCALES, NOISE).sample((200_000,))
    np.testing.assert_allclose(np.cov(stats.norm.ppf(draws).T), dense_correlation(), atol=0.012)


def test_half_a_million_rows_need_no_square_matrix():
    copula = tc.RegressionCopula(torch.randn(500_000, 3, dtype=torch.float64), 0.5)
    assert copula.log_prob(copula.sample()) > 1000


def test_conditional_is_finite_with_zero_and_huge_features():
    features = torch.tensor([[0.0, 0.0], [1e6, -1e6]], dtype=torch.float64, requires_grad=True)
    loc, log_sd = conditional_normal(features, SCALES, SCALES, torch.tensor([1.0, 0.1]).double())
    (loc + log_sd).sum().backward()
    assert features.grad.isfinite().all()
    torch.testing.assert_close(log_sd, torch.zeros(2).double())
