"""The Joe copula."""

from __future__ import annotations

from typing import Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._archimedean import ArchimedeanCopula, theta_from_tau, upper_tail
from torchcop.copulas._hazard import Hazard, Series, log_stirling_numbers, orders
from torchcop.copulas._kendall import joe_clayton_tau
from torchcop.special import Probability, find_root
from torchcop.special.loglog import from_log_odds, log_expm1_exp, log_odds, log_softplus, power, product, row_sum


class JoeCopula(ArchimedeanCopula):
    r"""Dependence in the upper tail alone: :math:`C(u) = 1 - (1 - \prod_j (1 - (1 - u_j)^\theta))^{1/\theta}`.

    From Joe (1993). The upper tail dependence is :math:`2 - 2^{1/\theta}`. Kendall's tau is right to about 1e-15.
    Conditional quantiles, and so draws, are roots found to rounding error. Spearman's rho is by quadrature.

    Args:
        theta: At least 1, which is independence. Its shape is the batch shape.
        dim: The number of columns.
    """

    arg_constraints = {"theta": constraints.greater_than_eq(1.0)}
    theta: Tensor

    def __init__(self, theta: Tensor | float, dim: int = 2, validate_args: bool | None = None) -> None:
        super().__init__(dim, {"theta": theta}, validate_args)

    @classmethod
    def from_kendall_tau(cls, tau: Tensor | float, dim: int = 2, validate_args: bool | None = None) -> Self:
        """The copula whose pairs have this tau, in [0, 1)."""
        return cls(theta_from_tau(cls, tau, _theta, False, validate_args), dim, validate_args)

    def _log_density(self, u: Probability) -> Tensor:
        theta, dim = self.theta, u.shape[-1]
        inner = product(warp(u, theta.unsqueeze(-1)))
        leading = (theta - 1) * (row_sum(u.log_complement) - inner.log_complement / theta)
        return (dim - 1) * theta.log() + leading + self._series(inner, dim).log()

    def _joint(self, u: Probability) -> Probability:
        return warp(product(warp(u, self.theta.unsqueeze(-1))), 1 / self.theta)

    def _conditional_cdf(self, u: Probability, known: Probability, count: int) -> Probability:
        inner = warp(known, self.theta)
        return self._hazard(inner, count).cdf(log_gap(warp(u, self.theta), inner))

    def _conditional_quantile(self, w: Probability, known: Probability, count: int) -> Probability:
        inner = warp(known, self.theta)
        return warp(ratio_at(self._hazard(inner, count).log_gap(w), inner), 1 / self.theta)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        return joe_clayton_tau(self.theta, self._new(0))

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return self._new(0), upper_tail(self.theta)

    def _hazard(self, inner: Probability, count: int) -> Hazard:
        series = self._series(inner, count) if count > 1 else None
        return Hazard((self.theta - 1) / self.theta, 1 / self.theta, inner.log_complement, self._new(1), series)

    def _series(self, inner: Probability, order: int) -> Series:
        """The polynomial in the odds of ``inner`` that this derivative of the generator has (Hofert et al. 2012)."""
        factor, powers = (self.theta - 1) / self.theta, orders(order - 1, self.theta)
        rising = torch.nn.functional.pad((factor.unsqueeze(-1) + powers[:-1]).log().cumsum(-1), (1, 0))
        return Series(factor, log_stirling_numbers(order, factor) + rising + powers * log_odds(inner).unsqueeze(-1))


def warp(u: Probability, exponent: Tensor) -> Probability:
    r""":math:`1 - (1 - u)^\theta`, which the reciprocal exponent undoes."""
    return power(u.complement(), exponent).complement()


def log_gap(ratio: Probability, inner: Probability) -> Tensor:
    """The logarithm of how far the log odds of ``inner`` fall when it is multiplied by ``ratio``."""
    return log_softplus(-log_odds(ratio) - inner.log_complement)


def ratio_at(log_gap: Tensor, inner: Probability) -> Probability:
    """The inverse of :func:`log_gap`."""
    return from_log_odds(-log_expm1_exp(log_gap) - inner.log_complement)


def _theta(tau: Tensor) -> Tensor:
    # At one tau, Joe's parameter is between Gumbel's and one more than Clayton's.
    low, high, zero = 1 / (1 - tau), (1 + tau) / (1 - tau), tau.new_zeros(())
    return find_root(lambda theta: joe_clayton_tau(theta, zero) - tau, low, high, max_iterations=30)
