"""MCMC for the coefficients and indicators, with chains and folds as a batch."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference import newton
from torchcop.inference.chains import ChainPlan
from torchcop.inference.hmc import State, evaluate
from torchcop.inference.jumps import Jumps
from torchcop.inference.sticky import StickyTrajectories, Surrogate
from torchcop.models.covariate_dependent._sampler_density import Conditional, Folds, Section, reshape_spectrum
from torchcop.models.covariate_dependent._sampler_start import find_centre, scatter
from torchcop.models.covariate_dependent._target import Target

_REFITS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)  # Shares of the warm-up.
_REFIT_GRID = 5
_MOST_STIFFENING = 5.0
_JUMPS = 2
# The second stage has a new target after each draw of the margins, and must forget the last one (Plummer 2015).
_SECOND_STAGE_MOVES = 3


class Draws(NamedTuple):
    """Coefficients ``(chain, draw, size)``, which are zero where they are left out, and their indicators."""

    coefficients: Tensor
    inclusion: Tensor
    divergences: int


@torch.no_grad()
def sample(
    targets: Sequence[Target], modes: Sequence[Tensor], plan: ChainPlan, sampler: str, start: Tensor | None = None
) -> list[Draws]:
    """Draw from each posterior, as one batch if they have one shape.

    Args:
        targets: The posteriors, such as those of a cross-validation's folds.
        modes: Each one's mode ``(size,)``, with every coefficient in.
        plan: The size of each one's run.
        sampler: ``"hamiltonian"``, or ``"newton"`` for the Metropolis-within-Gibbs scheme of Li and Kang (2018).
        start: ``(chain, fold, size)``, in which a coefficient is left out if it is zero. By default all are in.
    """
    if len(targets) > 1 and not Folds.can_hold(targets):
        starts = [None] * len(targets) if start is None else start.split(1, 1)
        return [
            sample([one], [mode], plan, sampler, own)[0] for one, mode, own in zip(targets, modes, starts, strict=True)
        ]
    folds = Folds(targets)
    centre = find_centre(folds, targets, modes) if start is None else start.mean(0, keepdim=True)
    position = centre.repeat(plan.chains, 1, 1) if start is None else start.clone()
    moves: list[tuple[Section, int]] = []
    kernels: list[_Newton | _Hamiltonian] = []
    whole = Section(folds, 0, len(folds.slices))
    alone = _copula_alone(folds) if sampler == "hamiltonian" else None
    # Neither indicators nor a second stage gain from draws that alternate about the mean.
    overrelax = not whole.spikes.count and len(_stages(folds)) == 1
    for first, end, repeats in _stages(folds):
        stage = Section(folds, first, end)
        density, own = Conditional(stage, centre), centre[..., stage.columns]
        precision = density.expand(own)[1][0]
        if start is None:
            position[..., stage.columns] = scatter(density, own, precision, plan.chains)
        if sampler == "newton":
            moves += [(Section(folds, at, at + 1), 1) for at in range(first, end)] * repeats
            kernels += [_Newton()] * (end - first) * repeats
        else:
            moves.append((stage, repeats))
            kernels.append(_Hamiltonian(precision, plan.warmup, first == 0 and alone is None, overrelax))
    if alone is not None:
        precision = Conditional(alone, centre).expand(centre[..., alone.columns])[1][0]
        moves.append((alone, 1))
        kernels.append(_Hamiltonian(precision, plan.warmup, steady=False, overrelax=True))
    if not Conditional(whole, position)(position).isfinite().all():
        raise FloatingPointError("The log density is not finite where the chains start. Look for wild values in y.")
    kept: list[Tensor] = []
    divergences = torch.zeros_like(position[0, :, 0], dtype=torch.long)
    for iteration in plan.iterations(position, kernels, kept, divergences):
        divergent = torch.zeros_like(position[..., 0], dtype=torch.bool)
        for kernel, (section, repeats) in zip(kernels, moves, strict=True):
            own = position[..., section.columns]
            moved, failed = kernel.step(Conditional(section, position), own.clone(), iteration, repeats)
            own.copy_(moved)
            divergent |= failed
        if iteration >= plan.warmup:
            kept.append(position.clone())
            divergences.add_(divergent.sum(0))
    pairs = zip(torch.stack(kept, 1).unbind(2), divergences.tolist(), strict=True)
    return [Draws(each, whole.spikes.indicators(each), count) for each, count in pairs]


def _stages(folds: Folds) -> list[tuple[int, int, int]]:
    """The range of blocks in each stage, and its moves in an iteration."""
    margins, count = folds.margin_blocks, len(folds.slices)
    if folds.target.two_stage and margins:
        return [(0, margins, 1), (margins, count, _SECOND_STAGE_MOVES)]
    return [(0, count, 1)]


def _copula_alone(folds: Folds) -> Section | None:
    """The copula's blocks, if a joint fit selects their covariates. They then get a cheap move of their own.

    Where the slopes make a few rows very dependent, those rows pin the margins, and a trajectory over all the
    coefficients is refused again and again. One that holds the margins still is not hindered, and leads out. It is long
    because the posterior of a weak dependence is wider than its curvature.
    """
    if folds.target.two_stage or not folds.margin_blocks:
        return None
    section = Section(folds, folds.margin_blocks, len(folds.slices))
    return section if section.spikes.count else None


class _Newton:
    def step(self, density: Conditional, position: Tensor, iteration: int, repeats: int) -> tuple[Tensor, Tensor]:
        moved, record = newton.transition(density.expand, position, density.section.spikes)
        return moved, record.divergent


class _Hamiltonian:
    """Sticky trajectories and jumps. Their precision is the curvature, averaged over the chains and the warm-up.

    Args:
        precision: The first, ``(fold, n, n)``.
        warmup: The iterations in which it is tuned.
        steady: Whether the density is the same in every iteration, so that its last gradient still holds.
        overrelax: Whether trajectories go well past the mean.
    """

    def __init__(self, precision: Tensor, warmup: int, steady: bool, overrelax: bool) -> None:
        self.precision, self.warmup, self.steady = precision, warmup, steady
        self.trajectories, self.jumps = StickyTrajectories(overrelax), Jumps()
        self.state: State | None = None
        self.curvatures: list[Tensor] = []
        self.refits = {int(share * warmup) // _REFIT_GRID * _REFIT_GRID for share in _REFITS} - {0}

    def step(self, density: Conditional, position: Tensor, iteration: int, repeats: int) -> tuple[Tensor, Tensor]:
        """The new position, and whether a trajectory diverged on the way."""
        if iteration in self.refits:
            self._refit(density, position)
        state = self.state if self.state is not None and self.steady else evaluate(density, position)
        surrogate, tune = Surrogate(self.precision, density.section.spikes), iteration < self.warmup
        divergent = torch.zeros_like(state.log_density, dtype=torch.bool)
        for _ in range(_JUMPS if surrogate.spikes.count else 0):
            state = self.jumps.step(density, state, surrogate, tune)
        for _ in range(repeats):
            state, record = self.trajectories.step(density, state, surrogate, tune)
            divergent |= record.divergent
        self.state = state
        return state.position, divergent

    def _refit(self, density: Conditional, position: Tensor) -> None:
        section = density.section
        curvature = density.differentiate(position)[1] + section.precision
        # One outlying row can make a draw's curvature hundreds of times the usual, which would freeze that direction.
        tamed = reshape_spectrum(curvature, self.precision, lambda values: values.clamp(0, _MOST_STIFFENING))
        self.curvatures.append(tamed.mean(0))
        recent = torch.stack(self.curvatures[len(self.curvatures) // 2 :])
        self.precision = section.curvature(recent.mean(0) - section.precision)
        self.trajectories.restart()
        self.jumps.restart()
