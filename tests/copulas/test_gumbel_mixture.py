import itertools

import pytest
import torch

from tests.copulas import pair_reference as reference
from tests.copulas.contract import CopulaContract, interior, tensor
from torchcop.copulas import _measures
from torchcop.copulas.gumbel_mixture import GumbelMixtureCopula
from torchcop.copulas.point import Point
from torchcop.special import Probability

PARAMETERS = (0.5, 0.7, 0.4, 0.2, 0.6)
EXTREMES = [PARAMETERS, (0.99, 0.5, 0.99, 0.5, 0.5), (0.5, 1.0, 0.0, 0.0, 1.0), (0.0, 0.3, 0.0, 1.0, 0.5)]


class TestGumbelMixture(CopulaContract):
    parameters = dict(zip(GumbelMixtureCopula.arg_constraints, PARAMETERS, strict=True))
    build = staticmethod(GumbelMixtureCopula)


def test_reference_values():
    copula, u = GumbelMixtureCopula(*tensor(PARAMETERS)), tensor([0.3, 0.6])
    assert float(copula.cdf(u)) == pytest.approx(0.20219804, abs=1e-8)
    assert copula.log_prob(torch.stack([u, u.flip(0)])).exp().tolist() == pytest.approx([1.09393202, 1.10499056], 1e-8)
    assert float(copula.condition({0: 0.3}).cdf(u[1:])) == pytest.approx(0.67844025, abs=1e-8)
    assert float(copula.condition({1: 0.6}).cdf(u[:1])) == pytest.approx(0.22825049, abs=1e-8)
    assert float(copula.kendall_tau()) == pytest.approx(0.134358, abs=1e-6)
    assert float(copula.spearman_rho()) == pytest.approx(0.18428675, abs=1e-8)
    torch.testing.assert_close(copula._select((1, 0)).log_prob(u), copula.log_prob(u.flip(0)))


@pytest.mark.parametrize("parameters", EXTREMES)
def test_density_and_both_tails_of_both_h_functions_agree_with_mpmath(parameters):
    grid = list(itertools.product([1e-300, 1e-20, 0.3, 1 - 1e-15], repeat=2))
    copula = GumbelMixtureCopula(*tensor(parameters))
    with reference.mp.workdps(reference.DIGITS):
        exact = reference.gumbel_mixture(*parameters)
    expected = [
        reference.logs(function, grid)
        for function in (
            exact.density,
            exact.by_first,
            exact.by_second,
            lambda u, v: 1 - exact.by_first(u, v),
            lambda u, v: 1 - exact.by_second(u, v),
        )
    ]
    # One point at a time too, since a batch takes the path that its most extreme row needs.
    for rows in [slice(None), *(slice(row, row + 1) for row in range(len(grid)))]:
        log_prob, (first, second) = copula._log_prob_and_h(Point(Probability(tensor(grid)[rows])))
        results = [log_prob, first.log, second.log, first.log_complement, second.log_complement]
        for result, values in zip(results, expected, strict=True):
            assert result.tolist() == pytest.approx(values[rows], 1e-9, 1e-9)


@pytest.mark.parametrize("parameters", EXTREMES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite_at_the_ends_of_the_parameters_and_beyond_the_smallest_float(parameters, dtype):
    values = torch.tensor(parameters, dtype=dtype, requires_grad=True)
    score = torch.cartesian_prod(*[torch.tensor([-50, -7, 0.2, 7, 50], dtype=dtype)] * 2).requires_grad_()
    log_prob, cdfs = GumbelMixtureCopula(*values)._log_prob_and_h(Point(Probability.from_normal_score(score)))
    total = log_prob.sum() + sum(each.log.sum() + each.log_complement.sum() for each in cdfs)
    assert all(each.isfinite().all() for each in (total, *torch.autograd.grad(total, [values, score])))


def test_gradients_at_independence_and_at_weights_of_zero_are_the_one_sided_slopes():
    def total(values):
        copula = GumbelMixtureCopula(*values)
        return (copula.log_prob(u) + copula.rosenblatt(u)[:, 1]).sum()

    u, values = interior(5, 2), tensor([0.0, 0.0, 0.4, 0.0, 0.6], requires_grad=True)
    slopes = [(total(values + 1e-8 * step) - total(values)).item() / 1e-8 for step in torch.eye(5).double()]
    assert torch.autograd.grad(total(values), values)[0].tolist() == pytest.approx(slopes, abs=1e-5)


def test_gradients_on_the_diagonals():
    u = tensor([[0.5, 0.5], [0.25, 0.25], [0.25, 0.75]], requires_grad=True)
    copula = GumbelMixtureCopula(*PARAMETERS)
    assert torch.autograd.gradcheck(copula.rosenblatt, u)
    assert torch.autograd.gradcheck(copula.log_prob, u)
    assert torch.autograd.gradgradcheck(copula.log_prob, u)


@pytest.mark.parametrize("parameters", EXTREMES)
@pytest.mark.parametrize("given", [0, 1])
def test_the_inverse_h_function_is_exact_in_both_tails(parameters, given):
    copula = GumbelMixtureCopula(*tensor(parameters))
    w, known = tensor([1e-12, 1e-5, 0.4, 1 - 1e-5, 1 - 1e-12]), Probability(tensor([[1e-9], [0.3], [1 - 1e-9]]))
    back = copula._h(copula._h_inverse(Probability(w), known, given), known, given)
    torch.testing.assert_close(back.log - back.log_complement, w.logit().expand(3, -1), atol=1e-10, rtol=0)


def test_the_four_corners_are_the_limits_of_the_h_functions():
    copula = GumbelMixtureCopula(*tensor(PARAMETERS))
    limits = [_measures._corner(copula, *corner) for corner in [(0, 0), (1, 1), (0, 1), (1, 0)]]
    torch.testing.assert_close([*copula.tail_dependence(), *_measures.corner_dependence(copula)], limits)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="tau_b"):
        GumbelMixtureCopula(0.5, 0.5, 1.0, 0.5, 0.5)
    with pytest.raises(ValueError, match="weight"):
        GumbelMixtureCopula(0.5, 0.5, 0.5, 0.5, 1.5)
