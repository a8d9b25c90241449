"""A copula whose values are known only to lie in intervals: discrete, censored and missing data."""

from torchcop.copulas.latent._steps import log_density
from torchcop.copulas.latent.distribution import LatentUniforms
from torchcop.copulas.latent.intervals import Intervals
from torchcop.copulas.latent.sequential import draw_scores, log_likelihood, walk

__all__ = ["Intervals", "LatentUniforms", "draw_scores", "log_density", "log_likelihood", "walk"]
