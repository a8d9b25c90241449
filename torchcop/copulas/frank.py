"""The Frank copula."""

from __future__ import annotations

from typing import Self

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid

from torchcop.copulas import _plain
from torchcop.copulas._archimedean import ArchimedeanCopula, theta_from_tau
from torchcop.copulas._hazard import Hazard, Series, log_stirling_numbers, orders
from torchcop.copulas.point import Point
from torchcop.special import Probability, find_root
from torchcop.special.debye import debye_remainder
from torchcop.special.loglog import (
    from_log_odds,
    log_expm1_exp,
    log_exprel,
    log_log1p_exp,
    log_odds,
    log_softplus,
    product,
    row_sum,
)


class FrankCopula(ArchimedeanCopula):
    r"""Dependence in neither tail (Frank 1979).

    .. math:: C(u) = r^{-1}(\prod_j r(u_j)), \quad r(u) = \frac{1 - e^{-\theta u}}{1 - e^{-\theta}}

    Kendall's tau and Spearman's rho come from Debye functions, to about 1e-15. Quantiles given two or more columns are
    roots found to rounding error; all else is in closed form.

    Args:
        theta: At least 0, which is independence. In two dimensions, any number. Its shape is the batch shape.
        dim: The number of columns.
    """

    arg_constraints = {"theta": constraints.real}
    theta: Tensor

    def __init__(self, theta: Tensor | float, dim: int = 2, validate_args: bool | None = None) -> None:
        if dim != 2:
            self.arg_constraints = {"theta": constraints.nonnegative}
        super().__init__(dim, {"theta": theta}, validate_args)

    @classmethod
    def from_kendall_tau(cls, tau: Tensor | float, dim: int = 2, validate_args: bool | None = None) -> Self:
        """The copula whose pairs have this tau, in [0, 1), or in (-1, 1) in two dimensions."""
        return cls(theta_from_tau(cls, tau, _theta, dim == 2, validate_args), dim, validate_args)

    def _log_density(self, u: Probability) -> Tensor:
        theta, dim = self.theta, u.shape[-1]
        inner = self._inner(u)
        # This is -theta C(u).
        log_rest = inner.log_complement - logsigmoid(theta - log_odds(inner))
        leading = -theta * row_sum(u.value) - (dim - 1) * log_exprel(-theta) - log_rest
        return leading + (-log_rest if dim == 2 else self._series(inner.log - log_rest, dim).log())

    def _plain_log_density(self, u: Point) -> Tensor | None:
        return self._by_kernel(_plain.frank, u, "value")

    def _joint(self, u: Probability) -> Probability:
        odds = log_odds(self._inner(u))
        return _unwarp(self.theta, odds, self.theta - odds)

    def _conditional_cdf(self, u: Probability, known: Probability, count: int) -> Probability:
        odds = _warped_odds(self.theta, u) - self.theta * known.value
        return from_log_odds(odds) if count == 1 else self._hazard(known, count).cdf(log_softplus(-odds))

    def _conditional_quantile(self, w: Probability, known: Probability, count: int) -> Probability:
        odds = log_odds(w) if count == 1 else -log_expm1_exp(self._hazard(known, count).log_gap(w))
        return _unwarp(self.theta, odds + self.theta * known.value, self.theta * known.complement().value - odds)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        return 4 * debye_remainder(1, self.theta)

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        return 12 * (debye_remainder(2, self.theta) - debye_remainder(1, self.theta))

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return self._new(0), self._new(0)

    def _inner(self, u: Probability) -> Probability:
        return product(from_log_odds(_warped_odds(self.theta.unsqueeze(-1), u)))

    def _hazard(self, known: Probability, count: int) -> Hazard:
        log_ratio = known.log + log_exprel(self.theta * known.value) - log_exprel(-self.theta)
        return Hazard(self._new(0), self._new(1), self._new(0), self._new(1), self._series(log_ratio, count))

    def _series(self, log_ratio: Tensor, order: int) -> Series:
        r"""The polynomial in :math:`e^{\theta C} - 1` that this derivative of the generator, a polylogarithm, has.

        ``log_ratio`` is the logarithm of that variable over :math:`1 - e^{-\theta}`.
        """
        theta, powers = self.theta, orders(order - 1, self.theta)
        # Terms in the square of theta and higher have no value or slope at 0, where its logarithm would be infinite.
        log_theta = theta.clamp(min=torch.finfo(theta.dtype).eps ** 2).log().unsqueeze(-1)
        coefficients = log_stirling_numbers(order, theta) + (powers + 1).lgamma() + (powers - 1) * log_theta
        return Series(theta, coefficients + powers * (log_ratio + log_exprel(-theta)).unsqueeze(-1))


def _warped_odds(theta: Tensor, u: Probability) -> Tensor:
    """The log odds of :math:`r(u)`."""
    scaled = theta * u.value
    return log_odds(u) + scaled + (log_exprel(-scaled) - log_exprel(-theta * u.complement().value))


def _unwarp(theta: Tensor, odds: Tensor, rest: Tensor) -> Probability:
    """The inverse of :func:`_warped_odds`. ``rest`` is ``theta - odds``, which a caller may have more exactly."""
    # A change of sign exchanges u with 1 - u and r with 1 - r. Unlike abs, this keeps the slope at 0.
    sign = 1 - 2 * (theta < 0).to(theta.dtype)
    size, odds, rest = sign * theta, sign * odds, sign * rest
    log_scale = log_exprel(-size)
    # The logarithms of u and 1 - u, each accurate when it is the smaller.
    low = log_log1p_exp(log_scale + odds + logsigmoid(rest), size)
    high = log_log1p_exp(log_scale + rest + logsigmoid(odds), size)
    return from_log_odds(sign * (low - high))


def _theta(tau: Tensor) -> Tensor:
    size = tau.detach().abs()
    start = tau * (9 - 5 * size) / (1 - size)
    low, high = torch.minimum(start / 2, 2 * start), torch.maximum(start / 2, 2 * start)
    return find_root(lambda theta: 4 * debye_remainder(1, theta) - tau, low, high, max_iterations=30)
