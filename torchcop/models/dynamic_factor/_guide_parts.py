"""The guides of a dynamic factor copula's parameters.

Each maps standard normal noise to a vector of free numbers and its log density. The gradient of that leaves out the
score of the guide's own parameters, which has mean zero and is all the noise at a perfect fit (Roeder et al. 2017).
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchcop.inference.diagnostics import Samples
from torchcop.inference.factor_covariance import FactorNormal
from torchcop.inference.path_guide import LOG_ROOT_TWO_PI
from torchcop.special import ndtr

_FACTORS = 4
_GAP = 0.02  # Nearer to 1 than this, the centre of a persistence moves in even steps, and beyond it in logarithms.
# How far a step of rate 1 moves each of a funnel's numbers.
_UNITS = (0.7, 0.7, 0.7, 0.5, 0.7, 0.2, 0.7, 0.7, 0.7, 0.7)


class LowRankNormal(nn.Module):
    """A normal with a factor covariance, from its first means and sds and the distance that a unit step moves each."""

    origin: Tensor
    unit: Tensor

    def __init__(self, origin: Tensor, scale: Tensor, unit: Tensor) -> None:
        super().__init__()
        self.register_buffer("origin", origin.clone())
        self.register_buffer("unit", unit.clone())
        self.loc, self.log_scale = nn.Parameter(torch.zeros_like(origin)), nn.Parameter(scale.log())
        # Steps in many entries add up, so the loadings are held in smaller units. Zeros would be a saddle point.
        self._shrink, factors = min(3 * len(origin) ** -0.5, 0.5), min(_FACTORS, len(origin))
        self.loadings = nn.Parameter(origin.new_empty(len(origin), factors).normal_(std=0.1))
        self.noise_shape = (len(origin) + factors,)

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        loc, loadings = self.origin + self.unit * self.loc, self._shrink * self.loadings
        own, shared = noise.split(list(loadings.shape), -1)
        value = loc + self.log_scale.exp() * (own + shared @ loadings.T)
        return value, FactorNormal(loc.detach(), self.log_scale.detach(), loadings.detach()).log_prob(value)


class Funnel(nn.Module):
    r"""The level :math:`\mu`, persistence :math:`\phi` and innovation variance :math:`\sigma^2` of each AR(1) path.

    The posterior of :math:`\phi` often reaches 1, where the path says little about :math:`\mu`. A normal on the real
    line misses both, and is a third too narrow. Here :math:`\phi` is a truncated normal, and :math:`\log \sigma^2` is
    normal given it. :math:`\mu` has the form of its conditional given a path, whose statistics are learnt.
    """

    origin: Tensor
    unit: Tensor

    def __init__(self, start: Samples, dynamics: Any, days: int) -> None:
        super().__init__()
        level, persistence, variance = (start[name].flatten() for name in dynamics.priors)
        self._prior, self._inflation, self._days = dynamics.priors["loading_mean"], dynamics.inflation, days
        zero, gap = torch.zeros_like(level), ((1 - persistence) / _GAP).asinh()
        rows = [gap, zero - 1.2, variance.log(), zero, zero - 1.6, level, zero, zero, zero, zero]
        self.register_buffer("origin", torch.stack(rows))
        self.register_buffer("unit", level.new_tensor(_UNITS).unsqueeze(-1))
        self.loc, self.noise_shape = nn.Parameter(torch.zeros_like(self.origin)), (3, len(level))

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        numbers, (first, second, third) = self.origin + self.unit * self.loc, noise.unbind(-2)
        centre, scale, low, high = _truncated(numbers)
        persistence = centre + scale * torch.special.ndtri(torch.lerp(low, high, ndtr(first)))
        mean, sd = _log_variance(numbers, (persistence - centre) / scale)
        log_variance = mean + sd * second
        mean, sd = self._level(numbers, persistence, log_variance)
        level, numbers = mean + sd * third, numbers.detach()

        centre, scale, low, high = _truncated(numbers)
        log_density = (
            _log_normal(persistence, centre, scale)
            + ((1 - persistence.square()) / (high - low)).log()
            + _log_normal(log_variance, *_log_variance(numbers, (persistence - centre) / scale))
            + _log_normal(level, *self._level(numbers, persistence, log_variance))
        )
        return torch.cat([level, persistence.atanh(), log_variance], -1), log_density.sum(-1)

    def _level(self, numbers: Tensor, persistence: Tensor, log_variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the sd."""
        average, log_weight, first_offset, log_first_weight, rise = numbers[5:]
        precision, gap = (-log_variance).exp(), 1 - persistence
        weight = self._days * gap.square() * precision * log_weight.exp()
        first_weight = precision / self._inflation * log_first_weight.exp()
        total = weight + first_weight + 1 / self._prior.variance
        pull = (
            first_weight * first_offset + gap * precision * rise + (self._prior.mean - average) / self._prior.variance
        )
        return average + pull / total, total.rsqrt()


def _truncated(numbers: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The persistence's centre and scale, and its normal's cdf at -1 and at 1."""
    centre, scale = 1 - _GAP * numbers[0].sinh(), _GAP * numbers[0].cosh() * numbers[1].exp()
    return centre, scale, ndtr((-1 - centre) / scale), ndtr((1 - centre) / scale)


def _log_variance(numbers: Tensor, standardized: Tensor) -> tuple[Tensor, Tensor]:
    scale = numbers[4].exp()
    return numbers[2] + numbers[3] * scale * standardized, scale


def _log_normal(value: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    return -((value - mean) / sd).square() / 2 - sd.log() - LOG_ROOT_TWO_PI
