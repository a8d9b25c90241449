"""Differentiable numerics that torch lacks."""

from torchcop.special.logspace import log1mexp
from torchcop.special.normal import log_ndtr, ndtr
from torchcop.special.probability import Probability
from torchcop.special.roots import find_root

__all__ = ["Probability", "find_root", "log1mexp", "log_ndtr", "ndtr"]
