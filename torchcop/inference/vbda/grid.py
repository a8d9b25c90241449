"""The latent values of one series of order 1, from their exact conditional on a grid."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import LatentSeries, MarkovLink, MarkovProcess
from torchcop.special import Probability
from torchcop.special._host import known_to_hold

# Pieces are equally probable under a normal of this sd, which is the spacing that best quantises a standard normal.
_SPREAD = math.sqrt(3)
_PIECES_IN_LINE, _FEWEST_PIECES, _MOST_PIECES = 48, 4, 24
# Where no two times share a transition matrix, the grid coarsens towards this, to keep to so many transitions.
_COARSE_PIECES, _AFFORDABLE_TRANSITIONS = 12, 2**14


class _Level(NamedTuple):
    """A sequence of matrices, as the distinct ones ``(..., kind, from, to)`` and the kind at each place."""

    matrices: Tensor
    kinds: Tensor


class GridFilter:
    """Cuts every cell into pieces, so that the series is a hidden Markov chain, whose likelihood is a matrix product.

    A transition is the pair copula's probability of a piece, given the median of the piece before. The error falls
    with the square of the pieces' length. The product is taken in pairs, in a loop of logarithmic length.

    Args:
        site: The site, whose widest cell sets the number of pieces.
    """

    def __init__(self, site: LatentSeries) -> None:
        if not self.suits(site):
            raise ValueError("latent='grid' is for one time series of order 1. Use 'sequential' or 'auto'.")
        lower, upper = (end.detach() / _SPREAD for end in (site.intervals.lower, site.intervals.upper))
        widest = float((torch.special.ndtr(upper) - torch.special.ndtr(lower)).max())
        self.pieces = min(max(math.ceil(_PIECES_IN_LINE * widest), _FEWEST_PIECES), _MOST_PIECES)

    @staticmethod
    def suits(site: object) -> bool:
        return isinstance(site, LatentSeries) and site.process.order == site.process.series == 1

    def __call__(self, site: LatentSeries, persistent: bool) -> tuple[Tensor, Tensor]:
        cells, (times, kinds) = site.intervals, _distinct_steps(site.intervals)
        pieces = min(self.pieces, max(math.isqrt(_AFFORDABLE_TRANSITIONS // len(times)), _COARSE_PIECES))
        first, earlier, later = (_cut(cells.rows(at), pieces) for at in (slice(1), times, times + 1))
        matrices, log_scales = _transitions(site.process, earlier, later)
        # As a matrix whose rows are all alike, the first cell's masses are one more transition.
        log_start = first.log_width().masked_fill(first.exact, -math.log(pieces))
        start = log_start.softmax(-1).unsqueeze(-2).expand(*site.batch_shape, 1, pieces, pieces)
        matrices = torch.cat([start, matrices.expand(*site.batch_shape, -1, -1, -1)], -3)
        levels, log_total = _multiply(_Level(matrices, pad(kinds + 1, (1, 0))))
        with torch.no_grad():
            states, whole = _draw_states(levels, len(cells.exact)), _cut(cells, pieces)
            lower, upper = (end.expand(*states.shape, -1).gather(-1, states.unsqueeze(-1)) for end in whole[:2])
            shares = cells.locate(cells._replace(lower=lower, upper=upper).place(site.rsample())[0])
        return shares, log_total + log_scales.index_select(-1, kinds).sum(-1) + log_start.logsumexp(-1)[..., 0]


def _distinct_steps(cells: Intervals) -> tuple[Tensor, Tensor]:
    """:func:`_distinct` of the pairs of neighbouring cells, of which a series of counts has few."""
    ends = torch.stack([cells.lower, cells.upper]).detach().reshape(-1, len(cells.exact))
    names = torch.zeros_like(ends[0], dtype=torch.long)
    for row in ends if ends.is_cpu else ():
        names = _distinct(names, row.unique(return_inverse=True)[1])[1]
    return _distinct(names[:-1], names[1:])


def _distinct(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """A place where each distinct pair of whole numbers occurs, and for every place which of those it repeats."""
    places = torch.arange(len(first), device=first.device)
    # Elsewhere the search would wait for the device, which does the repeated work in parallel anyway.
    if not first.is_cpu:
        return places, places
    distinct, kinds = (first * (second.max() + 1) + second).unique(return_inverse=True)
    return distinct.scatter_reduce(0, kinds, places, "amin", include_self=False), kinds


def _cut(cells: Intervals, pieces: int) -> Intervals:
    """The pieces ``(..., time, pieces)`` of cells ``(..., time, 1)``. Those of a point are all that point."""
    shares = torch.special.ndtri(torch.arange(1, pieces, dtype=cells.lower.dtype, device=cells.lower.device) / pieces)
    inner = _SPREAD * cells._replace(lower=cells.lower / _SPREAD, upper=cells.upper / _SPREAD).place(shares)[0]
    exact = cells.exact.expand(-1, pieces)
    return Intervals(torch.cat([cells.lower, inner], -1), torch.cat([inner, cells.upper], -1), exact, exact & False)


def _transitions(process: MarkovProcess, earlier: Intervals, later: Intervals) -> tuple[Tensor, Tensor]:
    """Matrices ``(..., step, from, to)`` whose entries are at most about 1, and the logs of their factors."""
    medians = earlier.place(earlier.lower.new_zeros(()))[0].unsqueeze(-1)
    link = MarkovLink(process.widen().widen().widen(), 0, [Probability.from_normal_score(medians)])
    cuts = torch.cat([later.lower, later.upper[..., -1:]], -1).unsqueeze(-2)
    cdf = link.cdf(Probability.from_normal_score(cuts.masked_fill(cuts.isinf(), 0.0)))
    cdf = Probability.from_logs(cdf.log, cdf.log_complement).with_ends(cuts == -math.inf, cuts == math.inf)
    # A mass is the difference of whichever tails are the smaller.
    high = cdf.log[..., :-1] > cdf.log_complement[..., 1:]
    large = torch.where(high, cdf.log_complement[..., :-1], cdf.log[..., 1:])
    small = torch.where(high, cdf.log_complement[..., 1:], cdf.log[..., :-1])
    if not known_to_hold(~later.exact):
        exact, pieces = later.exact.unsqueeze(-2), later.exact.shape[-1]
        density = link.log_prob(Probability.from_normal_score(cuts[..., 1:2])) - math.log(pieces)
        large, small = torch.where(exact, density, large), small.masked_fill(exact, -math.inf)
    top = large.detach().amax((-2, -1), keepdim=True)
    # The floor keeps a product from vanishing, under parameters that all but rule the series out.
    floor = torch.finfo(top.dtype).tiny ** 0.25
    return ((large - top).exp() - (small - top).exp()).clamp(min=0) + floor, top[..., 0, 0]


def _multiply(level: _Level) -> tuple[list[_Level], Tensor]:
    """The rescaled products of 1, 2, 4, ... neighbours, and the log sum of a row of the product of all."""
    levels, (matrices, kinds), log_total = [], level, level.matrices.new_zeros(())
    while len(kinds) > 1:
        if len(kinds) % 2:
            identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
            kinds = pad(kinds, (0, 1), value=matrices.shape[-3])
            matrices = torch.cat([matrices, identity.expand_as(matrices[..., :1, :, :])], -3)
        levels.append(_Level(matrices.detach(), kinds))
        left, right = kinds.view(-1, 2).unbind(-1)
        places, kinds = _distinct(left, right)
        matrices = matrices.index_select(-3, left[places]) @ matrices.index_select(-3, right[places])
        top = matrices.detach().amax((-2, -1), keepdim=True)
        matrices, log_total = matrices / top, log_total + top[..., kinds, 0, 0].log().sum(-1)
    return [*levels, _Level(matrices.detach(), kinds)], log_total + matrices[..., 0, 0, :].sum(-1).log()


def _draw_states(levels: list[_Level], length: int) -> Tensor:
    """The piece ``(..., time)`` after each transition: first the last, and then the middles of ever shorter spans."""

    def rows(matrices: Tensor, kinds: Tensor, states: Tensor) -> Tensor:
        pieces = matrices.shape[-1]
        return matrices.flatten(-3, -2).gather(
            -2, (kinds * pieces + states).unsqueeze(-1).expand(*states.shape, pieces)
        )

    def pick(weights: Tensor) -> Tensor:
        totals = weights.cumsum(-1)
        return (totals[..., :-1] < totals[..., -1:] * torch.rand_like(totals[..., -1:])).sum(-1)

    after = pick(levels[-1].matrices[..., 0, :])
    for matrices, kinds in reversed(levels[:-1]):
        left, right = kinds.view(-1, 2).unbind(-1)
        after = after[..., : len(left)]
        middle = pick(rows(matrices, left, pad(after[..., :-1], (1, 0))) * rows(matrices.mT, right, after))
        after = torch.stack([middle, after], -1).flatten(-2)
    return after[..., :length]
