"""The priors of the regression copula's scales, as densities of their logarithms."""

import math

from torch import Tensor
from torch.nn.functional import softplus

PRIORS = ("ridge", "horseshoe")

# The scale of the noise coefficients is lognormal. A half-Cauchy would put mass at zero, and homoscedastic data would
# then draw the sampler into a funnel.
LOG_ALPHA_SCALE_MEAN, LOG_ALPHA_SCALE_SD = math.log(0.25), 1.0


def check_prior(prior: str) -> None:
    if prior not in PRIORS:
        raise ValueError(f"prior must be 'ridge' or 'horseshoe', not {prior!r}.")


def log_half_cauchy(log_ratio: Tensor) -> Tensor:
    """The log density of the logarithm of a half-Cauchy variable over its scale."""
    return math.log(2 / math.pi) + log_ratio - softplus(2 * log_ratio, threshold=40)


def log_normal(value: Tensor, loc: float = 0.0, scale: float = 1.0) -> Tensor:
    return -((value - loc) / scale).square() / 2 - math.log(scale * math.sqrt(2 * math.pi))
