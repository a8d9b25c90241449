import math

import numpy as np
import pyro
import pytest
import torch
from scipy import optimize, stats

from torchcop.data import DataError
from torchcop.margins import AsymmetricLaplace


def test_matches_scipy_and_numbers_keep_their_precision():
    margin, reference = AsymmetricLaplace(0.1, 0.7, 1.3), stats.laplace_asymmetric(1.3, 0.1, 0.7)
    x = torch.tensor([-50, -1, 0.1, 4], dtype=torch.float64)
    np.testing.assert_allclose(margin.log_prob(x), reference.logpdf(x), rtol=1e-14)
    np.testing.assert_allclose(margin.expand((4,)).cdf(x), reference.cdf(x), rtol=1e-13)
    np.testing.assert_allclose([margin.mean, margin.variance], reference.stats(), rtol=1e-6)
    assert margin.icdf(torch.tensor([0.0, 1.0])).tolist() == [-math.inf, math.inf]
    assert margin.sample().dtype == margin.log_prob(x.float()).dtype == torch.float32


def test_draws_and_their_gradient():
    torch.manual_seed(0)
    asymmetry = torch.full((4000,), 2.0, dtype=torch.float64, requires_grad=True)
    draws = AsymmetricLaplace(1, 3, asymmetry).rsample()
    assert stats.kstest(draws.detach(), stats.laplace_asymmetric(2, 1, 3).cdf).pvalue > 0.01
    (slopes,) = torch.autograd.grad(draws.sum(), asymmetry)
    assert abs(slopes.mean() + 3 * (1 + 1 / 4)) < 4 * slopes.std() / math.sqrt(4000)


def test_under_a_plate():
    with pyro.plate("rows", 5):
        assert pyro.sample("y", AsymmetricLaplace(0, 1, 2)).shape == (5,)


@pytest.mark.parametrize("decimals", [0, 8], ids=["ties", "distinct"])
def test_fit_is_the_best_of_a_numerical_search_at_every_mode(decimals):
    y = stats.laplace_asymmetric(1.5, 3, 2).rvs(20, random_state=1).round(decimals)

    def best_at(loc):
        def loss(logs):
            return -stats.laplace_asymmetric.logpdf(y, math.exp(logs[0]), loc, math.exp(logs[1])).sum()

        return -optimize.minimize(loss, [0, 0]).fun

    fitted = AsymmetricLaplace.fit(torch.tensor(y)).log_prob(torch.tensor(y)).sum().item()
    assert fitted == pytest.approx(max(map(best_at, np.unique(y)[1:-1])), abs=1e-7)


def test_fit_is_no_worse_than_scipy():
    y = stats.laplace_asymmetric(0.6, 3, 2).rvs(1000, random_state=0)
    asymmetry, loc, scale = stats.laplace_asymmetric.fit(y)
    fitted = AsymmetricLaplace.fit(torch.tensor(y))
    assert fitted.log_prob(torch.tensor(y)).sum() >= stats.laplace_asymmetric.logpdf(y, asymmetry, loc, scale).sum()
    np.testing.assert_allclose([fitted.loc, fitted.scale, fitted.asymmetry], [loc, scale, asymmetry], rtol=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_fit_to_one_sided_data_keeps_both_tails(sign):
    y = sign * torch.tensor([0, 0, 0, 0, 1, 2, 5, 30.0])
    fitted = AsymmetricLaplace.fit(y)
    assert fitted.loc == sign
    assert fitted.loc.dtype == torch.float32
    assert fitted.log_prob(torch.tensor([-100.0, 100.0])).isfinite().all()


@pytest.mark.parametrize(
    ("y", "message"),
    [([], "3 distinct"), ([1, 2, 2, 1], "3 distinct"), ([1, math.nan, 2, 3], "Row 1 is nan"), ([[1, 2, 3]], "shape")],
)
def test_fit_rejects_bad_data(y, message):
    with pytest.raises(DataError, match=message):
        AsymmetricLaplace.fit(torch.tensor(y))
