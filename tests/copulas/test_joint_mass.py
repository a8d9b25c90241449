"""Masses of discrete and mixed margins, against differences in mpmath and a one-factor integral."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import special
from torch.distributions import Bernoulli, Normal, Poisson

from tests.copulas.contract import tensor
from torchcop.copulas import _boxes
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.factor_gaussian import FactorGaussianCopula
from torchcop.copulas.frank import FrankCopula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.joint import JointDistribution
from torchcop.copulas.rotated import RotatedCopula
from torchcop.copulas.student_t import StudentTCopula
from torchcop.copulas.vine import VineCopula
from torchcop.margins import interval

CDFS = {
    ClaytonCopula: lambda u, a: max(mp.fsum(each**-a for each in u) - len(u) + 1, 0) ** (-1 / a),
    GumbelCopula: lambda u, a: mp.exp(-(mp.fsum((-mp.log(each)) ** a for each in u) ** (1 / a))),
    FrankCopula: lambda u, a: -mp.log1p(mp.fprod(mp.expm1(-a * each) for each in u) / mp.expm1(-a) ** (len(u) - 1)) / a,
}


@mp.workdps(400)
def differenced(family, theta, rates, counts):
    def ends(rate, k):
        term = total = mp.exp(-rate)
        for each in range(1, k + 1):
            term *= mp.mpf(rate) / each
            total += term
        return (total, 1), (total - term, -1)

    corners = [zip(*each, strict=True) for each in itertools.product(*map(ends, rates, counts))]
    return float(mp.log(mp.fsum(math.prod(s) * CDFS[family](u, mp.mpf(theta)) for u, s in corners if min(u) > 0)))


def one_factor(loadings, margins, y):
    """The log mass under a one-factor Gaussian copula, whose columns are independent given the factor."""
    factor, total = np.linspace(-60, 60, 60_001), 0
    for loading, margin, value in zip(loadings, margins, tensor(y), strict=True):
        low, high = (
            float(end.normal_score) * math.hypot(1, loading) - loading * factor for end in interval(margin, value)
        )
        if margin.support.is_discrete:
            far, near = (special.log_ndtr(each) for each in np.where(low + high > 0, (-high, -low), (low, high)))
            total = total + near + np.log(-np.expm1(far - near))
        else:
            total = total - low**2 / 2 + math.log(math.hypot(1, loading) / math.sqrt(2 * math.pi))
    return special.logsumexp(total - factor**2 / 2) + math.log(0.002 / math.sqrt(2 * math.pi))


def poissons(*rates):
    return [Poisson(tensor(rate)) for rate in rates]


def test_reference_value():
    joint = JointDistribution(ClaytonCopula(2.0), [Poisson(2.0), Poisson(3.0)])
    assert float(joint.log_prob(tensor([1, 2]))) == pytest.approx(-2.23165860343069, rel=1e-12)
    assert joint.log_prob(torch.tensor([1, 2])).dtype == joint.sample().dtype == torch.float32


@pytest.mark.parametrize(
    ("family", "theta"),
    [(ClaytonCopula, 2), (ClaytonCopula, 50), (GumbelCopula, 1.5), (GumbelCopula, 30), (FrankCopula, -20)],
)
@pytest.mark.parametrize(
    ("rates", "rows"),
    [
        ((2, 3), [[0, 0], [1, 2], [0, 9], [12, 0], [30, 35], [4, 40], [60, 1]]),
        ((3000, 1), [[3000, 1], [3000, 0], [2700, 0], [3300, 12], [2950, 4]]),
        ((1, 3000), [[1, 3000], [0, 3000], [0, 2700], [12, 3300], [4, 2950]]),
    ],
)
def test_two_columns(family, theta, rates, rows):
    expected = tensor([differenced(family, theta, rates, row) for row in rows])
    found = JointDistribution(family(theta), poissons(*rates)).log_prob(tensor(rows))
    # Past this depth the reference has no digits left, and only the sign of the mass can be checked.
    known = expected > -850
    torch.testing.assert_close(found[known], expected[known], atol=1e-9, rtol=1e-10)
    assert found.isfinite().all()


@pytest.mark.parametrize(("family", "theta"), [(ClaytonCopula, 3), (GumbelCopula, 2), (FrankCopula, 8)])
def test_three_columns(family, theta):
    rates, rows = (2, 3, 1), [[1, 2, 0], [0, 9, 3], [20, 25, 14], [0, 0, 25], [25, 0, 1]]
    expected = tensor([differenced(family, theta, rates, row) for row in rows])
    found = JointDistribution(family(theta, dim=3), poissons(*rates)).log_prob(tensor(rows))
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-10)


@pytest.mark.parametrize(
    ("loadings", "margins", "rows", "accuracy"),
    [
        ([1, 2], poissons(2, 3), [[0, 0], [1, 2], [0, 60], [200, 0], [90, 110]], 1e-9),
        ([30, -30], [Bernoulli(tensor(0.4)), *poissons(3)], [[0, 3], [1, 3], [1, 0], [1, 5]], 1e-9),
        ([5, 5], [Bernoulli(logits=tensor(-700.0)), Bernoulli(tensor(0.5))], [[1, 1], [0, 1], [0, 0]], 1e-9),
        ([3, 2], [Normal(0.0, 1.0), *poissons(3)], [[-40, 0], [-40, 3], [40, 250], [0.3, 3]], 1e-9),
        ([3, 2, 1], [*poissons(2), Normal(0.0, 1.0), *poissons(3)], [[0, -40, 0], [2, 0.5, 3], [40, 9, 1]], 1e-9),
        ([1, 2, -1], poissons(2, 3, 1), [[0, 0, 0], [1, 2, 1], [0, 12, 6], [30, 0, 0], [0, 0, 40]], 1e-9),
        ([4, 4, 4], [Bernoulli(tensor(0.4))] * 3, [[0, 0, 0], [0, 1, 1], [1, 0, 1]], 1e-9),
        ([1, 2, -1, 1], poissons(2, 3, 1, 1), [[0, 0, 0, 0], [1, 2, 1, 2], [0, 12, 6, 0]], 1e-6),
        ([1, 0.5] * 5, poissons(2, 1) * 5, [[2, 1] * 5, [0, 0] * 5, [3, 0] * 5], 5e-3),
    ],
)
def test_gaussian_columns(loadings, margins, rows, accuracy):
    found = JointDistribution(FactorGaussianCopula(tensor(loadings)[:, None]), margins).log_prob(tensor(rows))
    expected = tensor([one_factor(loadings, margins, row) for row in rows])
    torch.testing.assert_close(found, expected, atol=accuracy, rtol=1e-10)


@mp.workdps(40)
def test_narrow_cells():
    def gauss(k):
        """A two-point rule on the cell of a count, which is too narrow for its error to show."""
        mass = mp.exp(k * mp.log(1e6) - 1e6 - mp.loggamma(k + 1))
        end = mp.gammainc(k + 1, 1e6, regularized=True)
        return mass, [float(end - mass * (1 + sign / mp.sqrt(3)) / 2) for sign in (-1, 1)]

    for copula in (GumbelCopula(3.0), StudentTCopula(4.0, rho=0.7)):
        (first, u), (second, v) = gauss(999_500), gauss(1_000_200)
        expected = (
            float(mp.log(first * second)) + copula.log_prob(tensor([*itertools.product(u, v)])).exp().mean().log()
        )
        found = JointDistribution(copula, poissons(1e6, 1e6)).log_prob(tensor([999_500, 1_000_200]))
        assert float(found) == pytest.approx(float(expected), abs=1e-8)


@pytest.mark.parametrize("rotate", [False, True])
def test_negative_clayton_has_cells_without_mass(rotate):
    theta = tensor(-0.5, requires_grad=True)
    # Turning it twice changes nothing, but takes the way of the integrals.
    copula = RotatedCopula(RotatedCopula(ClaytonCopula(theta), 180), 180) if rotate else ClaytonCopula(theta)
    rows = [[0, 0], [0, 1], [0, 2], [1, 1], [1, 0], [4, 0], [2, 3]]
    expected = tensor([differenced(ClaytonCopula, -0.5, (2, 3), row) for row in rows])
    found = JointDistribution(copula, poissons(2, 3)).log_prob(tensor(rows))
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=0)
    assert (found == -math.inf).sum() == 3
    assert torch.autograd.grad(found.exp().sum(), theta)[0].isfinite()
    mixed = JointDistribution(copula, [*poissons(2), Normal(0.0, 1.0)]).log_prob(tensor([[0, -2], [3, 0]]))
    assert mixed.isfinite().tolist() == [False, True]
    assert torch.autograd.grad(mixed.exp().sum(), theta)[0].isfinite()


@pytest.mark.parametrize("discrete", [(1,), (0,), (0, 2), (0, 1)])
def test_a_vine_whose_continuous_columns_may_not_come_first(discrete):
    first, second, partial = 0.8, -0.6, 0.5
    outer = first * second + partial * math.sqrt((1 - first**2) * (1 - second**2))
    vine = VineCopula.d_vine([[GaussianCopula(rho=first), GaussianCopula(rho=second)], [GaussianCopula(rho=partial)]])
    dense = GaussianCopula(tensor([[1, first, outer], [first, 1, second], [outer, second, 1]]))
    margins = [Poisson(2.0) if column in discrete else Normal(1.0, 1.0) for column in range(3)]
    rows = tensor([[1, 2, 0], [0, 0, 9], [12, 0, 3]])
    found, expected = (JointDistribution(each, margins).log_prob(rows) for each in (vine, dense))
    torch.testing.assert_close(found, expected, atol=1e-9, rtol=1e-10)


@pytest.mark.parametrize("dim", [2, 3, 6])
@pytest.mark.parametrize("family", ["clayton", "gaussian"])
def test_gradients(family, dim):
    def log_prob(strength, rate):
        copula = ClaytonCopula(strength, dim) if family == "clayton" else FactorGaussianCopula(strength.expand(dim, 1))
        return JointDistribution(copula, Poisson(rate), nodes=None if dim < 6 else 32).log_prob(rows)

    rows = tensor([[0, 1, 2, 1, 0, 3], [14, 17, 15, 16, 15, 14]])[:, :dim]
    assert torch.autograd.gradcheck(log_prob, [tensor(1.2, requires_grad=True), tensor(2.0, requires_grad=True)])


@pytest.mark.parametrize("margin", [Poisson, lambda x: Bernoulli(logits=x)])
@pytest.mark.parametrize("family", [lambda x: GaussianCopula(rho=x), ClaytonCopula])
def test_second_derivatives(family, margin):
    def log_likelihood(x):
        return JointDistribution(family(x[0]), margin(x[1])).log_prob(tensor([[0, 1], [1, 1], [0, 0]])).sum()

    assert torch.autograd.gradgradcheck(log_likelihood, [tensor([0.5, 2], requires_grad=True)])


@pytest.mark.parametrize("dim", [2, 3])
def test_skipping_no_work_changes_nothing(dim, monkeypatch):
    """Off the CPU every branch is computed, and those that are not used must not spoil the gradient."""

    def run():
        theta, rate = tensor([2.0], requires_grad=True), tensor([3.0, 1e4, 1.0][:dim], requires_grad=True)
        logs = JointDistribution(ClaytonCopula(theta, dim), Poisson(rate), validate_args=False).log_prob(rows)
        return logs, *torch.autograd.grad(logs[:-1].sum(), [theta, rate])

    rows = tensor([[0, 9900, 0], [25, 10_500, 12], [-1, 10_000, 1]])[:, :dim]
    expected = run()
    for module in ("copulas._boxes", "copulas._mass", "special.cubature", "margins._density"):
        monkeypatch.setattr(f"torchcop.{module}.known_to_hold", lambda condition: False)
    torch.testing.assert_close(run(), expected)


def test_pieces_give_the_same_gradient_and_keep_less(monkeypatch):
    def run():
        loadings, rate = tensor([[1.0]] * 6, requires_grad=True), tensor(2.0, requires_grad=True)
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.numel()) or x, lambda x: x):
            total = JointDistribution(FactorGaussianCopula(loadings), Poisson(rate)).log_prob(rows).sum()
        return sum(kept), (total, *torch.autograd.grad(total, [loadings, rate]))

    rows = torch.poisson(torch.full((8, 6), 2.0))
    whole_size, whole = run()
    monkeypatch.setattr(_boxes, "_CPU_PIECE", 128 * rows.numel())
    size, in_pieces = run()
    torch.testing.assert_close(in_pieces, whole)
    assert size < whole_size / 6
