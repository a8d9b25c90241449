"""Features: the link from a linear predictor to each, and the intercept's prior that a belief about it implies."""

import math
from typing import Literal, NamedTuple

from scipy.special import digamma, polygamma
from torch import Tensor

from torchcop.special._ranges import known_within

Belief = tuple[float, float]
"""The mean and the variance of a feature where every covariate is at its average."""


class Feature(NamedTuple):
    r"""A quantity that moves with the covariates.

    Attributes:
        name: What it is called.
        link: ``"signed"`` is the logit of :math:`(1 + x) / 2`, for a feature between -1 and 1.
        belief: The default.
        reach: The range in which the predictor counts as it is. Beyond, it levels off smoothly within one more unit, so
            that no covariate, however wild, takes a feature to the end of its range by rounding.
    """

    name: str
    link: Literal["identity", "log", "logit", "signed"]
    belief: Belief
    reach: tuple[float, float] = (-math.inf, math.inf)

    def bounded(self, predictor: Tensor) -> Tensor:
        if self.link == "identity" or known_within(predictor, *self.reach):
            return predictor
        inner = predictor.clamp(*self.reach)
        return inner + (predictor - inner).tanh()

    def value(self, predictor: Tensor) -> Tensor:
        bounded = self.bounded(predictor)
        if self.link == "identity":
            return bounded
        if self.link == "log":
            return bounded.exp()
        return bounded.sigmoid() if self.link == "logit" else (bounded / 2).tanh()

    def predictor(self, value: float) -> float:
        """The link itself."""
        if self.link in ("identity", "log"):
            return math.log(value) if self.link == "log" else value
        return math.log(value / (1 - value)) if self.link == "logit" else 2 * math.atanh(value)

    def intercept_prior(self, belief: Belief) -> Belief:
        """The predictor's mean and variance under a normal, log-normal or beta belief (Li and Kang 2018, 3.1)."""
        mean, variance = belief
        if self.link == "identity":
            return belief
        if self.link == "log":
            if mean <= 0:
                raise ValueError(f"The belief about {self.name} needs a positive mean, not {mean:g}.")
            spread = math.log1p(variance / mean**2)
            return math.log(mean) - spread / 2, spread
        low = 0 if self.link == "logit" else -1
        if not low < mean < 1:
            raise ValueError(f"The belief about {self.name} needs a mean between {low} and 1, not {mean:g}.")
        if variance >= (most := (mean - low) * (1 - mean)):
            raise ValueError(
                f"The belief about {self.name} needs a variance under {most:g} at the mean {mean:g}, not {variance:g}."
            )
        share, total = (mean - low) / (1 - low), most / variance - 1
        first, second = share * total, (1 - share) * total
        return float(digamma(first) - digamma(second)), float(polygamma(1, first) + polygamma(1, second))


_UNIT_REACH, _DF_REACH = (-20.0, 7.0), (0.0, math.log(200))

LOC = Feature("loc", "identity", (0.0, 1.0))
SCALE = Feature("scale", "log", (1.0, 1.0), (-30.0, 30.0))
MARGIN_DF = Feature("df", "log", (5.0, 10.0), _DF_REACH)
SKEWNESS = Feature("skewness", "log", (1.0, 1.0), (-7.0, 7.0))
SPLIT_T = (LOC, SCALE, MARGIN_DF, SKEWNESS)

LOWER, UPPER, TAU = (Feature(name, "logit", (0.2, 0.05), _UNIT_REACH) for name in ("lower", "upper", "tau"))
SIGNED_TAU = Feature("tau", "signed", (0.2, 0.25), (-7.0, 7.0))
COPULA_DF = Feature("df", "log", (10.0, 100.0), _DF_REACH)
LOADING = Feature("loading", "identity", (0.0, 4.0))
