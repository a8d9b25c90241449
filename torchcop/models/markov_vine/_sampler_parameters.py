"""The moves of a series' parameters given its latent values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference.curvature import Metric, fit_metric
from torchcop.inference.harmonic import transition
from torchcop.inference.hmc import LogDensity, Record, State

_TARGET_ACCEPTANCE = 0.78
# A whole trajectory goes past the conditional mean, which speeds data augmentation up.
_LEAST_TURN, _MOST_TURN = 1.7, 2.6
_WIDEST_STEP, _MOST_STEPS = 1.4, 12
_SHORT_SHARE = 0.15
_SPIKE_MOVES, _SPIKE_FAVOUR, _SPIKE_STEP = 2, 3.0, 0.8


class _Bounded(NamedTuple):
    """A metric whose force is cut to a length that a Gaussian's hardly reaches.

    The leapfrog is reversible under any force, so the chain stays exact. It is not thrown off by a steep wall, as
    where a tau nears one, and a chain that starts far out comes in by a few standard deviations a step.
    """

    metric: Metric

    def push(self, white: Tensor) -> Tensor:
        return self.metric.push(white)

    def pull(self, gradient: Tensor) -> Tensor:
        return self.metric.pull(self.cut(gradient))

    def cut(self, gradient: Tensor) -> Tensor:
        length = self.metric.pull(gradient).norm(dim=-1, keepdim=True)
        return gradient * ((1.5 * gradient.shape[-1] ** 0.5 + 3) / length).clamp(max=1)


class ParameterMove:
    """Hamiltonian Monte Carlo on a target that changes with the latent values. The chains share their tuning.

    The mass matrix is the mean curvature given the latent values: at first by differences, and later as the gradients'
    covariance, which averages over all the places that the chains have been to. The spread of the draws themselves
    would be too wide, by the information that is missing.

    Args:
        scale: A guess ``(n,)`` at the standard deviations.
        at_once: How many batches of chains a log density can take together.
    """

    def __init__(self, scale: Tensor, at_once: int) -> None:
        self.metric, self.at_once, self.angle = Metric(scale), at_once, 0.6
        self._tuned = 0
        self._gradients: list[Tensor] = []
        self._log_angles: list[float] = []

    @property
    def steps(self) -> int:
        """The leapfrog steps of a typical trajectory."""
        return min(math.ceil((_LEAST_TURN + _MOST_TURN) / 2 / self.angle), _MOST_STEPS)

    def step(self, log_density: LogDensity, state: State, tune: bool) -> tuple[State, Record]:
        turn = _LEAST_TURN + (_MOST_TURN - _LEAST_TURN) * float(torch.rand((), device="cpu"))
        steps, chance = min(math.ceil(turn / self.angle), _MOST_STEPS), torch.rand_like(state.log_density)
        # An occasional step of down to a tenth of the size frees a chain from a place that is narrower than most.
        angle = min(turn / steps, self.angle) * 0.1 ** (1 - chance / _SHORT_SHARE).clamp(min=0)
        moved, record = transition(log_density, state, _Bounded(self.metric), angle, steps)
        if tune:
            self._tuned += 1
            error = float(record.acceptance.mean()) - _TARGET_ACCEPTANCE
            self.angle = min(self.angle * math.exp(1.5 * error / (self._tuned + 1) ** 0.6), _WIDEST_STEP)
            self._gradients.append(state.gradient)
            self._log_angles.append(math.log(self.angle))
        return moved, record

    def fit_curvature(self, log_density: LogDensity, position: Tensor) -> None:
        self._adopt(fit_metric(log_density, position, self.metric, self.at_once, reach=0.3).precision())

    def fit_gradients(self) -> None:
        """Refit the metric to the gradients since the last fit."""
        # They are cut, since a few chains on a spike should not decide the metric.
        gradients = _Bounded(self.metric).cut(torch.cat(self._gradients))
        gradients = gradients[gradients.isfinite().all(-1)]
        count, weight = len(gradients), 2 * gradients.shape[-1]
        self._adopt((gradients.T @ gradients + weight * self.metric.precision()) / (count + weight))

    def finish(self) -> None:
        """End the warm-up, with the mean of the last step sizes."""
        if late := self._log_angles[len(self._log_angles) // 4 :]:
            self.angle = math.exp(sum(late) / len(late))

    def _adopt(self, precision: Tensor) -> None:
        values, vectors = torch.linalg.eigh(precision)
        # No direction is taken to be wider than a standard normal prior.
        self.metric = Metric(vectors * values.clamp(min=1.0).rsqrt())
        self._gradients, self._log_angles, self._tuned = [], [], min(self._tuned, 8)


def move_spikes(log_density: LogDensity, state: State, places: Tensor) -> Tensor:
    """New positions, after random-walk steps in single coordinates, which are picked from ``places`` if they are large.

    A mixture's component of little weight may have a tau near one. A few values then sit on its spike, which the
    parameters of all the lower trees must keep them on, so no trajectory is accepted. That tau alone is still free.
    """
    position, current = state.position, state.log_density
    for _ in range(_SPIKE_MOVES):
        chances = (_SPIKE_FAVOUR * position[:, places]).log_softmax(-1)
        pick = (chances - torch.empty_like(chances).exponential_().log()).argmax(-1, keepdim=True)
        proposal = position.scatter_add(-1, places[pick], _SPIKE_STEP * torch.randn_like(position[:, :1]))
        proposed, back = log_density(proposal), (_SPIKE_FAVOUR * proposal[:, places]).log_softmax(-1)
        accepted = torch.rand_like(current).log() < proposed - current + (back - chances).gather(-1, pick).squeeze(-1)
        position = torch.where(accepted.unsqueeze(-1), proposal, position)
        current = torch.where(accepted, proposed, current)
    return position
