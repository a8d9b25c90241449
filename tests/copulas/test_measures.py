"""The numerical measures, on families whose own are closed forms."""

import math

import pytest
import torch
from scipy import integrate

from tests.copulas.contract import tensor
from torchcop.copulas import _measures
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.frank import FrankCopula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.independence import IndependenceCopula
from torchcop.copulas.mixture import MixtureCopula
from torchcop.copulas.rotated import RotatedCopula
from torchcop.copulas.student_t import StudentTCopula

RHO = tensor([-0.9999, 0.3, 0.99, 0.9999])
FAMILIES = {
    "gaussian": lambda: GaussianCopula(rho=RHO),
    "student_t": lambda: StudentTCopula(0.5, rho=RHO),
    "clayton": lambda: ClaytonCopula(tensor([0.1, 2, 198])),
    "negative_clayton": lambda: ClaytonCopula(tensor([-0.99, -0.9, -0.5, -0.1])),
    "gumbel": lambda: GumbelCopula(tensor([1, 1.01, 2, 100])),
    "frank": lambda: FrankCopula(tensor([-400, 5, 40])),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_kendalls_tau_and_the_tail_limits(family):
    copula = FAMILIES[family]()
    torch.testing.assert_close(_measures.kendall_tau(copula), copula.kendall_tau(), atol=1e-9, rtol=0)
    torch.testing.assert_close(_measures.tail_dependence(copula), copula.tail_dependence(), atol=1e-9, rtol=0)


def test_spearmans_rho():
    expected = 6 / math.pi * (RHO / 2).asin()
    torch.testing.assert_close(_measures.spearman_rho(GaussianCopula(rho=RHO)), expected, atol=1e-9, rtol=0)
    assert float(_measures.spearman_rho(ClaytonCopula(tensor(-0.5)))) == pytest.approx(-7 / 15, abs=1e-9)
    for theta in (2.0, 100.0):
        # An extreme-value copula's is an integral of its Pickands function.
        half = integrate.quad(lambda t, a=theta: (1 + (t**a + (1 - t) ** a) ** (1 / a)) ** -2, 0, 0.5, epsabs=1e-12)[0]
        assert float(_measures.spearman_rho(GumbelCopula(tensor(theta)))) == pytest.approx(24 * half - 3, abs=1e-9)


def test_kendalls_tau_of_mixtures():
    # It is a quadratic form in the weights, and the concordance of two Gaussian copulas is known.
    rho, weights = tensor([0.9999, -0.999, 0.5]), tensor([0.5, 0.3, 0.2])
    expected = weights @ (2 / math.pi * ((rho[:, None] + rho) / 2).asin()) @ weights
    copula = MixtureCopula([GaussianCopula(rho=each) for each in rho], weights)
    assert float(copula.kendall_tau()) == pytest.approx(float(expected), abs=1e-9)
    # Any copula's concordance with independence is a third of its Spearman's rho.
    copula = MixtureCopula([RotatedCopula(ClaytonCopula(-0.5), 90), IndependenceCopula()], tensor([0.6, 0.4]))
    assert float(copula.kendall_tau()) == pytest.approx(0.36 / 3 + 0.48 * 7 / 45, abs=1e-9)


@pytest.mark.parametrize(("value", "slope"), [(2.0, 2 / 16), (-0.5, 2 / 2.25)])
def test_the_gradient_is_the_closed_forms(value, slope):
    theta = tensor(value, requires_grad=True)
    assert float(torch.autograd.grad(_measures.kendall_tau(ClaytonCopula(theta)), theta)[0]) == pytest.approx(slope)
