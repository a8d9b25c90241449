"""Univariate distributions, and tail-exact cdfs and quantile functions for those of torch and Pyro."""

from torchcop.margins.asymmetric_laplace import AsymmetricLaplace
from torchcop.margins.base import Margin
from torchcop.margins.dispatch import probability, quantile
from torchcop.margins.moving import margin_to

__all__ = ["AsymmetricLaplace", "Margin", "margin_to", "probability", "quantile"]
