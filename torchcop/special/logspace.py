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
