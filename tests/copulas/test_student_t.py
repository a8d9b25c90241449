import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

from tests.copulas import elliptical
from tests.copulas.contract import CopulaContract, interior, tensor
from tests.copulas.elliptical import PAIRS, assert_agrees, correlation_from, factor_from
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.point import Point
from torchcop.copulas.student_t import StudentTCopula
from torchcop.special import Probability

MATRIX = correlation_from(tensor([0.7, -0.4, 0.5]))


def pair(df, rho):
    return GaussianCopula(rho=rho) if df is None else StudentTCopula(df, rho=rho)


class TestPair(CopulaContract):
    parameters = {"df": 3.5, "rho": 0.6}
    build = staticmethod(StudentTCopula)
    cdf_accuracy = 2e-9


class TestMatrix(CopulaContract):
    parameters = {"df": 4.5, "free": [0.7, -0.4, 0.5]}
    build = staticmethod(lambda df, free: StudentTCopula(df, scale_tril=factor_from(free)))


@pytest.mark.parametrize("df", [1e-3, 0.3, 1, 4.5, 1000, 1e7])
def test_log_density_matches_mpmath(df):
    for tau in (-0.99, 0.01, 0.99):
        rho = math.sin(math.pi * tau / 2)
        expected = [elliptical.log_density(df, [[1, rho], [rho, 1]], u) for u in PAIRS]
        assert_agrees(StudentTCopula.from_kendall_tau(tau, df).log_prob(tensor(PAIRS)), expected, 1e-11)


def test_one_df_for_each_row_matches_mpmath():
    rows = [(df, (*u, 0.3)) for df in (1e-3, 0.3, 4.5, 1000) for u in PAIRS[::4]]
    copula = StudentTCopula(tensor([df for df, _ in rows]), MATRIX)
    expected = [elliptical.log_density(df, MATRIX.tolist(), u) for df, u in rows]
    assert_agrees(copula.log_prob(tensor([u for _, u in rows])), expected, 1e-11)


@pytest.mark.parametrize(
    ("df", "rho", "u", "v"), [(4.5, 0.5, 0.3, 0.6), (1, -0.9, 1e-300, 1e-100), (0.3, 0.9, 1e-15, 1e-15)]
)
def test_cdf_matches_mpmath_in_relative_terms(df, rho, u, v):
    actual = StudentTCopula(df, rho=tensor(rho))._log_cdf(Point(Probability(tensor([u, v]))))
    assert_agrees(actual, elliptical.log_cdf(df, rho, u, v), 1e-12)


@pytest.mark.parametrize("df", [None, 1e-3, 0.5, 4, 1e9])
def test_cdf_at_the_centre(df):
    u = tensor([0.5, 0.5], requires_grad=True)
    value = pair(df, 0.5).cdf(u)
    assert value.item() == pytest.approx(1 / 3, rel=1e-13)
    assert torch.autograd.grad(value, u)[0].tolist() == pytest.approx([0.5, 0.5], rel=1e-12)


@pytest.mark.parametrize("df", [None, 3.0])
def test_mixed_derivative_of_the_cdf_is_the_density(df):
    copula, u = pair(df, -0.4), tensor([[0.3, 0.7], [1e-6, 0.2]], requires_grad=True)
    (slope,) = torch.autograd.grad(copula.cdf(u).sum(), u, create_graph=True)
    torch.testing.assert_close(torch.autograd.grad(slope[:, 0].sum(), u)[0][:, 1], copula.log_prob(u).exp())


@pytest.mark.parametrize("df", [None, 2.5])
def test_orthant_probability_in_three_dimensions(df):
    copula = GaussianCopula(MATRIX) if df is None else StudentTCopula(df, MATRIX)
    expected = 1 / 8 + float(MATRIX.tril(-1).asin().sum()) / (4 * math.pi)
    assert float(copula.cdf(tensor([0.5] * 3))) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("df", [None, 4.5])
def test_agrees_with_pyvinecopulib(df):
    peer = pytest.importorskip("pyvinecopulib")
    family = peer.BicopFamily.gaussian if df is None else peer.BicopFamily.student
    other = peer.Bicop(family=family, parameters=np.array([[0.7]] if df is None else [[0.7], [df]]))
    copula, u = pair(df, 0.7), interior(20, 2)
    np.testing.assert_allclose(copula.log_prob(u).exp(), other.pdf(u.numpy()), rtol=1e-8)
    np.testing.assert_allclose(copula.rosenblatt(u)[:, 1], other.hfunc1(u.numpy()), rtol=1e-8)
    np.testing.assert_allclose(copula.inverse_rosenblatt(u)[:, 1], other.hinv1(u.numpy()), rtol=1e-8)


def test_reference_values():
    copula = StudentTCopula(5, rho=tensor(0.7))
    assert float(copula.kendall_tau()) == pytest.approx(0.493633, abs=1e-6)
    assert float(copula.log_prob(tensor([0.3, 0.6])).exp()) == pytest.approx(0.930745, abs=1e-6)
    expected = 2 * stats.t.cdf(-math.sqrt(6 * 0.3 / 1.7), 6)
    assert [float(each) for each in copula.tail_dependence()] == pytest.approx([expected] * 2, rel=1e-12)
    expected = 2 * stats.t.cdf(-math.sqrt(6 * 1.7 / 0.3), 6)
    assert [float(each) for each in copula._corner_dependence()] == pytest.approx([expected] * 2, rel=1e-12)


def test_spearman_rho_runs_from_kendalls_tau_to_the_gaussian_value():
    actual = StudentTCopula(tensor([1e-6, 1e9]), rho=0.9).spearman_rho()
    assert actual.tolist() == pytest.approx([2 / math.pi * math.asin(0.9), 6 / math.pi * math.asin(0.45)], abs=1e-6)


@pytest.mark.parametrize("df", [0.01, 4.5])
def test_inverse_h_function_matches_mpmath(df):
    levels = [1e-12, 1e-3, 0.4, 1 - 1e-12]
    w = torch.cartesian_prod(tensor(levels), tensor(levels))
    expected = []
    with mpmath.workdps(50):
        for first, second in w.tolist():
            known, own = elliptical.quantile(df, first), elliptical.quantile(df + 1, second)
            x = 0.6 * known + own * mpmath.sqrt((1 - mpmath.mpf(0.6) ** 2) * (df + known**2) / (df + 1))
            expected.append(float(elliptical.margin_cdf(df, x)))
    torch.testing.assert_close(pair(df, 0.6).inverse_rosenblatt(w)[:, 1], tensor(expected), rtol=2e-12, atol=0)


@pytest.mark.parametrize("dim", [2, 3])
def test_draws_whose_quantiles_overflow(dim):
    copula = StudentTCopula(2e-3, MATRIX[:dim, :dim])
    draws = copula.sample((3000,))
    assert draws.min() < 0.01  # Whose quantile is beyond 1e800.
    w = copula.rosenblatt(draws)
    assert min(stats.kstest(column, "uniform").pvalue for column in (*draws.T, *w.T)) > 1e-4
    assert stats.kendalltau(*draws.T[:2])[0] == pytest.approx(float(copula.kendall_tau()), abs=0.06)
    torch.testing.assert_close(copula.inverse_rosenblatt(w), draws, rtol=1e-10, atol=0)


def test_gradients_where_quantiles_overflow():
    def function(df, rho, u):
        torch.manual_seed(0)
        copula = StudentTCopula(df / 1000, rho=rho)
        return copula.log_prob(u), copula.rosenblatt(u), copula.rsample((4,))

    inputs = [tensor(each, requires_grad=True) for each in (2.0, 0.5, [[0.01, 0.01003], [0.3, 0.6999]])]
    assert torch.autograd.gradcheck(function, inputs, eps=1e-8, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("df", [3.3, [0.8, 30.0]])
def test_second_derivatives(df):
    inputs = [tensor(each, requires_grad=True) for each in (df, 0.5, [[0.2, 0.5], [0.9, 0.7]])]
    assert torch.autograd.gradgradcheck(lambda df, rho, u: StudentTCopula(df, rho=rho).log_prob(u), inputs)


@pytest.mark.parametrize("df", [1e-3, 0.3, 1e8])
def test_float32_is_finite_at_the_edges(df):
    levels = torch.tensor([0, 1e-38, 0.5, 1 - 1e-7, 1])
    df, rho = torch.tensor(df, requires_grad=True), torch.tensor(0.9999, requires_grad=True)
    copula, u = StudentTCopula(df, rho=rho), torch.cartesian_prod(levels, levels)
    results = [copula.log_prob(u), copula.cdf(u), copula.rosenblatt(u), copula.inverse_rosenblatt(u)]
    gradients = torch.autograd.grad(sum(each.sum() for each in results), [df, rho])
    assert all(each.isfinite().all() and each.dtype == torch.float32 for each in (*results, *gradients))


def test_conditioning_on_later_columns_is_a_t_with_more_degrees_of_freedom():
    x, rest, cross = np.array([0.3, -1.2, 2.8]), MATRIX[1:, 1:].numpy(), MATRIX[1:, 0].numpy()
    weights, distance = np.linalg.solve(rest, cross), x[1:] @ np.linalg.solve(rest, x[1:])
    law = stats.t(5, weights @ x[1:], math.sqrt((1 - weights @ cross) * (3 + distance) / 5))
    u = tensor(stats.t.cdf(x, 3))
    given = StudentTCopula(3, MATRIX).condition({2: u[2], 1: u[1]})
    assert given.exact
    assert float(given.cdf(u[:1])) == pytest.approx(law.cdf(x[0]), rel=1e-11)
    assert float(given.log_prob(u[:1])) == pytest.approx(law.logpdf(x[0]) - stats.t.logpdf(x[0], 3), rel=1e-11)


@pytest.mark.parametrize("df", [0.0, -1.0, math.inf, math.nan])
def test_bad_df_is_named(df):
    with pytest.raises(ValueError, match="finite df above 0"):
        StudentTCopula(df, rho=0.5)
