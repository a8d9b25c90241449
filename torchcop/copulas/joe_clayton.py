"""The Joe-Clayton copula, also called BB7."""

from __future__ import annotations

import math
from typing import Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import _clayton_forms as clayton
from torchcop.copulas import _plain
from torchcop.copulas._archimedean import ArchimedeanCopula, Measures, lower_tail, upper_tail
from torchcop.copulas._hazard import Hazard
from torchcop.copulas._kendall import joe_clayton_tau
from torchcop.copulas.joe import log_gap, ratio_at, warp
from torchcop.copulas.point import Point
from torchcop.special import Probability, find_root
from torchcop.special._host import known_to_hold
from torchcop.special._ranges import known_within
from torchcop.special.loglog import log1p_exp, log_odds, row_sum

_MONOTONE = 3.44  # Up to this delta, tau rises with theta from the start.
_LARGEST_LOG_DELTA = 80.0  # So that delta is a float32.


class JoeClaytonCopula(ArchimedeanCopula):
    r"""A copula with one parameter for each tail, also called BB7 (Joe and Hu 1996).

    .. math:: C(u, v) = 1 - (1 - (p(u)^{-\delta} + p(v)^{-\delta} - 1)^{-1/\delta})^{1/\theta},
        \quad p(u) = 1 - (1 - u)^\theta

    The tail dependences are :math:`2^{-1/\delta}` below and :math:`2 - 2^{1/\theta}` above. Kendall's tau is right to
    about 1e-15, near :math:`\theta = 2` too. Conditional quantiles, and so draws, are roots found to rounding error.
    Spearman's rho is by quadrature. The parameters broadcast to the batch shape.

    Args:
        theta: At least 1, where this is Clayton's copula.
        delta: At least 0, where this is Joe's.
    """

    arg_constraints = {"theta": constraints.greater_than_eq(1.0), "delta": constraints.nonnegative}
    theta: Tensor
    delta: Tensor

    def __init__(self, theta: Tensor | float, delta: Tensor | float, validate_args: bool | None = None) -> None:
        super().__init__(2, {"theta": theta, "delta": delta}, validate_args)

    @classmethod
    def from_tail_dependence(
        cls, lower: Tensor | float, upper: Tensor | float, validate_args: bool | None = None
    ) -> Self:
        """The copula with these tail dependences. Any two in [0, 1) will do."""
        measures = Measures(cls, validate_args, lower, upper)
        theta, delta = _theta(measures, measures.values[1]), _delta(measures, measures.values[0])
        return cls(measures.parameter(theta), measures.parameter(delta), validate_args)

    @classmethod
    def from_kendall_tau(
        cls,
        tau: Tensor | float,
        *,
        lower: Tensor | float | None = None,
        upper: Tensor | float | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        r"""The copula with this Kendall's tau and one of its tail dependences (Li and Kang 2018).

        Given ``upper``, tau must be at least that of Joe's copula with the same upper tail. Given ``lower``, any tau
        from Clayton's :math:`\delta / (\delta + 2)` up will do. When ``lower`` is above 0.817565, tau first falls as
        :math:`\theta` leaves 1, so values a little under that bound are reached twice. The larger :math:`\theta` is
        then taken, which keeps it continuous in tau; for the smaller, use :meth:`from_tail_dependence`.

        A pair that no copula has is a ``ValueError``, or without validation a NaN parameter.
        """
        if (lower is None) == (upper is None):
            raise ValueError(f"{cls.__name__}.from_kendall_tau needs exactly one of lower and upper.")
        measures = Measures(cls, validate_args, tau, upper if lower is None else lower)
        target, tail = measures.values
        measures.require((target >= 0) & (target < 1), "a Kendall's tau in [0, 1), but got {}", target)
        theta, delta = (_given_upper if lower is None else _given_lower)(measures, target, tail)
        return cls(measures.parameter(theta), measures.parameter(delta), validate_args)

    def _log_density(self, u: Probability) -> Tensor:
        theta, delta = self.theta, self.delta
        log_density, inner = clayton.density_and_cdf(delta, warp(u, theta.unsqueeze(-1)), signed=False)
        leading = (theta - 1) * (row_sum(u.log_complement) - inner.log_complement / theta)
        return log_density + theta.log() + leading + log1p_exp(log_odds(inner) - delta.log1p(), (theta - 1) / theta)

    def _plain_log_density(self, u: Point) -> Tensor | None:
        if not self._rough_pays(u):
            return self._by_kernel(_plain.joe_clayton, u, "log_complement")
        first, second = u.columns("value")
        result, rows = _plain.rough_joe_clayton(first, second, self.theta.item(), self.delta.item())
        again = Point.of(*(each[rows] for each in u))
        exact = self._by_kernel(_plain.joe_clayton, again, "log_complement")
        return result.index_copy_(0, rows, self._log_density(again.whole.finite()) if exact is None else exact)

    def _rough_pays(self, u: Point) -> bool:
        """Whether there are many rows, no gradient, and dependence so moderate that few rows need a second look."""
        theta, delta = self.theta, self.delta
        if u.dtype != torch.float64 or theta.dim() or delta.dim() or len(u[0].shape) != 1 or u[0].shape[0] < 8192:
            return False
        inputs = (theta, delta, *u.columns("value"))
        if torch.is_grad_enabled() and any(each.requires_grad for each in inputs):
            return False
        moderate = u[0].shape == u[1].shape and known_within(theta, 1, 5) and known_within(delta, 0.05, 20)
        return moderate and _plain.is_plain_autograd(*inputs)

    def _joint(self, u: Probability) -> Probability:
        inner = clayton.density_and_cdf(self.delta, warp(u, self.theta.unsqueeze(-1)), signed=False)[1]
        return warp(inner, 1 / self.theta)

    def _conditional_cdf(self, u: Probability, known: Probability, count: int) -> Probability:
        inner = warp(known, self.theta)
        return self._hazard(inner).cdf(log_gap(clayton.ratio(self.delta, warp(u, self.theta), inner), inner))

    def _conditional_quantile(self, w: Probability, known: Probability, count: int) -> Probability:
        inner = warp(known, self.theta)
        ratio = ratio_at(self._hazard(inner).log_gap(w), inner)
        return warp(clayton.inverse_ratio(self.delta, ratio, inner), 1 / self.theta)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        return joe_clayton_tau(self.theta, self.delta)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return lower_tail(self.delta), upper_tail(self.theta)

    def _hazard(self, inner: Probability) -> Hazard:
        return Hazard((self.theta - 1) / self.theta, self.delta + 1 / self.theta, inner.log_complement, self._new(1))


def _theta(measures: Measures, upper: Tensor) -> Tensor:
    measures.require((upper >= 0) & (upper < 1), "an upper tail dependence in [0, 1), but got {}", upper)
    # As one plus an excess, which no rounding can take under 1.
    return 1 - torch.log1p(-upper / 2) / torch.log1p(1 - upper)


def _delta(measures: Measures, lower: Tensor) -> Tensor:
    measures.require((lower >= 0) & (lower < 1), "a lower tail dependence in [0, 1), but got {}", lower)
    # The slope at 0 is infinite. Filling changes no value, and keeps NaN out of the gradient.
    return -1 / lower.masked_fill(lower == 0, 0.0).log2()


def _given_lower(measures: Measures, tau: Tensor, lower: Tensor) -> tuple[Tensor, Tensor]:
    delta = _delta(measures, lower)
    fixed = delta.detach()
    low, least = torch.ones_like(fixed), fixed / (fixed + 2)
    if not known_to_hold((fixed <= _MONOTONE) | (tau > least + 1e-6)):

        def rise(theta: Tensor) -> Tensor:
            return joe_clayton_tau(theta + 1e-4, fixed) - joe_clayton_tau(theta - 1e-4, fixed)

        bottom = find_root(rise, low, 2 + 2 * fixed.log1p(), tolerance=1e-8, max_iterations=40)
        low = torch.where(fixed <= _MONOTONE, low, bottom)
        least = torch.minimum(least, joe_clayton_tau(low, fixed))
    feasible = tau >= least - 8 * measures.resolution
    need = "a Kendall's tau of at least {} when its lower tail dependence is {}, but got {}"
    measures.require(feasible, need, least, lower, tau)
    high = torch.maximum((1 + tau) / (1 - tau), low)
    theta = find_root(lambda theta: joe_clayton_tau(theta, delta) - tau, low, high, max_iterations=60)
    return theta.masked_fill(~feasible, math.nan), delta


def _given_upper(measures: Measures, tau: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    theta, zero = _theta(measures, upper), tau.new_zeros(())
    least, most = (joe_clayton_tau(theta.detach(), end) for end in (zero, zero + math.exp(_LARGEST_LOG_DELTA)))
    feasible = (tau >= least - 8 * measures.resolution) & (tau <= most)
    need = "a Kendall's tau from {} to {} when its upper tail dependence is {}, but got {}"
    measures.require(feasible, need, least, most, upper, tau)

    def residual(log: Tensor) -> Tensor:
        return joe_clayton_tau(theta, log.expm1()) - tau

    log = find_root(residual, zero, _LARGEST_LOG_DELTA, start=2 * tau.atanh(), max_iterations=70)
    return theta, log.expm1().masked_fill(~feasible, math.nan)
