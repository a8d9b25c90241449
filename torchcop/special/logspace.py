"""Arithmetic on logarithms that neither cancels nor overflows."""

import math

import torch
from torch import Tensor

from torchcop.special._ranges import known_within

LOG_HALF = -math.log(2)


def log1mexp(x: Tensor) -> Tensor:
    r"""Elementwise :math:`\log(1 - e^x)` for :math:`x \le 0`. At 0 it is :math:`-\infty`, with a zero gradient."""
    if x.requires_grad and not known_within(x, -math.inf, -torch.finfo(x.dtype).tiny):
        # Filling zeros with zero changes no value, but stops an infinite slope from meeting a zero gradient.
        x = x.masked_fill(x == 0, 0.0)
    rest = -torch.expm1(x)
    # The second term is what rounding took from a rest near 1. For a small rest it is lost in the first.
    return rest.log() + ((1 - rest) - x.exp())


def log_beta(a: Tensor, b: Tensor) -> Tensor:
    r"""Elementwise :math:`\log B(a, b)`, which stays exact when one argument is huge, as a t's ``df`` can be."""
    first_is_small = a < b
    small, large = torch.where(first_is_small, a, b), torch.where(first_is_small, b, a)
    direct = large.lgamma() - (small + large).lgamma()
    # The same difference from Stirling's series, with the terms that cancel taken out.
    moderate = large < 30
    large = large.masked_fill(moderate, 30.0)
    total = small + large
    series = small * (1 - total.log()) - (large - 0.5) * torch.log1p(small / large)
    series = series + _stirling_remainder(large) - _stirling_remainder(total)
    return small.lgamma() + torch.where(moderate, direct, series)


def _stirling_remainder(x: Tensor) -> Tensor:
    r = x.reciprocal().square()
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x
