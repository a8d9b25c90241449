"""The likelihood's gradient and information in the coefficients, from each row's slopes in its linear predictors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.models.covariate_dependent._families import Predictors
from torchcop.models.covariate_dependent._target import COPULA, Block, Target

RowLikelihood = Callable[[Predictors], Tensor]

_STEP = 1e-5
_MOST_PROBES = 20


class Expansion(NamedTuple):
    """The log likelihood's gradient ``(size,)``, and minus that gradient's Jacobian.

    In two stages the gradient of a margin's coefficients is that of its own density, so the Jacobian is block lower
    triangular. Otherwise it is symmetric.
    """

    gradient: Tensor
    information: Tensor


def spread_over_rows(blocks: Sequence[Block], pieces: Sequence[Tensor]) -> dict[str, Tensor]:
    """Predictors with an entry for every row, even where they are constant."""
    pairs = zip(blocks, pieces, strict=True)
    return {block.name: piece if block.design is None else piece @ block.design.mT for block, piece in pairs}


def row_slopes(likelihood: RowLikelihood, predictors: Predictors) -> dict[str, Tensor]:
    """Since a row reads only its own predictors, one backward pass gives every row's slopes."""
    with torch.enable_grad():
        leaves = {name: each.detach().requires_grad_() for name, each in predictors.items()}
        slopes = torch.autograd.grad(likelihood(leaves).sum(), list(leaves.values()))
    return dict(zip(leaves, slopes, strict=True))


def row_scores(likelihood: RowLikelihood, blocks: Sequence[Block], flat: Tensor) -> Tensor:
    """Each row's gradient in the coefficients of these blocks, which must have designs: ``(rows, size)``."""
    slopes = row_slopes(likelihood, spread_over_rows(blocks, flat.split([block.size for block in blocks])))
    return torch.cat([slopes[each.name].unsqueeze(-1) * each.design for each in blocks if each.design is not None], -1)


@torch.no_grad()
def expand(target: Target, predictors: Predictors) -> Expansion:
    """Averaged over the first axis of predictors ``(copies, rows)``, by differences of the rows' slopes.

    One difference moves a feature in all the rows at once. Where there are very many features, several share a
    difference with a random sign in each row, so that their effects on each other's entries average out.
    """
    blocks, places = target.blocks, target.slices
    here = row_slopes(target.log_likelihood, predictors)

    def in_coefficients(slopes: Predictors) -> Tensor:
        means = ((each, slopes[each.name].mean(0)) for each in blocks)
        return torch.cat([mean if each.design is None else mean @ each.design for each, mean in means])

    def change(steps: Predictors) -> dict[str, Tensor]:
        moved = {name: predictors[name] + _STEP * step for name, step in steps.items()}
        there = row_slopes(target.log_likelihood, {**predictors, **moved})
        return {name: (here[name] - there[name]) / _STEP for name in here}

    information = target.y.new_zeros(target.size, target.size)
    linear = [(each.name, each.design, at) for each, at in zip(blocks, places, strict=True) if each.design is not None]
    for probe in range(probes := min(len(linear), _MOST_PROBES)):
        moved = linear[probe::probes]
        signs = {name: torch.ones_like(here[name]) for name, *_ in moved}
        if len(moved) > 1:
            signs = {name: 2 * each.bernoulli_(0.5) - 1 for name, each in signs.items()}
        changes = change(signs)
        for name, design, columns in moved:
            for other, its_design, rows in linear:
                information[rows, columns] = (its_design.T * (changes[other] * signs[name]).mean(0)) @ design
    for block, at in zip(blocks, places, strict=True):
        if block.design is None:
            axes = torch.eye(block.size).to(information)
            information[:, at] = torch.stack([in_coefficients(change({block.name: axis})) for axis in axes], -1)
            information[at] = information[:, at].T.clone()
    for stage in stages(target):
        information[stage, stage] = (information[stage, stage] + information[stage, stage].T) / 2
        # Shared differences leave noise where the true entries are zero.
        information[stage, stage.stop :] = 0
        if target.two_stage and stage.stop < target.size:
            information[stage, : stage.start] = 0
    return Expansion(in_coefficients(here), information)


def expand_at(target: Target, flat: Tensor) -> Expansion:
    return expand(target, spread_over_rows(target.blocks, list(target.split(flat[None]).values())))


def stages(target: Target) -> list[slice]:
    """The coefficients that are estimated together: all, or in two stages each margin's and then the copula's."""
    found: dict[int, slice] = {}
    for block, at in zip(target.blocks, target.slices, strict=True):
        key = block.part if target.two_stage else COPULA
        found[key] = slice(found.get(key, at).start, at.stop)
    return list(found.values())


def concave(target: Target, information: Tensor) -> Tensor:
    """With each stage's negative curvatures reversed, along the axes that it shares with the prior."""
    precision, information = target.prior()[1], information.clone()
    for stage in stages(target):
        root = torch.linalg.cholesky(precision[stage, stage])
        half = torch.linalg.solve_triangular(root, information[stage, stage], upper=False)
        values, vectors = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.T, upper=False))
        axes = root @ vectors
        information[stage, stage] = (axes * values.abs()) @ axes.T
    return information


def covariance_root(precision: Tensor) -> Tensor:
    """An ``R`` for which ``R R'`` is the inverse of ``precision``."""
    identity = torch.eye(len(precision)).to(precision)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(precision).T, identity, upper=True)
