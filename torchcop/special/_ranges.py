"""Guards of fast paths: the ranges in which a plain formula is as good as its careful form."""

import math

import torch
from torch import Tensor


def known_within(x: Tensor, low: float, high: float) -> bool:
    """``known_to_hold((low <= x) & (x <= high))`` in one pass and with no mask. False for NaN, and off the CPU."""
    if not x.is_cpu or not x.numel() or torch.compiler.is_compiling():
        return False
    least, most = (x, x) if x.numel() == 1 else x.detach().aminmax()
    try:
        return low <= least.item() and most.item() <= high
    except RuntimeError:  # Under vmap there are no values to read.
        return False


def reach(x: Tensor) -> float:
    """An exponent so modest that the square of its exponential, as in a derivative, fits the dtype of ``x``."""
    return 280.0 if x.dtype == torch.float64 else 35.0


def tiny(x: Tensor) -> float:
    """The exponential of minus the :func:`reach`."""
    return math.exp(-reach(x))


def weak(x: Tensor) -> float:
    """The least parameter to divide by. Rounding grows by its inverse in a value, and by that squared in a slope."""
    return 1e-3 if x.dtype == torch.float64 else 0.05
