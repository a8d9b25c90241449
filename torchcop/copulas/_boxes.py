"""The probability of a box, by sequential conditioning (the simulator of Geweke, Hajivassiliou and Keane)."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcop.copulas.chain import Link, UniformLink, from_log_odds
from torchcop.special import Probability, log1mexp
from torchcop.special._host import known_to_hold
from torchcop.special.cubature import log_total, sum_in_pieces
from torchcop.special.logspace import LOG_HALF

if TYPE_CHECKING:
    from torchcop.copulas.base import Copula

# Nodes times rows times columns in one piece of an integral, which bounds the memory of its graph.
_CPU_PIECE, _DEVICE_PIECE = 2**18, 2**22


class Interval(NamedTuple):
    """From ``lower``, or from 0 if that is None, to ``upper``. An end with an infinite logarithm is exactly 0 or 1.

    ``log_width`` is worth giving where it is known better than the difference of the ends.
    """

    lower: Probability | None
    upper: Probability
    log_width: Tensor | None = None


Cells = Mapping[int, Probability | Interval]


class Box:
    """Columns of a copula that are points or lie in intervals, and the cheapest way along its chain through them.

    Attributes:
        order: Of all the columns.
        length: How many of them it takes to pass every cell.
        integrals: How many of those, the last aside, are no points and so must be integrated over.
        shape: The batch shape.
    """

    def __init__(self, copula: Copula, cells: Cells) -> None:
        self.copula, self.cells = copula, {column: _copy(cell) for column, cell in cells.items()}
        points = [column for column, cell in cells.items() if not isinstance(cell, Interval)]
        orders = [copula._order(points)]
        if len(points) < len(cells) < copula.dim:
            orders.append(copula._order([*points, *(each for each in cells if isinstance(cells[each], Interval))]))
        plans = []
        for order in orders:
            length = max((at + 1 for at, column in enumerate(order) if column in cells), default=1)
            plans.append((sum(not isinstance(cells.get(each), Probability) for each in order[: length - 1]), length))
        (self.integrals, self.length), self.order = min(zip(plans, orders, strict=True), key=lambda plan: plan[0][0])
        shapes = [part.shape for cell in cells.values() for part in _parts(cell)]
        self.shape = torch.Size(np.broadcast_shapes(copula.batch_shape, *set(shapes)))

    def at_once(self) -> int:
        """How many nodes to evaluate together."""
        piece = _CPU_PIECE if self.copula._device().type == "cpu" else _DEVICE_PIECE
        return max(piece // max(self.shape.numel() * self.length, 1), 1)

    def walk(self, shares: Sequence[Probability]) -> tuple[Tensor, dict[int, Probability]]:
        """Follow the chain, placing each column that is no point at the next share of its conditional probability.

        Gives the log of the product of the cells' conditional probabilities and densities, and the columns placed. With
        ``integrals`` shares it stops at the last cell. With one for each column that is no point, it places them all.
        """
        link, total, placed = self.copula._chain(self.order), self.copula._new(0), {}  # type: Link, Tensor, dict
        for at, column in enumerate(self.order, 1):
            cell = _copy(self.cells[column]) if column in self.cells else None
            if isinstance(cell, Probability):
                total, point = total + link.log_prob(cell), cell
            else:
                if cell is not None:
                    cell = conditional_cell(link, cell)
                    total = total + log_width(cell)
                if len(placed) == len(shares):
                    break
                share = shares[len(placed)]
                point = placed[column] = link.quantile(share if cell is None else point_in(cell, share))
            if at >= self.length and len(placed) == len(shares):
                break
            link = link.given(point)
        return total, placed

    def integrate(self, nodes: int) -> Tensor:
        """The log probability by :func:`unit_rule`."""
        points, log_weights = unit_rule(self.integrals, nodes, self.copula._dtype(), self.copula._device())

        def piece(part: slice) -> Tensor:
            rows = (part, *[None] * len(self.shape))
            shares = [points[(*rows, each)] for each in range(self.integrals)]
            return log_total(self.walk(shares)[0] + log_weights[rows]).expand(self.shape)

        return sum_in_pieces(piece, len(log_weights), self.at_once())


def log_box(copula: Copula, cells: Cells, nodes: int = 1024) -> Tensor:
    """The log probability that columns lie in their intervals, times the density of those given as points.

    Each interval but the last is integrated over by a fixed rule, so the result is deterministic and differentiable,
    and the tensors held do not grow with ``nodes``. ``_mass.log_mass`` is slower, and suits its rule to each box.

    Args:
        copula: Already cast to the cells' dtype and device.
        cells: By column. A column that is left out may have any value.
        nodes: The size of the quasi-Monte Carlo rule. A single integral uses a double-exponential rule instead.
    """
    return Box(copula, cells).integrate(nodes)


def unit_rule(dim: int, nodes: int, dtype: torch.dtype, device: torch.device) -> tuple[Probability, Tensor]:
    """Points ``(n, dim)`` and log weights ``(n,)`` for an integral over the unit cube."""
    if dim == 0:
        odds, log_weights = torch.zeros(1, 0, device="cpu"), torch.zeros(1, device="cpu")
    elif dim == 1:
        t = torch.linspace(-3, 3, 97, dtype=torch.float64, device="cpu")
        odds = torch.pi * t.sinh()[:, None]
        log_weights = (t.cosh() / (odds[:, 0] / 2).cosh().square()).log().log_softmax(0)
    else:
        odds = torch.quasirandom.SobolEngine(dim, scramble=True, seed=0).draw(nodes, dtype=torch.float64)
        odds, log_weights = (odds + 2.0**-31).logit(), odds.new_zeros(nodes).log_softmax(0)
    odds, logsigmoid = odds.to(device, dtype), torch.nn.functional.logsigmoid
    return Probability.from_logs(logsigmoid(odds), logsigmoid(-odds)), log_weights.to(device, dtype)


def log_width(cell: Interval) -> Tensor:
    if cell.log_width is not None:
        return cell.log_width
    return cell.upper.log if cell.lower is None else _subtract(cell.lower, cell.upper)[0]


def conditional_cell(link: Link, cell: Interval) -> Interval:
    """The image of an interval under a link's cdf, with a width that is accurate however close its ends are."""
    if isinstance(link, UniformLink):
        return Interval(cell.lower, cell.upper, log_width(cell))
    upper = _cdf_to_the_ends(link, cell.upper)
    if cell.lower is None:
        return Interval(None, upper, upper.log)
    lower = _cdf_to_the_ends(link, cell.lower)
    difference, gap = _subtract(lower, upper)
    if known_to_hold(gap > 1e-2):
        return Interval(lower, upper, difference)

    # The cdf barely moves, so integrate the density instead, on the scale of log odds.
    width = log_width(cell)
    inner = (cell.lower.log > -math.inf) & (cell.upper.log_complement > -math.inf) & (width > -math.inf)
    width, start, start_rest, end_rest = (
        torch.where(inner, each, -1.0)
        for each in (width, cell.lower.log, cell.lower.log_complement, cell.upper.log_complement)
    )
    span = sum(-torch.nn.functional.logsigmoid(each - width) for each in (start, end_rest))
    cancels = inner & ((gap < 1e-6) | ((gap <= 1e-2) & (span < 1)))
    if known_to_hold(~cancels):
        return Interval(lower, upper, difference)
    nodes, weights = (gap.new_tensor(each).view(-1, *[1] * gap.dim()) for each in _legendre())
    u = from_log_odds(start - start_rest + span * (nodes + 1) / 2)
    log_mean = log_total(link.log_prob(u) + (weights.log() + u.log + u.log_complement).log_softmax(0))
    return Interval(lower, upper, torch.where(cancels, width + log_mean, difference))


def point_in(cell: Interval, share: Probability) -> Probability:
    """The point that lies a share of the way through an interval. For an empty one it is 1/2."""
    width = log_width(cell)
    empty = width == -math.inf
    width = width.masked_fill(empty, LOG_HALF)
    log = share.log + width
    log = log if cell.lower is None else _log_sum(cell.lower.log, log)
    rest = _log_sum(cell.upper.log_complement, share.log_complement + width)
    # The larger of the two is 1 up to rounding, and says nothing about the tail.
    log_tail, upper = Probability.from_logs(log, rest).smaller_tail()
    return Probability.from_tail(log_tail.masked_fill(empty, LOG_HALF), upper)


def _log_sum(first: Tensor, second: Tensor) -> Tensor:
    # The second derivative of torch.logaddexp is NaN where one term is zero.
    top = torch.maximum(first, second).detach()
    return top + ((first - top).exp() + (second - top).exp()).log()


def _subtract(lower: Probability, upper: Probability) -> tuple[Tensor, Tensor]:
    """The log difference, taken between whichever tails are the smaller, and the log ratio of those tails."""
    high = lower.log > upper.log_complement
    large = torch.where(high, lower.log_complement, upper.log)
    small = torch.where(high, upper.log_complement, lower.log)
    empty = large == -math.inf
    gap = (large.masked_fill(empty, 0.0) - small).clamp(min=0)
    return large + log1mexp(-gap), gap.detach()


def _cdf_to_the_ends(link: Link, u: Probability) -> Probability:
    zero, one = u.log == -math.inf, u.log_complement == -math.inf
    at_end = zero | one
    if known_to_hold(~at_end):
        return link.cdf(u)
    p = link.cdf(Probability.from_logs(*(each.masked_fill(at_end, LOG_HALF) for each in (u.log, u.log_complement))))
    return Probability.from_logs(p.log, p.log_complement).with_ends(zero, one)


def _parts(cell: Probability | Interval) -> list[Probability | Tensor]:
    return [part for part in cell if part is not None] if isinstance(cell, Interval) else [cell]


def _copy(cell: Probability | Interval) -> Probability | Interval:
    """A cell with caches of its own, which a piece that is computed twice must find the same each time."""
    if isinstance(cell, Probability):
        return cell[...]
    return Interval(None if cell.lower is None else cell.lower[...], cell.upper[...], cell.log_width)


@functools.cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(12)
