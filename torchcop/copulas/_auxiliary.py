"""What every implicit copula shares: the way from the cube to an auxiliary vector, and quadrature on its density."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcop.copulas._auxiliary_margins import AuxiliaryMargins
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link
from torchcop.copulas.point import Point
from torchcop.margins._tabulation import Tabulation
from torchcop.margins.interpolated import InterpolatedMargin
from torchcop.special import Probability, ndtr
from torchcop.special._tails import cast

Density = Callable[[Tensor], Tensor]

# Each row of a conditional distribution has a table of its own, and so many fit in some tens of megabytes.
_TABLES = 1024
_GRID = 251


class AuxiliaryCopula(Copula):
    r"""The copula of a vector :math:`X`: :math:`c(u) = f(x) / \prod_j f_j(x_j)` at :math:`x_j = F_j^{-1}(u_j)`.

    A family gives the margins of :math:`X`, the density of any two or more of its columns, and draws. All three are
    asked of a copy in float64. A conditional distribution is tabulated from a ratio of two such densities.
    """

    # The panels, rounds and splits of a conditional distribution's table.
    _effort = (6, 3, 2)

    def _margins(self) -> AuxiliaryMargins:
        raise NotImplementedError

    def _log_density(self, columns: tuple[int, ...]) -> Density:
        """The log density of two or more columns of :math:`X`, as a function of shape ``(..., len(columns))``."""
        raise NotImplementedError

    def _draw(self, shape: torch.Size) -> Tensor:
        """Draws of :math:`X`, of shape ``shape + (dim,)``."""
        raise NotImplementedError

    def _log_box(self, u: Point) -> Tensor:
        """The log cdf, for a few rows."""
        raise NotImplementedError

    def _wide(self) -> Self:
        return self._to(torch.float64, self._device())

    def _log_prob(self, u: Point) -> Tensor:
        wide = self._wide()
        margins = wide._margins()
        x = margins.quantile(point_in(u, torch.float64))
        result = wide._log_density(tuple(range(self.dim)))(x) - margins.log_prob(x)
        return _narrow(result, self._dtype())

    def _rsample(self, shape: torch.Size) -> Point:
        wide = self._wide()
        return point_in(wide._margins().probability(wide._draw(shape)), self._dtype())

    def _chain(self, order: tuple[int, ...]) -> Link:
        wide = self._wide()
        return _RatioLink(wide, wide._margins(), order, (), self._dtype())

    def _log_cdf(self, u: Point) -> Tensor:
        return self._in_pieces(self._wide()._log_box, point_in(u, torch.float64), 32).to(self._dtype())

    def _walk(self, point: Point, inverse: bool) -> Point:
        def logs(rows: Point) -> Tensor:
            result = Copula._walk(self, rows, inverse)
            return torch.stack([result.log, result.log_complement], -1)

        return Point(Probability.from_logs(*self._in_pieces(logs, point, _TABLES).unbind(-1)))

    def _in_pieces(self, function: Callable[[Point], Tensor], point: Point, size: int) -> Tensor:
        """``function(point)``, for about ``size`` rows at a time where the leading dimensions allow."""
        shape = point.batch_shape
        lead = max(len(shape) - len(self.batch_shape), 0)
        size = max(size // max(math.prod(torch.broadcast_shapes(shape[lead:], self.batch_shape)), 1), 1)
        if math.prod(shape[:lead]) <= size:
            return function(point)
        logs = (each.flatten(0, lead - 1).split(size) for each in (point.log, point.log_complement))
        pieces = [function(Point(Probability.from_logs(*each))) for each in zip(*logs, strict=True)]
        return torch.cat(pieces).unflatten(0, shape[:lead])

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        score, mass = self._grid_masses(i, j)
        # The integral of the band-limited interpolant up to each node, which is as exact as the trapezoid rule.
        partial = torch.tensor(_sinc_integrals()).to(score)
        return 4 * (mass * (partial @ mass @ partial.T)).sum((-1, -2)) - 1

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        score, mass = self._grid_masses(i, j)
        centred = ndtr(score) - 0.5
        return 12 * mass @ centred @ centred

    def _grid_masses(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        """Evenly spaced normal scores, and the mass of two columns at each pair, of shape ``batch + (n, n)``."""
        score = torch.linspace(-5.3, 5.3, _GRID, dtype=torch.float64, device=self._device())
        spread, margins = score.view(-1, *[1] * len(self.batch_shape)), self._margins()
        points, weights = [], []
        for column in (i, j):
            points.append(margins.column_quantile(column, Probability.from_normal_score(spread)))
            weights.append(-spread.square() / 2 - margins.column_log_prob(column, points[-1]))
        log_mass = self._log_density((i, j))(_stack(points[0][:, None], points[1])) + weights[0][:, None] + weights[1]
        return score, log_mass.flatten(0, 1).softmax(0).movedim(0, -1).unflatten(-1, (_GRID, _GRID))

    def _diagonal_slopes(self, i: int, j: int, log_distance: Tensor) -> tuple[Tensor, Tensor]:
        """The slope of two columns' cdf along the diagonal, near each of its ends."""
        near, margins = Probability.from_log(log_distance.detach().expand(self.batch_shape)), self._margins()
        ends = Probability.from_logs(
            torch.stack([near.log, near.log_complement]), torch.stack([near.log_complement, near.log])
        )
        first, second = (
            _RatioLink(self, margins, order, (), torch.float64).given(ends).cdf(ends) for order in ((i, j), (j, i))
        )
        lower = first.value[0] + second.value[0]
        return lower.clamp(max=1), (first.complement().value[1] + second.complement().value[1]).clamp(max=1)


class _RatioLink(Link):
    """The next column in ``order``, given the auxiliary values ``known`` of those before it."""

    def __init__(
        self,
        copula: AuxiliaryCopula,
        margins: AuxiliaryMargins,
        order: tuple[int, ...],
        known: tuple[Tensor, ...],
        dtype: torch.dtype,
    ) -> None:
        self.copula, self.margins, self.order, self.known, self.dtype = copula, margins, order, known, dtype
        self.column = order[len(known)]

    def log_prob(self, u: Probability) -> Tensor:
        if not self.known:
            return torch.zeros(u.shape, dtype=u.dtype, device=u.device)
        x, count = self._auxiliary(u), len(self.known)
        if count == 1:
            before = self.margins.column_log_prob(self.order[0], self.known[0])
        else:
            before = self.copula._log_density(self.order[:count])(_stack(*self.known))
        joint = self.copula._log_density(self.order[: count + 1])(_stack(*self.known, x))
        return _narrow(joint - before - self.margins.column_log_prob(self.column, x), self.dtype)

    def cdf(self, u: Probability) -> Probability:
        return cast(self._table.probability(self._auxiliary(u)), self.dtype) if self.known else u

    def quantile(self, w: Probability) -> Probability:
        if not self.known:
            return w
        x = self._table.quantile(cast(w, torch.float64))
        return cast(self.margins.column_probability(self.column, x), self.dtype)

    def given(self, u: Probability) -> Link:
        if len(self.known) + 1 == len(self.order):
            return self
        return _RatioLink(self.copula, self.margins, self.order, (*self.known, self._auxiliary(u)), self.dtype)

    def _auxiliary(self, u: Probability) -> Tensor:
        return self.margins.column_quantile(self.column, u if u.dtype == torch.float64 else cast(u, torch.float64))

    @functools.cached_property
    def _table(self) -> InterpolatedMargin:
        density = self.copula._log_density(self.order[: len(self.known) + 1])
        shape = torch.broadcast_shapes(self.copula.batch_shape, *(each.shape for each in self.known))
        support, zeros = self.margins.column_support(self.column), self.known[0].new_zeros(shape)
        table = Tabulation(lambda x: density(_stack(*self.known, x)), support, zeros, self.copula._effort)
        return InterpolatedMargin._of_table(table)


def point_in(point: Point, dtype: torch.dtype) -> Point:
    """The same point in another dtype."""
    return point if point.dtype == dtype else Point(cast(point.whole, dtype))


def _narrow(log_density: Tensor, dtype: torch.dtype) -> Tensor:
    # A positive density stays positive, even if its logarithm is beyond the range of float32.
    floored = log_density.clamp(min=torch.finfo(dtype).min / 2**20)
    return torch.where(log_density.isinf(), log_density, floored).to(dtype)


def _stack(*columns: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*columns), -1)


@functools.cache
def _sinc_integrals() -> np.ndarray:
    # SciPy is slow to import, and nothing else here needs it.
    from scipy.special import sici

    return 0.5 + sici(np.pi * np.subtract.outer(np.arange(_GRID), np.arange(_GRID)))[0] / np.pi
