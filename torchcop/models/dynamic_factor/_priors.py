"""Elementwise priors, each with its map from the real line. ``log_prob`` and ``sample`` are on that line."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Gamma, constraints
from torch.nn.functional import softplus


@dataclass(frozen=True)
class NormalPrior:
    mean: float
    variance: float

    def constrain(self, free: Tensor) -> Tensor:
        return free

    def unconstrain(self, value: Tensor) -> Tensor:
        return value

    def log_prob(self, free: Tensor) -> Tensor:
        return -((free - self.mean).square() / self.variance + math.log(2 * math.pi * self.variance)) / 2

    def sample(self, like: Tensor) -> Tensor:
        return self.mean + math.sqrt(self.variance) * torch.randn_like(like)


@dataclass(frozen=True)
class CoefficientPrior(NormalPrior):
    """Of the coefficients times their covariates' ``sizes``, so that the covariates' units do not matter."""

    sizes: Tensor

    def constrain(self, free: Tensor) -> Tensor:
        return free / self.sizes.to(free)

    def unconstrain(self, value: Tensor) -> Tensor:
        return value * self.sizes.to(value)


@dataclass(frozen=True)
class TruncatedNormalPrior(NormalPrior):
    """Cut to (-1, 1), which is the image of tanh. The mean and the variance are those before the cut."""

    def constrain(self, free: Tensor) -> Tensor:
        return free.tanh()

    def unconstrain(self, value: Tensor) -> Tensor:
        return value.atanh()

    def log_prob(self, free: Tensor) -> Tensor:
        low, high = self._ends()
        log_slope = 2 * (math.log(2) - free - softplus(-2 * free))
        return super().log_prob(free.tanh()) + log_slope - math.log(high - low)

    def sample(self, like: Tensor) -> Tensor:
        scores = torch.special.ndtri(torch.empty_like(like).uniform_(*self._ends()))
        return (self.mean + math.sqrt(self.variance) * scores).atanh()

    def _ends(self) -> tuple[float, float]:
        whole = NormalDist(self.mean, math.sqrt(self.variance))
        return whole.cdf(-1), whole.cdf(1)


@dataclass(frozen=True)
class GammaPrior:
    """``shift`` plus a gamma variable, whose logarithm is free."""

    shape: float
    scale: float
    shift: float = 0.0

    def constrain(self, free: Tensor) -> Tensor:
        return self.shift + free.exp()

    def unconstrain(self, value: Tensor) -> Tensor:
        return (value - self.shift).log()

    def log_prob(self, free: Tensor) -> Tensor:
        return _log_gamma_density(self.shape, free - math.log(self.scale))

    def sample(self, like: Tensor) -> Tensor:
        return _log_gamma_draws(self.shape, like) + math.log(self.scale)


@dataclass(frozen=True)
class InverseGammaPrior:
    """The logarithm is free."""

    shape: float
    scale: float

    def constrain(self, free: Tensor) -> Tensor:
        return free.exp()

    def unconstrain(self, value: Tensor) -> Tensor:
        return value.log()

    def log_prob(self, free: Tensor) -> Tensor:
        return _log_gamma_density(self.shape, math.log(self.scale) - free)

    def sample(self, like: Tensor) -> Tensor:
        return math.log(self.scale) - _log_gamma_draws(self.shape, like)


Prior = NormalPrior | GammaPrior | InverseGammaPrior


class FreeSite(dist.TorchDistribution):
    """The distribution of a Pyro site whose entries are free numbers under one prior, in the shape of ``like``."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, prior: Prior, like: Tensor, batch_shape: Sequence[int] = ()) -> None:
        self.prior, self.like = prior, like
        super().__init__(torch.Size(batch_shape), like.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.like.dim())

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> FreeSite:
        return FreeSite(self.prior, self.like, batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.prior.sample(self.like.new_empty(self.shape(torch.Size(sample_shape))))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.prior.log_prob(value).reshape(*value.shape[: value.dim() - self.like.dim()], -1).sum(-1)


def _log_gamma_density(shape: float, log_value: Tensor) -> Tensor:
    return shape * log_value - log_value.exp() - math.lgamma(shape)


def _log_gamma_draws(shape: float, like: Tensor) -> Tensor:
    return Gamma(torch.full_like(like, shape), torch.ones_like(like), validate_args=False).sample().log()
