"""The predictive distribution of a response that has point masses."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import pad

from torchcop.margins import ScoreMixture, quantile
from torchcop.margins._rules import is_discrete
from torchcop.models._table.distributions import Discrete, Inflated, ends_of
from torchcop.models.regression._likelihood import close_ends
from torchcop.models.regression._response import Response
from torchcop.special import Probability, ndtr
from torchcop.special.truncated import log_normal_mass

_REACH, _GRID = 7.0, 14_001
_MOST_EXACT_VALUES = 128


class MassMixture(ScoreMixture):
    r"""A ``ScoreMixture`` under a margin that is discrete, or partly so.

    A value with a mass stands for the normal scores from :math:`a = \Phi^{-1}(G(y^-))` to :math:`b = \Phi^{-1}(G(y))`,
    and has the probability :math:`\sum_j w_j [\Phi((b - m_j) / s_j) - \Phi((a - m_j) / s_j)]`.

    Labels count as their positions in ``levels``. Methods read text and pandas columns as labels, and other numbers as
    positions.
    """

    has_rsample = False

    def __init__(
        self, margin: Distribution, loc: Tensor, scale: Tensor, weight: Tensor | None, response: Response
    ) -> None:
        self.response, self.levels = response, response.levels
        super().__init__(margin, loc, scale, weight)
        # A value outside the support has the mass zero, and a cdf like any other.
        self._validate_args = False

    @property
    def support(self) -> Any:
        margin = self.margin
        if isinstance(margin, Inflated):
            return constraints.interval(margin.low.to(self.loc), margin.high.to(self.loc))
        if isinstance(margin, Discrete):
            return constraints.integer_interval(margin.values[0].to(self.loc), margin.values[-1].to(self.loc))
        return constraints.integer_interval(0, 1) if margin.support is constraints.boolean else margin.support

    def log_prob(self, value: Any) -> Tensor:
        """The log mass of a value that has one, and otherwise its log density."""
        value = self._as_tensor(value)
        self._warn_of_column(value)
        return self._blockwise(self._log_mass, value.double()).to(self.loc.dtype)

    def probability(self, value: Tensor) -> Probability:
        return self._share(ends_of(self.margin, value.double())[1])

    def probability_below(self, value: Tensor) -> Probability:
        return self._share(ends_of(self.margin, value.double())[0])

    def cdf(self, value: Any) -> Tensor:
        return super().cdf(value).to(self.loc.dtype)

    def icdf(self, value: Any) -> Tensor:
        level = value if isinstance(value, Tensor) else self.loc.new_tensor(np.array(value, dtype=float))
        if not ((level >= 0) & (level <= 1)).all():
            raise ValueError(f"A probability must lie in [0, 1], but got {value}.")
        # A step of the cdf may have been rounded up, and must still lead back to its own value.
        slack = 2 * torch.finfo(level.dtype).eps if level.is_floating_point() else 0
        return super().icdf(torch.where(level < 1, level.double() * (1 - slack), 1.0)).to(self.loc.dtype)

    def quantile(self, p: Probability) -> Tensor:
        def solve(target: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
            return self._solve(target, loc.double(), scale.double())

        with torch.no_grad():
            return self._from_score(self._blockwise(solve, p.normal_score.to(self.loc.device, torch.float64)) - 1e-9)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        raise NotImplementedError("Draws of a response with point masses have no gradient. Use sample().")

    def __repr__(self) -> str:
        return f"MassMixture({type(self.margin).__name__}, batch_shape={tuple(self.batch_shape)})"

    def _as_tensor(self, value: Any) -> Tensor:
        if self.levels and not isinstance(value, Tensor):
            if isinstance(value, pd.Series | pd.Categorical):
                return self.response.encode(pd.Series(value)).to(self.loc)
            if (labels := np.asarray(value)).dtype.kind not in "fiu":
                return self.response.encode(pd.Series(labels.flatten())).to(self.loc).view(labels.shape)
        return super()._as_tensor(value)

    def _from_score(self, score: Tensor) -> Tensor:
        return quantile(self.margin, Probability.from_normal_score(score.double())).to(self.loc.dtype)

    def _share(self, score: Tensor) -> Probability:
        inside = self._probability_of_score(score.nan_to_num(math.nan, 0.0, 0.0))
        return inside.with_ends(score == -math.inf, score == math.inf)

    def _log_mass(self, value: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
        lower, upper = ends_of(self.margin, value)
        exact = lower >= upper
        ends = close_ends(lower.masked_fill(exact, 0.0), upper.masked_fill(exact, 1.0))
        terms = log_normal_mass(*((end.unsqueeze(-1) - loc) / scale for end in ends))
        log_mass = (terms + self.weight.log()).logsumexp(-1).masked_fill(value.isnan(), math.nan)
        if is_discrete(self.margin):
            return log_mass.masked_fill(exact & ~value.isnan(), -math.inf)
        score = lower.nan_to_num(0.0, 0.0, 0.0)
        log_density = self._log_density(score, loc, scale) + score.square() / 2 + self.margin.log_prob(value)
        return torch.where(exact, log_density, log_mass)

    def _expectation(self, function: Callable[[Tensor, Tensor], Tensor], argument: Tensor) -> Tensor:
        edges, centres, spreads = self._bins()

        def integrate(argument: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
            above = self.weight.double() @ ndtr((loc.unsqueeze(-1) - edges) / scale.unsqueeze(-1))
            # Two points with each bin's mean and variance, which are exact for the first two moments.
            values = sum(function(centres + side * spreads, argument.unsqueeze(-1)) for side in (-1, 1)) / 2
            return (-pad(pad(above, (1, 0), value=1.0), (0, 1)).diff() * values).sum(-1)

        return self._blockwise(integrate, argument, cost=len(centres)).to(self.loc.dtype)

    @torch.no_grad()
    def _bins(self) -> tuple[Tensor, Tensor, Tensor]:
        """The scores that part the margin's values into bins, and the margin's mean and sd within each.

        A value with any appreciable mass has a bin to itself. The others share bins that are narrow beside the
        components, so that a long tail of counts costs no more than a few levels.
        """
        grid = torch.linspace(-_REACH, _REACH, _GRID, dtype=torch.float64, device=self.loc.device)
        values = quantile(self.margin, Probability.from_normal_score(grid)).unique()
        lower, upper = ends_of(self.margin, values)
        edges = (upper[:-1] + lower[1:]) / 2
        if len(values) <= _MOST_EXACT_VALUES:
            return edges, values, torch.zeros_like(values)
        width = (0.15 * self.scale.median().double()).clamp(0.005, 0.05)
        ends = pad(pad(edges, (1, 0), value=-math.inf), (0, 1), value=math.inf)
        wide, masses = upper - lower > width / 2, log_normal_mass(ends[:-1], ends[1:]).exp()
        parted = wide[:-1] | wide[1:] | ((ends[:-1] / width).floor().diff() != 0)
        group = pad(parted.cumsum(0), (1, 0))
        total = torch.bincount(group, masses)
        centres = torch.bincount(group, masses * values) / total
        return edges[parted], centres, (torch.bincount(group, masses * (values - centres[group]) ** 2) / total).sqrt()
