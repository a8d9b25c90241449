"""Gradient moves of autoregressive paths, in the coordinates of a Gaussian approximation to their posterior.

Paths have the shape ``(chain, problems, paths, time)``. Each problem accepts or refuses a move by itself.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchcop.inference.harmonic import PAST_THE_MEAN, transition
from torchcop.inference.hmc import Record, evaluate
from torchcop.inference.path_guide import AutoregressivePaths
from torchcop.special.banded import TridiagonalFactor

_TARGET_ACCEPTANCE = 0.75
_FIRST_ANGLE, _WIDEST_ANGLE, _MOST_STEPS = 0.5, 1.1, 16
_SHORT_STEP, _SHORT_SHARE = 0.3, 0.04
_PATIENCE = 2.5  # A problem that needs shorter steps than the median one by more than this gets a shorter trajectory.


class PathLikelihood(Protocol):
    """Values have the shape ``(chain, problems)``, and gradients that of the paths."""

    def log_density(self, paths: Tensor) -> Tensor: ...

    def with_gradient(self, paths: Tensor) -> tuple[Tensor, Tensor]: ...


class PathApproximation:
    r"""The prior times :math:`\exp(b'x - x'Dx / 2)`, a Gaussian with the tridiagonal precision :math:`Q + D`.

    A move that uses it is exact only if :math:`b` and :math:`D` do not depend on the paths that it moves.

    Args:
        prior: With the precision :math:`Q`.
        information: The diagonal of :math:`D`, in the shape of the paths.
        pull: :math:`b`, likewise.
    """

    def __init__(self, prior: AutoregressivePaths, information: Tensor, pull: Tensor) -> None:
        self.prior, self.information, self.pull = prior, information, pull
        self.factor = prior.factor(information)

    def carry(self, paths: Tensor, prior: AutoregressivePaths) -> tuple[Tensor, Tensor]:
        """The paths that have the same standard normal coordinates under another prior.

        So they follow a change of the parameters where the data say little, and stay where they say much. If the
        likelihood is Gaussian, a Metropolis step with this map is one on the parameters' marginal posterior.

        Returns:
            The paths, and for each the log of the ratio of the prior densities times the Jacobian.
        """
        centred, factor = paths - self.prior.level, prior.factor(self.information)
        restoring = _precision_times(self.prior, centred)
        noise = self.factor.pull(torch.addcmul(restoring - self.pull, self.information, paths))
        moved = factor.solve(torch.addcmul(self.pull, self.information, prior.level, value=-1), noise)
        before = _log_det(self.prior) - torch.linalg.vecdot(centred, restoring) - self.factor.log_det()
        return moved + prior.level, (_log_det(prior) - prior.squares(moved) - factor.log_det() - before) / 2


class PathHMC:
    """Hamiltonian Monte Carlo that makes no error on the approximation, so only the rest limits its step.

    Chains share their tuning, and each problem has a step of its own.

    Args:
        like: Has the shape, type and device of the paths.
    """

    def __init__(self, like: Tensor) -> None:
        self.angles = like.new_full(like.shape[1:2], _FIRST_ANGLE)
        self._usual, self._tuned = _FIRST_ANGLE, 0

    def step(
        self, likelihood: PathLikelihood, approximation: PathApproximation, paths: Tensor, tune: bool
    ) -> tuple[Tensor, Record]:
        def log_density(position: Tensor) -> Tensor:
            return _Posterior.apply(position, likelihood, approximation.prior)

        least, most = PAST_THE_MEAN
        turn = least + (most - least) * float(torch.rand((), device="cpu"))
        steps = min(math.ceil(turn / self._usual), _MOST_STEPS)
        state = evaluate(log_density, paths.flatten(-2))
        # An occasional short step frees a path from a place that is much narrower than the approximation.
        short = (torch.rand_like(state.log_density) < _SHORT_SHARE).to(paths)
        angles = self.angles.clamp(max=turn / steps) * (1 - (1 - _SHORT_STEP) * short)
        state, record = transition(log_density, state, _Frame(approximation.factor), angles, steps)
        if tune:
            self._tuned += 1
            error = (record.acceptance.mean(0) - _TARGET_ACCEPTANCE) / (self._tuned + 1) ** 0.6
            # An angle that was not tried in full may not run far ahead of the one that was.
            self.angles = (self.angles * error.exp()).clamp(max=min(1.5 * self._usual, _WIDEST_ANGLE))
            self._usual = min(float(self.angles.median()), _PATIENCE * float(self.angles.min()))
            self._usual = max(self._usual, float(self.angles.median()) / _PATIENCE)
        return state.position.view_as(paths), record


class _Frame(NamedTuple):
    """For positions that hold a problem's paths end to end."""

    factor: TridiagonalFactor

    def push(self, white: Tensor) -> Tensor:
        return self.factor.push(white.unflatten(-1, (-1, self.factor.length))).flatten(-2)

    def pull(self, gradient: Tensor) -> Tensor:
        return self.factor.pull(gradient.unflatten(-1, (-1, self.factor.length))).flatten(-2)


class _Posterior(torch.autograd.Function):
    """The log density at such positions, with the likelihood's own gradient."""

    @staticmethod
    def forward(ctx: Any, position: Tensor, likelihood: PathLikelihood, prior: AutoregressivePaths) -> Tensor:
        paths = position.unflatten(-1, prior.event_shape)
        (value, gradient), centred = likelihood.with_gradient(paths), paths - prior.level
        restoring = _precision_times(prior, centred)
        ctx.gradient = (gradient - restoring).flatten(-2)
        return value - torch.linalg.vecdot(centred, restoring).sum(-1) / 2

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        return outer.unsqueeze(-1) * ctx.gradient, None, None


def _precision_times(prior: AutoregressivePaths, centred: Tensor) -> Tensor:
    precision = prior.innovation_variance.reciprocal()
    off = -prior.persistence * precision
    result = centred * (precision - prior.persistence * off)
    result[..., 1:].addcmul_(off, centred[..., :-1])
    result[..., :-1].addcmul_(off, centred[..., 1:])
    result[..., :1].addcmul_((prior._first - 1) * precision, centred[..., :1])
    result[..., -1:].addcmul_(prior.persistence * off, centred[..., -1:])
    return result


def _log_det(prior: AutoregressivePaths) -> Tensor:
    """Of each path's precision."""
    return (prior._first.log() - prior.event_shape[1] * prior.innovation_variance.log())[..., 0]
