"""The BB1 copula."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._archimedean import ArchimedeanCopula, lower_tail, upper_tail
from torchcop.copulas._hazard import Hazard
from torchcop.copulas.gumbel import log_gap, log_ratio
from torchcop.special import Probability
from torchcop.special.loglog import from_loglog, log1p_exp, log_exprel, log_log1p_exp, loglog, row_logsumexp, row_sum


class BB1Copula(ArchimedeanCopula):
    r"""Clayton's lower tail with Gumbel's upper tail (Joe and Hu 1996).

    .. math:: C(u, v) = (1 + ((u^{-\theta} - 1)^\delta + (v^{-\theta} - 1)^\delta)^{1/\delta})^{-1/\theta}

    Kendall's tau is :math:`1 - 2 / (\delta (\theta + 2))`, and the tail dependences are :math:`2^{-1/(\theta\delta)}`
    and :math:`2 - 2^{1/\delta}`. Conditional quantiles, and so draws, are roots found to rounding error. Spearman's rho
    is by quadrature. The parameters broadcast to the batch shape.

    Args:
        theta: At least 0, where this is Gumbel's copula.
        delta: At least 1, where this is Clayton's.
    """

    arg_constraints = {"theta": constraints.nonnegative, "delta": constraints.greater_than_eq(1.0)}
    theta: Tensor
    delta: Tensor

    def __init__(self, theta: Tensor | float, delta: Tensor | float, validate_args: bool | None = None) -> None:
        super().__init__(2, {"theta": theta, "delta": delta}, validate_args)

    def _log_density(self, u: Probability) -> Tensor:
        theta, delta = self.theta, self.delta
        logs, log_norm = self._logs_and_norm(u)
        log_bracket = log1p_exp(log_norm, theta)
        shares = (delta - 1) * row_sum(logs - log_norm.unsqueeze(-1))
        clayton = theta.log1p() - (1 + theta) * row_sum(u.log) - 2 * log_bracket - log_log1p_exp(log_norm, theta).exp()
        return clayton + shares + log1p_exp(log_bracket - log_norm - theta.log1p(), delta - 1)

    def _joint(self, u: Probability) -> Probability:
        return from_loglog(log_log1p_exp(self._logs_and_norm(u)[1], self.theta))

    def _conditional_cdf(self, u: Probability, known: Probability, count: int) -> Probability:
        hazard = self._hazard(known)
        difference = _log_scale(self.theta, u) - hazard.log_scale + self.theta * (known.log - u.log)
        return hazard.cdf(log_gap(self.delta, difference))

    def _conditional_quantile(self, w: Probability, known: Probability, count: int) -> Probability:
        hazard = self._hazard(known)
        log = hazard.log_scale + log_ratio(self.delta, hazard.log_gap(w)) - self.theta * known.log
        return from_loglog(log_log1p_exp(log, self.theta))

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        return 1 - 2 / (self.delta * (self.theta + 2))

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return lower_tail(self.theta * self.delta), upper_tail(self.delta)

    def _logs_and_norm(self, u: Probability) -> tuple[Tensor, Tensor]:
        r"""The logarithms of each :math:`(u^{-\theta} - 1) / \theta`, and of their :math:`\delta`-norm."""
        theta = self.theta.unsqueeze(-1)
        logs = torch.addcmul(_log_scale(theta, u), theta, u.log, value=-1)
        return logs, row_logsumexp(self.delta.unsqueeze(-1) * logs) / self.delta

    def _hazard(self, known: Probability) -> Hazard:
        return Hazard(self.delta - 1, 1 + self.theta, _log_scale(self.theta, known), self.theta)


def _log_scale(theta: Tensor, u: Probability) -> Tensor:
    r""":math:`\log((1 - u^\theta) / \theta)`."""
    return loglog(u) + log_exprel(theta * u.log)
