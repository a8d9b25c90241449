"""Quantiles by root finding, for distributions that have only a cdf."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcop.margins._support import interior_point
from torchcop.special import Probability, find_root
from torchcop.special._host import known_to_hold

_Cdf = Callable[[Tensor], Probability]


@torch.no_grad()
def grow_bracket(cdf: _Cdf, p: Probability, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Two points around the quantile, found by ever longer strides from the middle of the support ``(low, high)``."""
    middle = interior_point(low, high)
    upwards = cdf(middle).normal_score < p.normal_score
    end = torch.where(upwards, high, low)
    near = far = middle.expand(upwards.shape)
    found = torch.zeros_like(upwards)
    factor = middle.new_full((), 2.0)
    squarings_to_overflow = round(math.log2(math.log2(torch.finfo(middle.dtype).max)))
    for _ in range(squarings_to_overflow + 1):
        trial = torch.where(end.isinf(), middle + end.sign() * factor, end + (middle - end) / factor)
        near, far = torch.where(found, near, far), torch.where(found, far, trial)
        excess = cdf(far).normal_score - p.normal_score
        found = found | torch.where(upwards, excess >= 0, excess <= 0)
        if known_to_hold(found):
            break
        factor = factor.square()
    return torch.minimum(near, far), torch.maximum(near, far)


def search_quantile(cdf: _Cdf, p: Probability, low: Tensor, high: Tensor) -> Tensor:
    """The point in ``[low, high]`` at which ``cdf`` reaches ``p``. The bracket may span every order of magnitude."""
    target = p.normal_score
    at_end = target.isinf()
    end = torch.where(target > 0, high, low).detach()
    target = target.masked_fill(at_end, 0.0)
    limits = torch.finfo(low.dtype)

    def residual(x: Tensor) -> Tensor:
        return cdf(x).normal_score - target

    with torch.no_grad():
        low, high = low.clamp(-limits.max, limits.max), high.clamp(-limits.max, limits.max)
        # Search first in y, where x = 2 unit sinh(y), so that a bisection halves the range of exponents.
        unit = torch.minimum(low.abs(), high.abs()).clamp(limits.tiny, 1)

        def to_y(x: Tensor) -> Tensor:
            half = x.abs() / 2
            return x.sign() * ((half + torch.hypot(half, unit)).log() - unit.log())

        def to_x(y: Tensor) -> Tensor:
            return ((unit.log() + y).exp() - (unit.log() - y).exp()).clamp(low, high)

        # The logarithms round away about as many units in the last place as they are large.
        blur = 4 * limits.eps * (1 + to_y(low).abs() + to_y(high).abs() - unit.log())
        rough = to_x(find_root(lambda y: residual(to_x(y)), to_y(low), to_y(high), tolerance=blur))
        radius = 8 * blur * (rough.abs() + unit)
        low, high = torch.maximum(low, rough - radius), torch.minimum(high, rough + radius)
    root = find_root(residual, low, high, start=rough, tolerance=limits.eps * unit, max_iterations=6)
    return torch.where(at_end, end, root)
