import itertools
import math

import numpy as np
import pytest
import torch

from tests.copulas import skew_t_reference as reference
from tests.copulas.contract import CopulaContract, tensor
from torchcop.copulas.azzalini_skew_t import AzzaliniSkewTCopula
from torchcop.copulas.base import Copula
from torchcop.copulas.hyperbolic_skew_t import HyperbolicSkewTCopula
from torchcop.copulas.point import Point
from torchcop.copulas.sahu_skew_t import SahuSkewTCopula
from torchcop.copulas.student_t import StudentTCopula
from torchcop.special import Probability

REFERENCES = {
    SahuSkewTCopula: (reference.sahu, reference.hidden_margin),
    AzzaliniSkewTCopula: (reference.azzalini, reference.hidden_margin),
    HyperbolicSkewTCopula: (reference.hyperbolic, reference.hyperbolic_margin),
}
CORRELATION = [[1.0, 0.5, -0.2], [0.5, 1.0, 0.3], [-0.2, 0.3, 1.0]]
families = pytest.mark.parametrize("family", REFERENCES)


def factor(free):
    one, (a, b, c) = torch.ones_like(free[..., 0]), free.unbind(-1)
    rows = torch.stack([one, 0 * one, 0 * one, a, one, 0 * one, b, c, one], -1).unflatten(-1, (3, 3))
    return rows / rows.norm(dim=-1, keepdim=True)


class TestSahu(CopulaContract):
    parameters = {"df": 5.0, "skewness": [0.8, -0.5], "rho": 0.5}
    build = staticmethod(SahuSkewTCopula)
    draws = 1000


class TestHyperbolic(TestSahu):
    build = staticmethod(HyperbolicSkewTCopula)


class TestAzzalini(CopulaContract):
    parameters = {"df": 4.0, "skewness": [1.5, -0.5, 0.7], "free": [0.5, -0.2, 0.4]}
    build = staticmethod(lambda df, skewness, free: AzzaliniSkewTCopula(df, skewness, scale_tril=factor(free)))
    draws = 2000


@pytest.mark.slow
class TestHyperbolicInThreeDimensions(TestAzzalini):
    build = staticmethod(lambda df, skewness, free: HyperbolicSkewTCopula(df, skewness, scale_tril=factor(free)))


def assert_matches_reference(family, df, skewness, correlation, levels, rows, tolerance):
    """At the points whose columns have the ``levels`` that ``rows`` index."""
    joint, margin = REFERENCES[family]
    copula, columns = family(tensor(df), tensor(skewness), tensor(correlation)), range(len(skewness))
    x = copula._margins().quantile(Point(Probability(tensor(levels)[:, None]))).numpy()
    upper, rows = np.array(levels) > 0.5, np.array(rows)
    tails = np.array(
        [
            [reference.tail(lambda y, k=k: margin(y, df, skewness[k]), row[k], 1 if side else -1) for k in columns]
            for row, side in zip(x, upper, strict=True)
        ]
    )
    expected = [
        joint(point, df, np.array(skewness), np.array(correlation))
        - sum(math.log(margin(each, df, slant)) for each, slant in zip(point, skewness, strict=True))
        for point in x[rows, columns]
    ]
    # In logarithms, since rounding 1 - 1e-8 to a float would move the steepest of these densities.
    u = Probability.from_tail(tensor(tails[rows, columns]).log(), torch.tensor(upper[rows]))
    np.testing.assert_allclose(copula._log_prob(Point(u)), expected, atol=tolerance, rtol=1e-11)


@families
@pytest.mark.parametrize(
    ("df", "skewness", "rho"),
    [(5.0, [0.8, -0.5], 0.5), (0.8, [3.0, 2.0], -0.9), (2.5, [1e-3, 0.05], 0.99), (40.0, [8.0, -4.0], 0.9)],
)
def test_density_of_a_pair_agrees_with_quadrature(family, df, skewness, rho):
    levels, rows = [1e-8, 1e-3, 0.45, 1 - 1e-8], list(itertools.product(range(4), repeat=2))
    assert_matches_reference(family, df, skewness, [[1, rho], [rho, 1]], levels, rows, 1e-7)


@families
def test_density_in_three_dimensions_agrees_with_quadrature(family):
    rows, tolerance = [(0, 0, 0), (1, 1, 1), (0, 2, 1), (2, 2, 0)], 2e-3 if family is SahuSkewTCopula else 1e-7
    assert_matches_reference(family, 5.0, [1.5, -0.5, 0.7], CORRELATION, [1e-8, 0.4, 1 - 1e-8], rows, tolerance)


def test_known_values():
    sahu, u = SahuSkewTCopula(5.0, tensor([0.8, -0.5]), rho=0.5), tensor([0.3, 0.6])
    x = sahu._margins().quantile(Point(Probability(u)))
    assert x.tolist() == pytest.approx([0.04923025, -0.13705376], abs=1e-8)
    assert float(sahu._log_density((0, 1))(x).exp()) == pytest.approx(0.12142355, abs=1e-8)
    assert float(sahu.log_prob(u).exp()) == pytest.approx(1.12989417, abs=1e-8)
    margins = HyperbolicSkewTCopula(10.0, tensor([0.5, 0.5]), rho=0.7)._margins()
    assert float(margins.column_log_prob(0, tensor(1.0)).exp()) == pytest.approx(0.32700439, abs=1e-8)
    assert float(margins.column_probability(0, tensor(1.0)).value) == pytest.approx(0.65932905, abs=1e-8)


@families
@pytest.mark.parametrize("dim", [2, 3])
def test_zero_skewness_is_the_t_copula_with_the_right_gradient(family, dim):
    correlation, skewness = tensor(CORRELATION)[:dim, :dim], tensor([0.0] * dim, requires_grad=True)
    u = tensor([[0.3, 0.6, 0.2], [1e-8, 0.9, 1 - 1e-8], [0.5, 0.5, 0.5], [1e-100, 1e-90, 0.5]])[:, :dim]
    log_prob = family(6.0, skewness, correlation).log_prob(u)
    torch.testing.assert_close(log_prob, StudentTCopula(6.0, correlation).log_prob(u), atol=1e-8, rtol=0)
    assert torch.autograd.grad(log_prob.sum(), skewness, retain_graph=True)[0].isfinite().all()
    steps = 1e-6 * torch.eye(dim, dtype=torch.float64)
    above, below = family(6.0, torch.stack([steps, -steps]), correlation).log_prob(u[0])
    # Above two dimensions Sahu's is an estimate, whose gradient is still that of its value.
    torch.testing.assert_close(torch.autograd.grad(log_prob[0], skewness)[0], (above - below) / 2e-6, atol=1e-6, rtol=0)


@families
def test_measures_at_zero_skewness_are_those_of_the_t_copula(family):
    df, rho = tensor([0.7, 4.0]), tensor([0.98, 0.5])
    copula, t = family(df, [0.0, 0.0], rho=rho), StudentTCopula(df, rho=rho)
    torch.testing.assert_close(copula.tail_dependence(), t.tail_dependence(), atol=1e-7, rtol=0)
    torch.testing.assert_close(copula.kendall_tau(), t.kendall_tau(), atol=2e-4, rtol=0)
    assert float(copula.spearman_rho()[1]) == pytest.approx(float(t.spearman_rho()[1]), abs=1e-6)
    torch.testing.assert_close(copula.cdf(tensor([0.5, 0.5])), 0.25 + rho.asin() / (2 * math.pi), atol=1e-4, rtol=0)


@pytest.mark.parametrize("family", [SahuSkewTCopula, AzzaliniSkewTCopula])
def test_tail_dependence_is_the_ratio_of_moments_that_theory_gives(family):
    df, skewness, rho = 2.0, tensor([1.5, 0.5]), 0.4
    scores = torch.special.ndtri(torch.quasirandom.SobolEngine(4, True, 0).draw(2**17).double() + 2.0**-31)
    noise = torch.stack([scores[:, 0], rho * scores[:, 0] + math.sqrt(1 - rho**2) * scores[:, 1]], -1)
    y = noise + skewness * (scores[:, 2:] if family is SahuSkewTCopula else scores[:, 3:]).abs()
    for sign, result in zip((-1, 1), family(df, skewness, rho=rho).tail_dependence(), strict=True):
        power = (sign * y).clamp(min=0) ** df
        assert float(result) == pytest.approx(float((power / power.mean(0)).amin(-1).mean()), abs=2e-3)


def test_hyperbolic_tail_dependence_is_the_limit_along_the_diagonal():
    copula = HyperbolicSkewTCopula(3.0, tensor([[0.5, 0.2], [0.5, 0.0], [0.5, -0.2], [0.0, -0.3]]), rho=0.4)
    torch.testing.assert_close(
        copula.tail_dependence(), copula._diagonal_slopes(0, 1, tensor(-28.0)), atol=5e-3, rtol=0
    )


@families
def test_cdf_agrees_with_the_integral_of_the_conditional_cdf(family):
    copula, u = family(5.0, tensor([0.8, -0.5]), rho=0.9), tensor([[0.3, 0.6], [1e-5, 1e-5]])
    exact = Copula._log_cdf(copula, Point(Probability(u))).exp()
    assert ((copula.cdf(u) - exact).abs() < torch.minimum(0.1 * exact, tensor(1e-4))).all()


@families
def test_conditional_cdf_inverts_far_into_its_tails(family):
    copula = family(3.0, tensor([2.0, -0.5]), rho=0.9)
    w = torch.cartesian_prod(tensor([1e-8, 0.4, 1 - 1e-8]), tensor([1e-12, 1e-4, 0.6, 1 - 1e-12]))
    link, target = copula._chain((0, 1)).given(Probability(w[:, 0])), Probability(w[:, 1])
    again = link.cdf(link.quantile(target))
    torch.testing.assert_close(again.normal_score, target.normal_score, atol=1e-8, rtol=0)


@families
@pytest.mark.parametrize("df", [0.3, 3.0, 300.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_density_is_finite_in_the_farthest_corners(family, df, dtype):
    levels = torch.tensor([0, torch.finfo(dtype).tiny, 1e-20, 0.5, 1], dtype=dtype)
    values = [torch.tensor(each, dtype=dtype, requires_grad=True) for each in (df, [2.0, 0.3], 0.9)]
    log_prob = family(*values[:2], rho=values[2]).log_prob(torch.cartesian_prod(levels, levels))
    assert log_prob.isfinite().all()
    assert not any(each.isnan().any() for each in torch.autograd.grad(log_prob.sum(), values))


@families
def test_selected_columns_have_the_marginal_density(family):
    copula = family(5.0, tensor([1.5, -0.5, 0.7]), tensor(CORRELATION))
    score = torch.linspace(-7, 7, 141, dtype=torch.float64)
    u = torch.stack(torch.broadcast_tensors(tensor(0.2), torch.special.ndtr(score), tensor(0.7)), -1)
    expected = (copula.log_prob(u) + (-score.square() / 2).log_softmax(0)).logsumexp(0)
    tolerance = 1e-3 if family is SahuSkewTCopula else 1e-7
    assert float(copula._select((2, 0)).log_prob(tensor([0.7, 0.2]))) == pytest.approx(float(expected), abs=tolerance)


def test_sahu_chain_in_three_dimensions_has_the_density_as_its_jacobian():
    copula = SahuSkewTCopula(5.0, tensor([1.5, -0.5, 0.7]), tensor(CORRELATION))
    u = tensor([0.2, 0.6, 0.7], requires_grad=True)
    slopes = [torch.autograd.grad(each, u, retain_graph=True)[0][k] for k, each in enumerate(copula.rosenblatt(u))]
    assert float(sum(each.log() for each in slopes)) == pytest.approx(copula.log_prob(u).item(), abs=1e-3)


def test_one_copula_serves_many_backward_passes_and_sees_updates():
    skewness, u = tensor([0.8, -0.5], requires_grad=True), tensor([0.3, 0.6])
    copula = AzzaliniSkewTCopula(5.0, skewness, rho=0.5)
    for _ in range(2):
        copula.log_prob(u).backward()
        skewness.data.add_(0.1)
    assert copula.log_prob(u) == AzzaliniSkewTCopula(5.0, skewness, rho=0.5).log_prob(u)


def test_many_rows_go_in_pieces_to_the_same_result():
    copula, u = AzzaliniSkewTCopula(5.0, [0.8, -0.5], rho=0.5), torch.rand(2, 520, 2, dtype=torch.float64)
    torch.testing.assert_close(copula.rosenblatt(u)[1, -3:], copula.rosenblatt(u[1, -3:]))
    torch.testing.assert_close(copula.cdf(u[:, :17])[1, -3:], copula.cdf(u[1, 14:17]))
    assert copula.log_prob(u[:0]).shape == (0, 520)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="skewness needs one entry for each of the 2"):
        SahuSkewTCopula(5.0, [0.1, 0.2, 0.3], rho=0.5)
    with pytest.raises(ValueError, match=r"df.*-1"):
        AzzaliniSkewTCopula(-1.0, [0.1, 0.2], rho=0.5)
    with pytest.raises(ValueError, match="HyperbolicSkewTCopula needs exactly one of"):
        HyperbolicSkewTCopula(5.0, [0.1, 0.2])
    with pytest.raises(ValueError, match="rho strictly between"):
        SahuSkewTCopula(5.0, [0.1, 0.2], rho=1.0)
