"""A Markov D-vine value by value: the conditional distribution of the next one."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.copulas._boxes import Interval, conditional_cell, log_width, point_in
from torchcop.copulas.chain import Link
from torchcop.copulas.markov_vine._batches import evaluate, pick
from torchcop.special import Probability

if TYPE_CHECKING:
    from torchcop.copulas.markov_vine.process import MarkovProcess


class MarkovLink(Link):
    """The next value given those before it (Loaiza-Maya and Smith 2019, section 3.3).

    Its cdf climbs a ladder of h-functions, with a rung for each earlier value that it depends on.

    Args:
        process: The vine.
        column: The next value's series.
        earlier: The cdf of each of those values given the ones after it, the nearest first. They are all the past that
            matters.
    """

    def __init__(self, process: MarkovProcess, column: int, earlier: Sequence[Probability]) -> None:
        self.process, self.column, self.earlier = process, column, list(earlier)
        self.pairs = process.ladders[column][: len(earlier)]
        # The last quantile's cdfs up the ladder, since ``given`` mostly follows on the same value.
        self._descended: list[Probability] = []
        self._with_gradient = torch.is_grad_enabled()

    def log_prob(self, u: Probability) -> Tensor:
        terms: list[Tensor] = []
        for height, (pair, other) in enumerate(zip(self.pairs, self.earlier, strict=True), 1):
            term, cdfs = evaluate(pair, other, u, (0,) if height < len(self.pairs) else ())
            assert term is not None
            terms, u = [*terms, term], cdfs[0] if cdfs else u
        return functools.reduce(torch.add, terms) if terms else torch.zeros(u.shape, dtype=u.dtype, device=u.device)

    def cdf(self, u: Probability) -> Probability:
        for pair, other in zip(self.pairs, self.earlier, strict=True):
            u = pair._h(u, other, 0).finite()
        return u

    def quantile(self, w: Probability) -> Probability:
        values = [w]
        for pair, other in zip(reversed(self.pairs), reversed(self.earlier), strict=True):
            values.append(pair._h_inverse(values[-1], other, 0).finite())
        self._descended, self._with_gradient = values[::-1], torch.is_grad_enabled()
        return values[-1]

    def given(self, u: Probability) -> MarkovLink:
        column = (self.column + 1) % self.process.series
        rungs = min(len(self.pairs), len(self.process.ladders[column]) - 1)
        known = bool(self._descended) and self._descended[0] is u and self._with_gradient == torch.is_grad_enabled()
        earlier, own = [u], u
        for height, (pair, other) in enumerate(zip(self.pairs[:rungs], self.earlier, strict=False), 1):
            _, cdfs = evaluate(pair, other, own, (1,) if known or height == rungs else (1, 0), density=False)
            earlier.append(cdfs[0])
            own = self._descended[height] if known else cdfs[-1]
        return MarkovLink(self.process, column, earlier)

    def cell(self, lower: Tensor, upper: Tensor) -> Interval:
        """The cdf at both ends of an interval of normal scores. Either end may be infinite."""
        low, high = map(Probability.from_normal_score, (lower, upper))
        return conditional_cell(self, Interval(low, high))

    def draw(self, lower: Tensor, upper: Tensor, share: Tensor) -> tuple[Probability, Tensor]:
        """The value at a standard normal ``share`` of an interval of normal scores, and the interval's log mass."""
        cell = self.cell(lower, upper)
        return self.quantile(point_in(cell, Probability.from_normal_score(share))), log_width(cell)

    def pick(self, index: Tensor) -> MarkovLink:
        """The link of the particles ``index``, which replaces the last batch axis. The process must not vary on it."""
        return MarkovLink(self.process, self.column, [pick(each, index) for each in self.earlier])
