"""The Rosenblatt transform of columns that are known only to lie in intervals.

Spreading each value over its interval and then applying the copula's transform would not give independent uniforms:
inside a box the copula is not flat. So each conditional cdf is a ratio of the probabilities of two boxes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchcop.copulas._boxes import Cells, Interval, conditional_cell, point_in
from torchcop.copulas._columns import Columns
from torchcop.copulas._mass import log_mass
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link, from_log_odds
from torchcop.copulas.point import Point
from torchcop.special import Probability, find_root


def rosenblatt(copula: Copula, cells: Cells, shape: torch.Size, nodes: int | None) -> Point:
    results, known = {}, {}  # type: dict[int, Probability], dict[int, Probability | Interval]
    for column in copula._order():
        link, cell = _link(copula, known, column, nodes), cells[column]
        if isinstance(cell, Interval):
            share = Probability(torch.rand(shape, dtype=copula._dtype(), device=copula._device()))
            ends = link.ends(cell) if isinstance(link, _BoxLink) else conditional_cell(link, cell)
            results[column] = point_in(ends, share)
        else:
            results[column] = link.cdf(cell)
        known[column] = cell
    return Point.of(*(results[column] for column in range(copula.dim)))


def inverse_rosenblatt(copula: Copula, margins: Columns, w: Point, nodes: int | None) -> Tensor:
    results, known = {}, {}  # type: dict[int, Tensor], dict[int, Probability | Interval]
    for column in copula._order():
        margin, u = margins.select([column]), _link(copula, known, column, nodes).quantile(w[column])
        y = results[column] = margin.quantile(Point.of(u))
        known[column] = margin.cells(y, margin.log_densities(y)[0])[column] if margin.discrete[0] else u
    return torch.cat(torch.broadcast_tensors(*(results[column] for column in range(copula.dim))), -1)


def _link(copula: Copula, known: Mapping[int, Probability | Interval], column: int, nodes: int | None) -> Link:
    points = [cell for cell in known.values() if isinstance(cell, Probability)]
    if len(points) < len(known):
        return _BoxLink(copula, known, column, nodes)
    link = copula._chain(copula._order())
    for point in points:
        link = link.given(point)
    return link


class _BoxLink(Link):
    """A column's distribution, given cells of other columns."""

    def __init__(self, copula: Copula, known: Cells, column: int, nodes: int | None) -> None:
        self.copula, self.known, self.column, self.nodes = copula, dict(known), column, nodes
        self.log_known = log_mass(copula, known, nodes)

    def log_prob(self, u: Probability) -> Tensor:
        return self._log_share(u)

    def cdf(self, u: Probability) -> Probability:
        below, above = self._sides(u, u)
        return from_log_odds(below - above)

    def ends(self, cell: Interval) -> Interval:
        """The image of an interval under the cdf."""
        assert cell.lower is not None
        (below, above), inside = self._sides(cell.lower, cell.upper), self._log_share(cell)
        up_to, onwards = torch.logaddexp(below, inside), torch.logaddexp(inside, above)
        total = torch.logaddexp(up_to, above)
        lower, upper = (Probability.from_logs(a - total, b - total) for a, b in ((below, onwards), (up_to, above)))
        return Interval(lower, upper, inside - total)

    def quantile(self, w: Probability) -> Probability:
        target = w.log - w.log_complement

        def residual(odds: Tensor) -> tuple[Tensor, Tensor]:
            u = from_log_odds(odds)
            below, above = self._sides(u, u)
            return below - above - target, (self._log_share(u) + u.log + u.log_complement - below - above).exp()

        # The tolerance is that of the integrals, under which Newton's steps are noise.
        reach = 1500 + 2 * target.detach().abs()
        return from_log_odds(
            find_root(residual, -reach, reach, start=target, tolerance=1e-9, max_iterations=40, order=1)
        )

    def _sides(self, lower: Probability, upper: Probability) -> tuple[Tensor, Tensor]:
        """The log conditional probabilities of lying below ``lower`` and above ``upper``."""
        one = Probability.from_logs(self.copula._new(0), self.copula._new(-math.inf))
        return self._log_share(Interval(None, lower)), self._log_share(Interval(upper, one, upper.log_complement))

    def _log_share(self, cell: Probability | Interval) -> Tensor:
        return log_mass(self.copula, {**self.known, self.column: cell}, self.nodes) - self.log_known
