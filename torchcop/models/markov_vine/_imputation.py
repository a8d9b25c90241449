"""Draws of a series' missing and censored cells, given what comes before and after them."""

import torch
from torch import Tensor

from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import MarkovProcess
from torchcop.copulas.markov_vine._batches import pick
from torchcop.models.markov_vine._filter import advance, cells_of, first_relevant, weigh

_NEAR_PARTICLES, _FAR_PARTICLES = 64, 16


def smooth(process: MarkovProcess, intervals: Intervals, typical: Intervals, wanted: Tensor) -> Tensor:
    """One draw of the ``wanted`` cells' normal scores for each draw of the parameters. Other entries are zero.

    Args:
        process: Of batch shape ``(draws, 1)``.
        intervals: The cells, perhaps for each draw.
        typical: The cells under one draw, which tell how far each one's influence reaches.
        wanted: A mask of shape ``(time, series)``.
    """
    scores = intervals.lower.new_zeros(process.batch_shape[0], *wanted.shape)
    for rows in _stretches(typical, process.order, wanted):
        scores[:, rows][:, wanted[rows]] = _trace(process, intervals.rows(rows), wanted[rows])
    return scores


def _stretches(intervals: Intervals, order: int, wanted: Tensor) -> list[slice]:
    """Runs of rows that hold the wanted cells and all that bears on them."""
    length, backward = len(wanted), Intervals(*(each.flip(-2) for each in intervals))
    first, last = first_relevant(intervals, order).tolist(), (length - first_relevant(backward, order).flip(0)).tolist()
    stretches: list[slice] = []
    for time in wanted.any(-1).nonzero()[:, 0].tolist():
        start = stretches.pop().start if stretches and first[time] < stretches[-1].stop else first[time]
        stretches.append(slice(start, last[time + 1]))
    return stretches


def _trace(process: MarkovProcess, intervals: Intervals, wanted: Tensor) -> Tensor:
    """Filter, and follow one of the last particles back through its ancestors: ``(draws, wanted cells)``."""
    reach = 2 * process.order
    near = torch.max_pool1d(wanted.any(-1).double()[None], 2 * reach + 1, 1, reach)[0].repeat_interleave(process.series)
    link, lineage, kept = process.link(), None, []
    for cell, is_wanted, is_near in zip(cells_of(intervals), wanted.flatten().tolist(), near.tolist(), strict=True):
        link, value, parents = advance(link, cell, weigh(link, cell), _NEAR_PARTICLES if is_near else _FAR_PARTICLES)
        if parents is not None:
            lineage = parents if lineage is None else lineage.gather(-1, parents)
        if is_wanted:
            kept.append((value.normal_score, lineage))
            lineage = None
    count = (kept[-1][0] if lineage is None else lineage).shape[-1]
    chosen, path = torch.randint(count, process.batch_shape, device=wanted.device), []
    for scores, earlier in reversed(kept):
        chosen = chosen if lineage is None else lineage.gather(-1, chosen)
        path.append(pick(scores, chosen))
        lineage = earlier
    return torch.cat(path[::-1], -1)
