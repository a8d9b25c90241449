"""Hoff's (2007) rank likelihood: all that is known of a column's latent values is the order that the data imply."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.copulas.latent import Intervals
from torchcop.inference.curvature import Metric
from torchcop.inference.harmonic import QUARTER_TURN, Trajectories
from torchcop.inference.hmc import evaluate
from torchcop.special.normal import ndtr


class RankedColumns:
    """The order constraints of some columns, and moves that keep them.

    One value must lie under another if its upper bound is under the other's lower bound. That cuts a column into
    levels. A tied value has one level, a censored one a run of them, and a gap has them all.

    Args:
        columns: Which columns of the table.
        lower: The table's lower bounds in data units, ``(rows, all columns)``.
        upper: Its upper bounds.

    Attributes:
        first: Each cell's lowest level, ``(columns, rows)``.
        last: Its highest.
        alone: Whether it is the only cell that is confined to its level.
    """

    def __init__(self, columns: Sequence[int], lower: Tensor, upper: Tensor) -> None:
        self.columns = torch.tensor(columns, device=lower.device)
        levels = [_levels(lower[:, at].contiguous(), upper[:, at].contiguous()) for at in columns]
        self.first, self.last = (torch.stack(each) for each in zip(*levels, strict=True))
        self.missing = ((lower == -math.inf) & (upper == math.inf))[:, self.columns]
        self._count = int(self.last.max()) + 1
        self._closed = torch.arange(self._count - 1, device=lower.device) < self.last.amax(-1, keepdim=True)
        confined = self.first == self.last
        members = self.first.new_zeros(len(columns), self._count).scatter_add(-1, self.first, confined.long())
        self.alone = confined & (members.gather(-1, self.first) == 1)
        self._trajectories = Trajectories(QUARTER_TURN, most_steps=8)

    def initial(self, scores: Tensor) -> Tensor:
        """The table's ``scores`` ``(chain, rows, columns)``, with these columns replaced by a random lawful order."""
        noise = torch.rand_like(self._own(scores))
        keys = (self.first + noise * (self.last - self.first + 1)).masked_fill(self.missing.T, math.inf)
        places = (keys.argsort(-1).argsort(-1) + 1).to(scores) / ((~self.missing).sum(0)[:, None] + 1)
        return scores.index_copy(-1, self.columns, torch.special.ndtri(torch.where(self.missing.T, noise, places)).mT)

    def points(self, scores: Tensor) -> Intervals:
        """These columns, held at their current scores."""
        own = scores[..., self.columns]
        return Intervals(own, own, torch.ones_like(self.missing), self.missing)

    def intervals(self, scores: Tensor) -> Intervals:
        """Intervals within which all cells can move at once. The mask of exact cells has an axis for the chains.

        Each border between levels is put at the largest value under it or, at random, at the smallest above it. Given
        the cells that set the borders, the constraints on the others do not involve one another.
        """
        own = self._own(scores)
        first, last, shape = self.first.expand_as(own), self.last.expand_as(own), (*own.shape[:-1], self._count)
        under = own.new_full(shape, -math.inf).scatter_reduce(-1, last, own, "amax").cummax(-1).values[..., :-1]
        above = _least_onwards(own.new_full(shape, math.inf).scatter_reduce(-1, first, own, "amin"))[..., 1:]
        borders = torch.where(torch.rand_like(under) < 0.5, under, above)
        lower = pad(borders.cummax(-1).values, (1, 0), value=-math.inf).gather(-1, first)
        upper = pad(_least_onwards(borders.masked_fill(~self._closed, math.inf)), (0, 1), value=math.inf)
        upper = upper.gather(-1, last)
        held = (own == lower) | (own == upper) | self.alone
        return Intervals(torch.where(held, own, lower).mT, torch.where(held, own, upper).mT, held.mT, self.missing)

    def stretch(self, scores: Tensor, log_density: Callable[[Tensor], Tensor], tune: bool) -> Tensor:
        r"""Move all the values of these columns together, in their current order.

        A value can move by only :math:`1/n` between its neighbours, but its posterior sd is :math:`1/\sqrt n`. Under
        independence, the spacings of the sorted uniforms are proportional to :math:`n + 1` exponentials, each of which
        is half the squared length of two standard normals. The copula tilts only a few smooth functions of those
        normals, so a Hamiltonian step on them does not slow down with :math:`n`.

        Args:
            scores: The table's, ``(chain, rows, columns)``.
            log_density: The copula's, of a whole table.
            tune: Whether the step may adapt.
        """
        ordered, order = self._own(scores).sort(-1)
        below, above = pad(ordered, (1, 0), value=-math.inf), pad(ordered, (0, 1), value=math.inf)
        spacings = torch.where(below > 0, ndtr(-below) - ndtr(-above), ndtr(above) - ndtr(below)).abs()
        total = torch._standard_gamma(torch.full_like(spacings[..., :1], spacings.shape[-1]))
        # The angle of each pair of normals is arbitrary.
        normals = torch.stack([(2 * total * spacings).sqrt(), torch.zeros_like(spacings)], 1)

        def place(position: Tensor) -> Tensor:
            lengths = position.view_as(normals).square().sum(1)
            left, right = lengths.cumsum(-1), lengths.flip(-1).cumsum(-1).flip(-1)[..., 1:]
            left, whole = left[..., :-1], left[..., -1:]
            tails = torch.special.ndtri(torch.minimum(left, right) / whole)
            values = torch.where(left < right, tails, -tails)
            return scores.index_copy(-1, self.columns, torch.empty_like(values).scatter(-1, order, values).mT)

        def tilted(position: Tensor) -> Tensor:
            return log_density(place(position)) - position.square().sum(-1) / 2

        start = evaluate(tilted, normals.flatten(1))
        return place(self._trajectories.step(tilted, start, Metric(scores.new_ones(1)), tune)[0].position)

    def log_scales(self, scores: Tensor) -> Tensor:
        """Of each column's root mean square, ``(chain, columns)``.

        The order ignores them, but a strong correlation given the scores does not. So they move with the parameters, as
        in the parameter expansion of Liu and Wu (1999).
        """
        return self._own(scores).square().mean(-1).log() / 2

    def factors(self, change: Tensor, dim: int) -> Tensor:
        """What each of the table's ``dim`` columns is multiplied by, when the log scales change by this much."""
        return change.new_zeros(*change.shape[:-1], dim).index_copy(-1, self.columns, change).exp()

    def rescale(self, scores: Tensor, log_scales: Tensor) -> tuple[Tensor, Tensor]:
        """The table with these log scales, and their log density under independence, up to a constant."""
        factors = self.factors(log_scales - self.log_scales(scores), scores.shape[-1])
        return scores * factors.unsqueeze(-2), scores.shape[-2] * (log_scales - (2 * log_scales).exp() / 2).sum(-1)

    def _own(self, scores: Tensor) -> Tensor:
        return scores.mT.index_select(-2, self.columns)


def _levels(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    starts, begins = lower.unique(return_inverse=True)
    ends = torch.searchsorted(starts, upper, right=True) - 1
    borders = ends.unique()
    return torch.searchsorted(borders, begins), torch.searchsorted(borders, ends)


def _least_onwards(values: Tensor) -> Tensor:
    return values.flip(-1).cummin(-1).values.flip(-1)
