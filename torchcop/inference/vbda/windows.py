"""The sequential guide of a time series, in overlapping windows that run side by side."""

import torch
from torch import Tensor

from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import LatentSeries, MarkovProcess
from torchcop.inference.vbda.choice import coarseness
from torchcop.inference.vbda.conditional import pick_by_weight
from torchcop.special import Probability
from torchcop.special._host import known_to_hold

_CANDIDATES, _FEW_CANDIDATES = 16, 4
_REMEMBERED_VALUES = 4
_LITTLE_HIDDEN = 0.3


class WindowWalk:
    r"""Estimates :math:`\log p(y) = \sum_b \log p(y_b \mid \text{earlier})` over blocks of time :math:`b`.

    A block is conditioned on the ``memory`` times before it. Its term is the log of the mean weight of sequential draws
    through those times and the block, less that of the same draws through those times alone. So the loop is as long as
    one window, and the work is linear in the length. The blocks' borders move at random from step to step.

    The log of a mean of :math:`K` independent weights is too low by :math:`O(1 / K)` in every block, which would add up
    over a long series. So the draws form two Latin hypercubes, and a jackknife over the two cancels that term. The
    result estimates the log likelihood, but is not a bound on it.

    Args:
        site: The site, whose cells set the defaults.
        candidates: The draws :math:`K` through each window. By default 16, or 4 if the cells hide little.
        memory: By default as many times as hold four values, or the order if the cells hide little. It is never less.
    """

    def __init__(self, site: LatentSeries, candidates: int | None, memory: int | None) -> None:
        coarse, process = coarseness(site)[0] > _LITTLE_HIDDEN, site.process
        self.candidates = candidates or (_CANDIDATES if coarse else _FEW_CANDIDATES)
        self.memory = max(memory or (-(-_REMEMBERED_VALUES // process.series) if coarse else 0), process.order)

    def __call__(self, site: LatentSeries, persistent: bool) -> tuple[Tensor, Tensor]:
        process, (length, series), memory = site.process, site.event_shape, self.memory
        device, width = site.intervals.lower.device, min(2 * memory, length)
        starts = window_starts(length, width, memory, device)
        cells = site.intervals.rows(starts[:, None] + torch.arange(width, device=device))
        shape = (*site.batch_shape, len(starts), width, series)
        sizes = [size for size in (self.candidates // 2, -(-self.candidates // 2)) if size]
        noise = torch.cat([_hypercube(size, shape, cells.lower) for size in sizes])
        scores, log_weights = _walk(process.widen(), cells, noise)
        # The estimate of the likelihood of each window's first 0, 1, ... times. The count of draws cancels.
        halves = torch.stack([each.logsumexp(0) for each in log_weights.split(sizes)])
        partial = 2 * halves.logsumexp(0) - halves.mean(0)
        ends = starts + width
        counted = torch.cat([starts[:1], ends[:-1]]) - starts
        before = partial.gather(-1, counted[:, None].expand(*shape[:-2], 1))
        with torch.no_grad():
            picked = scores.take_along_dim(pick_by_weight(log_weights[..., -1])[..., None, None], 0)[0]
            times = torch.arange(length, device=device)
            window = torch.searchsorted(ends, times, right=True)
            shares = site.intervals.locate(picked[..., window, times - starts[window], :])
        return shares, (partial[..., -1] - before[..., 0]).sum(-1)


def window_starts(length: int, width: int, stride: int, device: torch.device) -> Tensor:
    """The first times of windows that cover a series, at most ``stride`` apart and with a random phase."""
    if length <= width:
        return torch.zeros(1, dtype=torch.long, device=device)
    places = torch.arange((length - width + 2 * stride - 2) // stride + 1, device=device)
    return (places * stride - torch.randint(stride, (), device=device)).clamp(0, length - width)


def _hypercube(count: int, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Standard normal noise ``(count, *shape)``, whose every entry has one draw in each of ``count`` equal strata."""
    strata = torch.rand(*shape, count, device=like.device).argsort(-1).movedim(-1, 0)
    limit = torch.finfo(like.dtype).eps
    return torch.special.ndtri(((strata + like.new_empty(count, *shape).uniform_()) / count).clamp(limit, 1 - limit))


def _walk(process: MarkovProcess, cells: Intervals, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Scores ``(..., window, time, series)``, like ``noise``, and running log weights ``(..., window, time + 1)``."""
    link, shape = process.link(), noise.shape[:-2]
    scores, totals = [], [noise.new_zeros(shape)]
    parts = (cells.lower, *cells.opened(), cells.exact, noise)
    columns = list(zip(*(each.flatten(-2).unbind(-1) for each in parts), strict=True))
    for at, (point, lower, upper, exact, share) in enumerate(columns, 1):
        if known_to_hold(exact):
            value = Probability.from_normal_score(point)
            term = link.log_prob(value)
        else:
            value, term = link.draw(lower, upper, share)
            if not known_to_hold(~exact):
                value = Probability.from_normal_score(torch.where(exact, point, value.normal_score))
                term = torch.where(exact, link.log_prob(value), term)
        totals.append(totals[-1] + term)
        scores.append(value.normal_score.detach().expand(shape))
        link = link.given(value) if at < len(columns) else link
    return torch.stack(scores, -1).view(noise.shape), torch.stack(totals[:: process.series], -1)
