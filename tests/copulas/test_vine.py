import itertools
import math

import numpy as np
import pytest
import pyvinecopulib as pv
import torch

from tests.copulas import pair_reference as reference
from tests.copulas.contract import CopulaContract, interior, tensor
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.frank import FrankCopula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.gumbel_mixture import GumbelMixtureCopula
from torchcop.copulas.independence import IndependenceCopula
from torchcop.copulas.mixture import MixtureCopula
from torchcop.copulas.rotated import RotatedCopula
from torchcop.copulas.student_t import StudentTCopula
from torchcop.copulas.vine import VineCopula, VineStructure, _sweep


class TestDVine(CopulaContract):
    parameters = {"theta": 1.2, "rho": 0.4}

    @staticmethod
    def build(theta, rho):
        first_tree = [RotatedCopula(ClaytonCopula(theta), 90), ClaytonCopula(0.8)]
        return VineCopula.d_vine([first_tree, [GaussianCopula(rho=rho)]])


class TestTruncatedRegularVine(CopulaContract):
    parameters = {"theta": [1.3, 1.5], "rho": -0.4}
    draws = 10_000

    @staticmethod
    def build(theta, rho):
        structure = VineStructure([[(2, 0), (2, 1), (3, 2)], [(1, 0, [2]), (1, 3, [2])], [(0, 3, [1, 2])]])
        first_tree = [GumbelCopula(theta[..., 0]), GaussianCopula(rho=rho), GaussianCopula(rho=0.5)]
        return VineCopula(
            structure, [first_tree, [RotatedCopula(FrankCopula(theta[..., 1]), 270), IndependenceCopula()]]
        )


@pytest.fixture(params=["in batches", "edge by edge"])
def either_path(request, monkeypatch):
    monkeypatch.setattr(_sweep, "_FEW_ROWS", math.inf if request.param == "in batches" else 0)


def random_vines(dim, trees, seed):
    """The same random regular vine, here and in pyvinecopulib."""
    random, family = np.random.default_rng(seed), pv.BicopFamily

    def pair():
        kind, degrees = random.integers(5), int(random.choice([0, 90, 180, 270]))
        theta, rho = random.uniform(1.1, 1.5), random.uniform(-0.4, 0.4)
        ours, name, rotation, values = [
            (RotatedCopula(ClaytonCopula(theta - 1), degrees), family.clayton, degrees, [theta - 1]),
            (RotatedCopula(GumbelCopula(theta), degrees), family.gumbel, degrees, [theta]),
            (GaussianCopula(rho=rho), family.gaussian, 0, [rho]),
            (FrankCopula(8 * rho), family.frank, 0, [8 * rho]),
            (StudentTCopula(4 * theta, rho=rho), family.student, 0, [rho, 4 * theta]),
        ][kind]
        return ours, pv.Bicop(name, rotation, np.array(values)[:, None])

    structure = pv.RVineStructure.sample(dim, seeds=[seed])
    structure.truncate(trees)
    pairs = [[pair() for _ in range(dim - 1 - level)] for level in range(trees)]
    ours, theirs = ([[each[side] for each in tree] for tree in pairs] for side in (0, 1))
    peer = pv.Vinecop.from_structure(structure=structure, pair_copulas=theirs)
    return VineCopula(VineStructure.from_matrix(peer.matrix), ours), peer


def gaussian_d_vine(partials):
    """A D-vine of Gaussian pairs, and the correlation matrix that has those partial correlations."""
    matrix = torch.eye(len(partials[0]) + 1, dtype=torch.float64)
    for lag, tree in enumerate(partials, 1):
        for s, partial in enumerate(tree):
            t = s + lag
            a, b, inverse = matrix[s + 1 : t, s], matrix[s + 1 : t, t], matrix[s + 1 : t, s + 1 : t].inverse()
            spread = ((1 - a @ inverse @ a) * (1 - b @ inverse @ b)).sqrt()
            matrix[s, t] = matrix[t, s] = a @ inverse @ b + partial * spread
    return VineCopula.d_vine([[GaussianCopula(rho=tensor(each)) for each in tree] for tree in partials]), matrix


PARTIALS = [[0.5, -0.3, 0.6], [0.4, 0.2], [-0.25]]


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize(("dim", "trees", "seed"), [(7, 6, 1), (8, 3, 2), (5, 1, 3)])
def test_a_random_regular_vine_agrees_with_pyvinecopulib(dim, trees, seed):
    (vine, peer), u = random_vines(dim, trees, seed), interior(20, dim)
    np.testing.assert_allclose(vine.log_prob(u), np.log(peer.pdf(u.numpy())), atol=1e-8)
    np.testing.assert_allclose(vine.rosenblatt(u), peer.rosenblatt(u.numpy()), atol=1e-8)
    np.testing.assert_allclose(vine.inverse_rosenblatt(u), peer.inverse_rosenblatt(u.numpy()), atol=1e-7)
    peer.truncate(1)
    np.testing.assert_allclose(vine.truncate(1).log_prob(u), np.log(peer.pdf(u.numpy())), atol=1e-8)
    assert not vine.truncate(0).log_prob(u).any()
    torch.testing.assert_close(vine.truncate(0).inverse_rosenblatt(u), u)


@pytest.mark.usefixtures("either_path")
def test_gaussian_pairs_make_the_gaussian_copula_of_their_partial_correlations():
    vine, matrix = gaussian_d_vine(PARTIALS)
    assert matrix[[2, 3, 3], [0, 1, 0]].tolist() == pytest.approx([0.18045423, -0.02736973, 0.04567759], abs=1e-8)
    assert float(vine.log_prob(tensor([0.3, 0.6, 0.8, 0.45])).exp()) == pytest.approx(0.37700352, abs=1e-8)
    u, dense = torch.cartesian_prod(*[tensor([1e-300, 0.3, 1 - 1e-15])] * 4), GaussianCopula(matrix)
    torch.testing.assert_close(vine.log_prob(u), dense.log_prob(u), rtol=1e-10, atol=1e-10)
    torch.testing.assert_close(vine.rosenblatt(u), dense.rosenblatt(u), rtol=1e-9, atol=1e-300)


def test_a_c_vines_partial_correlations_fill_the_cholesky_factor():
    vine = VineCopula.c_vine(
        [[GaussianCopula(rho=0.6), GaussianCopula(rho=-0.8)], [GaussianCopula(rho=0.28)]], [1, 2, 0]
    )
    dense = GaussianCopula(scale_tril=tensor([[1, 0, 0], [0.6, 0.8, 0], [-0.8, 0.6 * 0.28, 0.6 * 0.96]]))
    u = interior(5, 3)
    torch.testing.assert_close(vine.log_prob(u), dense.log_prob(u[:, [1, 2, 0]]))
    torch.testing.assert_close(vine.rosenblatt(u)[:, [1, 2, 0]], dense.rosenblatt(u[:, [1, 2, 0]]))


@pytest.mark.usefixtures("either_path")
def test_agrees_with_mpmath_far_in_the_tails():
    families = {"clayton": (ClaytonCopula, reference.clayton), "gumbel": (GumbelCopula, reference.gumbel)}
    trees = [
        [("clayton", 0.5, 90), ("gumbel", 1.5, 0), ("clayton", 0.8, 180)],
        [("gumbel", 1.25, 270), ("gumbel", 1.5, 180)],
        [("clayton", 1, 0)],
    ]
    vine = VineCopula.d_vine([[RotatedCopula(families[f][0](t), turn) for f, t, turn in tree] for tree in trees])
    exact = [[reference.rotated(families[f][1](t), turn) for f, t, turn in tree] for tree in trees]
    points = [
        *itertools.product([1e-100, 1 - 1e-15], repeat=4),
        (1e-300, 0.3, 1e-300, 0.8),
        (0.3, 1e-300, 1 - 1e-15, 0.8),
    ]
    expected = reference.logs(lambda *u: reference.d_vine_density(exact, u), points, 1000)
    assert vine.log_prob(tensor(points)).tolist() == pytest.approx(expected, 1e-9, 1e-9)
    assert vine.log_prob(tensor(points).float()).isfinite().all()


def test_pairs_whose_first_argument_is_the_later_variable():
    """Smith (2013) orders a pair's arguments this way."""
    pair, u = RotatedCopula(ClaytonCopula(2.0), 90), tensor([0.3, 0.6, 0.8])
    vine = VineCopula(VineStructure([[(1, 0), (2, 1)], [(2, 0, [1])]]), [[pair, pair], [pair]])
    assert float(vine.log_prob(u).exp()) == pytest.approx(0.18215304, abs=1e-8)
    assert float(vine._select((1, 2)).log_prob(u[1:]).exp()) == pytest.approx(0.46788722, abs=1e-8)


@pytest.mark.usefixtures("either_path")
def test_pairs_whose_first_argument_is_the_earlier_variable():
    """Loaiza-Maya and Smith (2019) order them this way, as ``d_vine`` does."""
    first, second = GumbelMixtureCopula(0.5, 0.7, 0.4, 0.2, 0.6), GumbelMixtureCopula(0.3, 0.4, 0.2, 0.9, 0.8)
    vine, u = VineCopula.d_vine([[first] * 3, [second] * 2]), tensor([0.3, 0.6, 0.8, 0.45])
    assert float(vine.log_prob(u).exp()) == pytest.approx(0.82236007, abs=1e-8)
    assert float(vine.rosenblatt(u)[3]) == pytest.approx(0.34062110, abs=1e-8)


def test_batches_of_edges_give_the_values_and_gradients_of_single_edges(monkeypatch):
    values, u = (0.2 + 0.5 * torch.rand(6, 3, dtype=torch.float64)).requires_grad_(), interior(4, 5)[:, None]

    def evaluate():
        mixed = [MixtureCopula([ClaytonCopula(a), GaussianCopula(rho=0.3)], [a[0], 1 - a[0]]) for a in values[:2]]
        gumbels = [GumbelMixtureCopula(a, 0.3, a[0], 0.9, a[1]) for a in values[2:4]]
        last = [RotatedCopula(ClaytonCopula(values[4]), 90), ClaytonCopula(values[5]), ClaytonCopula(values[5, 0])]
        vine = VineCopula.c_vine([mixed + gumbels, last, [IndependenceCopula(), IndependenceCopula()], last[:1]])
        log_prob = vine.log_prob(u)
        return log_prob, vine.rosenblatt(u), torch.autograd.grad(log_prob.sum(), values)

    together = evaluate()
    monkeypatch.setattr(_sweep, "_FEW_ROWS", 0)
    torch.testing.assert_close(together, evaluate(), rtol=1e-10, atol=1e-10)


def test_only_the_h_functions_that_are_read_are_computed(monkeypatch):
    calls, h = [], ClaytonCopula._h
    monkeypatch.setattr(ClaytonCopula, "_h", lambda *arguments: calls.append(1) or h(*arguments))
    monkeypatch.setattr(_sweep, "_FEW_ROWS", 0)
    vine = VineCopula.c_vine([[ClaytonCopula(1.0)] * count for count in (3, 2, 1)])
    vine.sample()
    assert not calls
    vine.log_prob(interior(2, 4))
    assert len(calls) == 3 + 2


@pytest.mark.usefixtures("either_path")
def test_a_point_outside_a_pairs_support_has_no_density_and_spoils_no_gradient():
    theta = tensor(-0.5, requires_grad=True)
    vine = VineCopula.d_vine([[ClaytonCopula(theta), ClaytonCopula(theta / 2)], [GaussianCopula(rho=theta)]])
    log_prob = vine.log_prob(tensor([[0.1, 0.2, 0.5], [0.5, 0.6, 0.7]]))
    assert log_prob[0] == -math.inf
    assert torch.autograd.grad(log_prob[1], theta)[0].isfinite()


@pytest.mark.parametrize("partials", [PARTIALS, [[0.95, 0.9, -0.97], [0.5, -0.6], [0.3]]])
def test_measures_of_any_two_columns_agree_with_the_gaussian_copulas(partials):
    vine, matrix = gaussian_d_vine(partials)
    for i, j in itertools.combinations(range(4), 2):
        error = 1e-12 if j == i + 1 else 1e-3
        assert float(vine.kendall_tau(i, j)) == pytest.approx(2 / math.pi * math.asin(matrix[i, j]), abs=error)
        assert float(vine.spearman_rho(j, i)) == pytest.approx(6 / math.pi * math.asin(matrix[i, j] / 2), abs=error)
    assert vine.tail_dependence(0, 2) == pytest.approx((0, 0), abs=1e-9)


def test_tail_dependence_across_trees_agrees_with_the_clayton_copulas():
    # Given k of its columns, a Clayton copula's others have the Clayton copula with theta / (1 + k theta).
    vine = VineCopula.d_vine([[ClaytonCopula(tensor(2 / (1 + 2 * k)))] * (3 - k) for k in range(3)])
    for column in (1, 2, 3):
        assert [float(each) for each in vine.tail_dependence(0, column)] == pytest.approx([0.5**0.5, 0], abs=1e-3)


def test_mistakes_are_named():
    pair = ClaytonCopula(2.0)
    for pairs, message in [
        ([pair, pair], "a list of copulas for each tree"),
        ([[pair]], r"Tree 0 has 2 edge\(s\), but pairs\[0\] has 1"),
        ([[pair, pair], [pair], [pair]], "only 2"),
        ([[pair, ClaytonCopula(2.0, dim=3)]], r"pairs\[0\]\[1\] must be a bivariate copula"),
    ]:
        with pytest.raises(ValueError, match=message):
            VineCopula(VineStructure.d_vine(3), pairs)
