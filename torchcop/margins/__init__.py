"""Univariate distributions, and tail-exact cdfs and quantile functions for those of torch and Pyro."""

from torchcop.margins.base import Margin
from torchcop.margins.dispatch import probability, quantile

__all__ = ["Margin", "probability", "quantile"]
