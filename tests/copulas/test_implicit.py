import math

import pyro.distributions
import pytest
import torch
from torch.distributions import (
    Distribution,
    ExpTransform,
    Independent,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
    TransformedDistribution,
    constraints,
)

from tests.copulas.contract import CopulaContract, interior, tensor
from torchcop.copulas import ApproximationWarning
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.implicit import ImplicitCopula
from torchcop.copulas.student_t import StudentTCopula

CORRELATION = [[1.0, 0.5, -0.2, 0.3], [0.5, 1.0, 0.3, 0.4], [-0.2, 0.3, 1.0, 0.1], [0.3, 0.4, 0.1, 1.0]]


def normal_pair(loc, slope):
    one = torch.ones_like(slope)
    factor = torch.stack([one, 0 * one, slope, one], -1).unflatten(-1, (2, 2))
    return ImplicitCopula(MultivariateNormal(loc, scale_tril=factor), Normal(loc, factor.norm(dim=-1)))


class Lomax(Distribution):
    """Mardia's Pareto distribution, with only a density. Its copula is Clayton's, turned half way round."""

    arg_constraints = {}

    def __init__(self, shape, dim=None):
        self.shape, self.dim = shape, dim
        super().__init__(shape.shape, (dim,) if dim else ())

    @property
    def support(self):
        return constraints.independent(constraints.positive, 1) if self.dim else constraints.positive

    def log_prob(self, value):
        total, power = (value.sum(-1), self.shape + self.dim) if self.dim else (value, self.shape + 1)
        return power.lgamma() - self.shape.lgamma() - power * total.log1p()


def lomax_pair(shape):
    return ImplicitCopula(Lomax(shape, 2), [Lomax(shape), Lomax(shape)])


class TestNormalPair(CopulaContract):
    parameters = {"loc": [1.0, -30.0], "slope": 0.8}
    build = staticmethod(normal_pair)
    draws = 2000


@pytest.mark.slow
class TestDensitiesAlone(CopulaContract):
    parameters = {"shape": 1.5}
    build = staticmethod(lomax_pair)
    draws = 2000


def test_densities_alone_give_every_method():
    shape = tensor(1.5, requires_grad=True)
    copula, clayton = lomax_pair(shape), ClaytonCopula(1 / shape)
    u = torch.cartesian_prod(*[tensor([1e-8, 0.3, 0.9, 1 - 1e-8])] * 2)
    result, expected = copula.log_prob(u), clayton.log_prob(1 - u)
    torch.testing.assert_close(result, expected, atol=1e-7, rtol=0)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), shape) for each in (result, expected)))
    with torch.no_grad():
        torch.testing.assert_close(copula.rosenblatt(u), 1 - clayton.rosenblatt(1 - u), atol=1e-7, rtol=0)
        torch.testing.assert_close(copula.cdf(u[6]), u[6].sum() - 1 + clayton.cdf(1 - u[6]), atol=1e-7, rtol=0)
        assert float(copula.kendall_tau()) == pytest.approx(0.25, abs=1e-6)
        assert [float(each) for each in copula.tail_dependence()] == pytest.approx([0, 2**-1.5], abs=1e-6)
    assert copula.sample((5,)).shape == (5, 2)
    assert torch.autograd.grad(copula.rsample((5,)).sum(), shape)[0] != 0


def test_a_list_of_margins_gives_the_t_copula():
    factor, df = torch.linalg.cholesky(tensor(CORRELATION)), tensor(3.5)
    loc, scale = tensor([1.0, -2.0, 0.0, 50.0]), tensor([1.0, 0.01, 30.0, 2.0])
    joint = pyro.distributions.MultivariateStudentT(df, loc, scale[:, None] * factor)
    copula = ImplicitCopula(joint, [StudentT(df, *each) for each in zip(loc, scale, strict=True)])
    u = torch.cat([interior(3, 4), tensor([[1e-100, 1e-90, 0.5, 1 - 1e-15]])])
    torch.testing.assert_close(copula.log_prob(u), StudentTCopula(df, scale_tril=factor).log_prob(u), atol=1e-9, rtol=0)


def test_increasing_transforms_leave_the_copula_as_it_is():
    correlation = tensor(CORRELATION)[:2, :2]
    joint = TransformedDistribution(MultivariateNormal(tensor([0.0, 0.0]), correlation), ExpTransform())
    # One margin for both columns, whose parameters are in float32.
    copula, gaussian, u = ImplicitCopula(joint, LogNormal(0.0, 1.0)), GaussianCopula(correlation), interior(3, 2)
    for method in ("log_prob", "rosenblatt", "inverse_rosenblatt", "cdf"):
        torch.testing.assert_close(getattr(copula, method)(u), getattr(gaussian, method)(u), atol=1e-8, rtol=0)


def normal_copulas(dim):
    correlation = tensor(CORRELATION)[:dim, :dim]
    joint = MultivariateNormal(tensor([0.0] * dim), correlation)
    return ImplicitCopula(joint, Normal(0.0, 1.0)), GaussianCopula(correlation)


def test_three_columns_go_by_quadrature():
    (copula, gaussian), u = normal_copulas(3), interior(2, 3)
    torch.testing.assert_close(copula.rosenblatt(u), gaussian.rosenblatt(u), atol=1e-8, rtol=0)
    torch.testing.assert_close(copula.cdf(u), gaussian.cdf(u), atol=1e-3, rtol=0)
    assert float(copula.kendall_tau(0, 2)) == pytest.approx(2 / math.pi * math.asin(-0.2), abs=1e-6)
    given = {2: u[:, 2], 0: 0.3}
    torch.testing.assert_close(*(each.condition(given).log_prob(u[:, :1]) for each in (copula, gaussian)))


def test_four_columns_go_by_importance_weights_and_say_so():
    (copula, gaussian), u = normal_copulas(4), interior(1, 4)
    with pytest.warns(ApproximationWarning, match="Importance weights"):
        torch.testing.assert_close(copula.rosenblatt(u), gaussian.rosenblatt(u), atol=3e-3, rtol=0)
    torch.testing.assert_close(copula.cdf(u), gaussian.cdf(u), atol=1e-3, rtol=0)


def test_mistakes_are_named():
    normal, joint = Normal(0.0, 1.0), MultivariateNormal(torch.zeros(2), torch.eye(2))
    with pytest.raises(ValueError, match="two or more entries"):
        ImplicitCopula(normal, [normal])
    with pytest.raises(ValueError, match="2 columns, but there are 3 margins"):
        ImplicitCopula(joint, normal.expand((3,)))
    with pytest.raises(ValueError, match="univariate"):
        ImplicitCopula(joint, joint)
    with pytest.raises(ValueError, match="discrete"):
        ImplicitCopula(Independent(Poisson(torch.ones(2)), 1), Poisson(1.0))
    with pytest.raises(ValueError, match="do not broadcast"):
        ImplicitCopula(joint.expand((3,)), normal.expand((4, 2)))
