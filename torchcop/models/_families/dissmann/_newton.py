"""Newton's method for one pair family on a batch of edges.

Derivatives are central differences in float64. With one or two parameters that takes fewer passes over the rows than a
Hessian by autograd, and it gives each row's score as well.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.copulas.point import Point
from torchcop.models._families._priors import LEAST_DF
from torchcop.models._families.base import Family
from torchcop.special import Probability

# From log densities (..., edges, rows) and which edges they are of, their log likelihoods (..., edges).
Total = Callable[[Tensor, Tensor], Tensor]

LONGEST_STEP = 1.5
_SPACING = 1e-4
_REACH, _MOST_DF = 10.0, 100.0
_LAST_GAIN = 1e-4  # A Newton step that promises less is taken unchecked, and leaves an error of about its square.
_BLOCK = 2**17


class Arguments(NamedTuple):
    """The two arguments of some edges' pair copulas, each of shape ``(edges, rows)``."""

    first: Probability
    second: Probability

    def of(self, edges: Tensor) -> Arguments:
        return Arguments(self.first[edges], self.second[edges])


def bounded(family: Family, free: Tensor) -> Tensor:
    """Within where a search stops. The maximum may be at infinity, as for a t copula on Gaussian data."""
    most = [_REACH, math.log(_MOST_DF - LEAST_DF)] if family.name == "student_t" else [_REACH] * family.size
    return torch.minimum(free.clamp(min=-_REACH), free.new_tensor(most))


def log_densities_around(family: Family, free: Tensor, arguments: Arguments) -> Tensor:
    """At and around ``free`` ``(edges, size)``, for :func:`slopes`. The shape is ``(points, edges, rows)``."""
    axes = torch.eye(family.size).to(free)
    i, j = torch.tril_indices(family.size, family.size, -1, device=free.device)
    points = free + _SPACING * torch.cat([0 * axes[:1], axes, -axes, axes[i] + axes[j]]).unsqueeze(-2)
    count, point = max(_BLOCK // math.prod(arguments.first.shape), 1), Point.of(*arguments)
    return torch.cat([family.copula(each.unsqueeze(-2))._log_prob(point) for each in points.split(count)])


def slopes(values: Tensor, size: int) -> Tensor:
    """The gradient ``(..., size)`` of anything ``(points, ...)`` made from :func:`log_densities_around`."""
    return ((values[1 : 1 + size] - values[1 + size : 1 + 2 * size]) / (2 * _SPACING)).movedim(0, -1)


def information(values: Tensor, size: int) -> Tensor:
    """Likewise minus its Hessian, ``(..., size, size)``."""
    up, down, corners = (values[1:] - values[0]).movedim(0, -1).split([size, size, size * (size - 1) // 2], -1)
    i, j = torch.tril_indices(size, size, -1, device=values.device)
    hessian = (up + down).diag_embed()
    hessian[..., i, j] = hessian[..., j, i] = corners - up[..., i] - up[..., j]
    return hessian / -(_SPACING**2)


class Search:
    """The searches of one family, each edge with its own steps and its own end.

    Attributes:
        free: The best point so far, ``(edges, size)``.
        value: Its log likelihood. Minus infinity for an edge that was never tried.
        hope: A generous guess at the highest log likelihood.
        active: The edges still being searched. A caller may give up on some.
    """

    def __init__(self, family: Family, start: Tensor, active: Tensor, arguments: Arguments, total: Total) -> None:
        self.family, self.arguments, self.total = family, arguments, total
        self.free, self.active, self._step = start, active.clone(), torch.zeros_like(start)
        self.value, self.hope = start.new_full(active.shape, -math.inf), start.new_full(active.shape, math.inf)
        if not family.size:
            edges = active.nonzero()[:, 0]
            self.value[edges] = total(start.new_zeros(len(edges), arguments.first.shape[-1]), edges)
            self.active.zero_()

    def advance(self) -> None:
        if self.active.any():
            for edges in self.active.nonzero()[:, 0].split(max(_BLOCK // self.arguments.first.shape[-1], 1)):
                self._advance(edges)

    def _advance(self, edges: Tensor) -> None:
        trial = bounded(self.family, self.free[edges] + self._step[edges])
        values = self.total(log_densities_around(self.family, trial, self.arguments.of(edges)), edges)
        better = values.isfinite().all(0) & (values[0] > self.value[edges])
        worse, edges, trial, values = edges[~better], edges[better], trial[better], values[:, better]
        self._step[worse] /= 4
        self.active[worse] = self._step[worse].abs().amax(-1) > _SPACING

        step, gain, concave = self._newton(trial, values)
        last = gain < _LAST_GAIN
        self.free[edges] = torch.where((last & concave).unsqueeze(-1), bounded(self.family, trial + step), trial)
        self.value[edges], self._step[edges], self.active[edges] = values[0], step, ~last
        self.hope[edges] = (values[0] + 3 * gain + 0.1).masked_fill(~concave, math.inf)

    def _newton(self, free: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The step, the gain that it promises, and whether the log likelihood is concave."""
        slope, curvature = slopes(values, self.family.size), information(values, self.family.size)
        moves = bounded(self.family, free + _SPACING * slope.sign()) != free
        curvature = torch.where(
            moves.unsqueeze(-1) & moves.unsqueeze(-2), curvature, torch.eye(free.shape[-1]).to(free)
        )
        scales, directions = torch.linalg.eigh(curvature)
        along = ((slope * moves).unsqueeze(-1) * directions).sum(-2)
        # Where the surface bends the wrong way, the size of the bend still says how far its slope can be trusted.
        lengths = along / scales.abs().clamp(min=_LAST_GAIN)
        step = (directions * lengths.clamp(-LONGEST_STEP, LONGEST_STEP).unsqueeze(-2)).sum(-1)
        return step, (along * lengths).sum(-1) / 2, scales[:, 0] > 0
