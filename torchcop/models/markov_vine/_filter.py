"""A particle filter for the latent values of a Markov vine, run for many draws of its parameters at once."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.copulas._boxes import Interval, log_width, point_in
from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import MarkovLink, MarkovProcess
from torchcop.copulas.markov_vine._batches import pick
from torchcop.special import Probability

_GOLDEN = (math.sqrt(5) - 1) / 2
_ENOUGH_NATS, _LEAST_ORDERS, _MOST_ROWS = 32.0, 6, 400


class Step(NamedTuple):
    """The particles after a cell: the next link, their values there, and which of those before they descend from."""

    link: MarkovLink
    value: Probability
    parents: Tensor | None


class Forecasted(NamedTuple):
    """A cell as the particles see it: its log mass or density under each, and its ends on the scale of their cdfs."""

    log_weights: Tensor
    ends: Interval | None

    @property
    def log_mean(self) -> Tensor:
        return self.log_weights.logsumexp(-1) - math.log(self.log_weights.shape[-1])


class Cell(NamedTuple):
    """One cell's ends as normal scores, of shape ``(..., 1)``."""

    lower: Tensor
    upper: Tensor
    exact: bool
    missing: bool


def cells_of(intervals: Intervals) -> Iterator[Cell]:
    """In the vine's order."""
    ends = (each.flatten(-2).split(1, -1) for each in intervals[:2])
    return map(Cell, *ends, intervals.exact.flatten().tolist(), intervals.missing.flatten().tolist())


def weigh(link: MarkovLink, cell: Cell) -> Forecasted:
    if cell.missing:
        return Forecasted(torch.zeros_like(cell.lower), None)
    if cell.exact:
        return Forecasted(link.log_prob(Probability.from_normal_score(cell.lower)), None)
    ends = link.cell(cell.lower, cell.upper)
    return Forecasted(log_width(ends), ends)


def advance(link: MarkovLink, cell: Cell, seen: Forecasted, particles: int) -> Step:
    """Resample by the cell's exact weights, and then draw within it, so that the new particles have equal weights.

    Sorted particles get the points of a randomly shifted lattice, as in the sequential quasi-Monte Carlo of Gerber and
    Chopin (2015). While all is known exactly there is only one particle.
    """
    shape = torch.broadcast_shapes(link.process.batch_shape, seen.log_weights.shape, *(e.shape for e in link.earlier))
    place, ends, parents = torch.arange(particles).to(cell.lower), seen.ends, None
    shifts = cell.lower.new_empty(2, *shape[:-1], 1).uniform_()
    if shape[-1] > 1:
        last = link.earlier[0]
        order = (last.log - last.log_complement).expand(shape).argsort(-1)
        cumulative = seen.log_weights.expand(shape).gather(-1, order).softmax(-1).cumsum(-1)
        parents = order.gather(
            -1, torch.searchsorted(cumulative, (place + shifts[0]) / particles).clamp(max=shape[-1] - 1)
        )
        link = link.pick(parents)
        if ends is not None and ends.lower is not None:
            ends = Interval(pick(ends.lower, parents), pick(ends.upper, parents), pick(seen.log_weights, parents))
    if cell.exact:
        value = Probability.from_normal_score(cell.lower)
    else:
        share = Probability((place * _GOLDEN + shifts[1]).frac())
        value = link.quantile(share if ends is None else point_in(ends, share))
    return Step(link.given(value), value, parents)


def run(link: MarkovLink, intervals: Intervals, particles: int, *, finish: bool = True) -> tuple[Tensor, MarkovLink]:
    """Each row's log mass or density given all before it, ``(..., draws, rows)``, and the link after the last row.

    The link's batch shape is ``(draws, particles or 1)``. Without ``finish`` the last cell is scored but not passed.
    """
    terms, known = [], 0
    for at, cell in enumerate(cells_of(intervals), 1):
        seen = weigh(link, cell)
        terms.append(seen.log_mean)
        if finish or at < intervals.exact.numel():
            known = known + 1 if cell.exact else 0
            # Once the latent values have dropped out of the vine's reach, the particles are all the same.
            settled = known >= (link.process.order + 1) * link.process.series
            link = advance(link, cell, seen, 1 if settled else particles).link
    by_cell = torch.stack(torch.broadcast_tensors(*terms, intervals.lower.new_zeros(link.process.batch_shape[:-1])), -1)
    return by_cell[..., :-1].unflatten(-1, intervals.exact.shape).sum(-1), link


def after(process: MarkovProcess, intervals: Intervals, particles: int) -> MarkovLink:
    """The link after a table's last row. ``process`` has the batch shape ``(draws, 1)``."""
    if intervals.all_exact:
        return process.link(intervals.lower.unsqueeze(-3))
    return run(process.link(), intervals, particles)[1]


def first_relevant(intervals: Intervals, order: int) -> Tensor:
    """For each time from 0 to the length, the first of the earlier rows that a filter has to see.

    Nothing matters before ``order`` consecutive rows of exact values. Otherwise the past is forgotten as fast as the
    cells pin the latent values down, so it goes back until their log widths add up to enough. Under strong
    dependence a run of one value pins nothing down, so it also goes back to where each series' last run began.
    """
    most = _ENOUGH_NATS / (_LEAST_ORDERS * order)
    nats = (-intervals.log_width()).masked_fill(intervals.exact, most).clamp(0, most).amin(-1).cpu()
    total, times = torch.nn.functional.pad(nats.cumsum(0), (1, 0)), torch.arange(len(nats) + 1)
    first = torch.minimum(torch.searchsorted(total, total - _ENOUGH_NATS) - 1, _last_move(intervals) - order)
    first = torch.maximum(first, times - _MOST_ROWS).clamp(min=0)
    complete = torch.nn.functional.pad(intervals.exact.all(-1).cpu().cumsum(0), (1, 0))
    anchored = (times >= order) & (complete - complete[(times - order).clamp(min=0)] == order)
    return torch.maximum(first, ((times - order) * anchored).cummax(0).values)


def _last_move(intervals: Intervals) -> Tensor:
    """For each time from 0 to the length, the last row since which every series has left a cell for another."""
    lower, upper, _, missing = (each.cpu() for each in intervals)
    rows = torch.arange(len(missing))[:, None]
    previous = torch.nn.functional.pad((rows * ~missing).cummax(0).values, (0, 0, 1, -1))
    moved = (lower >= upper.gather(0, previous)) | (upper <= lower.gather(0, previous))
    return torch.nn.functional.pad((previous * moved).cummax(0).values.amin(-1), (1, 0))
