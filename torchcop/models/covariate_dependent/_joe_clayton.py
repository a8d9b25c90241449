r"""The Joe-Clayton parameters from any two of its three features, by links that cannot leave the feasible region.

A tail dependence has the logit link. Given one, Kendall's tau has a least value :math:`\tau_0`, at which the other
tail is independent, and its predictor is the logit of its share of the room above that.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchcop.special import find_root

_LOG_2 = math.log(2)
_LEAST_STEP = 3e-4
_LARGEST_DELTA = 1e4  # A lower tail dependence of 0.99993.
_ONE_HUMP = 3.44  # Above this delta, tau falls before it rises with theta.
_TOLERANCE = 1e-8


def delta_of(lower: Tensor) -> Tensor:
    r"""From the logit of :math:`2^{-1/\delta}`."""
    return _LOG_2 / softplus(-lower)


def theta_of(upper: Tensor) -> Tensor:
    r"""From the logit of :math:`2 - 2^{1/\theta}`."""
    return 1 - (upper.sigmoid() / -2).log1p() / (-upper).sigmoid().log1p()


class Discordance:
    r""":math:`1 - \tau` at :math:`\theta` = 2 / ``power``, to about 1e-8, from four log gamma functions.

    It is the formula of ``joe_clayton_tau``, whose :math:`M` is a mixed second difference of :math:`\log \Gamma` with
    the steps :math:`2/\theta - 1` and :math:`\delta`. A step that would cancel is widened about its centre.
    """

    def __init__(self, power: Tensor, delta: Tensor) -> None:
        excess = power - 1
        first, second = excess.abs().clamp(min=_LEAST_STEP), delta.clamp(min=_LEAST_STEP)
        low = 2 + (excess - first + (delta - second)) / 2
        self._steps, self._widths = (excess, delta), (first, second)
        self._corners = low, low + first, low + second, low + first + second
        low, along, across, both = (each.lgamma() for each in self._corners)
        self._difference = both - across - (along - low)
        self._mean = self._difference / (first * second)
        exponent = -delta * excess * self._mean
        self._small = exponent.abs() < 1e-5
        self._exponent = exponent.masked_fill(self._small, 1.0)
        self.value = (
            power * self._mean * torch.where(self._small, 1 + exponent / 2, self._exponent.expm1() / self._exponent)
        )

    @torch.no_grad()
    def log_slope(self, axis: int) -> Tensor:
        """Of ``log(value / power)``, in ``power`` for the axis 0 and in ``delta`` for 1."""
        low, along, across, both = (each.digamma() for each in self._corners)
        step, width = self._steps[axis], self._widths[axis]
        widening = step.sign() * (width > _LEAST_STEP)
        outwards = both - low + (along - across if axis else across - along)
        in_mean = (both - across - (along - low) + widening * outwards) / (2 * self._difference) - widening / width
        in_exponent = torch.where(self._small, 0.5, -1 / (-self._exponent).expm1() - 1 / self._exponent)
        return in_mean - in_exponent * self._steps[1 - axis] * self._mean * (1 + step * in_mean)


def given_lower(lower: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    r""":math:`\theta` and :math:`\delta` from two logits. Above :math:`\tau_0 = \delta / (\delta + 2)` is one root."""
    delta = delta_of(lower)
    target = 2 / (delta + 2) * (-share).sigmoid()
    with torch.no_grad():
        start = torch.where(delta < _ONE_HUMP, target / (1 - (delta + 1) / 2 * target), target)

    def residual(log_power: Tensor) -> tuple[Tensor, Tensor]:
        here = Discordance(power := log_power.exp(), delta)
        return (here.value / target).log(), 1 + power.detach() * here.log_slope(0)

    log_power = find_root(residual, target.log(), _LOG_2, start=start.log(), tolerance=_TOLERANCE, max_iterations=40)
    return (_LOG_2 - log_power).exp(), delta


def given_upper(upper: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    r"""Likewise. Under a strong upper tail, tau nears 1 only as :math:`\log \delta` grows, so the room ends at 1e4."""
    theta = theta_of(upper)
    power = 2 / theta
    most, least = (Discordance(power, power.new_full((), end)).value for end in (0.0, _LARGEST_DELTA))
    target = torch.lerp(least, most, (-share).sigmoid())

    def residual(log: Tensor) -> tuple[Tensor, Tensor]:
        here = Discordance(power, delta := 2 * log.expm1())
        return (target / here.value).log(), -(delta.detach() + 2) * here.log_slope(1)

    end = math.log1p(_LARGEST_DELTA / 2)
    with torch.no_grad():
        start = end * (most / target).log() / (most / least).log()
    log = find_root(residual, 0.0, end, start=start, tolerance=_TOLERANCE, max_iterations=40)
    return theta, 2 * log.expm1()
