"""Hamiltonian Monte Carlo on a batch of chains."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

LogDensity = Callable[[Tensor], Tensor]

_TARGET_ACCEPTANCE = 0.85
_DIVERGENCE = 1000.0
_LARGEST_DENSE = 100


class State(NamedTuple):
    """Positions ``(chain, ..., n)``, with the log density ``(chain, ...)`` and its gradient there."""

    position: Tensor
    log_density: Tensor
    gradient: Tensor


class Record(NamedTuple):
    """The acceptance probability of each chain's step, and whether its trajectory diverged."""

    acceptance: Tensor
    divergent: Tensor


def evaluate(log_density: LogDensity, position: Tensor) -> State:
    with torch.enable_grad():
        position = position.detach().requires_grad_()
        value = log_density(position)
        (gradient,) = torch.autograd.grad(value.sum(), position)
    return State(position.detach(), value.detach(), gradient)


def transition(
    log_density: LogDensity, state: State, root: Tensor, step_size: Tensor, steps: int
) -> tuple[State, Record]:
    """One trajectory and its Metropolis test.

    Args:
        log_density: Maps positions to log densities, each chain by itself. NaN counts as a density of zero.
        state: Where the chains are.
        root: A square root ``(..., n, n)`` of the inverse mass matrix.
        step_size: Broadcasts to ``(chain, ...)``.
        steps: The number of leapfrog steps.
    """
    first, size = torch.randn_like(state.position), step_size.unsqueeze(-1)
    momentum, proposal = first + size / 2 * _times(root.mT, state.gradient), state
    for step in range(steps):
        proposal = evaluate(log_density, proposal.position + size * _times(root, momentum))
        momentum = momentum + (size / 2 if step == steps - 1 else size) * _times(root.mT, proposal.gradient)
    log_ratio = proposal.log_density - state.log_density + (first.square() - momentum.square()).sum(-1) / 2
    return metropolis_test(state, proposal, log_ratio)


def metropolis_test(state: State, proposal: State, log_ratio: Tensor) -> tuple[State, Record]:
    """Accept or refuse each chain's proposal. A ratio of NaN refuses it."""
    log_ratio = log_ratio.nan_to_num(-math.inf, -math.inf)
    accepted = torch.rand_like(log_ratio).log() < log_ratio
    moved = State(
        torch.where(accepted.unsqueeze(-1), proposal.position, state.position),
        torch.where(accepted, proposal.log_density, state.log_density),
        torch.where(accepted.unsqueeze(-1), proposal.gradient, state.gradient),
    )
    return moved, Record(log_ratio.clamp(max=0).exp(), log_ratio < -_DIVERGENCE)


class AdaptiveHMC:
    """HMC that tunes itself during its first ``warmup`` steps, and is a fixed kernel after them.

    Chains lie along the first axis and share their tuning. Further batch axes are separate problems.

    Args:
        log_density: As for :func:`transition`.
        position: The start, of shape ``(chain, ..., n)``.
        scale: A guess ``(..., n)`` at the standard deviations.
        warmup: The number of tuning steps.
        most_steps: A limit on the leapfrog steps of one trajectory.
        length: The longest trajectory, in standard deviations. The default crosses a Gaussian.
    """

    def __init__(
        self,
        log_density: LogDensity,
        position: Tensor,
        scale: Tensor,
        warmup: int,
        most_steps: int = 32,
        length: float = 2.5,
    ) -> None:
        self.log_density, self.warmup, self.most_steps = log_density, warmup, most_steps
        self.length = length
        self.state = evaluate(log_density, position)
        if not self.state.log_density.isfinite().all():
            raise FloatingPointError("The log density is not finite where the chains start.")
        self.root = torch.diag_embed(scale.expand(position.shape[1:]))
        self.log_step_size = position.new_full(position.shape[1:-1], math.log(0.25))
        self._steps = min(8, most_steps)
        self._done = self._since_metric = 0
        self._window: list[State] = []
        # Windows double in length, and leave the last fifth of the warm-up to the step size.
        self._window_ends = {end for halvings in range(16) if (end := int(0.8 * warmup / 2**halvings)) >= 6}

    def step(self) -> Record:
        # Random lengths and step sizes keep a trajectory from returning to its start, or sticking in a narrow place.
        steps = int(torch.randint((self._steps + 1) // 2, self._steps + 1, ()))
        step_size = self.log_step_size.exp() * torch.empty_like(self.state.log_density).uniform_(0.6, 1.2)
        self.state, record = transition(self.log_density, self.state, self.root, step_size, steps)
        self._done += 1
        if self._done <= self.warmup:
            self._adapt(record)
        return record

    def _adapt(self, record: Record) -> None:
        self._since_metric += 1
        error = record.acceptance.mean(0) - _TARGET_ACCEPTANCE
        self.log_step_size = self.log_step_size + 2 * error / self._since_metric**0.6
        self._window.append(self.state)
        if self._done in self._window_ends:
            positions, _, gradients = (torch.cat(each) for each in zip(*self._window, strict=True))
            self.root = _refit_root(self.root, positions, gradients)
            self.log_step_size = self.log_step_size.clamp(min=math.log(0.1))
            self._window, self._since_metric = [], 0
        self._steps = min(math.ceil(self.length / float(self.log_step_size.median().exp())), self.most_steps)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.einsum("...ij,...j->...i", matrix, vector)


def _refit_root(root: Tensor, positions: Tensor, gradients: Tensor) -> Tensor:
    """The geometric mean of the positions' covariance and the inverse of the gradients'.

    For a Gaussian target that is the exact covariance, however little of it the chains have explored.
    """
    whitened = _times(torch.linalg.inv(root), positions), _times(root.mT, gradients)
    spread, stiffness = (_covariance(each) for each in whitened)
    half, inverse_half = _power(stiffness, 0.5), _power(stiffness, -0.5)
    return root @ inverse_half @ _power(half @ spread @ half, 0.25)


def _covariance(draws: Tensor) -> Tensor:
    """Shrunk towards a multiple of the identity, which is all that is left if the chains have not moved."""
    centred = draws - draws.mean(0)
    variance = centred.square().mean(0)
    ridge = (variance.mean(-1, keepdim=True) / len(draws) + 1e-10).expand_as(variance)
    if draws.shape[-1] > _LARGEST_DENSE:
        return torch.diag_embed(variance + ridge)
    return torch.einsum("d...i,d...j->...ij", centred, centred) / len(draws) + torch.diag_embed(ridge)


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.abs().pow(exponent).unsqueeze(-2)) @ vectors.mT
