"""Metropolis proposals for many small problems at once, learnt during the warm-up."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_DF = 5
_WALK_ACCEPTANCE = 0.35
_FIRST_JUMP = 12  # Steps of the warm-up that only walk, since the moments mean nothing yet.
_MEMORY = 3.0  # The n-th step's weight grows as n to this power less one, which forgets the start.
_JUMP_SHARES = (0.2, 0.9)


def accept(log_ratio: Tensor) -> Tensor:
    """Which proposals pass the Metropolis test. A ratio of NaN does not."""
    return torch.rand_like(log_ratio).log() < log_ratio


def step_each(log_density: Callable[[Tensor], Tensor], values: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    """Move numbers that are independent of each other, and about normal with this mean and sd.

    Each jumps to a logistic draw, whose tails are heavier, and then walks a step, in case the guess is poor for it.
    """
    scale, current = 0.6 * spread, log_density(values)
    for jump in (True, False):
        noise, here = torch.rand_like(values).logit(), (values - centre) / scale
        proposed = (centre if jump else values) + scale * noise
        value = log_density(proposed)
        accepted = accept(value - current + (_log_logistic(here) - _log_logistic(noise) if jump else 0.0))
        values, current = torch.where(accepted, proposed, values), torch.where(accepted, value, current)
    return values


class LearntProposal:
    """Either a jump to an independent draw from a t distribution, or a random walk's step.

    Both have the shape of the warm-up's draws. Jumps give nearly independent draws where that shape fits, and a problem
    in which they often fail mostly walks. Chains lie along the first axis and share their tuning. Further batch axes
    are separate problems.

    Args:
        scale: A guess ``(..., n)`` at the standard deviations.
    """

    def __init__(self, scale: Tensor) -> None:
        self.mean, self.root = torch.zeros_like(scale), torch.diag_embed(scale)
        self.jump_share = torch.zeros_like(scale[..., 0])
        self._stride = torch.full_like(self.jump_share, 2 / math.sqrt(scale.shape[-1]))
        self._jump_rate, self._jumped = torch.full_like(self._stride, 0.4), self.jump_share > 0
        self._steps = 0

    def propose(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Proposals ``(chain, ..., n)``, and the log of the backward density over the forward one."""
        white = torch.randn_like(position)
        self._jumped = torch.rand_like(position[..., 0]) < self.jump_share
        widening = position.new_empty(*position.shape[:-1], _DF).normal_().square().mean(-1).rsqrt()
        white = white * torch.where(self._jumped, widening, self._stride).unsqueeze(-1)
        origin = torch.where(self._jumped.unsqueeze(-1), self.mean, position)
        here = torch.linalg.solve_triangular(self.root, (position - self.mean).unsqueeze(-1), upper=False).squeeze(-1)
        there, back = ((each.square().sum(-1) / _DF).log1p() for each in (white, here))
        log_ratio = torch.where(self._jumped, (_DF + position.shape[-1]) / 2 * (there - back), 0.0)
        return origin + (self.root @ white.unsqueeze(-1)).squeeze(-1), log_ratio

    def learn(self, position: Tensor, log_ratio: Tensor) -> None:
        """Adapt to where the last proposal's Metropolis test, with this whole ratio, has left the chains."""
        self._steps += 1
        acceptance = log_ratio.nan_to_num(-math.inf).clamp(max=0).exp()
        walked, jumped = (
            ((acceptance - _WALK_ACCEPTANCE) * ~self._jumped),
            (acceptance - self._jump_rate) * self._jumped,
        )
        self._stride = self._stride * (2 * walked.mean(0) / self._steps**0.5).exp()
        self._jump_rate = self._jump_rate + 0.1 * jumped.mean(0)
        if self._steps >= _FIRST_JUMP:
            self.jump_share = (2.5 * self._jump_rate).clamp(*_JUMP_SHARES)
        weight = _MEMORY / (self._steps + _MEMORY - 1)
        self.mean = self.mean.lerp(position.mean(0), weight)
        away = (position - self.mean).unsqueeze(-1)
        # The guess keeps some weight at first, when the draws may not span the space.
        covariance = (self.root @ self.root.mT).lerp((away @ away.mT).mean(0), _MEMORY / (self._steps + 3 * _MEMORY))
        root, failed = torch.linalg.cholesky_ex(covariance)
        self.root = torch.where(failed[..., None, None] > 0, self.root, root)


def _log_logistic(values: Tensor) -> Tensor:
    return 2 * logsigmoid(values) - values
