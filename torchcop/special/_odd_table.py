r"""Piecewise polynomials that stand in for a costly odd function with one positive shape parameter.

The function is written :math:`f(x, \nu) = x\, g(\log(1 + 2|x|), \log \nu)`, and :math:`g` is interpolated. The shapes
are cut into panels, each fitted on first use and the same ever after. So a shape that changes at every training step
costs one small matrix product, and not a new fit.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev, polynomial
from torch import Tensor

from torchcop.special._ranges import known_within

_Function = Callable[[Tensor, Tensor], Tensor]

_LEAST_SHAPE, _MOST_SHAPE = 0.25, 1e6
_PANEL_WIDTH, _SHAPE_TERMS = 0.5, 12
_REACH = 8.0  # Of log(1 + 2|x|).
_MOST_POINT = 1489.0
# Few long series need few exact values. They are cut into many short ones, which are quick to evaluate.
_FITTED_PIECES, _FITTED_TERMS = 16, 20
_PIECES, _POINT_TERMS = 512, 5
_BLOCK, _PATCH_BLOCK = 2**12, 2**13
_POINTS_FOR_A_TABLE = 160  # From here, each shape of a batch is worth a table of its own.


def tabulated(exact: _Function, shape: Tensor, x: Tensor) -> Tensor:
    """``exact(shape, x)`` for float64 tensors that broadcast, differentiable in both to any order.

    The table serves shapes from 0.25 to 1e6 and points up to 1489 in size, and ``exact`` serves the rest. Only the
    host can tell the two apart, so off the CPU ``exact`` serves all.
    """
    if x.device.type != "cpu" or not x.numel() or not shape.numel():
        return exact(shape, x)
    size = x.abs()
    if known_within(shape, _LEAST_SHAPE, _MOST_SHAPE) and known_within(size, 0, _MOST_POINT):
        return _interpolate(exact, shape, x, size)
    covered = (shape >= _LEAST_SHAPE) & (shape <= _MOST_SHAPE)
    missed = ~(covered & (size < _MOST_POINT))
    # Also true where values cannot be read, as under vmap.
    if not known_within(missed.sum(), 0, missed.numel() - 1):
        return exact(shape, x)
    inside = torch.where(missed, 0.0, x)
    result = _interpolate(exact, torch.where(covered, shape, 1.0), inside, inside.abs())
    return result.masked_scatter(missed, exact(shape.expand_as(missed)[missed], x.expand_as(missed)[missed]))


def _interpolate(exact: _Function, shape: Tensor, x: Tensor, size: Tensor) -> Tensor:
    place = torch.add(size.new_ones(()), size, alpha=2).log() * (_PIECES / _REACH)
    piece, along = place.detach().int(), place.frac()
    if shape.numel() == 1:
        return (x * _evaluate(_table_of(exact, shape), piece, along)).view((1,) * (shape.dim() - x.dim()) + x.shape)
    level = shape.log() / _PANEL_WIDTH
    panels = level.detach().floor()
    first, last = (int(each) for each in panels.aminmax())
    which, across = panels.long() - first, 2 * (level - panels) - 1
    if torch.broadcast_shapes(shape.shape, x.shape).numel() < _POINTS_FOR_A_TABLE * shape.numel():
        places = torch.broadcast_tensors(piece + which * _PIECES, along, across)
        tracked = along.requires_grad or across.requires_grad
        return x * _Patches.apply(_join_panels(exact, first, last), *places, tracked)[0]
    table = torch.cat([_fit_panel(exact, panel) for panel in range(first, last + 1)])
    powers = across.reshape(-1, 1, 1) ** torch.arange(_SHAPE_TERMS, device="cpu")
    weights = torch.nn.functional.one_hot(which.reshape(-1), last - first + 1).unsqueeze(-1) * powers
    tables = weights.flatten(1) @ table.view(-1, _PIECES * _POINT_TERMS, _SHAPE_TERMS).mT.flatten(0, 1)
    cell = piece + _PIECES * torch.arange(shape.numel(), device="cpu").view(shape.shape)
    return x * _evaluate(tables.view(-1, _POINT_TERMS), cell, along)


def _evaluate(table: Tensor, piece: Tensor, along: Tensor) -> Tensor:
    *lower, ratio = _look_up(table, piece)
    for coefficient in reversed(lower):
        ratio = torch.addcmul(coefficient, ratio, along)
    return ratio


def _table_of(exact: _Function, shape: Tensor) -> Tensor:
    """The coefficients ``(piece, power)`` at one shape."""
    panel = math.floor(math.log(shape.item()) / _PANEL_WIDTH)
    across = (shape.reshape(()) * math.exp(-(panel + 0.5) * _PANEL_WIDTH)).log() * (2 / _PANEL_WIDTH)
    return _fit_panel(exact, panel) @ across ** torch.arange(_SHAPE_TERMS, device="cpu")


def _look_up(table: Tensor, piece: Tensor) -> Sequence[Tensor]:
    """Each element's coefficients: in one call while calls are the cost, and contiguous once memory is."""
    if piece.numel() <= _BLOCK:
        return table.T.gather(1, piece.reshape(1, -1).long().expand(_POINT_TERMS, -1)).view(-1, *piece.shape).unbind()
    flat = piece.reshape(-1)
    return [row.index_select(0, flat).view(piece.shape) for row in table.T.contiguous()]


class _Patches(torch.autograd.Function):
    """Each element's own polynomial in two variables and, if ``with_slopes``, its two slopes from the same pass.

    Autograd would keep sixty coefficients for each element. The table is ``(power across, power along, cell)``.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(table: Tensor, cell: Tensor, along: Tensor, across: Tensor, with_slopes: bool) -> tuple[Tensor, ...]:
        results = []
        blocks = (each.reshape(-1).split(_PATCH_BLOCK) for each in (cell, along, across))
        for cells, alongs, acrosses in zip(*blocks, strict=True):
            index = cells.expand(table.shape[1], -1)
            terms, changes = _horner((each.gather(1, index) for each in table.unbind()[::-1]), acrosses, with_slopes)
            value, slope = _horner(terms.unbind()[::-1], alongs, with_slopes)
            results.append(
                (value, slope, _horner(changes.unbind()[::-1], alongs, False)[0]) if with_slopes else (value,)
            )
        return tuple(torch.cat(each).view(cell.shape) for each in zip(*results, strict=True))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[:4], *output[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        if gradient is None:
            return (None,) * 5
        table, cell, along, across, *slopes = ctx.saved_tensors
        if torch.is_grad_enabled() or not slopes:
            slopes = [_Patches.apply(_derivative(table, axis), cell, along, across, True)[0] for axis in (1, 0)]
        return None, None, gradient * slopes[0], gradient * slopes[1], None


def _horner(coefficients: Iterable[Tensor], x: Tensor, with_slope: bool) -> tuple[Tensor, Tensor]:
    """A polynomial from its highest power down, and its slope if that is wanted. It overwrites the coefficients."""
    remaining = iter(coefficients)
    value = next(remaining)
    slope = torch.zeros_like(value)
    for coefficient in remaining:
        if with_slope:
            torch.addcmul(value, slope, x, out=slope)
        value = coefficient.addcmul_(value, x)
    return value, slope


def _derivative(table: Tensor, axis: int) -> Tensor:
    """The table of the polynomials' slopes, in the same shape."""
    powers = torch.arange(table.shape[axis], device="cpu").view(-1, *[1] * (2 - axis))
    return (table * powers).roll(-1, axis)


@functools.lru_cache(maxsize=16)
def _join_panels(exact: _Function, first: int, last: int) -> Tensor:
    """In the layout of ``_Patches``."""
    with torch.inference_mode(False):
        return torch.cat([_fit_panel(exact, panel) for panel in range(first, last + 1)]).permute(2, 1, 0).contiguous()


@functools.cache
def _fit_panel(exact: _Function, panel: int) -> Tensor:
    """Coefficients ``(piece, power of the place in the piece, power of the place in the panel)``."""
    across, fitted, along = (chebyshev.chebpts1(terms) for terms in (_SHAPE_TERMS, _FITTED_TERMS, _POINT_TERMS))
    shape = np.exp((panel + (across + 1) / 2) * _PANEL_WIDTH)
    x = np.expm1((np.arange(_FITTED_PIECES)[:, None] + (fitted + 1) / 2) * (_REACH / _FITTED_PIECES))[..., None] / 2
    # A tensor made in inference mode could not join a graph later.
    with torch.inference_mode(False), torch.device("cpu"):
        ratio = exact(torch.from_numpy(shape), torch.from_numpy(x)).numpy() / x
        series = np.linalg.solve(chebyshev.chebvander(fitted, _FITTED_TERMS - 1), ratio)
        cuts, along = _PIECES // _FITTED_PIECES, (along + 1) / 2
        places = (np.arange(cuts)[:, None] + along).ravel() * (2 / cuts) - 1
        values = (chebyshev.chebvander(places, _FITTED_TERMS - 1) @ series).reshape(_PIECES, _POINT_TERMS, -1)
        pieces = np.linalg.solve(polynomial.polyvander(along, _POINT_TERMS - 1), values).reshape(-1, _SHAPE_TERMS)
        patches = np.linalg.solve(polynomial.polyvander(across, _SHAPE_TERMS - 1), pieces.T).T
        return torch.from_numpy(np.ascontiguousarray(patches)).view(_PIECES, _POINT_TERMS, _SHAPE_TERMS)
