import itertools

import numpy as np
import pytest
import pyvinecopulib as pv
import torch

from tests.copulas import pair_reference as reference
from tests.copulas.contract import CopulaContract, interior, tensor
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.gumbel_mixture import GumbelMixtureCopula
from torchcop.copulas.rotated import RotatedCopula
from torchcop.copulas.student_t import StudentTCopula
from torchcop.special import Probability

GRID = list(itertools.product(reference.LEVELS, repeat=2))


class TestQuarterTurn(CopulaContract):
    parameters = {"theta": 2.0}
    build = staticmethod(lambda theta: RotatedCopula(ClaytonCopula(theta), 90))


class TestSurvivalInThreeDimensions(CopulaContract):
    parameters = {"theta": 1.5}
    build = staticmethod(lambda theta: RotatedCopula(ClaytonCopula(theta, dim=3), 180))


@pytest.mark.parametrize("degrees", [90, 180, 270])
@pytest.mark.parametrize(
    ("family", "exact", "theta"),
    [
        (ClaytonCopula, reference.clayton, 2.0),
        (ClaytonCopula, reference.clayton, 198.0),
        (GumbelCopula, reference.gumbel, 1.5),
        (GumbelCopula, reference.gumbel, 100.0),
    ],
)
def test_density_and_cdf_agree_with_mpmath_in_every_corner(family, exact, theta, degrees):
    copula, pair = RotatedCopula(family(theta), degrees), reference.rotated(exact(theta), degrees)
    assert copula.log_prob(tensor(GRID)).tolist() == pytest.approx(reference.logs(pair.density, GRID, 340), 1e-9, 1e-9)
    cdf = copula.cdf(tensor(GRID))
    points, values = tensor(GRID)[cdf > 1e-305].tolist(), cdf[cdf > 1e-305]
    assert len(points) > 12
    assert values.log().tolist() == pytest.approx(reference.logs(pair.cdf, points, 340), abs=1e-9)
    batch = RotatedCopula(family(tensor([theta])), degrees)
    torch.testing.assert_close(batch.cdf(tensor(GRID)), cdf, rtol=1e-12, atol=1e-305)


@pytest.mark.parametrize("degrees", [90, 180, 270])
def test_the_cdf_has_right_gradients_where_it_is_an_integral(degrees):
    def log_cdf(log_u, theta):
        return RotatedCopula(GumbelCopula(theta), degrees).cdf(log_u.exp()).log()

    log_u = tensor([[1e-9, 3e-9], [1e-5, 0.4], [0.999, 0.002], [0.998, 0.001], [0.3, 0.6]]).log().requires_grad_()
    assert torch.autograd.gradcheck(log_cdf, (log_u, tensor(2.5, requires_grad=True)), eps=1e-7)


@pytest.mark.parametrize(("u", "error"), [((0.3, 0.6, 0.8), 1e-12), ((1e-20, 3e-30, 0.5), 1e-3)])
def test_the_survival_cdf_in_three_dimensions(u, error):
    def exact(*u):
        subsets = [each for size in range(4) for each in itertools.combinations(u, size)]
        return sum((-1) ** len(each) / reference.mp.sqrt(1 + sum((1 - p) ** -2 - 1 for p in each)) for each in subsets)

    log_cdf = RotatedCopula(ClaytonCopula(2.0, dim=3), 180).cdf(tensor(u)).log()
    assert [float(log_cdf)] == pytest.approx(reference.logs(exact, [u]), abs=error)


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_agrees_with_pyvinecopulib(degrees):
    copula, u = RotatedCopula(GumbelCopula(2.5), degrees), interior(20, 2)
    peer = pv.Bicop(pv.BicopFamily.gumbel, degrees, np.array([[2.5]]))
    np.testing.assert_allclose(copula.log_prob(u).exp(), peer.pdf(u.numpy()), rtol=1e-9)
    np.testing.assert_allclose(copula.cdf(u), peer.cdf(u.numpy()), rtol=1e-9)
    np.testing.assert_allclose(copula.rosenblatt(u)[:, 1], peer.hfunc1(u.numpy()), rtol=1e-9)
    assert float(copula.kendall_tau()) == pytest.approx(peer.tau)


@pytest.mark.parametrize("degrees", [90, 180, 270])
@pytest.mark.parametrize("given", [0, 1])
def test_the_inverse_h_function_is_exact_in_both_tails(degrees, given):
    copula = RotatedCopula(GumbelCopula(tensor(3.0)), degrees)
    w, known = tensor([1e-12, 1e-5, 0.4, 1 - 1e-5, 1 - 1e-12]), Probability(tensor([[1e-9], [0.3], [1 - 1e-9]]))
    back = copula._h(copula._h_inverse(Probability(w), known, given), known, given)
    torch.testing.assert_close(back.log - back.log_complement, w.logit().expand(3, -1), atol=1e-10, rtol=0)


def test_tail_dependence_comes_from_the_corner_that_is_turned_onto_the_diagonal():
    def tails(base, *turns):
        for degrees in turns:
            base = RotatedCopula(base, degrees)
        return [float(each) for each in base.tail_dependence()]

    clayton = ClaytonCopula(tensor(2.0))
    assert tails(clayton, 180) == tails(clayton, 90, 270) == pytest.approx([0, 0.5**0.5])
    assert tails(clayton, 90, 90) == tails(clayton, 0) == pytest.approx([0.5**0.5, 0])
    assert tails(clayton, 90) + tails(GaussianCopula(rho=tensor(-0.999)), 270) == pytest.approx([0] * 4, abs=1e-9)
    assert tails(StudentTCopula(4.0, rho=tensor(-0.5)), 90) == pytest.approx([0.2531699951] * 2, abs=1e-9)
    mixed, total = GumbelMixtureCopula(tensor(0.5), 0.7, 0.4, 0.2, 0.6), 0.4 * (2 - 2**0.6)
    assert tails(mixed, 90) == tails(mixed, 180, 270) == pytest.approx([0.8 * total, 0.2 * total])
    assert tails(mixed, 270) == pytest.approx([0.2 * total, 0.8 * total])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="not 45"):
        RotatedCopula(ClaytonCopula(2.0), 45)
    with pytest.raises(ValueError, match="needs 2 columns, but base has 3"):
        RotatedCopula(ClaytonCopula(2.0, dim=3), 270)
    with pytest.raises(ValueError, match="must be a copula"):
        RotatedCopula(ClaytonCopula, 90)
