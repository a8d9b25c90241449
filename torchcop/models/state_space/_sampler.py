"""MCMC for the parameters and the paths together.

Drawing the parameters given the paths, as Smith (2023, algorithm 2) does, moves slowly, since T states pin their own
variance down. Here one Hamiltonian trajectory moves the parameters and the paths' *noise*, the standard normal values
from which the banded guide makes paths. So the paths follow the parameters: like a centred scheme where the data say
much, and like a non-centred one where they say little. The guide only sets the coordinates, and the draws are exact.
"""

from __future__ import annotations

import math
import time
from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple

import pyro
import torch
from torch import Tensor

from torchcop.inference.chains import ChainPlan, Chains, OutOfTimeError
from torchcop.inference.diagnostics import Samples
from torchcop.inference.elbo import DeviceELBO
from torchcop.inference.harmonic import Trajectories
from torchcop.inference.hmc import evaluate
from torchcop.inference.path_guide import AutoregressivePaths, BandedPaths, Sightings
from torchcop.inference.paths import PathRecorder, PathSummary
from torchcop.models.base import Batch

if TYPE_CHECKING:
    from torchcop.models.state_space.model import StateSpace

_TURN, _MOST_STEPS, _FIRST_ANGLE = (1.2, 2.4), 24, 0.3
_LEAST_FIT, _MOST_FIT = 10, 300
_REFITS = (0.15, 0.35, 0.7)  # Shares of the warm-up.
_CAUTION = 30.0
_GUESS_WEIGHT = 80  # In draws.


class Frame(NamedTuple):
    """A root of the parameters' covariance, and the standard deviations of the other coordinates."""

    root: Tensor
    scales: Tensor

    def push(self, white: Tensor) -> Tensor:
        return torch.cat([white[:, : len(self.root)] @ self.root.T, white[:, len(self.root) :] * self.scales], -1)

    def pull(self, gradient: Tensor) -> Tensor:
        return torch.cat([gradient[:, : len(self.root)] @ self.root, gradient[:, len(self.root) :] * self.scales], -1)


class Target:
    """The posterior at positions ``(chain, n)``: the parameters, the margin's, any cells' shares, and the noise.

    Args:
        model: A prepared model.
        batch: Its rows.
        sightings: The guide's map from noise to paths.
        centre: The free parameters about which that was fitted.
    """

    def __init__(self, model: StateSpace, batch: Batch, sightings: Sightings, centre: Tensor) -> None:
        self.model, self.batch, self.sightings, self.centre = model, batch, sightings, centre
        self.free, self.equations, self.seen = model._free_parameters(centre), model._equations, ~batch["missing"][:, 0]
        self.shape = sightings.points.shape[1:]
        self.sizes = [len(centre), model.fitted_margins.size, model.rows * model._has_intervals, self.shape.numel()]

    def __call__(self, position: Tensor) -> Tensor:
        (free, margin, shares, noise), margins = position.split(self.sizes, -1), self.model.fitted_margins
        p = self.model.derive(self.free.constrain(free))
        prior = self.equations.prior(p, self.model.rows)
        paths, log_det = self._paths(prior, free, noise)
        intervals, log_density = margins.cells(self.batch, margins.report(margin))
        z, log_change = self.model._auxiliary(p, intervals, shares)
        total = self.free.log_prob(free) + log_det + prior.log_prob(paths) + log_change
        if margins.size:
            total = total + margins.log_prior(margin) + log_density.sum(-1)
        if self.model._has_intervals:
            total = total - shares.square().sum(-1) / 2
        return total + self.equations.log_weight(p, prior, paths, z, self.seen)

    @torch.no_grad()
    def sites(self, position: Tensor) -> Samples:
        """The values of the Pyro model's sites."""
        free, margin, shares, noise = position.split(self.sizes, -1)
        prior = self.equations.prior(self.model.derive(self.free.constrain(free)), self.model.rows)
        return {"parameters": free, "margins": margin, "shares": shares, "paths": self._paths(prior, free, noise)[0]}

    def _paths(self, prior: AutoregressivePaths, free: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.sightings.place(prior, (free - self.centre).unsqueeze(-2), noise.unflatten(-1, self.shape))


def sample(
    model: StateSpace, batch: Batch, plan: ChainPlan, start: Samples | None, guide: BandedPaths | None
) -> tuple[Chains, dict[str, PathSummary]]:
    """The draws of the parameters, and the summaries of the paths. With no ``guide``, it fits one first."""
    if guide is None:
        deadline = time.monotonic() + (math.inf if plan.max_time is None else plan.max_time)
        # A guide would otherwise adopt the parameters that an earlier one left in the store.
        with pyro.get_param_store().scope():
            guide = _fit_guide(model, batch, min(max(2 * plan.warmup, _LEAST_FIT), _MOST_FIT), deadline)
    with torch.no_grad():
        target = Target(model, batch, guide.sightings[0], guide.median()["parameters"])
        normal, size = guide.global_guide.get_posterior(), sum(target.sizes[:2])
        loadings, spread = normal.cov_factor[:size], normal.stddev[size:]
        guess = loadings @ loadings.T + normal.cov_diag[:size].diag()
        first = normal.sample((plan.chains,))
        if start is None:
            # Wider than the guide, so that R-hat can see what it has missed.
            first[:, :size] += 0.5 * (first - normal.loc)[:, :size]
        else:
            first = torch.cat([start[name] for name in ("parameters", "margins", "shares") if name in start], -1)
        noise = first.new_empty(plan.chains, target.sizes[-1]).normal_()
        frame = Frame(torch.linalg.cholesky(guess), torch.cat([spread, torch.ones_like(noise[0])]))
    state = evaluate(target, torch.cat([first, noise], -1))
    if not state.log_density.isfinite().all():
        raise FloatingPointError("The log density is not finite where the chains start. Check the model's equations.")

    trajectories, refits = Trajectories(_TURN, _MOST_STEPS, _FIRST_ANGLE), {int(each * plan.warmup) for each in _REFITS}
    recorders = {name: PathRecorder(plan.chains, plan.draws) for name in model.state_names}
    run = SimpleNamespace(state=state, frame=frame, history=[], waiting=[], divergences=0)

    def record_paths() -> None:
        for name, values in model._complete(target.sites(torch.stack(run.waiting, 1)), batch).items():
            recorders[name].add(values)
        run.waiting = []

    for step in plan.iterations(run, trajectories, recorders):
        run.state, record = trajectories.step(target, run.state, run.frame, step < plan.warmup)
        run.history.append(run.state.position[:, :size].clone())
        if plan.warmup // 4 <= step < plan.warmup:
            # A weakly identified model has narrow corners, which the mean acceptance rate does not notice.
            trajectories.angle *= math.exp(-_CAUTION * float(record.divergent.double().mean()) / (step + 30) ** 0.6)
        if step in refits and step >= 10:
            run.frame = run.frame._replace(root=_refit(torch.cat(run.history[step // 3 :]), guess))
            trajectories.restart()
        if step >= plan.warmup:
            run.divergences += int(record.divergent.sum())
            run.waiting.append(run.state.position)
            if len(run.waiting) * run.state.position.numel() > 2**15:
                record_paths()
    if run.waiting:
        record_paths()
    draws = torch.stack(run.history[plan.warmup :], 1).split(target.sizes[:2], -1)
    samples = model.report(dict(zip(("parameters", "margins"), draws, strict=True)))
    return Chains(samples, run.divergences), {name: each.summary() for name, each in recorders.items()}


def _fit_guide(model: StateSpace, batch: Batch, steps: int, deadline: float) -> BandedPaths:
    """A rough fit, whose flaws cost time, and no accuracy."""
    guide, training = BandedPaths(model), model.training_plan()
    guide(batch)
    elbo = DeviceELBO(training.particles, 0, vectorize_particles=True)
    optimizer = torch.optim.Adam(guide.parameters(), training.learning_rate, betas=(0.9, 0.99))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = training.learning_rate * min((step + 1) / 10, 1, 1.4 * (1 - step / steps))
        optimizer.zero_grad()
        elbo.differentiable_loss(model, guide, batch).backward()
        optimizer.step()
        if time.monotonic() > deadline:
            raise OutOfTimeError
    if not all(each.isfinite().all() for each in guide.parameters()):
        raise FloatingPointError("The fit that starts the chains diverged. Check the model's equations and its prior.")
    return guide.requires_grad_(False)


def _refit(draws: Tensor, guess: Tensor) -> Tensor:
    centred = draws - draws.mean(0)
    return torch.linalg.cholesky((centred.T @ centred + _GUESS_WEIGHT * guess) / (len(draws) + _GUESS_WEIGHT))
