"""The ends of a support, and keeping formulas away from them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torchcop.special import Probability
from torchcop.special._host import known_to_hold


def support_ends(support: Constraint, like: Tensor) -> tuple[Tensor, Tensor]:
    """The lower and upper end of an interval, infinite where it has none, with the dtype and device of ``like``."""
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    low, high = (end.detach().to(like) if isinstance(end, Tensor) else like.new_full((), end) for end in ends)
    return low, high


def interior_point(low: Tensor, high: Tensor) -> Tensor:
    """Some point strictly between two ends, which may be infinite."""
    above_low, below_high = low + low.abs() + 1, high - high.abs() - 1
    unbounded_below = torch.where(high.isinf(), 0.0, below_high)
    return torch.where(low.isinf(), unbounded_below, torch.where(high.isinf(), above_low, low / 2 + high / 2))


def on_support(cdf: Callable[[Tensor], Probability], support: Constraint, value: Tensor) -> Probability:
    """Extend a cdf that holds strictly inside ``support`` to the whole line, with zero gradients outside."""
    low, high = support_ends(support, value)
    below, above = value <= low, value >= high
    outside = below | above
    if known_to_hold(~outside):
        return cdf(value)
    return cdf(torch.where(outside, interior_point(low, high), value)).with_ends(below, above)
