"""The estimating equations of a vine with chosen families: their information, and their root under latent cells."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.models._families._names import make_pair
from torchcop.models._families.dissmann import _newton
from torchcop.models._families.dissmann._completion import Completions
from torchcop.models._families.dissmann._pairs import Pair, by_family
from torchcop.models._families.dissmann._trees import Conditionals
from torchcop.models._families.vine import VineFamily

_LEAST_INFORMATION = 0.25  # Keeps a free number's standard error to 2 where its maximum is at a bound.
_SETTLING_ROUNDS, _AVERAGED_ROUNDS, _MOVES = 4, 8, 3
# The least share of the complete data's information that a step, and a standard error, counts on.
_SHARE_IN_STEPS, _SHARE_IN_ERRORS = 0.2, 0.02


class Equations(NamedTuple):
    """Each edge's own score equation, with the trees under it held fixed.

    Attributes:
        slope: The scores' sum over the rows, ``(size,)``.
        complete: Their information were no cell latent, ``(size, size)``, with a block for each edge.
        missing: Their covariance over the latent cells, which is the information that those hide (Louis 1982).
    """

    slope: Tensor
    complete: Tensor
    missing: Tensor

    def covariance(self, least_share: float = _SHARE_IN_ERRORS) -> Tensor:
        """The inverse of the observed information, which Monte Carlo error must not make negative."""
        root = torch.linalg.cholesky(torch.linalg.inv(self.complete))
        hidden, directions = torch.linalg.eigh(root.mT @ self.missing @ root)
        factor = root @ directions * (1 - hidden).clamp(min=least_share).rsqrt()
        return factor @ factor.mT


def equations(family: VineFamily, free: Tensor, table: Completions) -> Equations:
    slope, complete = torch.zeros_like(free), free.new_zeros(family.size, family.size)
    deviations, places = free.new_zeros(family.size, table.draws * table.latent), iter(family.slices)
    data, indices = Conditionals(table.scores(), table.rows), torch.arange(family.size, device=free.device)
    for tree, names in zip(family.structure.trees, family.pairs, strict=True):
        own = [indices[next(places)] for _ in tree]
        arguments, pairs = data.arguments(tree), [Pair(name, free[at]) for name, at in zip(names, own, strict=True)]
        for name, edges, values in by_family(pairs):
            at, size = torch.stack([own[edge] for edge in edges.tolist()]), values.shape[-1]
            around = _newton.log_densities_around(make_pair(name), values, arguments.of(edges))
            scales, axes = torch.linalg.eigh(_newton.information(table.expected(around), size))
            complete[at[..., None], at[:, None]] = axes * scales.clamp(min=_LEAST_INFORMATION)[:, None] @ axes.mT
            scores = _newton.slopes(around, size).mT
            slope[at], drawn = table.expected(scores), table.split(scores)[1]
            deviations[at] = (drawn - drawn.mean(-2, keepdim=True)).flatten(-2)
        if tree is not family.structure.trees[-1]:
            data.climb(tree, arguments, pairs)
    return Equations(slope, complete, deviations @ deviations.mT / (table.draws - 1))


def solve_with_latent_cells(family: VineFamily, free: Tensor, table: Completions) -> tuple[Tensor, Tensor]:
    """The estimate and its covariance, by Newton steps between moves of the chains (Gu and Kong 1998).

    That has the fixed point of stochastic EM, which would crawl where the cells hide most of the information.
    """
    path: list[Tensor] = []
    found: list[Equations] = []
    for _ in range(_SETTLING_ROUNDS + _AVERAGED_ROUNDS):
        table.move(family.copula(free), _MOVES)
        latest = equations(family, free, table)
        found = [*found[1 - _AVERAGED_ROUNDS :], latest]
        step = latest.covariance(_SHARE_IN_STEPS) @ latest.slope
        parts = (free + step.clamp(-_newton.LONGEST_STEP / 3, _newton.LONGEST_STEP / 3)).split(
            [each.size for each in family.families]
        )
        free = torch.cat([_newton.bounded(*each) for each in zip(family.families, parts, strict=True)])
        path.append(free)
    mean = Equations(*(torch.stack(each).mean(0) for each in zip(*found, strict=True)))
    return torch.stack(path[_SETTLING_ROUNDS:]).mean(0), mean.covariance()
