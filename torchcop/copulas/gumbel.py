"""The Gumbel copula."""

from __future__ import annotations

from typing import Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import _plain
from torchcop.copulas._archimedean import ArchimedeanCopula, theta_from_tau, upper_tail
from torchcop.copulas._hazard import Hazard, Series, orders
from torchcop.copulas.point import Point
from torchcop.special import Probability
from torchcop.special._ranges import tiny
from torchcop.special.loglog import (
    from_log,
    from_loglog,
    log1mexp_exp,
    log_expm1_exp,
    log_softplus,
    loglog,
    row_logsumexp,
    row_sum,
)


class GumbelCopula(ArchimedeanCopula):
    r"""Dependence in the upper tail: :math:`C(u) = \exp(-(\sum_j (-\log u_j)^\theta)^{1/\theta})` (Gumbel 1960).

    Kendall's tau is :math:`1 - 1/\theta`, and the upper tail dependence :math:`2 - 2^{1/\theta}`. Conditional
    quantiles, and so draws, are roots found to rounding error. Spearman's rho is by quadrature.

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
        return cls(theta_from_tau(cls, tau, lambda t: 1 / (1 - t), False, validate_args), dim, validate_args)

    def _log_density(self, u: Probability) -> Tensor:
        loglogs = loglog(u)
        log_norm = self._log_norm(loglogs)
        shares = (self.theta - 1) * row_sum(loglogs - log_norm.unsqueeze(-1))
        return shares - (row_sum(u.log) + log_norm.exp()) + self._series(log_norm, u.shape[-1]).log()

    def _plain_log_density(self, u: Point) -> Tensor | None:
        return self._by_kernel(_plain.gumbel, u, "log")

    def _joint(self, u: Probability) -> Probability:
        return from_loglog(self._log_norm(loglog(u)))

    def _conditional_cdf(self, u: Probability, known: Probability, count: int) -> Probability:
        log_norm = loglog(known)
        return self._hazard(log_norm, count).cdf(log_gap(self.theta, loglog(u) - log_norm))

    def _conditional_quantile(self, w: Probability, known: Probability, count: int) -> Probability:
        log_norm = loglog(known)
        hazard = self._hazard(log_norm, count)
        root = hazard.log_gap(w)
        if count > 1:
            return from_loglog(log_norm + log_ratio(self.theta, root))
        gap, log_share = root.exp(), log1mexp_exp(root + self.theta.log()) / self.theta
        norm = (log_norm + gap).exp()
        with torch.no_grad():
            # A Newton step on the norm itself, which loses digits in that sum when its terms are large and cancel.
            excess = torch.addcmul(w.log + known.log, hazard.slope, gap) + norm
            correction = excess / (norm + (hazard.slope + tiny(norm))) - 1
        return from_log(norm * correction * log_share.exp(), lambda: log_norm + gap + log_share)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        return (self.theta - 1) / self.theta

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return self._new(0), upper_tail(self.theta)

    def _log_norm(self, loglogs: Tensor) -> Tensor:
        return row_logsumexp(self.theta.unsqueeze(-1) * loglogs) / self.theta

    def _hazard(self, log_norm: Tensor, count: int) -> Hazard:
        series = self._series(log_norm, count) if count > 1 else None
        return Hazard(count * (self.theta - 1), self._new(1), log_norm, series=series)

    def _series(self, log_norm: Tensor, order: int) -> Series:
        r"""The polynomial in one over the norm that this derivative of the generator has.

        Differentiating once more gives :math:`q_{k+1,m} = q_{k,m} + (k (\theta - 1) + m - 1) q_{k,m-1}`.
        """
        excess, powers = self.theta - 1, orders(order - 1, log_norm)
        logs = torch.zeros_like(excess).unsqueeze(-1)
        for k in range(2, order):
            raised = logs + (k * excess.unsqueeze(-1) + powers[: k - 1]).log()
            first = torch.full_like(logs[..., :1], k * (k + 1) / 2).log()
            logs = torch.cat([first, torch.logaddexp(logs[..., 1:], raised[..., :-1]), raised[..., -1:]], -1)
        return Series(excess, logs - powers * log_norm.unsqueeze(-1))


def log_gap(exponent: Tensor, log_ratio: Tensor) -> Tensor:
    r"""With :math:`y / x` the ratio, the logarithm of :math:`s = \log((x^\theta + y^\theta)^{1/\theta} / x)`."""
    return log_softplus(exponent * log_ratio) - exponent.log()


def log_ratio(exponent: Tensor, log_gap: Tensor) -> Tensor:
    """The inverse of :func:`log_gap`."""
    return log_expm1_exp(log_gap + exponent.log()) / exponent
