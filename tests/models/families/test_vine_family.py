import pytest
import torch

import torchcop as tc
from torchcop.copulas.latent import log_density
from torchcop.models._families import VineFamily

FAMILY = VineFamily(tc.VineStructure.d_vine(4), [["clayton_90", "student_t", "clayton_90"], ["independence", "gumbel"]])


def test_each_edge_has_its_slice_its_label_and_its_parameters():
    free, u = torch.tensor([0.0, 0.5, 1.0, 1.0, 0.0]).double(), torch.rand(9, 4).double()
    df, rho = 0.5 + torch.e, float(free[1].tanh())
    first, last = (tc.RotatedCopula(tc.ClaytonCopula(theta), 90) for theta in (2.0, 2 * torch.e))
    expected = [[first, tc.StudentTCopula(df, rho=rho), last], [tc.IndependenceCopula(), tc.GumbelCopula(2.0)]]
    torch.testing.assert_close(FAMILY.copula(free).log_prob(u), tc.VineCopula.d_vine(expected).log_prob(u))
    assert [(each.start, each.stop) for each in FAMILY.slices] == [(0, 1), (1, 3), (3, 4), (4, 4), (4, 5)]
    report, axes = FAMILY.report(free), FAMILY.axes("abcd")
    assert report["kendall_tau"].tolist() == pytest.approx([float(e.kendall_tau()) for tree in expected for e in tree])
    assert report["theta"].tolist() == pytest.approx([2, 2 * torch.e, 2])
    assert axes["theta"] == {"theta_edge": ["a, b: clayton_90", "c, d: clayton_90", "b, d | c: gumbel"]}
    assert FAMILY.shown()["kendall_tau"].tolist() == [True, True, True, False, True]


@pytest.mark.parametrize("reach", [1, 40])
def test_t_edges_match_their_pairs_taken_one_at_a_time(reach):
    family = VineFamily(tc.VineStructure.d_vine(3), ["student_t"] * 2)
    free = torch.tensor([0.5, 1, -1, 0, 0.2, 2]).double().requires_grad_()
    scores = reach * torch.randn(6, 3).double()
    a, b, c = map(tc.special.Probability.from_normal_score, scores.T)
    ab, bc, ac = family.pair_copulas(free)
    edges = (ab, a, b), (bc, b, c), (ac, ab._h(a, b, 1), bc._h(c, b, 0))
    expected = sum(pair._log_prob(tc.copulas.point.Point.of(*arguments)) for pair, *arguments in edges)
    actual = log_density(family.copula(free), scores)
    torch.testing.assert_close(*((each, torch.autograd.grad(each.sum(), free)) for each in (actual, expected)))


@pytest.mark.parametrize(
    ("pairs", "message"),
    [([["frank"] * 3], "has 2 edge"), (["frank"] * 3, "1 to 2 tree"), (["grouped_t"], "no pair copula")],
)
def test_wrong_pairs_are_named(pairs, message):
    with pytest.raises(ValueError, match=message):
        VineFamily(tc.VineStructure.d_vine(3), pairs)
