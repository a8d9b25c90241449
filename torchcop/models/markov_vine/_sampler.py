"""The exact posterior of a Markov vine, by data augmentation (Loaiza-Maya and Smith 2019, section 3.3)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.inference.hmc import State, evaluate
from torchcop.models.base import Batch
from torchcop.models.markov_vine._sampler_cells import CellSweep
from torchcop.models.markov_vine._sampler_parameters import ParameterMove, move_spikes
from torchcop.models.markov_vine._sampler_target import Target

if TYPE_CHECKING:
    from torchcop.models.markov_vine.model import MarkovVine

_PIECE = 2**18  # Pair densities in one batch, which bounds the memory of its graph.
_SETTLING_SWEEPS, _SHORTEST_WINDOW = 10, 16
# The work of an iteration is counted in small trees of the vine, whose cost is all overhead, and not by the clock, so
# that a seed fixes the draws. So many values in a tree cost as much again.
_MOST_WORK, _VALUES_A_UNIT = 140, 4000


@torch.no_grad()
def sample(model: MarkovVine, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
    """Draw from a prepared model's posterior.

    Args:
        model: The model.
        batch: Its encoded rows.
        plan: The size of the run.
        start: For each chain, the values of the sites ``"copula"`` and ``"margins"``. By default the chains are
            dispersed around the model's first estimate.

    Returns:
        The draws, as ``model.report`` names them.
    """
    target = Target(model, batch)
    sampler = Sampler(target, target.position(start or {}, plan.chains))
    if start is None:
        sampler.disperse()
    # The first review follows the chains' arrival. Then windows double, and leave a fifth to the step size.
    arrival = min(plan.warmup // 6, _SHORTEST_WINDOW - 4)
    ends = {end for halvings in range(4) if (end := int(0.8 * plan.warmup / 2**halvings)) >= _SHORTEST_WINDOW}
    positions: list[Tensor] = []
    divergences = torch.zeros_like(sampler.position[:, 0])
    for iteration in plan.iterations(sampler, positions, divergences):
        if iteration < plan.warmup:
            sampler.step(tune=True)
            if iteration + 1 in (arrival, *ends):
                sampler.review(first=iteration + 1 == arrival)
            continue
        if iteration == plan.warmup:
            sampler.parameters.finish()
        divergences += sampler.step(tune=False)
        positions.append(sampler.position)
    return Chains(model.report(target.sites(torch.stack(positions, 1))), int(divergences.sum()))


class Sampler:
    """A batch of chains. A round sweeps over the latent cells, and then moves all the parameters together.

    Attributes:
        position: Of shape ``(chain, size)``, as in :class:`Target`.
        scores: Every cell's normal score, ``(chain, time, series)``.
        rounds: How many make an iteration. There are several where they are cheap and the latent values hold the
            parameters back, so that a run of the usual length is enough for binary series too.
    """

    _state: State

    def __init__(self, target: Target, position: Tensor) -> None:
        self.target, self.position, self.rounds = target, position, 1
        chains, (length, series) = len(position), target.fixed.exact.shape
        self.sweep = CellSweep(target.fixed.exact, target.family.order, position)
        cells, process = target.cells(position)[0], target.process(position)
        scores = cells.place(position.new_empty(chains, length, series).normal_())[0]
        for _ in range(_SETTLING_SWEEPS if self.sweep.groups else 0):
            self.sweep.learn(scores, memory=0.0)
            scores = self.sweep.step(process, cells, scores)
        self.restart(scores)
        if not self._state.log_density.isfinite().all():
            raise FloatingPointError("The log density is not finite where the chains start.")
        at_once = max(_PIECE // (chains * length * len(target.family.edges)), 1)
        self.parameters = ParameterMove(torch.full_like(position[0], length**-0.5), at_once)
        self.parameters.fit_curvature(self._log_density, position)
        self._window: list[Tensor] = []

    def restart(self, scores: Tensor) -> None:
        """Go on from these latent values."""
        self._cells, self.scores = self.target.cells(self.position)[0], scores
        self._condition()

    def disperse(self) -> None:
        """Move each chain by up to two conditional standard deviations in every direction."""
        moved = self.position + self.parameters.metric.push(4 * torch.rand_like(self.position) - 2)
        self._move_to(torch.where(self._log_density(moved).isfinite().unsqueeze(-1), moved, self.position))
        self._condition()

    def step(self, tune: bool) -> Tensor:
        """One iteration. Returns which chains diverged in the trajectory that ends it."""
        for _ in range(self.rounds):
            if self.sweep.groups:
                self._move_cells(tune)
            self._state, record = self.parameters.step(self._log_density, self._state, tune)
            position = self._state.position
            if len(self.target.spikes):
                position = move_spikes(self._log_density, self._state, self.target.spikes)
            self._move_to(position)
            if not self.sweep.groups and position is not self._state.position:
                self._state = evaluate(self._log_density, position)
        if tune:
            self._window.append(self.position)
        return record.divergent

    def review(self, first: bool) -> None:
        """Refit the metric, and choose the number of rounds.

        A round moves a parameter by about its sd given the latent values. So the rounds that an independent draw takes
        grow with the ratio of its whole variance to that one.
        """
        if first:
            self._condition()
            self.parameters.fit_curvature(self._log_density, self.position)
        else:
            self.parameters.fit_gradients()
        draws, self._window = torch.cat(self._window), []
        if self.sweep.groups:
            ratio = float((draws.var(0, correction=0) / self.parameters.metric.variances()).max())
            # A gradient costs about two evaluations, and a joint margin about two trees.
            evaluations = len(self.sweep.groups) + 2 + 2 * (self.parameters.steps + 1)
            trees = self.target.family.dim - 1 + 2 * len(self.target.margins.joint)
            work = evaluations * trees * (1 + self.scores.numel() / _VALUES_A_UNIT)
            self.rounds = max(round(min((ratio - 1) / 2, _MOST_WORK / work)), 1)

    def resumed(self) -> None:
        self._log_density = self.target.conditional(self._held)

    def _move_cells(self, tune: bool) -> None:
        if tune:
            self.sweep.learn(self.scores, memory=0.9)
        self.scores = self.sweep.step(self.target.process(self.position), self._cells, self.scores)
        self._condition()

    def _condition(self) -> None:
        """Hold the present latent values fixed."""
        self._held = self.target.hold(self._cells, self.scores)
        self._log_density = self.target.conditional(self._held)
        self._state = evaluate(self._log_density, self.position)

    def _move_to(self, position: Tensor) -> None:
        if self.sweep.groups:
            self._cells = self.target.cells(position)[0]
            self.scores = self.target.place(position, self._cells, self._held)[0]
        self.position = self.target.unstretched(position)
