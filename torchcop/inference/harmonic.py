"""Hamiltonian Monte Carlo for nearly Gaussian targets, which may change from one step to the next."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from torchcop.inference.curvature import Metric, fit_metric
from torchcop.inference.hmc import LogDensity, Record, State, evaluate, metropolis_test

# Ranges of a trajectory's angle.
QUARTER_TURN, PAST_THE_MEAN = (1.25, 1.8), (1.6, 2.2)

_TARGET_ACCEPTANCE = 0.78
_WIDEST_STEP = 2.2
_SHORT_STEP, _SHORT_SHARE = 0.3, 0.08
_REFITS = (4, 12, 36, 100, 250, 600)


class Frame(Protocol):
    """A linear map from standard deviations to positions, and its transpose."""

    def push(self, white: Tensor) -> Tensor: ...

    def pull(self, gradient: Tensor) -> Tensor: ...


def transition(log_density: LogDensity, state: State, frame: Frame, angle: Tensor, steps: int) -> tuple[State, Record]:
    r"""One trajectory and its Metropolis test, by a leapfrog that makes no error on a Gaussian of the frame's shape.

    Kicks of :math:`\tan(h/2)` around a drift of :math:`\sin h` turn such a Gaussian's phase plane through exactly
    :math:`h`, wherever its mean is. So one gradient can give an independent draw, and the step need not shrink with the
    dimension. For small :math:`h` it is the usual leapfrog.

    Args:
        log_density: Maps positions ``(chain, n)`` to log densities. NaN counts as a density of zero.
        state: Where the chains are.
        frame: A square root of the target's covariance.
        angle: :math:`h` for each chain, under :math:`\pi`.
        steps: The number of leapfrog steps.
    """
    kick, drift = (angle / 2).tan().unsqueeze(-1), angle.sin().unsqueeze(-1)
    first = torch.randn_like(state.position)
    momentum, proposal = first + kick * frame.pull(state.gradient), state
    lost = torch.zeros_like(kick, dtype=torch.bool)
    for step in range(steps):
        position = proposal.position + drift * frame.push(momentum)
        # Root finders should not be handed the NaN of a trajectory that has already failed.
        lost = lost | ~position.isfinite().all(-1, keepdim=True)
        proposal = evaluate(log_density, torch.where(lost, state.position, position))
        momentum = momentum + (kick if step == steps - 1 else 2 * kick) * frame.pull(proposal.gradient)
    log_ratio = proposal.log_density - state.log_density + (first.square() - momentum.square()).sum(-1) / 2
    return metropolis_test(state, proposal, log_ratio.masked_fill(lost.squeeze(-1), -math.inf))


class Trajectories:
    """Runs :func:`transition` with random lengths, and tunes its step.

    Attributes:
        turn: The least and the greatest angle of a whole trajectory.
        most_steps: A limit on the leapfrog steps of one.
        acceptance: The rate that the step is tuned to.
    """

    _transition: Callable[..., tuple[State, Record]] = staticmethod(transition)

    def __init__(
        self, turn: tuple[float, float], most_steps: int, angle: float = 1.0, acceptance: float = _TARGET_ACCEPTANCE
    ) -> None:
        self.turn, self.most_steps, self.angle, self.acceptance = turn, most_steps, angle, acceptance
        self._tuned = 0
        self._caution: Tensor | float = 1.0

    def step(self, log_density: LogDensity, state: State, frame: Any, tune: bool) -> tuple[State, Record]:
        turn = self.turn[0] + (self.turn[1] - self.turn[0]) * float(torch.rand((), device="cpu"))
        steps = min(math.ceil(turn / self.angle), self.most_steps)
        # An occasional short step frees a chain from a place that is much narrower than the frame.
        short = torch.rand_like(state.log_density) < _SHORT_SHARE
        angle = min(turn / steps, self.angle) * (1 - (1 - _SHORT_STEP) * short.to(state.log_density))
        state, record = self._transition(log_density, state, frame, angle * self._caution if tune else angle, steps)
        if tune:
            self._tuned += 1
            # A chain that is still far out slows down by itself, without holding the others back.
            factor = torch.where(record.acceptance < 0.01, 0.4, 2.0).to(angle)
            self._caution = (self._caution * factor).clamp(1e-3, 1.0)
            error = float(record.acceptance.mean()) - self.acceptance
            self.angle = min(self.angle * math.exp(error / (self._tuned + 1) ** 0.6), _WIDEST_STEP)
        return state, record

    def restart(self) -> None:
        """Let the step adapt quickly again, as it must after a change of frame."""
        self._tuned = min(self._tuned, 4)


class HarmonicHMC:
    """A kernel for one block of a Gibbs sampler. Its metric is the target's curvature, so it is tuned from the start.

    Chains lie along the first axis and share their tuning.

    Args:
        scale: A guess ``(n,)`` at the standard deviations.
        at_once: How many batches of chains the log density can take together, on a new first axis.
        overrelax: Whether to go past the conditional mean, which speeds up data augmentation. Otherwise a trajectory is
            a quarter turn, or longer if the draws prove to be more spread out than the curvature says.
        most_steps: A limit on the leapfrog steps of one trajectory.
    """

    def __init__(self, scale: Tensor, at_once: int, overrelax: bool = False, most_steps: int = 16) -> None:
        self.metric, self.at_once, self.overrelax = Metric(scale), at_once, overrelax
        self.trajectories = Trajectories(PAST_THE_MEAN if overrelax else QUARTER_TURN, most_steps)
        self._steps, self._fitted = 0, False
        self._late: list[Tensor] = []
        self._last: tuple[LogDensity, State] | None = None

    def step(self, log_density: LogDensity, position: Tensor, progress: float) -> tuple[Tensor, Record]:
        """Move positions ``(chain, n)``. ``progress`` is the share of the warm-up done: from 1 on, nothing adapts."""
        if self.refit_is_due(position, progress):
            self.refit(log_density, position)
        unchanged = self._last is not None and self._last[0] is log_density and self._last[1].position is position
        state = self._last[1] if self._last is not None and unchanged else evaluate(log_density, position)
        state, record = self.trajectories.step(log_density, state, self.metric, progress < 1)
        self._last = log_density, state
        if 0.4 <= progress < 1 and not self.overrelax:
            self._lengthen(state.position)
        return state.position, record

    def resumed(self) -> None:
        self._last = None

    def refit_is_due(self, position: Tensor, progress: float) -> bool:
        """Count a step. Refits grow rarer, and wait until the steps have cost about as much as one does."""
        self._steps += 1
        affordable = position.shape[-1] <= 8 * len(position) * self._steps
        return not self._fitted or (progress < 0.8 and self._steps in _REFITS and affordable)

    def refit(self, log_density: LogDensity, position: Tensor) -> None:
        if not self._fitted:
            self._fitted = True
            # The guess may be far too wide in some direction, so the first differences are short and from one point.
            centre = position[:1].expand_as(position)
            self.metric = fit_metric(log_density, centre, self.metric, self.at_once, reach=0.01)
            if position.shape[-1] > 16 * len(position):
                return
        self.metric = fit_metric(log_density, position, self.metric, self.at_once)
        self.trajectories.restart()

    def disperse(self, log_density: LogDensity, position: Tensor) -> Tensor:
        """Starting points about two standard deviations from ``position`` in each coordinate."""
        self.refit(log_density, position)
        offset = 2 * self.metric.push(torch.randn_like(position))
        floor = log_density(position) - 4 * position.shape[-1] - 20
        for _ in range(12):
            usable = log_density(position + offset) > floor
            if usable.all():
                break
            offset = torch.where(usable.unsqueeze(-1), offset, offset / 2)
        return position + offset

    def _lengthen(self, position: Tensor) -> None:
        self._late.append(position)
        if len(self._late) % 16 == 0:
            spread = float((torch.cat(self._late).var(0) / self.metric.variances()).max().sqrt())
            least, most = QUARTER_TURN
            self.trajectories.turn = least, max(most, math.pi * min(spread - 0.65, 3.0))
