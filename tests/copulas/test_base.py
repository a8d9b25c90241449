"""The defaults of the base class, on a family that defines the least it can and whose closed forms are known."""

import pytest
import torch
from torch.distributions import constraints

from tests.copulas.contract import CopulaContract, tensor
from torchcop.copulas import Copula, IndependenceCopula
from torchcop.special import Probability


class Morgenstern(Copula):
    """C(u, v) = uv (1 + theta (1 - u)(1 - v))."""

    arg_constraints = {"theta": constraints.interval(-1, 1)}

    def __init__(self, theta):
        super().__init__(2, {"theta": theta})

    def _log_prob(self, u):
        return (self.theta * (1 - 2 * u.value).prod(-1)).log1p()

    def _h(self, u, known, given):
        slope = self.theta * (1 - 2 * known.value)
        return Probability.from_logs(
            u.log + (slope * (1 - u.value)).log1p(), u.log_complement + (-slope * u.value).log1p()
        )


class TestDefaults(CopulaContract):
    parameters = {"theta": 0.8}
    build = staticmethod(Morgenstern)


class TestIndependence(CopulaContract):
    build = staticmethod(lambda: IndependenceCopula(3))

    def make(self):
        return self.build()._to(torch.float64, torch.device("cpu"))


def test_defaults_equal_the_closed_forms():
    copula = Morgenstern(tensor(0.8))
    assert float(copula.cdf(tensor([0.3, 0.6]))) == pytest.approx(0.18 * (1 + 0.8 * 0.28), abs=1e-12)
    assert float(copula.kendall_tau()) == pytest.approx(0.8 * 2 / 9, abs=1e-8)
    assert float(copula.spearman_rho()) == pytest.approx(0.8 / 3, abs=1e-8)
    conditional = copula.condition({1: 0.25})
    assert float(conditional.mean) == pytest.approx(0.5 - 0.4 / 6, abs=1e-10)
    assert float(conditional.cdf(tensor([0.3]))) == pytest.approx(0.3 * (1 + 0.4 * 0.7), abs=1e-12)


def test_a_python_number_keeps_its_precision_until_it_meets_a_tensor():
    u = tensor([0.1, 0.2])
    assert Morgenstern(0.1).log_prob(u) == Morgenstern(tensor(0.1)).log_prob(u)
    assert Morgenstern(0.1).log_prob(u.float()).dtype == Morgenstern(0.1).sample().dtype == torch.float32


def test_many_rows_go_in_blocks_to_the_same_result():
    copula, u = Morgenstern(0.5), torch.rand(3, 30_000, 2, dtype=torch.float64)
    torch.testing.assert_close(copula.log_prob(u), (0.5 * (1 - 2 * u).prod(-1)).log1p())


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"theta.*2\.0"):
        Morgenstern(2.0)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 2\)"):
        Morgenstern(0.5).log_prob(torch.rand(4, 3))
    with pytest.raises(ValueError, match="no 2"):
        Morgenstern(0.5).kendall_tau(0, 2)
    with pytest.raises(ValueError, match="Every column"):
        Morgenstern(0.5).condition({0: 0.1, 1: 0.2})
