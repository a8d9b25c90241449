"""Arithmetic on logarithms that neither cancels nor overflows."""

import math

import torch
from torch import Tensor

LOG_HALF = -math.log(2)


def log1mexp(x: Tensor) -> Tensor:
    r"""Elementwise :math:`\log(1 - e^x)` for :math:`x \le 0`. At 0 it is :math:`-\infty`, with a zero gradient."""
    near_zero = x > LOG_HALF
    # Filling zeros with zero changes no value, but stops an infinite slope from meeting a zero gradient.
    near = torch.expm1(x.masked_fill(x == 0, 0.0)).neg().log()
    far = torch.log1p(-x.masked_fill(near_zero, -1.0).exp())
    return torch.where(near_zero, near, far)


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
