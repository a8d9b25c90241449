"""MCMC for the coefficients and indicators, with chains and folds as a batch."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference import newton
from torchcop.inference.chains import ChainPlan
from torchcop.inference.hmc import Record, State, evaluate
from torchcop.inference.jumps import Jumps
from torchcop.inference.sticky import StickyTrajectories, Surrogate
from torchcop.models.covariate_dependent._sampler_density import Conditional, Folds, Section
from torchcop.models.covariate_dependent._target import COPULA, Target

_REFITS = (0.04, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75)  # Shares of the warm-up.
_FEWEST_BETWEEN_REFITS = 5
_REMEMBERED = 4
_JUMPS = 2
# The second stage has a new target after each draw of the margins, and must forget the last one (Plummer 2015).
_SECOND_STAGE_MOVES = 3


class Draws(NamedTuple):
    """Coefficients ``(chain, draw, size)``, which are zero where they are left out, and their indicators."""

    coefficients: Tensor
    inclusion: Tensor
    divergences: int


def sample(target: Target, plan: ChainPlan, start: Tensor, root: Tensor, sampler: str = "hamiltonian") -> Draws:
    """Draw from one posterior.

    Args:
        target: The posterior.
        plan: The size of the run.
        start: ``(chain, size)``. Any coefficient that is not exactly zero starts as included.
        root: A square root ``(size, size)`` of a guess at the covariance, with every coefficient in.
        sampler: ``"hamiltonian"``, or ``"newton"`` for the Metropolis-within-Gibbs scheme of Li and Kang (2018).
    """
    return sample_folds([target], plan, [start], [root], sampler)[0]


def sample_folds(
    targets: Sequence[Target], plan: ChainPlan, starts: Sequence[Tensor], roots: Sequence[Tensor], sampler: str
) -> list[Draws]:
    """:func:`sample` for several targets, as one batch if they have one shape."""
    if len(targets) > 1 and not Folds.can_hold(targets):
        return [
            sample(one, plan, start, root, sampler) for one, start, root in zip(targets, starts, roots, strict=True)
        ]
    folds, inverse = Folds(targets), torch.linalg.inv(torch.stack(list(roots)).detach())
    moves = schedule(folds, sampler)
    kernels = [
        _Newton()
        if sampler == "newton"
        else _Hamiltonian((inverse.mT @ inverse)[:, at.columns, at.columns], plan.warmup)
        for at, _ in moves
    ]
    position = torch.stack(list(starts), 1).detach().clone()
    whole = Section(folds, 0, len(folds.slices))
    if not Conditional(whole, position)(position).isfinite().all():
        raise FloatingPointError("The log density is not finite where the chains start. Look for extreme values.")
    run = SimpleNamespace(kept=[], divergences=torch.zeros_like(position[0, :, 0], dtype=torch.long))
    with torch.no_grad():
        for iteration in plan.iterations(position, kernels, run):
            divergent = torch.zeros_like(position[..., 0], dtype=torch.bool)
            for kernel, (section, repeats) in zip(kernels, moves, strict=True):
                density = Conditional(section, position)
                # A section that leaves the copula out, or holds every margin, has a target that never changes.
                changed = section.with_copula and len(moves) > 1
                for repeat in range(repeats):
                    moved, record = kernel.step(
                        density, position[..., section.columns], iteration, changed and not repeat
                    )
                    position[..., section.columns] = moved
                    divergent |= record.divergent
            if iteration >= plan.warmup:
                run.kept.append(position.clone())
                run.divergences += divergent.sum(0)
    kept = torch.stack(run.kept, 1).unbind(2)
    return [
        Draws(each, whole.spikes.indicators(each), int(count))
        for each, count in zip(kept, run.divergences, strict=True)
    ]


def schedule(folds: Folds, sampler: str) -> list[tuple[Section, int]]:
    """The sections of one iteration in order, each with its number of moves."""
    count = len(folds.slices)
    margins = sum(block.part != COPULA for block in folds.target.blocks)
    staged = folds.target.two_stage and margins > 0
    if sampler == "newton":
        sections = [Section(folds, at, at + 1) for at in range(count)]
        return [(each, 1) for each in sections[:margins] + sections[margins:] * (_SECOND_STAGE_MOVES if staged else 1)]
    if staged:
        return [(Section(folds, 0, margins), 1), (Section(folds, margins, count), _SECOND_STAGE_MOVES)]
    return [(Section(folds, 0, count), 1)]


class _Newton:
    def step(self, density: Conditional, position: Tensor, iteration: int, changed: bool) -> tuple[Tensor, Record]:
        return newton.transition(density.expand, position, density.section.spikes)


class _Hamiltonian:
    """Sticky trajectories, whose precision is the curvature averaged over the chains and the warm-up."""

    def __init__(self, precision: Tensor, warmup: int) -> None:
        self.precision, self.warmup = precision, warmup
        self.trajectories, self.jumps = StickyTrajectories(), Jumps()
        self.state: State | None = None
        self.refits = [0]
        for share in _REFITS:
            if (due := int(share * warmup)) >= self.refits[-1] + _FEWEST_BETWEEN_REFITS:
                self.refits.append(due)
        self.refits, self.information = self.refits[1:], []

    def step(self, density: Conditional, position: Tensor, iteration: int, changed: bool) -> tuple[Tensor, Record]:
        """``changed`` says whether the density is another than at the last step."""
        if self.refits and iteration == self.refits[0]:
            self.refits = self.refits[1:]
            self.information = [*self.information[1 - _REMEMBERED :], density.differentiate(position)[1].nanmean(0)]
            self.precision = density.section.curvature(torch.stack(self.information).nanmean(0))
            self.trajectories.restart()
            self.jumps.restart()
        if self.state is None or changed:
            self.state = evaluate(density, position.clone())
        surrogate = Surrogate(self.precision, density.section.spikes)
        self.state, record = self.trajectories.step(density, self.state, surrogate, iteration < self.warmup)
        for _ in range(_JUMPS if surrogate.spikes.count else 0):
            self.state = self.jumps.step(density, self.state, surrogate, iteration < self.warmup)
        return self.state.position, record
