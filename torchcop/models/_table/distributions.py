"""Margins that only fitted tables need."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid, pad

from torchcop.margins import Margin, interval, probability, quantile
from torchcop.special import Probability, log1mexp
from torchcop.special.cubature import log_total
from torchcop.special.truncated import log_normal_mass, standardise_end, truncated_normal


class Discrete(Margin):
    """Masses on ``values``, and a share ``spare`` spread over the whole numbers from ``low`` to ``high``.

    The spare mass gives an unseen count a finite score. Quantiles move it to the nearest of the values, so that draws
    are values that were seen.
    """

    has_rsample = False

    def __init__(self, values: Tensor, masses: Tensor, spare: Tensor, low: Tensor, high: Tensor) -> None:
        self.values, self.masses, self.spare, self.low, self.high = values, masses, spare, low, high
        super().__init__(validate_args=False)

    support: Any = constraints.integer_interval(-math.inf, math.inf)

    def probability(self, value: Tensor) -> Probability:
        return self._share(torch.searchsorted(self.values, value.contiguous(), right=True), value.floor())

    def probability_below(self, value: Tensor) -> Probability:
        return self._share(torch.searchsorted(self.values, value.contiguous()), value.ceil() - 1)

    def log_prob(self, value: Tensor) -> Tensor:
        return log_cell(self, value)

    def quantile(self, p: Probability) -> Tensor:
        edges = self.probability((self.values[1:] + self.values[:-1]) / 2).normal_score
        return self.values[torch.searchsorted(edges, p.normal_score.to(edges).contiguous())]

    @property
    def mean(self) -> Tensor:
        return self.masses @ self.values

    @property
    def variance(self) -> Tensor:
        return self.masses @ (self.values - self.mean).square()

    def _share(self, count: Tensor, whole: Tensor) -> Probability:
        # A logistic with about the data's sd, whose tails are folded onto the ends.
        odds = (whole + 0.5 - self.mean) / (0.6 * self.variance.sqrt())
        odds = odds.masked_fill(whole < self.low, -math.inf).masked_fill(whole >= self.high, math.inf)
        below, above = pad(self.masses.cumsum(0), (1, 0)), pad(self.masses.flip(0).cumsum(0).flip(0), (0, 1))
        logs = (
            torch.logaddexp((-self.spare).log1p() + seen[count].log(), self.spare.log() + logsigmoid(side))
            for seen, side in ((below, odds), (above, -odds))
        )
        return Probability.from_tail(*Probability.from_logs(*logs).smaller_tail())


class Ranks(Margin):
    """Maps a value to its average rank over ``rows + 1``, and adds nothing to a log density. Draws are the values."""

    has_rsample = False

    def __init__(self, values: Tensor, masses: Tensor, rows: Tensor) -> None:
        self.values, self.masses, self.rows = values, masses, rows
        super().__init__(validate_args=False)

    def probability(self, value: Tensor) -> Probability:
        below, value = pad(self.masses.cumsum(0), (1, 0)), value.contiguous()
        middle = sum(below[torch.searchsorted(self.values, value, right=right)] for right in (False, True)) / 2
        return Probability((self.rows * middle + 0.5) / (self.rows + 1))

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    def quantile(self, p: Probability) -> Tensor:
        return self.values[torch.searchsorted(self.masses.cumsum(0)[:-1], p.value.to(self.values).contiguous())]


class Inflated(Margin):
    """Point ``masses`` at ``atoms``, and the rest from ``base`` cut to the range from ``low`` to ``high``."""

    has_rsample = False

    def __init__(self, base: Distribution, atoms: Tensor, masses: Tensor, low: Tensor, high: Tensor) -> None:
        self.base, self.atoms, self.masses, self.low, self.high = base, atoms, masses, low, high
        self._ends = [torch.where(end.isinf(), end, self._score(end.nan_to_num(0, 0, 0))) for end in (low, high)]
        self._log_rest = (-masses.sum()).log1p()
        self._log_scale = self._log_rest - log_normal_mass(*self._ends)
        super().__init__(validate_args=False)

    def probability(self, value: Tensor) -> Probability:
        return self._share(value, self.atoms <= value[..., None])

    def probability_below(self, value: Tensor) -> Probability:
        return self._share(value, self.atoms < value[..., None])

    def log_prob(self, value: Tensor) -> Tensor:
        mass, outside = (
            (self.atoms == value[..., None]).to(value) @ self.masses,
            (value < self.low) | (value > self.high),
        )
        density = (self.base.log_prob(value) + self._log_scale).masked_fill(outside, -math.inf)
        return torch.where(mass > 0, mass.log(), density)

    def quantile(self, p: Probability) -> Tensor:
        score = p.normal_score.unsqueeze(-1)
        reached, passed = (score > each(self.atoms).normal_score for each in (self.probability_below, self.probability))
        sides = ((p.log, passed), (p.log_complement, ~reached))
        logs = [log + log1mexp((mask.to(log) @ self.masses).log() - log) - self._log_rest for log, mask in sides]
        low, high = self._ends
        inner = truncated_normal(low, high, Probability.from_logs(*logs).normal_score.nan_to_num(0.0))[0]
        on_atom = reached & ~passed
        spread = quantile(self.base, Probability.from_normal_score(inner))
        return torch.where(on_atom.any(-1), on_atom.to(spread) @ self.atoms, spread)

    def _score(self, value: Tensor) -> Tensor:
        return probability(self.base, value).normal_score

    def _share(self, value: Tensor, counted: Tensor) -> Probability:
        (low, high), score = self._ends, self._score(value).clamp(*self._ends)
        logs = (
            log_total(torch.stack([(mask.to(value) @ self.masses).log(), self._log_scale + log_normal_mass(*ends)]))
            for mask, ends in ((counted, (low, score)), (~counted, (score, high)))
        )
        return Probability.from_tail(*Probability.from_logs(*logs).smaller_tail())


class Shifted(Margin):
    """A normal regression on the normal scores of ``base``: they have the mean ``loc`` and the sd ``scale``."""

    has_rsample = False

    def __init__(self, base: Distribution, loc: Tensor, scale: Tensor) -> None:
        self.base, self.loc, self.scale, self.support = base, loc, scale, base.support
        super().__init__(torch.broadcast_shapes(loc.shape, scale.shape), validate_args=False)

    def probability(self, value: Tensor) -> Probability:
        return self._shift(ends_of(self.base, value)[1])

    def probability_below(self, value: Tensor) -> Probability:
        return self._shift(ends_of(self.base, value)[0])

    def log_prob(self, value: Tensor) -> Tensor:
        lower, upper = ends_of(self.base, value)
        point, score = lower == upper, upper.masked_fill(lower != upper, 0.0)
        change = (score.square() - ((score - self.loc) / self.scale).square()) / 2 - self.scale.log()
        ends = (self._shift(end).normal_score for end in (lower.masked_fill(point, -math.inf), upper))
        return torch.where(point, self.base.log_prob(value) + change, log_normal_mass(*ends))

    def quantile(self, p: Probability) -> Tensor:
        return quantile(self.base, Probability.from_normal_score(self.loc + self.scale * p.normal_score))

    def _shift(self, score: Tensor) -> Probability:
        return Probability.from_normal_score(standardise_end(score, self.loc, self.scale))


class Cumulative(Margin):
    """The ordered probit or logit: ``values[k]`` if ``loc`` plus noise falls between cut points ``k - 1`` and ``k``."""

    has_rsample = False
    support: Any = Discrete.support

    def __init__(self, values: Tensor, cutpoints: Tensor, loc: Tensor, logit: bool) -> None:
        self.values, self.cutpoints, self.loc, self.logit = values, cutpoints, loc, logit
        super().__init__(torch.broadcast_shapes(cutpoints.shape[:-1], loc.shape), validate_args=False)

    def probability(self, value: Tensor) -> Probability:
        return self._share(torch.searchsorted(self.values, value.contiguous(), right=True))

    def probability_below(self, value: Tensor) -> Probability:
        return self._share(torch.searchsorted(self.values, value.contiguous()))

    def log_prob(self, value: Tensor) -> Tensor:
        return log_cell(self, value)

    def quantile(self, p: Probability) -> Tensor:
        latent = self.loc + (p.log - p.log_complement if self.logit else p.normal_score)
        return self.values[(latent.unsqueeze(-1) > self.cutpoints).sum(-1)]

    def _share(self, count: Tensor) -> Probability:
        cuts = pad(pad(self.cutpoints, (1, 0), value=-math.inf), (0, 1), value=math.inf)
        shape = torch.broadcast_shapes(cuts.shape[:-1], count.shape)
        gap = cuts.expand(*shape, -1).gather(-1, count.expand(shape).unsqueeze(-1)).squeeze(-1) - self.loc
        return (
            Probability.from_logs(logsigmoid(gap), logsigmoid(-gap))
            if self.logit
            else Probability.from_normal_score(gap)
        )


def ends_of(margin: Distribution, value: Tensor) -> tuple[Tensor, Tensor]:
    """The normal scores of P(X < x) and P(X <= x), for a margin that may be partly discrete."""
    if isinstance(margin, Inflated | Shifted | Cumulative):
        return margin.probability_below(value).normal_score, margin.probability(value).normal_score
    lower, upper = interval(margin, value)
    return lower.normal_score, upper.normal_score


def log_cell(margin: Distribution, value: Tensor) -> Tensor:
    lower, upper = ends_of(margin, value)
    return log_normal_mass(lower, upper).masked_fill(lower >= upper, -math.inf)
