"""The cdf and quantile function of discrete margins, in float64."""

import copy
import math
from typing import Any

import torch
from pyro.distributions import ZeroInflatedDistribution
from torch import Tensor
from torch.distributions import MixtureSameFamily

from torchcop.margins._counts import COUNTS, category_log_masses, log_chances, restore_zeros
from torchcop.margins._rules import WRAPPERS, rule_of, support_of
from torchcop.margins._support import support_ends
from torchcop.margins.base import Margin
from torchcop.special import Probability
from torchcop.special._host import known_to_hold
from torchcop.special.cubature import log_total

# Enough to stride out to 2^53, the last whole number that float64 can count to, and to bisect back.
_MOST_STEPS = 108


def count_parameters(margin: Any, rule: type, like: Tensor) -> list[Tensor]:
    # torch keeps parameters that were Python numbers on the CPU.
    return [each.to(like.device) if each.is_cpu else each for each in COUNTS[rule].parameters(margin)]


def discrete_probability(margin: Any, value: Tensor, strict: bool = False) -> Probability:
    """``P(X <= value)``, or ``P(X < value)`` if ``strict``, for any float64 value. Zero has an infinite logarithm."""
    rule = rule_of(margin)
    if rule is Margin:
        return margin.probability_below(value) if strict else margin.probability(value)
    if rule in WRAPPERS:
        wide = value.expand(torch.broadcast_shapes(value.shape, margin.batch_shape))
        return discrete_probability(margin.base_dist, wide, strict)
    if rule is MixtureSameFamily:
        parts = discrete_probability(margin.component_distribution, value.unsqueeze(-1), strict)
        weights = restore_zeros(category_log_masses(margin.mixture_distribution)).to(parts.device)
        return _mix(weights + parts.log, weights + parts.log_complement)
    if rule is ZeroInflatedDistribution:
        base = discrete_probability(margin.base_dist, value, strict)
        gate, rest = (restore_zeros(each).to(base.device) for each in log_chances(margin, "gate", "gate_logits"))
        passed = value > 0 if strict else value >= 0
        below = torch.broadcast_tensors(torch.where(passed, gate, -math.inf), rest + base.log)
        above = torch.broadcast_tensors(torch.where(passed, -math.inf, gate), rest + base.log_complement)
        return _mix(torch.stack(below, -1), torch.stack(above, -1))

    k = value.detach().ceil() - 1 if strict else value.detach().floor()
    low, high = count_range(margin, k)
    below, above = k < low, k >= high
    inside = torch.where(k.isfinite() & ~below & ~above, k, low.nan_to_num(neginf=0.0).minimum(high))
    if rule is None:
        plain = margin.cdf(inside).double()
        p = Probability(plain)
        log, log_complement = p.log.masked_fill(plain == 0, -math.inf), p.log_complement
        log_complement = log_complement.masked_fill(plain == 1, -math.inf)
    else:
        p = COUNTS[rule].cdf(inside, *count_parameters(margin, rule, k))
        log, log_complement = restore_zeros(p.log), restore_zeros(p.log_complement)
    missing = k.isnan()
    p = Probability.from_logs(log.masked_fill(missing, math.nan), log_complement.masked_fill(missing, math.nan))
    return p.with_ends(below, above)


def count_range(margin: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest whole number that the margin can take."""
    if isinstance(margin, MixtureSameFamily):
        low, high = count_range(margin.component_distribution, like)
        return low.amin(-1) if low.dim() else low, high.amax(-1) if high.dim() else high
    if isinstance(margin, (*WRAPPERS, ZeroInflatedDistribution)):
        low, high = count_range(margin.base_dist, like)
        return low if isinstance(margin, WRAPPERS) else low.clamp(max=0), high
    support = support_of(margin)
    if isinstance(support, type(torch.distributions.constraints.boolean)):
        return like.new_zeros(()), like.new_ones(())
    if not getattr(support, "whole_numbers", True):
        raise NotImplementedError(f"{type(margin).__name__} is no count, so a mixture of it has no quantile function.")
    return support_ends(support, like)


@torch.no_grad()
def count_quantile(margin: Any, p: Probability) -> Tensor:
    """The least whole number whose cdf reaches ``p``, by doubling strides from a normal guess and then bisection."""
    target, upper = p.smaller_tail()
    # The cdf of k, rounded to p's dtype, must lead back to k.
    slack = (4 * torch.finfo(p.dtype).eps * (1 - target.double())).nan_to_num(posinf=0.0)
    target = torch.where(upper, target + slack, target - slack)
    low, high = count_range(margin, target)
    try:
        # A copy, since these cache parameters in a second form, after which Pyro's zero-inflated classes cannot expand.
        moments = copy.copy(margin)
        guess = moments.mean.to(target) + moments.variance.to(target).sqrt() * p.normal_score
    except NotImplementedError:
        guess = target.new_zeros(margin.batch_shape)
    trial = guess.nan_to_num(0.0, 0.0, 0.0).round().clamp(low, high)
    trial, short, enough, target = torch.broadcast_tensors(trial, low - 1, high, target)
    endless = target == -math.inf
    short, enough = torch.where(endless & upper, enough - 1, short), torch.where(endless & ~upper, short + 1, enough)
    for step in range(_MOST_STEPS):
        middle = (short / 2 + enough / 2).floor()
        done = (enough <= short + 1) | target.isnan()
        if known_to_hold(done):
            break
        if step:
            down = (enough - 2.0 ** (step - 1)).maximum(middle)
            trial = torch.where(trial == enough, down, (short + 2.0 ** (step - 1)).minimum(middle))
        reached = discrete_probability(margin, trial)
        reached_target = torch.where(upper, reached.log_complement <= target, reached.log >= target)
        short = torch.where(done | reached_target, short, trial)
        enough = torch.where(done | ~reached_target, enough, trial)
    return enough.masked_fill(target.isnan(), math.nan)


def _mix(below: Tensor, above: Tensor) -> Probability:
    # The larger of the two sums is 1 up to rounding, and says nothing about the tail.
    return Probability.from_tail(*Probability.from_logs(log_total(below, -1), log_total(above, -1)).smaller_tail())
