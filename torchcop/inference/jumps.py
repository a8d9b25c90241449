"""Jumps between the models of a spike-and-slab posterior, found on a Gaussian surrogate and tested once."""

import math

import torch
from torch import Tensor

from torchcop.inference.hmc import LogDensity, State, evaluate, metropolis_test
from torchcop.inference.spike_slab import Selection, Spikes, Tableau, times
from torchcop.inference.sticky import Surrogate

# Trajectories reach zero by themselves from two standard deviations away.
_LEAST_SPAN = 4.0
_NEIGHBOURS = 3
_TARGET_ACCEPTANCE, _LEAST_SHARE = 0.45, 0.05


def transition(
    log_density: LogDensity, state: State, surrogate: Surrogate, linear: Tensor, pairs: Tensor, share: float
) -> tuple[State, Tensor]:
    r"""Scan the indicators on the surrogate, carry the coefficients over, and test the result with one gradient.

    A coefficient three standard errors from zero may well be in doubt under a wide slab, and of two related covariates
    either may do, but a trajectory seldom crosses between such models. Here the coefficients are integrated out of the
    surrogate :math:`\exp(b'x - x'Px / 2)`, so nothing lies between them. Their standardised residual is kept, so only
    what the flips move is at risk. The proposal is reversible on the surrogate, so the test is on the remainder alone.

    Args:
        log_density: The smooth part, which maps positions ``(chain, ..., n)`` to ``(chain, ...)``.
        state: Where the chains are.
        surrogate: :math:`P` and the spikes.
        linear: :math:`b`, which must not depend on ``state``.
        pairs: ``(count, 2)``, indicators that may flip at once.
        share: The chance that a flip is offered.

    Returns:
        The new state, and each chain's acceptance probability, which is NaN if it was proposed no other model.
    """
    precision, spikes = surrogate
    selection = Selection(precision, spikes, state.position, pairs)
    tableau, before, force = selection.tableau, selection.tableau.outside, times(precision, state.position)
    lacking = tableau.solve(linear + times(torch.linalg.cholesky(precision), torch.randn_like(force))) * before
    selection.scan(linear, share=share, least=_LEAST_SPAN)
    stays = (tableau.outside == before).all(-1)
    if stays.all():
        return state, torch.full_like(state.log_density, math.nan)
    position = tableau.solve(force + lacking) * (1 - tableau.outside)
    proposal = evaluate(log_density, torch.where(stays.unsqueeze(-1), state.position, position))
    moved = proposal.position - state.position
    expected = (moved * (linear - force - times(precision, moved) / 2)).sum(-1)
    state, record = metropolis_test(state, proposal, proposal.log_density - state.log_density - expected)
    return state, record.acceptance.masked_fill(stays, math.nan)


def related_pairs(precision: Tensor, spikes: Spikes) -> Tensor:
    """Each indicator with the few whose columns are most correlated with its own, given those that are always in."""
    always = spikes.included(precision.new_zeros(spikes.count))
    residual = Tableau(precision.reshape(-1, *precision.shape[-2:]).mean(0), always).matrix
    scale = residual.diagonal().abs().rsqrt()
    members = spikes.members
    closeness = (residual * scale * scale[:, None]).abs()[members].amax(1)[:, members].amax(-1).fill_diagonal_(-1)
    nearest = closeness.topk(min(_NEIGHBOURS, spikes.count - 1)).indices
    chosen = torch.zeros_like(closeness, dtype=torch.bool).scatter_(-1, nearest, True)
    return (chosen | chosen.T).triu(1).nonzero()


class Jumps:
    """Runs :func:`transition`. While it is tuned, it learns the surrogate's mean and how many flips to offer."""

    def __init__(self) -> None:
        self.share, self._steps, self._tuned = 0.5, 0, 0
        self._position: Tensor | float = 0.0
        self._gradient: Tensor | float = 0.0
        self._pairs: Tensor | None = None

    def step(self, log_density: LogDensity, state: State, surrogate: Surrogate, tune: bool) -> State:
        if tune or not self._steps:
            # The weights grow with time, so that the start is forgotten.
            self._steps += 1
            weight = 3 / (self._steps + 2)
            self._position = self._position + weight * (state.position.mean(0) - self._position)
            self._gradient = self._gradient + weight * (state.gradient.mean(0) - self._gradient)
        if self._pairs is None:
            self._pairs = related_pairs(*surrogate)
        linear = times(surrogate.precision, torch.as_tensor(self._position)) + self._gradient
        state, acceptance = transition(log_density, state, surrogate, linear, self._pairs, self.share)
        if tune and not math.isnan(error := float(acceptance.nanmean()) - _TARGET_ACCEPTANCE):
            self._tuned += 1
            self.share = min(max(self.share * math.exp(error / self._tuned**0.5), _LEAST_SHARE), 1.0)
        return state

    def restart(self) -> None:
        """After a change of precision."""
        self._pairs, self._tuned = None, min(self._tuned, 10)
