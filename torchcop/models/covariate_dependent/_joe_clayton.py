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
_TOLERANCE = 1e-9


def delta_of(lower: Tensor) -> Tensor:
    r"""From the logit of :math:`2^{-1/\delta}`."""
    return _LOG_2 / softplus(-lower)


def theta_of(upper: Tensor) -> Tensor:
    r"""From the logit of :math:`2 - 2^{1/\theta}`."""
    return 1 - (upper.sigmoid() / -2).log1p() / (-upper).sigmoid().log1p()


def discordance(power: Tensor, delta: Tensor) -> Tensor:
    r""":math:`1 - \tau` at :math:`\theta` = 2 / ``power``, to about 1e-8, from four log gamma functions.

    It is the formula of ``joe_clayton_tau``, whose :math:`M` is a mixed second difference of :math:`\log \Gamma` with
    the steps :math:`2/\theta - 1` and :math:`\delta`. A step that would cancel is widened about its centre.
    """
    excess = power - 1
    first, second = excess.abs().clamp(min=_LEAST_STEP), delta.clamp(min=_LEAST_STEP)
    low = 2 + (excess - first + (delta - second)) / 2
    high = low + second
    mean = ((high + first).lgamma() - high.lgamma() - ((low + first).lgamma() - low.lgamma())) / (first * second)
    exponent = -delta * excess * mean
    small = exponent.abs() < 1e-5
    safe = exponent.masked_fill(small, 1.0)
    return power * mean * torch.where(small, 1 + exponent / 2, safe.expm1() / safe)


def given_lower(lower: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    r""":math:`\theta` and :math:`\delta` from two logits. Above :math:`\tau_0 = \delta / (\delta + 2)` one root is left."""
    delta = delta_of(lower)
    target = 2 / (delta + 2) * (-share).sigmoid()
    with torch.no_grad():
        start = torch.where(delta < _ONE_HUMP, target / (1 - (delta + 1) / 2 * target), target)

    def residual(log_power: Tensor) -> Tensor:
        return (discordance(log_power.exp(), delta) / target).log()

    log_power = find_root(residual, target.log(), _LOG_2, start=start.log(), tolerance=_TOLERANCE, max_iterations=40)
    return (_LOG_2 - log_power).exp(), delta


def given_upper(upper: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    r"""Likewise. Under a strong upper tail, tau nears 1 only as :math:`\log \delta` grows, so the room ends at 1e4."""
    theta = theta_of(upper)
    power = 2 / theta
    most, least = (discordance(power, power.new_full((), end)) for end in (0.0, _LARGEST_DELTA))
    target = torch.lerp(least, most, (-share).sigmoid())

    def residual(log: Tensor) -> Tensor:
        return (target / discordance(power, 2 * log.expm1())).log()

    end = math.log1p(_LARGEST_DELTA / 2)
    with torch.no_grad():
        start = end * (most / target).log() / (most / least).log()
    log = find_root(residual, 0.0, end, start=start, tolerance=_TOLERANCE, max_iterations=40)
    return theta, 2 * log.expm1()
