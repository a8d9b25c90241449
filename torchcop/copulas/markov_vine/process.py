"""The stationary Markov D-vine as a process of any length."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.copulas._elliptical import EllipticalCopula
from torchcop.copulas._parameters import broadcast
from torchcop.copulas.base import Copula
from torchcop.copulas.markov_vine._batches import as_logs, evaluate, member, members, rearrange, widen
from torchcop.copulas.markov_vine._edges import edges, order_of, trees
from torchcop.copulas.markov_vine._link import MarkovLink
from torchcop.special import Probability

_LEAST_BLOCK = 24  # In orders.


class _Tree(NamedTuple):
    """A tree's results, of shape ``(..., its edges, time)``, by each edge's later value.

    ``forward`` is that value's cdf given the earlier one and those between, and ``backward`` is the reverse. The first
    ``unreached`` values in the line of all have no edge in this tree, and their entries mean nothing.
    """

    log_density: Tensor | None
    forward: Probability | None
    backward: Probability | None
    unreached: Tensor


class MarkovProcess:
    r"""Uniform series whose copula is a stationary Markov D-vine (Loaiza-Maya and Smith 2019, equations 4 and 10).

    With the values in one line, time by time, the density is

    .. math::
        c(u) = \prod_i \prod_{j < i} c_{ji}\big(F(u_j \mid u_{j+1}, \dots, u_{i-1}),
        F(u_i \mid u_{j+1}, \dots, u_{i-1})\big),

    where :math:`c_{ji}` depends only on the two series and the lag, and is 1 past the order. Time and the edges of a
    tree are batch dimensions, so the work is linear in the length and there is one call for each tree.

    Tables are normal scores of shape ``(..., time, series)``, whose batch shape broadcasts with the process's own.

    Args:
        blocks: Bivariate copulas whose last batch axes, one after another, run over :func:`edges`. One block is
            enough where all pairs are of one family. They must have the tables' dtype and device.
        series: The number of series.
    """

    def __init__(self, blocks: Sequence[Copula], series: int = 1) -> None:
        self.blocks, self.series = tuple(blocks), series
        self._places = [(at, place) for at, block in enumerate(blocks) for place in range(block.batch_shape[-1])]
        self.order = order_of(len(self._places), series)
        self.edges = edges(self.order, series)
        self.batch_shape = broadcast(*(block.batch_shape[:-1] for block in blocks))

    def log_density(self, scores: Tensor) -> Tensor:
        """The log density of whole tables, of shape ``(...)``."""
        return self.log_conditionals(scores).sum((-2, -1))

    def log_conditionals(self, scores: Tensor | Probability) -> Tensor:
        """Each value's log density given all those before it, of shape ``(..., time, series)``.

        A value at time ``t`` enters the terms of the times ``t`` to ``t + order`` only.
        """
        u = self._by_series(scores)
        total = u._source.new_zeros(()).expand(u.shape)
        for tree in self._sweep(u, density=True):
            assert tree.log_density is not None
            terms = tree.log_density.masked_fill(tree.unreached, 0.0)
            lacking = self.series - terms.shape[-2]
            total = total + (pad(terms, (0, 0, lacking, 0)) if lacking else terms)
        return total.mT

    def rosenblatt(self, scores: Tensor | Probability) -> Probability:
        """Each value's cdf given all those before it, of shape ``(..., time, series)``."""
        result = self._by_series(scores)
        for tree in self._sweep(result, density=False):
            assert tree.forward is not None
            result = rearrange(functools.partial(_overlay, tree.unreached), result, tree.forward)
        return rearrange(lambda values: values.mT, result)

    def link(self, window: Tensor | None = None) -> MarkovLink:
        """The distribution of the first series at the time after ``window``, a table of any length, or at the start.

        Its ``given`` leads on to the other series, and to later times.
        """
        if window is None or not window.shape[-2]:
            return MarkovLink(self, 0, [])
        u = self._by_series(window[..., -self.order :, :])
        reach = u.shape[-1] * self.series - 1
        cdfs = [u, *(tree.backward for tree in itertools.islice(self._sweep(u, density=False), reach))]
        return MarkovLink(self, 0, [each[..., -1, -1] for each in cdfs if each is not None])

    def follow(self, link: MarkovLink, shares: Tensor) -> Tensor:
        """The table that comes after ``link``, from standard normal ``shares`` of the table's shape."""
        noise, scores = shares.flatten(-2).unbind(-1), []
        for at, share in enumerate(noise, 1):
            value = link.quantile(Probability.from_normal_score(share))
            scores.append(value.normal_score)
            link = link.given(value) if at < len(noise) else link
        return torch.stack(torch.broadcast_tensors(*scores), -1).unflatten(-1, shares.shape[-2:])

    @torch.no_grad()
    def generate(self, shares: Tensor) -> Tensor:
        """:meth:`follow` from the start, for a few long tables.

        Blocks of time run side by side, each from the end that the one before it last had, until no end moves. A series
        that forgets its past needs two or three passes, and none needs more than there are blocks.
        """
        length, order = shares.shape[-2], self.order
        size = max(_LEAST_BLOCK * order, math.isqrt(length) // 2)
        if length < 4 * size or not shares.is_cpu:
            return self.follow(self.link(), shares)
        head, wide = self.follow(self.link(), shares[..., :order, :]).unsqueeze(-3), self.widen()
        rest = pad(shares[..., order:, :], (0, 0, 0, (order - length) % size)).unflatten(-2, (-1, size))
        starts = head.expand(*head.shape[:-3], rest.shape[-3], -1, -1)
        for _ in range(rest.shape[-3]):
            blocks = wide.follow(wide.link(starts), rest)
            starts, used = torch.cat([head, blocks[..., :-1, -order:, :]], -3), starts
            if (starts - used).abs().max() < torch.finfo(shares.dtype).eps ** 0.5:
                break
        return torch.cat([head.squeeze(-3), blocks.flatten(-3, -2)], -2)[..., :length, :]

    def widen(self) -> MarkovProcess:
        """The same process with the batch shape ``(..., 1)``, to go with an axis of particles or of windows."""
        return MarkovProcess([widen(block) for block in self.blocks], self.series)

    def pair(self, place: int) -> Copula:
        """The pair copula of ``edges[place]``."""
        at, within = self._places[place]
        return member(self.blocks[at], within)

    @functools.cached_property
    def ladders(self) -> list[list[Copula]]:
        """For each series, the pairs that join a value of it to the earlier ones, the nearest first."""
        ladders: list[list[Copula]] = [[] for _ in range(self.series)]
        for place in itertools.chain(*trees(self.order, self.series)):
            ladders[self.edges[place].second].append(self.pair(place))
        return ladders

    def _by_series(self, table: Tensor | Probability) -> Probability:
        """With time last, so that each edge's parameters apply to one long run of memory."""
        if table.shape[-1] != self.series or len(table.shape) < 2:
            raise ValueError(f"A table needs the shape (..., time, {self.series}), not {tuple(table.shape)}.")
        elliptical = all(isinstance(block, EllipticalCopula) for block in self.blocks)
        if isinstance(table, Probability):
            table = Probability.from_normal_score(table.normal_score) if elliptical else table
            return rearrange(lambda values: values.mT.contiguous(), table)
        return (Probability.from_normal_score if elliptical else as_logs)(table.mT.contiguous())

    def _sweep(self, u: Probability, density: bool) -> Iterator[_Tree]:
        length, plan = u.shape[-1], trees(self.order, self.series)
        position = torch.arange(length * self.series, device=u.device).view(length, self.series).T
        forward = backward = u
        for height, places in enumerate(plan, 1):
            if len(places) == self.series:
                first, second = rearrange(_previous, backward), forward
            else:
                first, second = backward[..., :-1, :], forward[..., 1:, :]
            given = (0, 1) if height < len(plan) else () if density else (0,)
            term, cdfs = self._evaluate(places, first, second, given, density)
            unreached = position[self.series - len(places) :] < height
            yield _Tree(term, cdfs[0] if cdfs else None, cdfs[1] if len(cdfs) > 1 else None, unreached)
            if len(cdfs) > 1:
                forward, backward = cdfs

    def _evaluate(
        self, places: Sequence[int], first: Probability, second: Probability, given: Sequence[int], density: bool
    ) -> tuple[Tensor | None, list[Probability]]:
        """One call for each run of edges in the same block."""
        results, start = [], 0
        for at, run in itertools.groupby((self._places[each] for each in places), key=lambda each: each[0]):
            own = tuple(place for _, place in run)
            rows, start = (..., slice(start, start + len(own)), slice(None)), start + len(own)
            arguments = (first, second) if len(own) == len(places) else (first[rows], second[rows])
            results.append(evaluate(members(self.blocks[at], own), *arguments, given, density))
        if len(results) == 1:
            return results[0]
        terms = [term for term, _ in results if term is not None]
        sides = zip(*(cdfs for _, cdfs in results), strict=True)
        return _stacked(*terms) if density else None, [rearrange(_stacked, *side) for side in sides]


def _previous(values: Tensor) -> Tensor:
    """Each entry's neighbour before it in the line of all. The very first gets the very last."""
    wrapped = values[..., -1:, :].roll(1, -1) if values.shape[-2] > 1 else values.roll(1, -1)
    return torch.cat([wrapped, values[..., :-1, :]], -2) if values.shape[-2] > 1 else wrapped


def _stacked(*parts: Tensor) -> Tensor:
    batch = broadcast(*(each.shape[:-2] for each in parts))
    return torch.cat([each.expand(*batch, -1, -1) for each in parts], -2)


def _overlay(unreached: Tensor, old: Tensor, new: Tensor) -> Tensor:
    lacking = old.shape[-2] - new.shape[-2]
    return _stacked(old[..., :lacking, :], torch.where(unreached, old[..., lacking:, :], new))
