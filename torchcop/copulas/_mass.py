"""The probability of a box to near full accuracy, by whichever method is safe for it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcop.copulas._archimedean import ArchimedeanCopula
from torchcop.copulas._boxes import Box, Cells, Interval, log_width
from torchcop.copulas.base import Copula
from torchcop.copulas.independence import IndependenceCopula
from torchcop.copulas.point import Point
from torchcop.special import Probability, log1mexp
from torchcop.special._host import known_to_hold
from torchcop.special.cubature import adaptive_integral, locate, log_total, product_integral, sum_in_pieces
from torchcop.special.logspace import LOG_HALF

_NODES = 1024
_MOST_DIFFERENCED = 8
# By the number of integrals: the nodes a side of each product rule, and the change at which the next is not needed.
_PRODUCT_RULES = {2: ((33, 65, 129), 1e-5), 3: ((25, 49), 1e-3)}


def log_mass(copula: Copula, cells: Cells, nodes: int | None = None) -> Tensor:
    """The log probability that columns lie in their intervals, times the density of those given as points.

    An Archimedean cdf is differenced where that keeps enough digits. Otherwise the columns are conditioned on in turn,
    and every interval but the last is integrated over: one by adaptive quadrature, two or three by a product rule, and
    more by quasi-Monte Carlo.

    Args:
        copula: In float64, on the cells' device.
        cells: By column. A column that is left out may have any value.
        nodes: If given, two or more integrals take a quasi-Monte Carlo rule of this size.
    """
    intervals = [cell for cell in cells.values() if isinstance(cell, Interval)]
    if len(cells) <= 1 or isinstance(copula, IndependenceCopula):
        return sum(map(log_width, intervals), copula._new(0))
    box = Box(copula, cells)
    if not (isinstance(copula, ArchimedeanCopula) and len(intervals) == copula.dim <= _MOST_DIFFERENCED):
        return _integrate(box, nodes)
    estimate, error = _differences(box)
    # The rougher the integral would be, the more rounding is worth bearing.
    allowed = 1e-10 if box.integrals <= 2 else 1e-9 if box.integrals == 3 else 1e-5
    return _settle(box, estimate, error <= allowed, lambda rest: _integrate(rest, nodes))


def _differences(box: Box) -> tuple[Tensor, Tensor]:
    """The signed sum of the cdf over the corners, and a bound on its relative rounding error."""
    dim, spread = box.copula.dim, (-1, *[1] * len(box.shape))

    def piece(part: slice) -> Tensor:
        corners = torch.arange(part.start, part.stop, device=box.copula._device()).view(spread)
        columns, lowered, empty = [], torch.zeros_like(corners), torch.zeros_like(corners, dtype=torch.bool)
        for column in range(dim):
            cell, low = box.cells[column], (corners >> column) % 2 == 1
            assert isinstance(cell, Interval)
            lower = cell.lower or Probability.from_log(box.copula._new(-math.inf))
            log = torch.where(low, lower.log, cell.upper.log)
            rest = torch.where(low, lower.log_complement, cell.upper.log_complement)
            zero, one = log == -math.inf, rest == -math.inf
            # An end of 1 moves inside by less than any rounding that the result is allowed.
            log = log.masked_fill(zero, LOG_HALF).masked_fill(one, -math.exp(-690))
            columns.append(Probability.from_logs(log, rest.masked_fill(zero, LOG_HALF).masked_fill(one, -690.0)))
            lowered, empty = lowered + low, empty | zero
        logs = box.copula._log_cdf(Point.of(*columns)).expand(len(corners), *box.shape)
        return torch.stack([log_total(logs.masked_fill(empty | (lowered % 2 != odd), -math.inf)) for odd in (0, 1)])

    added, taken = sum_in_pieces(piece, 2**dim, box.at_once())
    ratio = taken - added.masked_fill(added == -math.inf, 0.0)
    error = 4 * torch.finfo(ratio.dtype).eps * (dim + added.detach().abs()) / -ratio.detach().clamp(max=-1e-300).expm1()
    return added + log1mexp(ratio.masked_fill(~(error < 1), -1.0)), error


def _integrate(box: Box, nodes: int | None) -> Tensor:
    if box.integrals == 0:
        return box.walk([])[0].expand(box.shape)
    if box.integrals == 1:
        return adaptive_integral(functools.partial(_integrand, box), _reach(box), box.at_once())
    if nodes is not None or box.integrals not in _PRODUCT_RULES:
        return box.integrate(nodes or _NODES)
    if torch.is_grad_enabled():
        # Whatever the copula caches must get its graph now, before the search for the integrand's peak runs without.
        _integrand(box, box.copula._new(0).expand(1, *box.shape, box.integrals))
    placement = locate(functools.partial(_integrand, box), box.integrals, _reach(box), box.at_once())
    return _refine(box, *placement, sides=_PRODUCT_RULES[box.integrals][0])


def _refine(box: Box, centre: Tensor, scale: Tensor, sides: tuple[int, ...]) -> Tensor:
    estimate, change = product_integral(functools.partial(_integrand, box), centre, scale, sides[0], box.at_once())
    if len(sides) == 1:
        return estimate
    settled = ~(change > _PRODUCT_RULES[box.integrals][1])
    return _settle(box, estimate, settled, functools.partial(_refine, sides=sides[1:]), centre, scale)


def _integrand(box: Box, scores: Tensor) -> Tensor:
    return box.walk([Probability.from_normal_score(each) for each in scores.unbind(-1)])[0].expand(
        len(scores), *box.shape
    )


@torch.no_grad()
def _reach(box: Box) -> Tensor:
    """How far out the integrand can matter. A column is drawn into a tail only by another's being there."""
    ends = [end for cell in box.cells.values() for end in (cell[:2] if isinstance(cell, Interval) else [cell]) if end]
    depths = (torch.minimum(end.log, end.log_complement).nan_to_num(0.0, 0.0, 0.0) for end in ends)
    return (7 + 1.2 * (-2 * functools.reduce(torch.minimum, depths)).sqrt()).expand(box.shape)


def _settle(box: Box, estimate: Tensor, settled: Tensor, better: Callable[..., Tensor], *by_row: Tensor) -> Tensor:
    """``estimate`` where it is settled, and ``better(box, *by_row)`` elsewhere. The CPU works on those rows alone."""
    if known_to_hold(settled):
        return estimate
    if box.copula.batch_shape or not box.shape or not settled.is_cpu:
        return torch.where(settled, estimate, better(box, *by_row))
    rows = (~settled).nonzero(as_tuple=True)

    def take(part: Any) -> Any:
        if isinstance(part, Interval):
            return Interval(*map(take, part))
        if part is None or not part.shape:
            return part
        return part[tuple(index % size for index, size in zip(rows[-len(part.shape) :], part.shape, strict=True))]

    rest = Box(box.copula, {column: take(cell) for column, cell in box.cells.items()})
    return estimate.index_put(rows, better(rest, *(each[rows] for each in by_row)))
