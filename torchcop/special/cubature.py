r"""Batched integrals of positive functions over the unit cube, in logarithms.

The rules work in the normal scores of the coordinates, and are placed separately for each member of a batch. So an
integrand whose mass lies within 1e-300 of a face is found. Placing a rule records no graph: gradients are integrals of
the integrand's gradient by the same rule.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchcop.special._host import known_to_hold

# Maps normal scores of shape (nodes, *batch, dim), with 1 for any shared batch dimension, to logs (nodes, *batch).
Integrand = Callable[[Tensor], Tensor]

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_DEGREE = 16
_INNER_EDGES = (-6.0, -3.0, 0.0, 3.0, 6.0)
_MOST_SPLITS = 48


def log_total(terms: Tensor, dim: int = 0) -> Tensor:
    """``logsumexp``, with a gradient of zero rather than NaN where every term is minus infinity."""
    empty = (terms == -math.inf).all(dim, keepdim=True)
    return terms.masked_fill(empty, 0.0).logsumexp(dim).masked_fill(empty.squeeze(dim), -math.inf)


def sum_in_pieces(piece: Callable[[slice], Tensor], count: int, at_once: int) -> Tensor:
    """The log of the sum of ``exp(piece(part))`` over slices of ``range(count)``, in the memory that one piece takes.

    Pieces after the first are computed again in the backward pass. Only the first may fill a cache.
    """
    total = piece(slice(0, min(at_once, count)))
    for start in range(at_once, count, at_once):
        part = slice(start, min(start + at_once, count))
        if total.requires_grad:
            term = checkpoint(piece, part, use_reentrant=False, preserve_rng_state=False)
        else:
            term = piece(part)
        total = log_total(torch.stack([total, term]))
    return total


def adaptive_integral(integrand: Integrand, reach: Tensor, at_once: int, tolerance: float = 1e-9) -> Tensor:
    """The log integral over one coordinate, by Clenshaw-Curtis panels of which the worst is halved up to 48 times.

    The nodes include each panel's ends, so a peak or a step at a boundary is seen from both sides.

    Args:
        integrand: See ``Integrand``.
        reach: The size of the largest score that matters, above 6. It has the result's shape, dtype and device.
        at_once: How many nodes to evaluate together.
        tolerance: The bound on the size of the interpolants' last coefficients, relative to the integral. It
            overstates the error of a smooth integrand a hundredfold or more.
    """
    nodes, weights, last_terms = (reach.new_tensor(each) for each in _clenshaw_curtis())
    spread = (-1, *[1] * reach.dim())
    needs_gradient = torch.is_grad_enabled() and integrand(reach.new_zeros(1, *spread[1:], 1)).requires_grad

    def place(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        scores = low[:, None] + (high - low)[:, None] * nodes.view(spread)
        return scores.flatten(0, 1)[..., None], (high - low).log()[:, None] - scores.square() / 2 - _LOG_ROOT_TWO_PI

    def assess(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        scores, log_scale = place(low, high)
        logs = torch.cat([integrand(part) for part in scores.split(at_once)]).view(log_scale.shape) + log_scale
        top = logs.amax(1).nan_to_num(nan=math.nan, neginf=0.0)
        heights = (logs - top[:, None]).exp().movedim(1, -1)
        return (heights @ weights).log() + top, (heights @ last_terms).abs().amax(-1).log() + top

    with torch.no_grad():
        inner = reach.new_tensor(_INNER_EDGES).view(spread).expand(-1, *reach.shape)
        edges = torch.cat([-reach[None], inner, reach[None]])
        low, high = edges[:-1], edges[1:]
        area, error = assess(low, high)
        for _ in range(_MOST_SPLITS):
            worst_error, worst = error.max(0, keepdim=True)
            if known_to_hold(~(worst_error > area.logsumexp(0) + math.log(tolerance))):
                break
            start, end = low.gather(0, worst), high.gather(0, worst)
            middle = (start + end) / 2
            halves = torch.cat([start, middle]), torch.cat([middle, end])
            low, high, area, error = (
                torch.cat([old.scatter(0, worst, new[:1]), new[1:]])
                for old, new in zip((low, high, area, error), (*halves, *assess(*halves)), strict=True)
            )
    if not needs_gradient:
        return area.logsumexp(0)

    def piece(part: slice) -> Tensor:
        scores, log_scale = place(low[part], high[part])
        return log_total(integrand(scores) + (log_scale + weights.log().view(spread)).flatten(0, 1))

    return sum_in_pieces(piece, len(low), max(at_once // len(nodes), 1))


@torch.no_grad()
def locate(integrand: Integrand, dim: int, reach: Tensor, at_once: int) -> tuple[Tensor, Tensor]:
    """Roughly the mean and the standard deviation of each score under the integrand, by ever finer grids.

    Both have the shape ``(*batch, dim)``. The first grid spans scores up to ``reach``, which has the batch shape.
    """
    side = 9 if dim < 3 else 7
    centre, spacing = reach.new_zeros(*reach.shape, dim), reach[..., None] / (side // 2)
    for _ in range(6):
        # The weighted sums of 1, the offsets and their squares, kept relative to the largest weight so far.
        top, sums = reach.new_full((*reach.shape, 1), -1e300), reach.new_zeros(*reach.shape, 2 * dim + 1)
        for start in range(0, side**dim, at_once):
            offsets = _grid(slice(start, min(start + at_once, side**dim)), side, dim, reach) - side // 2
            scores = centre + spacing * offsets
            logs = (integrand(scores) - scores.square().sum(-1) / 2).nan_to_num(-1e300, -1e300, -1e300)[..., None]
            old_top, top = top, top.maximum(logs.amax(0))
            powers = torch.cat([torch.ones_like(offsets[..., :1]), offsets, offsets.square()], -1)
            sums = sums * (old_top - top).exp() + ((logs - top).exp() * powers).sum(0)
        mean, square = (sums[..., 1:] / sums[..., :1]).split(dim, -1)
        centre = centre + spacing * mean
        # A peak between two nodes has no visible spread, so each grid must still cover a cell of the last.
        spacing = spacing * (square - mean.square()).clamp(min=0.16, max=2.0).sqrt()
    return centre, spacing.clamp(max=1.5)


def product_integral(
    integrand: Integrand, centre: Tensor, scale: Tensor, side: int, at_once: int
) -> tuple[Tensor, Tensor]:
    """The log integral by a trapezoid rule of an odd number of nodes a side, and its change from half as many.

    Nodes are dense within a few ``scale`` of ``centre``, as :func:`locate` gives them, and thin out to reach scores 6.5
    from it. For an analytic integrand the error is about the square of the change.
    """
    dim, like = centre.shape[-1], centre[..., 0]
    bend = 3 * scale
    step = ((6.5 + 1.5 * scale) / bend).asinh() / (side // 2)

    def piece(part: slice) -> Tensor:
        index = _grid(part, side, dim, like)
        angle = (index - side // 2) * step
        scores = centre + bend * angle.sinh()
        log_weights = ((bend * step * angle.cosh()).log() - scores.square() / 2 - _LOG_ROOT_TWO_PI).sum(-1)
        logs = integrand(scores) + log_weights
        coarse = logs.detach().masked_fill((index % 2 == 1).any(-1), -math.inf) + dim * math.log(2)
        return torch.stack([log_total(logs), log_total(coarse)])

    fine, coarse = sum_in_pieces(piece, side**dim, at_once)
    return fine, (fine - coarse).detach().abs()


def _grid(part: slice, side: int, dim: int, like: Tensor) -> Tensor:
    """Some points of ``range(side)`` to the power ``dim``, in the shape ``(points, 1, ..., 1, dim)``."""
    flat = torch.arange(part.start, part.stop, device=like.device)
    index = flat[:, None] // side ** torch.arange(dim, device=like.device) % side
    return index.to(like.dtype).view(-1, *[1] * like.dim(), dim)


@functools.cache
def _clenshaw_curtis() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], and the matrix from values there to the last two Chebyshev coefficients."""
    points = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
    to_coefficients = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, _DEGREE))
    means = np.array([0 if degree % 2 else 1 / (1 - degree**2) for degree in range(_DEGREE + 1)])
    return (points + 1) / 2, means @ to_coefficients, to_coefficients[-2:].T.copy()
