import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

from tests.copulas import elliptical
from tests.copulas.contract import CopulaContract, tensor
from tests.copulas.elliptical import PAIRS, assert_agrees, correlation_from, factor_from
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.point import Point
from torchcop.special import Probability


class TestPair(CopulaContract):
    parameters = {"rho": -0.6}
    build = staticmethod(GaussianCopula)
    cdf_accuracy = 2e-9


class TestMatrix(CopulaContract):
    parameters = {"free": [0.7, -0.4, 0.5]}
    build = staticmethod(lambda free: GaussianCopula(correlation_from(free)))


@pytest.mark.parametrize("tau", [-0.99, 0, 0.5, 0.99])
def test_log_density_matches_mpmath(tau):
    copula = GaussianCopula.from_kendall_tau(tau)
    rho = math.sin(math.pi * tau / 2)
    expected = [elliptical.log_density(None, [[1, rho], [rho, 1]], u) for u in PAIRS]
    assert_agrees(copula.log_prob(tensor(PAIRS)), expected, 1e-12)
    assert float(copula.kendall_tau()) == pytest.approx(tau)


@pytest.mark.parametrize(
    ("rho", "u", "v"),
    [(0.5, 0.3, 0.6), (-0.9, 1e-5, 1e-3), (0.3, 1e-300, 1e-200), (0.9998, 1e-20, 2e-20), (-0.7, 0.4, 0.6 + 1e-7)],
)
def test_cdf_matches_mpmath_in_relative_terms(rho, u, v):
    actual = GaussianCopula(rho=tensor(rho))._log_cdf(Point(Probability(tensor([u, v]))))
    assert_agrees(actual, elliptical.log_cdf(None, rho, u, v), 1e-13)


def test_normal_scores_never_leave_their_scale():
    copula, z = GaussianCopula(rho=tensor(0.6)), tensor([-1e4, 3e3])
    point = Point(Probability.from_normal_score(z))
    assert float(copula._log_prob(point)) == pytest.approx((9e6 - (9000 / 0.8) ** 2) / 2 - math.log(0.8), rel=1e-14)
    assert copula._rosenblatt(point).normal_score.tolist() == pytest.approx([-1e4, 9000 / 0.8], rel=1e-15)


def test_the_three_forms_agree():
    matrix, u = tensor([[1, 0.6], [0.6, 1]]), tensor([0.2, 0.9])
    factor = tensor([[1, 0], [0.6, 0.8]])
    for copula in (GaussianCopula(matrix), GaussianCopula(scale_tril=factor), GaussianCopula(rho=tensor(0.6))):
        torch.testing.assert_close([copula.correlation, copula.scale_tril, copula.rho], [matrix, factor, tensor(0.6)])
        assert_agrees(copula.log_prob(u), elliptical.log_density(None, matrix.tolist(), u.tolist()), 1e-14)


def test_a_nearly_singular_factor_is_used_as_it_is():
    factor = tensor([[1, 0, 0], [1, 1e-12, 0], [0.6, 0, 0.8]])
    copula = GaussianCopula(scale_tril=factor)
    assert copula.scale_tril is factor
    assert float(copula.log_prob(tensor([0.5] * 3))) == pytest.approx(-math.log(0.8e-12), rel=1e-14)
    assert float(copula._select((1, 0)).log_prob(tensor([0.5] * 2))) == pytest.approx(-math.log(1e-12), rel=1e-12)
    given = copula.condition({1: 0.5, 2: 0.5})
    assert float(given.log_prob(tensor([0.5]))) == pytest.approx(-math.log(1e-12), rel=1e-9)


def test_conditioning_on_later_columns_is_the_normal_regression():
    matrix, z = correlation_from(tensor([0.7, -0.4, 0.5])), np.array([0.3, -1.2, 0.8])
    weights = np.linalg.solve(matrix[1:, 1:].numpy(), matrix[1:, 0].numpy())
    law = stats.norm(weights @ z[1:], math.sqrt(1 - weights @ matrix[1:, 0].numpy()))
    u = tensor(stats.norm.cdf(z))
    given = GaussianCopula(matrix).condition({2: u[2], 1: u[1]})
    assert given.exact
    assert float(given.cdf(u[:1])) == pytest.approx(law.cdf(z[0]), rel=1e-12)
    assert float(given.log_prob(u[:1])) == pytest.approx(law.logpdf(z[0]) - stats.norm.logpdf(z[0]), rel=1e-12)


def test_autoregression_reference_values():
    lags = [1, 5 / 7, 0.5 * 5 / 7 + 0.3, 0.5 * (0.5 * 5 / 7 + 0.3) + 0.3 * 5 / 7]
    copula = GaussianCopula(tensor([[lags[abs(i - j)] for j in range(4)] for i in range(4)]))
    assert float(copula.log_prob(tensor([0.3, 0.6, 0.8, 0.45]))) == pytest.approx(-0.13157314, abs=1e-8)
    last = copula.condition({0: 0.3, 1: 0.6, 2: 0.8})
    assert float(last.log_prob(tensor([0.45])).exp()) == pytest.approx(0.97752132, abs=1e-8)
    assert float(copula.spearman_rho(1, 2)) == pytest.approx(0.69749441, abs=1e-8)


def test_inverse_h_function_matches_mpmath():
    levels = [1e-12, 1e-3, 0.4, 1 - 1e-12]
    w = torch.cartesian_prod(tensor(levels), tensor(levels))
    actual = GaussianCopula(rho=0.6).inverse_rosenblatt(w)[:, 1]
    scores = [[elliptical.quantile(None, each) for each in row] for row in w.tolist()]
    with mpmath.workdps(30):
        expected = tensor([float(mpmath.ncdf(0.6 * known + mpmath.sqrt(1 - 0.6**2) * own)) for known, own in scores])
    torch.testing.assert_close(actual, expected, rtol=1e-13, atol=0)


def test_a_number_keeps_its_precision_and_survives_float32():
    copula = GaussianCopula(rho=1 - 1e-12)
    assert float(copula.log_prob(tensor([0.5, 0.5]))) == pytest.approx(-math.log(2e-12) / 2, rel=1e-5)
    assert copula.log_prob(torch.tensor([[0.5, 0.5], [0.0, 1.0]])).isfinite().all()
    assert GaussianCopula.from_kendall_tau(torch.tensor(0.99999)).rho < 1


def test_one_copula_serves_many_backward_passes():
    free = tensor([0.7, -0.4, 0.5])
    matrix = correlation_from(free).requires_grad_()
    copula = GaussianCopula(matrix)
    u = copula.sample((3,))
    first, second = (torch.autograd.grad(copula.log_prob(u).sum(), matrix)[0] for _ in range(2))
    assert torch.equal(first, second)
    assert first.abs().sum() > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of .* got none"),
        ({"rho": 0.5, "correlation": torch.eye(2)}, "correlation and rho"),
        ({"correlation": 0.5}, "pass rho="),
        ({"correlation": torch.ones(2, 3)}, "square"),
        ({"rho": 1.0}, "strictly between -1 and 1, but got 1"),
        ({"rho": math.nan}, "nan"),
        ({"correlation": 2 * torch.eye(2)}, "ones on the diagonal"),
        ({"correlation": [[1, 0.5], [0.2, 1]]}, "mirror"),
        ({"correlation": [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]}, "positive definite.*-0.8"),
        ({"scale_tril": factor_from(tensor([0.7, -0.4, 0.5])).T}, "above the diagonal"),
        ({"scale_tril": [[1, 0], [0.6, -0.8]]}, "positive diagonal"),
        ({"scale_tril": [[1, 0], [0.6, 1]]}, "length 1"),
    ],
)
def test_bad_parameters_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        GaussianCopula(**arguments)


def test_bad_tau_is_named():
    with pytest.raises(ValueError, match=r"tau.*1\.5"):
        GaussianCopula.from_kendall_tau(1.5)
