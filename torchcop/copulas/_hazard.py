"""The one curve behind the conditional distributions of the Gumbel, Joe, Frank, BB1 and Joe-Clayton copulas."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.special import Probability, find_root
from torchcop.special._ranges import known_within, reach, tiny, weak
from torchcop.special.loglog import (
    from_loglog,
    log1mexp_exp,
    log1p_exp,
    log_add_exp,
    log_expm1_exp,
    log_exprel,
    log_log1p_exp,
    log_softplus,
    loglog,
    row_logsumexp,
)


class Series(NamedTuple):
    r""":math:`P(s) = 1 + f \sum_{m \ge 1} q_m e^{-ms}`: what a generator's higher derivatives have beyond its first.

    Every term is positive, so nothing cancels in any dimension. The factor :math:`f` is 0 at independence, and is kept
    out of the logarithms :math:`\log q_m`, of shape ``(..., m)``, so that it has a gradient there.
    """

    factor: Tensor
    log_terms: Tensor

    def log(self) -> Tensor:
        r""":math:`\log P(0)`."""
        return log1p_exp(row_logsumexp(self.log_terms), self.factor)

    def log_fall(self, log_gap: Tensor) -> tuple[Tensor, Tensor]:
        r"""The logarithms of :math:`\log(P(0) / P(s)) / f` and of its slope in :math:`s`."""
        log_orders = orders(self.log_terms.shape[-1], log_gap).log()
        log_rates = log_gap.unsqueeze(-1) + log_orders
        later = self.log_terms - log_rates.exp()
        log_rest = Series(self.factor, later).log()
        log_lost = row_logsumexp(self.log_terms + log1mexp_exp(log_rates))
        return log_log1p_exp(log_lost - log_rest, self.factor), row_logsumexp(later + log_orders) - log_rest


def orders(count: int, like: Tensor) -> Tensor:
    """1, 2, ..., ``count``."""
    return torch.arange(1, count + 1, dtype=like.dtype, device=like.device)


def log_stirling_numbers(order: int, like: Tensor) -> Tensor:
    """The logarithms of the number of ways to split ``order`` things into 2, 3, ..., ``order`` groups."""
    return torch.tensor(_log_stirling_numbers(order), dtype=like.dtype, device=like.device)


@functools.cache
def _log_stirling_numbers(order: int) -> tuple[float, ...]:
    row = [1]
    for _ in range(order - 1):
        row = [groups * a + b for groups, (a, b) in enumerate(zip([*row, 0], [0, *row], strict=True), 1)]
    return tuple(math.log(each) for each in row[1:])


@dataclass
class Hazard:
    r"""Minus the logarithm of a conditional cdf, in terms of a gap :math:`s` that grows from 0 as ``u`` falls from 1.

    .. math:: H(s) = c s + \frac{b}{k} \log(1 + k x (e^s - 1)) + \log \frac{P(0)}{P(s)}

    No term is negative, so :math:`H` has a small relative error and both tails of :math:`e^{-H}` are right. Each family
    maps ``u`` to its own gap in closed form.

    Args:
        slope: :math:`c \ge 0`.
        weight: :math:`b > 0`.
        log_scale: :math:`\log x`, with :math:`k x \le 1`.
        bend: :math:`k \ge 0`. None is 0, and saves a logarithm.
        series: :math:`P`, if more than one column is given.
    """

    slope: Tensor
    weight: Tensor
    log_scale: Tensor
    bend: Tensor | None = None
    series: Series | None = None

    def cdf(self, log_gap: Tensor) -> Probability:
        r""":math:`e^{-H(s)}`."""
        if self._is_plain() and known_within(log_gap, -reach(log_gap), math.log(reach(log_gap))):
            return Probability.from_log(-self._plain(log_gap.exp(), self.log_scale.exp())[0])
        return from_loglog(self._log(log_gap)[0])

    def log_gap(self, w: Probability) -> Tensor:
        """The inverse of :meth:`cdf`, differentiated by the implicit function theorem."""
        gap = self._plain_root(-w.log) if self._is_plain() else None
        if gap is not None:
            return gap.log()
        target = loglog(w)

        def residual(log_gap: Tensor) -> tuple[Tensor, Tensor]:
            log, log_slope = self._log(log_gap, with_slope=True)
            return log - target, (log_slope + log_gap - log).exp()

        with torch.no_grad():
            # At the root no term is above the target, and one is at least half of it. The series is under a line.
            steepest = self.slope + (0 if self.series is None else self.series.log_terms.shape[-1])
            high, low = self._first_to_reach(target, self.slope), self._first_to_reach(target - math.log(2), steepest)
        tolerance = 4 * torch.finfo(target.dtype).eps
        return find_root(residual, low - 0.1, high + 0.1, start=high, tolerance=tolerance, max_iterations=30)

    def _log(self, log_gap: Tensor, with_slope: bool = False) -> tuple[Tensor, Tensor]:
        r""":math:`\log H`, and :math:`\log H'` if asked for."""
        inner, log_weight = self.log_scale + log_expm1_exp(log_gap), self.weight.log()
        curve = inner if self.bend is None else log_log1p_exp(inner, self.bend)
        log = log_slope = log_add_exp(log_weight + curve, log_gap, self.slope)
        if with_slope:
            rise = self.log_scale + log_gap.exp() - (0 if self.bend is None else log1p_exp(inner, self.bend))
            log_slope = log_add_exp(log_weight + rise, torch.zeros_like(rise), self.slope)
        if self.series is None:
            return log, log_slope
        fall, fall_slope = self.series.log_fall(log_gap)
        log = log_add_exp(log, fall, self.series.factor)
        return log, log_add_exp(log_slope, fall_slope, self.series.factor) if with_slope else log

    def _first_to_reach(self, log_height: Tensor, slope: Tensor) -> Tensor:
        """The log gap at which the curved term, or a line of this slope, first has this height."""
        inner = log_height - self.weight.log()
        if self.bend is not None:
            inner = inner + log_exprel(self.bend * inner.exp())
        return torch.minimum(log_softplus(inner - self.log_scale), log_height - slope.abs().log())

    def _is_plain(self) -> bool:
        if self.series is not None or not (self.bend is None or known_within(self.bend, weak(self.bend), math.inf)):
            return False
        return known_within(self.log_scale, -reach(self.log_scale), reach(self.log_scale))

    def _plain(self, gap: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """:math:`H` without logarithms, and :math:`x (e^s - 1)`."""
        inner = scale * gap.expm1()
        if self.bend is None:
            return torch.addcmul(self.slope * gap, self.weight, inner), inner
        return torch.addcmul(self.slope * gap, self.weight / self.bend, (self.bend * inner).log1p()), inner

    def _plain_root(self, target: Tensor) -> Tensor | None:
        """Halley's method from above, which needs no safeguard on this convex curve. None if a gap is out of range."""
        scale = self.log_scale.exp()
        with torch.no_grad():
            inner = target / self.weight
            if self.bend is not None:
                inner = (self.bend * inner).expm1() / self.bend
            gap = torch.minimum((inner / scale).log1p(), target / torch.addcmul(self.slope, self.weight, scale))
            if not (known_within(gap, tiny(gap), reach(gap)) and known_within(target, tiny(gap), math.inf)):
                return None
            # The error that a step leaves is about its cube.
            enough = torch.finfo(gap.dtype).eps ** 0.4
            for _ in range(12):
                height, inner = self._plain(gap, scale)
                curvature = rise = inner.add_(scale).mul_(self.weight)
                if self.bend is not None:
                    rest = 1 - self.bend * scale
                    damping = torch.addcmul(rest, rise, self.bend / self.weight)
                    rise = rise.div_(damping)
                    curvature = rise * rest / damping
                slope, excess = rise + self.slope, height.sub_(target)
                step = excess / torch.addcdiv(slope, excess * curvature, slope, value=-0.5)
                gap = gap.sub_(step)
                if known_within(step, -enough, enough):
                    break
            else:
                return None
        inputs = (target, scale, self.slope, self.weight, self.bend)
        if not (torch.is_grad_enabled() and any(each is not None and each.requires_grad for each in inputs)):
            return gap
        # Newton steps of length zero, each of which makes one more derivative right. The slope is brought up to date.
        slope = slope - step * curvature
        for _ in range(2):
            excess = self._plain(gap, scale)[0] - target
            gap = gap - (excess - excess.detach()) / slope
        return gap
