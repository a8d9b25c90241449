"""A sweep through all the steps, and a run of sweeps."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch

from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.inference.paths import PathRecorder, PathSummary
from torchcop.models.base import Batch
from torchcop.models.dynamic_factor._structure import Cells, Structure
from torchcop.models.dynamic_factor.samplers._collapsed import Collapsed, pooled_frame
from torchcop.models.dynamic_factor.samplers._common import CommonMove
from torchcop.models.dynamic_factor.samplers._conditional import draw_factors
from torchcop.models.dynamic_factor.samplers._dynamics import draw_given_paths, path_prior
from torchcop.models.dynamic_factor.samplers._loadings import ConstantLoadings, HamiltonianPaths, ParticlePaths
from torchcop.models.dynamic_factor.samplers._mixing import GroupMove, SkewnessMove
from torchcop.models.dynamic_factor.samplers._state import State

if TYPE_CHECKING:
    from torchcop.models.dynamic_factor.model import DynamicFactor

# The sd of the chains' first free parameters about the first estimate, so that R-hat can see what they do not forget.
_SCATTER = {"loading_mean": 0.05, "persistence": 0.3, "innovation_variance": 0.3, "df": 0.3, "tempering": 0.3}
_OTHER_SCATTER = 0.02


class Scheme:
    """The steps that a model needs. The two samplers differ only in how they move the paths.

    Attributes:
        state: Where the chains are.
        divergences: How many sweeps of a chain, after the warm-up, had a divergent trajectory.
    """

    def __init__(self, state: State, sampler: str, particles: int) -> None:
        structure, self.state = state.structure, state
        self.moves: list[CommonMove | GroupMove] = [CommonMove(state)]
        if structure.law.latent_count and structure.law.group_count > 1:
            self.moves.append(GroupMove(state))
        self.skewness = SkewnessMove(state) if "skewness" in state.free else None
        self.paths: HamiltonianPaths | ParticlePaths | None = None
        if structure.dynamics.moves:
            self.paths = HamiltonianPaths(state) if sampler == "hamiltonian" else ParticlePaths(particles)
        constant = ["loading_mean"] * (self.paths is None) + ["coefficients"] * bool(structure.covariates)
        self.constants = ConstantLoadings(state, constant) if constant else None
        self.divergences = state.states.new_zeros((), dtype=torch.long)

    @torch.no_grad()
    def sweep(self, progress: float) -> None:
        """``progress`` is the share of the warm-up that is done. From 1 on, nothing adapts."""
        state, tune = self.state, progress < 1
        divergent = state.states.new_zeros(len(state.states), dtype=torch.bool)
        for move in self.moves:
            move.step(state, tune)
        if self.skewness is not None or self.paths is not None:
            # The steps above and below integrate the factors out, so these may serve only the steps in between.
            factors = draw_factors(state)
            if self.skewness is not None:
                self.skewness.step(state, factors, tune)
            if self.paths is not None:
                divergent |= self.paths.step(state, factors, tune)
                draw_given_paths(state)
        if self.constants is not None:
            divergent |= self.constants.step(state, progress)
        if not tune:
            self.divergences += divergent.sum()


def sample(
    model: DynamicFactor, batch: Batch, plan: ChainPlan, start: Samples | None = None
) -> tuple[Chains, dict[str, PathSummary]]:
    """The draws of the parameters, and the summary of the units' loadings if they move.

    ``start`` holds each chain's free parameters, and perhaps its ``"paths"``.
    """
    structure = model.structure
    state = first_state(structure, Cells.of(batch), model.start, plan.chains, start)
    scheme, recorder = Scheme(state, model.sampler, model.particles), PathRecorder(plan.chains, plan.draws)
    kept = {name: each.new_zeros(plan.chains, plan.draws, *each.shape[1:]) for name, each in state.free.items()}
    for iteration in plan.iterations(scheme, recorder, kept):
        scheme.sweep(iteration / plan.warmup if iteration < plan.warmup else 1.0)
        if iteration >= plan.warmup:
            for name, values in scheme.state.parameters.items():
                kept[name][:, iteration - plan.warmup] = values
            if structure.dynamics.moves:
                recorder.add(structure.layout.unit_loadings(scheme.state.states).movedim(-1, -3).unsqueeze(1))
    chains = Chains({name: each[:, : plan.draws] for name, each in kept.items()}, int(scheme.divergences))
    return chains, {"loadings": recorder.summary()} if structure.dynamics.moves else {}


@torch.no_grad()
def first_state(
    structure: Structure, cells: Cells, estimate: Samples, chains: int, start: Samples | None = None
) -> State:
    """From ``start``, or else from about the ``estimate`` of the parameters."""
    if start is None:
        start = {}
        for name, centre in structure.unconstrain(estimate).items():
            noise = cells.scores.new_empty(chains, *centre.shape).normal_()
            start[name] = centre.to(noise) + _SCATTER.get(name, _OTHER_SCATTER) * noise
    free, length = {name: start[name].to(cells.scores) for name in structure.priors}, cells.scores.shape[-1]
    level, latents = (
        free["loading_mean"].unsqueeze(-1),
        cells.scores.new_zeros(chains, structure.law.latent_count, length),
    )
    state = State(structure, cells, free, level, latents)
    if structure.dynamics.moves and "paths" in start:
        state.states = start["paths"].to(level).unflatten(-2, structure.layout.shape)
    elif structure.dynamics.moves:
        # As rough as the prior's paths, or the innovation variance would collapse, but held near their means.
        noise = level.new_empty(*level.shape[:-1], length).normal_()
        state.states = level + path_prior(state, free, noise.shape).factor(torch.full_like(noise, 4.0)).push(noise)
    centre, spread = pooled_frame(structure.law, state.parameters, Collapsed(state).days)
    state.latents = centre + spread * torch.randn_like(latents)
    if not math.isfinite(float(Collapsed(state).value.sum() + state.log_margins.sum())):
        raise FloatingPointError("The log density is not finite where the chains start.")
    return state
