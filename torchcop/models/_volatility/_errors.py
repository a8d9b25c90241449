r"""The errors of a stochastic volatility model, :math:`x = \gamma (\delta - E\delta) + \sqrt\delta \, \varepsilon`.

:math:`\varepsilon` is standard normal, and :math:`1 / \delta \sim \Gamma(\nu/2, \nu/2)` or else :math:`\delta = 1`.
"""

import functools
import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas.hyperbolic_skew_t import HyperbolicSkewTCopula
from torchcop.margins import InterpolatedMargin
from torchcop.margins._tabulation import Tabulation
from torchcop.models._volatility._returns import WILD
from torchcop.special import Probability
from torchcop.special.bessel import log_bessel_k


class NormalErrors:
    """The standard normal.

    Attributes:
        reach: Beyond this size, the filter takes an error for an outlier.
        nodes: The first and last of the filter's nodes. The lighter the tails, the further one error moves a state.
    """

    reach, nodes = 12.0, (-5, 13)

    def log_prob(self, x: Tensor) -> Tensor:
        return -(x.square() + math.log(2 * math.pi)) / 2

    def probability(self, x: Tensor) -> Probability:
        return Probability.from_normal_score(x)

    def quantile(self, p: Probability) -> Tensor:
        return p.normal_score

    def shock(self, x: Tensor) -> tuple[Tensor, Tensor]:
        r"""The mean and variance of :math:`\varepsilon` given :math:`x`."""
        return x, torch.zeros_like(x)


class SkewTErrors:
    """The generalised hyperbolic skew t, less its mean. The parameters ``(series,)`` meet the last axis of ``x``."""

    reach, nodes = WILD, (-5, 8)

    def __init__(self, df: Tensor, skewness: Tensor) -> None:
        self.df, self.skewness, self._mean = df, skewness, skewness * df / (df - 2)
        self._density = HyperbolicSkewTCopula._density_of(df, skewness.unsqueeze(-1), df.new_ones(1, 1))

    def log_prob(self, x: Tensor) -> Tensor:
        return self._density((x + self._mean).unsqueeze(-1))

    def probability(self, x: Tensor) -> Probability:
        return self._margin.probability(x)

    def quantile(self, p: Probability) -> Tensor:
        return self._margin.quantile(p)

    def shock(self, x: Tensor) -> tuple[Tensor, Tensor]:
        r"""The mean and variance of :math:`\varepsilon = w / \sqrt\delta - \gamma \sqrt\delta`, where w is x uncentred.

        Given w, :math:`\delta` is generalised inverse Gaussian. With :math:`a = |\gamma| \sqrt{\nu + w^2}` and
        :math:`r = (\nu + 1) / 2`, its moment of order p is :math:`((\nu + w^2) / a)^p K_{r-p}(a) / K_r(a)`.
        """
        w, order, skewness = x + self._mean, (self.df + 1) / 2, self.skewness
        square = self.df + w.square()
        size = (square * (skewness.square() + 1e-12)).sqrt()
        base = log_bessel_k(order, size)
        root, whole, inverse_root = (
            (square / size) ** power * (log_bessel_k(order - power, size) - base).exp() for power in (0.5, 1, -0.5)
        )
        inverse = (2 * order + size.square() / square * whole) / square  # By the recurrence of K.
        mean = w * inverse_root - skewness * root
        return mean, w.square() * inverse - 2 * w * skewness + skewness.square() * whole - mean.square()

    @functools.cached_property
    def _margin(self) -> InterpolatedMargin:
        table = Tabulation(self.log_prob, constraints.real, torch.zeros_like(self.df), (24, 6, 3), (0.0, 1.0))
        return InterpolatedMargin._of_table(table)


Errors = NormalErrors | SkewTErrors
