import itertools
import math

import pytest
import torch
from scipy import stats

from tests.copulas import pair_reference as reference
from tests.copulas.contract import CopulaContract, interior, tensor
from torchcop.copulas.chain import from_log_odds
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.independence import IndependenceCopula
from torchcop.copulas.mixture import MixtureCopula
from torchcop.copulas.rotated import RotatedCopula
from torchcop.copulas.vine import VineCopula
from torchcop.special import Probability


def pair(theta, weight):
    return MixtureCopula([ClaytonCopula(theta), RotatedCopula(GumbelCopula(2.0), 270)], [weight, 1 - weight])


class TestPair(CopulaContract):
    parameters = {"theta": 2.0, "weight": 0.6}
    build = staticmethod(pair)


class TestThreeDimensions(CopulaContract):
    parameters = {"theta": 1.5, "logits": [0.4, -0.3]}
    draws = 10_000

    @staticmethod
    def build(theta, logits):
        return MixtureCopula([ClaytonCopula(theta, dim=3), IndependenceCopula(3)], logits.softmax(-1))

    @pytest.mark.slow  # Two root searches that cannot stop early, on a device whose operations run in Python.
    def test_runs_on_the_meta_device(self, monkeypatch):
        super().test_runs_on_the_meta_device(monkeypatch)


def test_agrees_with_mpmath_in_every_corner():
    copula, grid = pair(30.0, tensor(0.25)), list(itertools.product(reference.LEVELS, repeat=2))
    exact = reference.mixture([reference.clayton(30), reference.rotated(reference.gumbel(2), 270)], [0.25, 0.75])
    assert copula.log_prob(tensor(grid)).tolist() == pytest.approx(reference.logs(exact.density, grid), 1e-9, 1e-9)
    assert copula.cdf(tensor(grid)).log().tolist() == pytest.approx(reference.logs(exact.cdf, grid), abs=1e-9)


def test_a_weight_of_zero_has_the_right_gradient():
    weight, u = tensor(0.0, requires_grad=True), interior(5, 2)
    copula = pair(2.0, weight)
    unused, used = (each.log_prob(u) for each in copula.components)
    torch.testing.assert_close(copula.log_prob(u), used)
    (slope,) = torch.autograd.grad(copula.log_prob(u).sum(), weight)
    torch.testing.assert_close(slope, (unused - used).expm1().sum())
    (slope,) = torch.autograd.grad(pair(2.0, weight).inverse_rosenblatt(u).sum(), weight)
    moved = pair(2.0, tensor(1e-8)).inverse_rosenblatt(u) - copula.inverse_rosenblatt(u)
    assert float(slope) == pytest.approx(float(moved.detach().sum()) / 1e-8, rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_weight_of_zero_hides_a_far_larger_density(dtype):
    weights = torch.tensor([0.0, 1.0], dtype=dtype, requires_grad=True)
    far, u = RotatedCopula(ClaytonCopula(50.0), 90), torch.tensor([1e-20, 1e-20], dtype=dtype)
    log_prob = MixtureCopula([ClaytonCopula(50.0), far], weights).log_prob(u)
    torch.testing.assert_close(log_prob, far.log_prob(u))
    assert torch.autograd.grad(log_prob, weights)[0].isfinite().all()


def test_the_gradient_of_draws_in_a_weight_is_unbiased():
    weight = tensor(0.6).expand(8000).clone().requires_grad_()
    (slopes,) = torch.autograd.grad(12 * pair(2.0, weight).rsample().prod(-1).sum(), weight)
    first, second = (float(each.spearman_rho()) for each in pair(2.0, tensor(0.6)).components)
    assert stats.ttest_1samp(slopes, first - second).pvalue > 1e-4


def test_the_inverse_h_function_is_exact_across_plateaus_and_at_the_edge_of_a_support():
    share = torch.rand(1000, dtype=torch.float64)
    components = [ClaytonCopula(198.0), GaussianCopula(rho=-0.9999), ClaytonCopula(-0.9)]
    copula = MixtureCopula(components, [share / 2, 1 - share, share / 2])
    w, known = (Probability.from_normal_score(3 * torch.randn_like(share)) for _ in range(2))
    root = copula._h_inverse(w, known, 0)
    # At the edge the cdf leaps between neighbouring floats, so ask that the root be bracketed closely.
    odds = root.log - root.log_complement
    below, above = (copula._h(from_log_odds(odds + side * (1 + odds.abs())), known, 0) for side in (-1e-11, 1e-11))
    assert ((below.normal_score <= w.normal_score + 1e-13) & (w.normal_score - 1e-13 <= above.normal_score)).all()


def test_picking_follows_each_rows_weights():
    components = [GaussianCopula(rho=tensor([0.9999, 0.9998, 0.9997])), GaussianCopula(rho=-0.9999)]
    u, v = MixtureCopula(components, tensor([[1, 0], [0.3, 0.7], [0, 1]])).sample((4000,)).unbind(-1)
    assert ((u - 0.5) * (v - 0.5) > 0).double().mean(0).tolist() == pytest.approx([1, 0.3, 0], abs=0.03)


def test_a_point_outside_every_support_has_no_density_and_no_nan():
    weights = tensor([0.5, 0.5], requires_grad=True)
    log_prob = MixtureCopula([ClaytonCopula(-0.5), ClaytonCopula(-0.6)], weights).log_prob(
        tensor([[0.1, 0.2], [0.5, 0.6]])
    )
    assert log_prob[0] == -math.inf
    assert torch.autograd.grad(log_prob[1], weights)[0].isfinite().all()


def test_vines_mix_in_an_order_that_they_share():
    pairs = [[ClaytonCopula(tensor(2.0)), GumbelCopula(2.0)], [GaussianCopula(rho=-0.4)]]
    copula = MixtureCopula([VineCopula.d_vine(pairs), VineCopula.d_vine(pairs, [1, 0, 2])], [0.4, 0.6])
    w = interior(6, 3)
    torch.testing.assert_close(copula.rosenblatt(copula.inverse_rosenblatt(w)), w)
    first, _, last = copula.sample((20_000,)).T
    assert float(copula.kendall_tau(0, 2)) == pytest.approx(stats.kendalltau(first, last)[0], abs=0.02)


def test_vines_that_share_no_order_are_still_sampled():
    pairs = [[ClaytonCopula(tensor(2.0))] * 3]
    copula = MixtureCopula([VineCopula.d_vine(pairs), VineCopula.d_vine(pairs, [2, 0, 3, 1])], [0.4, 0.6])
    assert not copula.has_rsample
    assert copula.log_prob(copula.sample((5,))).isfinite().all()
    with pytest.raises(NotImplementedError, match="share no sampling order"):
        copula.rsample()


def test_mistakes_are_named():
    two, three = ClaytonCopula(2.0), ClaytonCopula(2.0, dim=3)
    for components, weights, message in [
        ([two, three], [0.5, 0.5], r"one dimension, but theirs are \[2, 3\]"),
        ([two, two], [0.2, 0.3, 0.5], r"shape \(\.\.\., 2\)"),
        ([two, two], [0.5, 0.6], "weights"),
        ([two, two], [1.5, -0.5], "weights"),
        ([], [], "one or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            MixtureCopula(components, weights)
