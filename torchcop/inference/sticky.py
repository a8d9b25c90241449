"""Hamiltonian Monte Carlo whose coefficients stick at zero and come loose again, for spike-and-slab posteriors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference.harmonic import Trajectories
from torchcop.inference.hmc import LogDensity, Record, State, evaluate, metropolis_test
from torchcop.inference.spike_slab import Selection, Spikes, times

# A little more than a quarter turn, which makes up for refusals and for directions that are wider than the curvature.
_TURN, _ACCEPTANCE = (1.4, 2.1), 0.78
# Draws then alternate about the mean. A refusal undoes that, so it is worth a shorter step.
_LONG_TURN, _LONG_ACCEPTANCE = (1.9, 2.7), 0.85
_WILDEST = 1e8


class Surrogate(NamedTuple):
    """A spike-and-slab posterior with a Gaussian likelihood, whose mean is left open.

    Attributes:
        precision: ``(..., n, n)``, near the negative Hessian of the smooth log density.
        spikes: The prior's point masses.
    """

    precision: Tensor
    spikes: Spikes


def transition(
    log_density: LogDensity, state: State, surrogate: Surrogate, angle: Tensor, steps: int
) -> tuple[State, Record]:
    r"""One trajectory over all coefficients and indicators, and its Metropolis test. A step costs one gradient.

    The log density is split into a quadratic with precision :math:`P` and a remainder, whose gradient kicks the
    momentum :math:`p \sim N(0, P)` before and after each drift, by :math:`t = \tan(h / 2)` times itself. The drift
    holds :math:`z = x + t P^{-1} p` fixed. Given :math:`z`, the quadratic is a Gaussian regression with spikes, so
    every indicator is offered a flip in closed form, and :math:`x` is reflected in its conditional mean. That move is
    reversible and needs no test, so only the kicks' error is tested, once, at the end.

    Every proposal is accepted if the log density is any quadratic with that precision. If no indicator flips, this is
    the leapfrog of :func:`torchcop.inference.harmonic.transition`.

    Args:
        log_density: The smooth part, which maps positions ``(chain, ..., n)`` to ``(chain, ...)``. NaN counts as a
            density of zero.
        state: Where the chains are.
        surrogate: :math:`P` and the spikes.
        angle: :math:`h`, of shape ``(chain, ...)`` and under :math:`\pi`.
        steps: The number of leapfrog steps.
    """
    precision, spikes = surrogate
    root = torch.linalg.cholesky(precision)
    selection = Selection(precision, spikes, state.position)
    tableau = selection.tableau
    kick, shrink = (angle / 2).tan().unsqueeze(-1), (angle / 2).sin().unsqueeze(-1)
    sharpness = shrink**-2
    first = torch.randn_like(state.position)
    momentum, proposal = times(root, first), state
    work, lost = torch.zeros_like(angle), torch.zeros_like(angle, dtype=torch.bool)
    for _ in range(steps):
        momentum = momentum + kick * proposal.gradient
        pull = momentum / (kick * sharpness)
        linear = times(precision, proposal.position) + pull
        # The reflection carries the standardised residual over, and draws afresh the part that the old set lacks.
        lacking = tableau.solve(pull + shrink * times(root, torch.randn_like(first))) * tableau.outside
        selection.scan(linear, sharpness)
        position = tableau.solve(linear + pull - lacking) * (1 - tableau.outside)
        moved = position - proposal.position
        force = times(precision, moved)
        # After a huge step the energies below would cancel to rounding noise, which might pass the test.
        lost = lost | ~((sharpness * moved * force).sum(-1) < _WILDEST)
        if lost.all():
            break
        # Root finders should not be handed the NaN of a trajectory that has already failed.
        proposal = evaluate(log_density, torch.where(lost.unsqueeze(-1), state.position, position))
        # What flips add to the surrogate's energy. The drift has paid for it already.
        work = work + (sharpness * moved * (force / 2 - pull)).sum(-1)
        momentum = (kick * (sharpness * force + proposal.gradient) - momentum).masked_fill(lost.unsqueeze(-1), 0.0)
    last = torch.linalg.solve_triangular(root, momentum.unsqueeze(-1), upper=False).squeeze(-1)
    log_ratio = proposal.log_density - state.log_density + work + (first.square() - last.square()).sum(-1) / 2
    return metropolis_test(state, proposal, log_ratio.masked_fill(lost, -math.inf))


class StickyTrajectories(Trajectories):
    """Runs :func:`transition`, and tunes its step. Its frame is a :class:`Surrogate`.

    Args:
        overrelax: Whether to go three eighths of a turn, well past the mean, in place of about a quarter.
        most_steps: A limit on the leapfrog steps of one trajectory.
    """

    _transition = staticmethod(transition)

    def __init__(self, overrelax: bool = False, most_steps: int = 16) -> None:
        turn, acceptance = (_LONG_TURN, _LONG_ACCEPTANCE) if overrelax else (_TURN, _ACCEPTANCE)
        super().__init__(turn, most_steps, angle=0.5, acceptance=acceptance)
