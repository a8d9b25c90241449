"""The probability of a box, by sequential conditioning (the simulator of Geweke, Hajivassiliou and Keane)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchcop.special import Probability, log1mexp

if TYPE_CHECKING:
    from torchcop.copulas.base import Copula


class Interval(NamedTuple):
    """From ``lower``, or from 0 if that is None, to ``upper``."""

    lower: Probability | None
    upper: Probability


def log_box(copula: Copula, cells: Mapping[int, Probability | Interval], nodes: int = 1024) -> Tensor:
    """The log probability that columns lie in their intervals, times the density of those given as points.

    Each interval but the last is integrated over by a fixed rule, so the result is deterministic and differentiable.

    Args:
        copula: Already cast to the cells' dtype and device.
        cells: One for every column.
        nodes: The size of the quasi-Monte Carlo rule. A single integral uses a double-exponential rule instead.
    """
    order = copula._order([column for column, cell in cells.items() if not isinstance(cell, Interval)])
    ends = [cell.upper if isinstance(cell, Interval) else cell for cell in cells.values()]
    shape = torch.broadcast_shapes(copula.batch_shape, *(each.shape for each in ends))
    integrals = sum(isinstance(cells[column], Interval) for column in order[:-1])
    points, total = unit_rule(integrals, nodes, ends[0].dtype, ends[0].device)
    total, link, done = total.view(-1, *[1] * len(shape)), copula._chain(order), 0
    for column in order:
        cell = cells[column]
        if isinstance(cell, Interval):
            lower, upper = None if cell.lower is None else link.cdf(cell.lower), link.cdf(cell.upper)
            log_width = _log_width(lower, upper)
            total = total + log_width
            if column != order[-1]:
                share = points[(slice(None), done, *[None] * len(shape))]
                log = share.log + log_width
                log = log if lower is None else torch.logaddexp(lower.log, log)
                rest = torch.logaddexp(upper.log_complement, share.log_complement + log_width)
                cell, done = link.quantile(Probability.from_logs(log, rest)), done + 1
        else:
            total = total + link.log_prob(cell)
        if column != order[-1]:
            assert isinstance(cell, Probability)
            link = link.given(cell)
    return total.logsumexp(0)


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


def _log_width(lower: Probability | None, upper: Probability) -> Tensor:
    if lower is None:
        return upper.log
    # The difference of whichever tails are the smaller.
    high = lower.log > lower.log_complement
    large, small = (
        torch.where(high, lower.log_complement, upper.log),
        torch.where(high, upper.log_complement, lower.log),
    )
    return large + log1mexp((small - large).clamp(max=0))
