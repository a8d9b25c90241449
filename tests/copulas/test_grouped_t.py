import itertools
import math

import numpy as np
import pytest
import torch
from scipy import special
from torch.distributions.transforms import CorrCholeskyTransform

from tests.copulas.contract import CopulaContract, tensor
from tests.copulas.grouped_t_reference import log_density
from torchcop.copulas.grouped_t import GroupedTCopula
from torchcop.copulas.student_t import StudentTCopula

CORRELATION = [[1.0, 0.7, -0.2], [0.7, 1.0, 0.3], [-0.2, 0.3, 1.0]]
both_forms = pytest.mark.parametrize("mixing", ["independent", "comonotone"])


def factor(free):
    one, (a, b, c) = torch.ones_like(free[..., 0]), free.unbind(-1)
    rows = torch.stack([one, 0 * one, 0 * one, a, one, 0 * one, b, c, one], -1).unflatten(-1, (3, 3))
    return rows / rows.norm(dim=-1, keepdim=True)


class TestIndependent(CopulaContract):
    parameters = {"df": [3.0, 8.0], "free": [0.5, -0.2, 0.4]}
    build = staticmethod(lambda df, free: GroupedTCopula(df, [0, 0, 1], scale_tril=factor(free)))
    draws = 1000


@pytest.mark.slow
class TestComonotone(CopulaContract):
    parameters = {"df": [3.0, 8.0], "rho": 0.6}
    build = staticmethod(lambda df, rho: GroupedTCopula(df, [0, 1], rho=rho, mixing="comonotone"))
    draws = 400


@both_forms
@pytest.mark.parametrize(
    ("df", "rho"), [([3.0, 8.0], 0.6), ([0.7, 30.0], 0.95), ([2.0, 2.5], 0.99), ([100.0, 40.0], -0.9)]
)
def test_density_of_a_pair_agrees_with_quadrature(mixing, df, rho):
    u = np.array([[1e-8, 1e-8], [1e-8, 1 - 1e-8], [1e-8, 0.45], [0.3, 1e-8], [0.3, 0.6], [1e-3, 1e-8], [0.5, 0.5]])
    expected = log_density(u, df, [0, 1], np.array([[1, rho], [rho, 1]]), mixing)
    result = GroupedTCopula(df, [0, 1], rho=rho, mixing=mixing).log_prob(tensor(u))
    np.testing.assert_allclose(result, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("df", "rho"), [([1.0, 8.0], 0.95), ([0.5, 30.0], 0.99), ([20.0, 2.0], 0.97), ([0.5, 3.0], 0.99)]
)
def test_comonotone_density_where_the_integrand_has_a_second_narrow_peak(df, rho):
    u = np.array(list(itertools.product([1e-8, 1.5e-7, 1e-6, 1e-4, 0.02], repeat=2)))
    expected = log_density(u, df, [0, 1], np.array([[1, rho], [rho, 1]]), "comonotone")
    result = GroupedTCopula(df, [0, 1], rho=rho, mixing="comonotone").log_prob(tensor(u))
    np.testing.assert_allclose(result, expected, atol=1e-5, rtol=0)


@both_forms
def test_density_of_three_groups_agrees_with_quadrature(mixing):
    u, df = np.array([[1e-8, 1e-8, 1e-8], [1e-8, 1 - 1e-8, 0.4], [0.3, 0.6, 0.9]]), [3.0, 8.0, 5.0]
    expected = log_density(u, df, [2, 0, 1], np.array(CORRELATION), mixing, step=0.1)
    result = GroupedTCopula(df, [2, 0, 1], tensor(CORRELATION), mixing=mixing).log_prob(tensor(u))
    np.testing.assert_allclose(result, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("pairs", "tolerance"), [(2, 2e-3), (7, 2e-2)])
def test_many_independent_groups_factor_when_their_correlation_does(pairs, tolerance):
    df, block = torch.linspace(3, 12, 2 * pairs, dtype=torch.float64), tensor([[1.0, 0.7], [0.7, 1.0]])
    copula = GroupedTCopula(df, range(2 * pairs), torch.block_diag(*[block] * pairs))
    u = torch.cat([copula.sample((20,)), df.new_full((1, 2 * pairs), 1e-8)])
    expected = GroupedTCopula(df.view(-1, 2), [0, 1], block).log_prob(u.view(-1, pairs, 2)).sum(-1)
    torch.testing.assert_close(copula.log_prob(u), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("dim", [3, 4])
def test_gradients_with_more_groups(dim):
    def log_prob(u, df, free):
        return GroupedTCopula(df, range(dim), scale_tril=CorrCholeskyTransform()(free)).log_prob(u)

    inputs = [0.3, 0.01, 0.8, 0.6][:dim], [3.0, 8.0, 5.0, 2.0][:dim], [0.5, -0.2, 0.4, 0.1, 0.3, -0.6][: 3 * dim - 6]
    assert torch.autograd.gradcheck(log_prob, [tensor(each, requires_grad=True) for each in inputs])


def test_known_values():
    u, df = tensor([0.3, 0.6]), tensor([5.0, 5.0])
    apart, together = GroupedTCopula(df, [0, 1], rho=0.7), GroupedTCopula(df, [1, 1], rho=0.7)
    assert float(apart.log_prob(u).exp()) == pytest.approx(0.927021, abs=1e-6)
    assert float(apart.kendall_tau()) == pytest.approx(0.465, abs=1e-3)
    assert [float(each) for each in apart.tail_dependence()] == [0, 0]
    assert float(together.log_prob(u).exp()) == pytest.approx(0.930745, abs=1e-6)
    assert float(together.kendall_tau()) == pytest.approx(0.493633, abs=1e-6)


def test_comonotone_groups_with_one_df_are_the_t_copula():
    copula = GroupedTCopula([4.0, 4.0], [0, 1, 0], tensor(CORRELATION), mixing="comonotone")
    t, u = StudentTCopula(4.0, tensor(CORRELATION)), tensor([[0.3, 0.6, 0.9], [1e-8, 1e-6, 0.5], [1e-200, 1e-190, 0.5]])
    torch.testing.assert_close(copula.log_prob(u), t.log_prob(u), atol=1e-5, rtol=0)
    torch.testing.assert_close(copula.rosenblatt(u), t.rosenblatt(u), atol=1e-6, rtol=0)
    for measure in ("kendall_tau", "spearman_rho", "tail_dependence"):
        torch.testing.assert_close(getattr(copula, measure)(1, 2), getattr(t, measure)(1, 2), atol=1e-6, rtol=0)
    pair = copula._select((2, 1))
    torch.testing.assert_close(pair.log_prob(u[:2, :2]), t._select((2, 1)).log_prob(u[:2, :2]), atol=1e-6, rtol=0)


def test_comonotone_tail_dependence_is_the_ratio_of_moments_that_theory_gives():
    df, rho = np.array([2.0, 5.0]), 0.7
    first, other = np.meshgrid(*[np.linspace(-8, 8, 801)] * 2)
    power = np.stack([first, rho * first + math.sqrt(1 - rho**2) * other], -1).clip(0) ** df
    moments = 2 ** (df / 2 - 1) * special.gamma((df + 1) / 2) / math.sqrt(math.pi)
    expected = np.average((power / moments).min(-1), weights=np.exp(-(first**2 + other**2) / 2))
    lower, upper = GroupedTCopula(df, [0, 1], rho=rho, mixing="comonotone").tail_dependence()
    assert float(lower) == float(upper) == pytest.approx(expected, abs=1e-5)


@both_forms
@pytest.mark.parametrize("df", [[0.3, 4.0], [300.0, 2.0]])
def test_density_is_finite_in_the_farthest_corners(mixing, df):
    levels, df = tensor([0, 1e-300, 1e-20, 0.5, 1]), tensor(df, requires_grad=True)
    log_prob = GroupedTCopula(df, [0, 1], rho=0.9, mixing=mixing).log_prob(torch.cartesian_prod(levels, levels))
    assert log_prob.isfinite().all()
    assert torch.autograd.grad(log_prob.sum(), df)[0].isfinite().all()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="one whole number for each of the 2"):
        GroupedTCopula([3.0, 4.0], [0, 1, 1], rho=0.5)
    with pytest.raises(ValueError, match="from 0 to 1"):
        GroupedTCopula([3.0, 4.0], torch.tensor([1, 2]), rho=0.5)
    with pytest.raises(ValueError, match="mixing must be"):
        GroupedTCopula([3.0, 4.0], [0, 1], rho=0.5, mixing="common")
    with pytest.raises(ValueError, match="df needs at least 1 dimension"):
        GroupedTCopula(3.0, [0, 0], rho=0.5)
