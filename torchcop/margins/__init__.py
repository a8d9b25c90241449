"""Univariate distributions, and tail-exact cdfs and quantile functions for those of torch and Pyro."""

from torchcop.margins.asymmetric_laplace import AsymmetricLaplace
from torchcop.margins.base import Margin
from torchcop.margins.dispatch import interval, probability, quantile
from torchcop.margins.empirical import Empirical, pseudo_observations
from torchcop.margins.interpolated import InterpolatedMargin
from torchcop.margins.kernel_density import KernelDensity
from torchcop.margins.moving import margin_to
from torchcop.margins.score_mixture import ScoreMixture
from torchcop.margins.split_t import SplitT
from torchcop.margins.state import margin_from_state, margin_state

__all__ = [
    "AsymmetricLaplace",
    "Empirical",
    "InterpolatedMargin",
    "KernelDensity",
    "Margin",
    "ScoreMixture",
    "SplitT",
    "interval",
    "margin_from_state",
    "margin_state",
    "margin_to",
    "probability",
    "pseudo_observations",
    "quantile",
]
