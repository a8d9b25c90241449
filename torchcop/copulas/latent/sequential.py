"""Latent values drawn in turn, each from the copula's conditional within its interval, and what their weights give.

That is the simulator of Geweke, Hajivassiliou and Keane, and the proposal of Smith and Khaled (2012). In every function
the copula's batch shape broadcasts with ``(..., rows)``, so draws of its parameters end in an axis of length one.
"""

import functools
import math

import torch
from torch import Tensor

from torchcop.copulas._boxes import unit_rule
from torchcop.copulas._elliptical import EllipticalCopula
from torchcop.copulas._normal_mixture import NormalMixtureCopula
from torchcop.copulas.base import Copula
from torchcop.copulas.latent._orders import Order, arrange, invert, plan, shares_parameters
from torchcop.copulas.latent._steps import Walker, is_gaussian, log_density
from torchcop.copulas.latent.gibbs import gaussian_sweep
from torchcop.copulas.latent.intervals import Intervals
from torchcop.special._host import known_to_hold
from torchcop.special.cubature import log_total, sum_in_pieces

# Cells in one piece of work, which bounds its memory.
_PIECE = 2**20
_GAUSSIAN_PROPOSALS, _GAUSSIAN_SWEEPS = 4, 12


def walk(copula: Copula, intervals: Intervals, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Place each latent cell at a share of its conditional probability. Differentiable in every argument.

    Args:
        copula: The copula of a row.
        intervals: The cells.
        shares: Shape ``(..., rows, columns)``. For a draw they are standard normal.

    Returns:
        The cells' normal scores, and for each row the log of the copula's density over the draw's. The mean of that
        weight is the row's likelihood.
    """
    copula, shape = copula._meet(intervals.lower), _shape(copula, intervals, shares)
    parts, groups = [], plan(copula, intervals)
    for rows, order in groups:
        own, its_shares = (intervals, shares) if rows is None else (intervals.rows(rows), shares[..., rows, :])
        scores, weight = Walker(copula, order, copula.dim)(_arranged(own, order), arrange(its_shares, order))
        size = (*shape[:-1], len(own.exact))
        parts.append(
            (arrange(torch.stack([each.expand(size) for each in scores], -1), invert(order)), weight.expand(size))
        )
    if groups[0].rows is None:
        return parts[0]
    back = torch.cat([rows for rows, _ in groups if rows is not None]).argsort()
    placed, weights = zip(*parts, strict=True)
    return torch.cat(placed, -2)[..., back, :], torch.cat(weights, -1)[..., back]


def log_likelihood(copula: Copula, intervals: Intervals, nodes: int = 256) -> Tensor:
    """For each row, the log probability of its intervals times the density of its points: shape ``(..., rows)``.

    It is deterministic and differentiable. Every latent cell that comes before the last known one is integrated over.
    Rows with no such cell are exact, and those with one get a double-exponential rule. The rest get ``nodes``
    quasi-random points.
    """
    copula, shape = copula._meet(intervals.lower), _shape(copula, intervals, intervals.lower)
    if intervals.all_exact:
        return log_density(copula, intervals.lower)
    # A stand-in's weights depend on every latent cell, even the last.
    whole = isinstance(copula, NormalMixtureCopula)
    if not (intervals.exact.is_cpu and shares_parameters(copula)):
        ((_, order),) = plan(copula, intervals)
        cells = _arranged(intervals, order)
        return _integrate(copula, order, cells, copula.dim, copula.dim - (not whole), nodes).expand(shape)
    result, complete = intervals.lower.new_zeros(shape), intervals.exact.all(-1)
    if complete.any():
        rows = complete.nonzero()[:, 0]
        result = result.index_copy(-1, rows, log_density(copula, intervals.lower[..., rows, :]))
    rest = (~complete & ~intervals.missing.all(-1)).nonzero()[:, 0]
    if not len(rest):
        return result
    for members, order in plan(copula, intervals.rows(rest)):
        rows = rest if members is None else rest[members]
        cells = _arranged(intervals.rows(rows), order)
        position = torch.arange(1, copula.dim + 1)
        length = (position * ~cells.missing).amax(-1)
        integrals = (~cells.exact & ((position < length[:, None]) | whole)).sum(-1)
        for kind in integrals.clamp(max=2).unique():
            at = (integrals.clamp(max=2) == kind).nonzero()[:, 0]
            its_order = order[at] if isinstance(order, Tensor) else order
            value = _integrate(
                copula, its_order, cells.rows(at), int(length[at].max()), int(integrals[at].max()), nodes
            )
            result = result.index_copy(-1, rows[at], value.expand(*shape[:-1], len(at)))
    return result


@torch.no_grad()
def draw_scores(copula: Copula, intervals: Intervals, proposals: int = 64) -> Tensor:
    """One draw of the latent cells given the rest of their rows, as normal scores ``(..., rows, columns)``.

    It is exact where no latent cell comes before a known one. Otherwise it is picked by weight from ``proposals``
    sequential draws or, for a Gaussian copula, from a few and then moved by Gibbs sweeps.
    """
    copula, shape = copula._meet(intervals.lower), (*_shape(copula, intervals, intervals.lower), copula.dim)

    def propose(count: int) -> tuple[Tensor, Tensor]:
        return walk(copula, intervals, intervals.lower.new_empty(count, *shape).normal_())

    best, weight = propose(2)
    # Weights that do not depend on the draw show that the proposal is the target.
    if known_to_hold((weight[0] - weight[1]).abs() < 1e-10):
        return best[0]
    gaussian = is_gaussian(copula) and shares_parameters(copula)
    left, key = (_GAUSSIAN_PROPOSALS if gaussian else proposals) - 2, _perturb(weight)
    while True:
        top = key.argmax(0, keepdim=True)
        key, best = key.gather(0, top), best.take_along_dim(top.unsqueeze(-1), 0)
        if left <= 0:
            break
        count = min(left, max(_PIECE // math.prod(shape), 1))
        scores, weight = propose(count)
        left, key, best = left - count, torch.cat([key, _perturb(weight)]), torch.cat([best, scores])
    if not gaussian:
        return best[0]
    assert isinstance(copula, EllipticalCopula)
    precision, best = torch.linalg.inv_ex(copula._structure().dense()).inverse, best[0]
    for _ in range(_GAUSSIAN_SWEEPS):
        best = gaussian_sweep(precision.squeeze(-3) if precision.dim() > 2 else precision, intervals, best)
    return best


def _perturb(log_weight: Tensor) -> Tensor:
    """With Gumbel noise, so that the largest is a pick by weight, and can be found in rounds."""
    return log_weight - torch.empty_like(log_weight).exponential_().log()


def _integrate(copula: Copula, order: Order, cells: Intervals, length: int, integrals: int, nodes: int) -> Tensor:
    walker, shape = Walker(copula, order, length), _shape(copula, cells, cells.lower)
    points, log_weights = _rule(integrals, nodes, cells.lower.dtype, cells.lower.device)
    # The first latent cell of a row takes the rule's first coordinate, and so on. Later cells do not affect the weight.
    coordinate = ((~cells.exact).cumsum(-1) - 1).clamp(0, integrals)[:, : walker.length]

    def piece(part: slice) -> Tensor:
        spread = (-1, *[1] * (len(shape) - 1))
        weight = walker(cells, points[part][:, coordinate].view(*spread, *coordinate.shape), place=False)[1]
        return log_total(weight + log_weights[part].view(*spread, 1)).expand(shape)

    return sum_in_pieces(piece, len(log_weights), max(_PIECE // (shape.numel() * walker.length), 1))


@functools.lru_cache(maxsize=32)
@torch.inference_mode(False)
def _rule(integrals: int, nodes: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Shares ``(n, integrals + 1)``, of which the last are zero, and log weights."""
    points, log_weights = unit_rule(integrals, nodes, dtype, device)
    return torch.nn.functional.pad(points.normal_score, (0, 1)), log_weights


def _arranged(intervals: Intervals, order: Order) -> Intervals:
    return Intervals(*(arrange(each, order) for each in intervals))


def _shape(copula: Copula, intervals: Intervals, values: Tensor) -> torch.Size:
    return torch.broadcast_shapes(copula.batch_shape, intervals.lower.shape[:-1], values.shape[:-1])
