"""Metropolis-Hastings with finite-step Newton proposals, which move coefficients and their indicators together."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference.hmc import Record, State, metropolis_test
from torchcop.inference.spike_slab import Spikes, restrict, times

Expansion = Callable[[Tensor], tuple[State, Tensor]]
"""Maps positions ``(..., n)`` to the smooth log density with its gradient, and a positive definite curvature."""

_NEWTON_STEPS = 3
_DF = 6


class _Proposal(NamedTuple):
    """A multivariate t on the included coordinates, with the Cholesky factor of its precision."""

    centre: Tensor
    root: Tensor
    included: Tensor

    def sample(self) -> Tensor:
        spread = self.centre.new_empty((*self.centre.shape[:-1], _DF)).normal_().square().mean(-1, keepdim=True)
        white = torch.randn_like(self.centre) * spread.rsqrt()
        offset = torch.linalg.solve_triangular(self.root.mT, white.unsqueeze(-1), upper=True).squeeze(-1)
        return self.centre + offset * self.included

    def log_prob(self, position: Tensor) -> Tensor:
        size = self.included.sum(-1).to(position)
        distance = times(self.root.mT, position - self.centre).square().sum(-1)
        constant = ((_DF + size) / 2).lgamma() - math.lgamma(_DF / 2) - size / 2 * math.log(_DF * math.pi)
        volume = self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return constant + volume - (_DF + size) / 2 * (distance / _DF).log1p()


def transition(expand: Expansion, position: Tensor, spikes: Spikes) -> tuple[Tensor, Record]:
    """One joint proposal of a block's indicators and coefficients, and its test (Villani, Kohn and Giordani 2009).

    The coefficients come from a t with 6 degrees of freedom, centred where three Newton steps end. The first step also
    changes the dimension. Each of :math:`k` indicators flips with probability :math:`1 / k`, and at most a half.
    Flipping each with probability a half, as Li and Kang (2018) print it, proposes a model at random, which is all but
    always refused.

    Args:
        expand: The block's conditional density, which is called six times. NaN counts as a density of zero.
        position: Shape ``(chain, ..., n)``, with zeros for what is left out.
        spikes: The block's point masses.
    """
    current = spikes.indicators(position)
    proposed = torch.where(torch.rand_like(current) < 1 / max(spikes.count, 2), 1 - current, current)
    state, forward = _propose(expand, position, spikes.included(proposed))
    candidate = forward.sample()
    lost = ~candidate.isfinite().all(-1)
    candidate = torch.where(lost.unsqueeze(-1), position, candidate)
    proposal, backward = _propose(expand, candidate, spikes.included(current))
    log_ratio = proposal.log_density + spikes.log_mass(proposed) - forward.log_prob(candidate)
    log_ratio = log_ratio - (state.log_density + spikes.log_mass(current) - backward.log_prob(position))
    moved, record = metropolis_test(state, proposal, log_ratio.masked_fill(lost, -math.inf))
    # A proposal that drops a needed covariate is hopeless, but it is no diverging trajectory.
    return moved.position, Record(record.acceptance, torch.zeros_like(lost))


def _propose(expand: Expansion, position: Tensor, included: Tensor) -> tuple[State, _Proposal]:
    """The state at ``position``, and the proposal that is made from it for the set ``included``."""
    states = []
    for _ in range(_NEWTON_STEPS):
        state, curvature = expand(position)
        states.append(state)
        root = restrict(curvature, included)
        linear = (times(curvature, position) + state.gradient) * included
        centre = torch.cholesky_solve(linear.unsqueeze(-1), root).squeeze(-1)
        position = torch.where(centre.isfinite().all(-1, keepdim=True), centre, position)
    return states[0], _Proposal(centre, root, included)
