r"""The cdf of a bivariate Gaussian or t copula, as an integral over the correlation.

At :math:`\rho = -1` the cdf is :math:`\max(0, u + v - 1)`. From there its slope in :math:`\tau = \mathrm{atanh}\,\rho`
is :math:`K(Q) / (2\pi \cosh \tau)`, where :math:`Q` is the quadratic form of the two quantiles and :math:`K(Q)` is
:math:`e^{-Q/2}` or :math:`(1 + Q/\nu)^{-\nu/2}` (Plackett's identity). Every term is positive, so nothing cancels in a
tail, and the slope is log-concave, so one Gauss-Legendre rule on each side of its mode serves all arguments.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchcop.copulas._correlation import Pair
from torchcop.copulas._laws import Normal, Student, shifted_log1p
from torchcop.special import Probability, log1mexp
from torchcop.special.hyperbolic import split_sinh

_NODES = 80
_DEPTH = 38.0  # The integral stops where the slope has fallen by this many e-folds.
_CPU_BLOCK, _DEVICE_BLOCK = 2**9, 2**16


def log_pair_cdf(law: Normal | Student, pair: Pair, u: Probability, v: Probability) -> Tensor:
    """The log cdf in float64, differentiable in the parameters. The points must not need gradients."""
    x, y = law.score(u).double(), law.score(v).double()
    radial: tuple[Tensor, ...] = ()
    if isinstance(law, Student):
        (x, x_exponent), (y, y_exponent) = split_sinh(x), split_sinh(y)
        shift = torch.maximum(x_exponent, y_exponent).detach()
        x, y, radial = x * (x_exponent - shift).exp(), y * (y_exponent - shift).exp(), (law.df, 2 * shift)
    top = (pair.rho.double() / pair.residual.double()).asinh()
    top, *terms = torch.broadcast_tensors(top, (x + y).square() / 4, (x - y).square() / 4, *radial)
    with torch.no_grad():
        mode = _mode(top, *terms)
        below, above = _reach(mode, *terms)
    # The mode is held at a fixed distance under the top, so that the upper side never has a negative length.
    gap = top.detach() - mode
    nodes, weights = _rule(top.device)
    block = _CPU_BLOCK if top.device.type == "cpu" else _DEVICE_BLOCK
    columns = (each.reshape(-1, 1).split(block) for each in (top - gap, below, torch.minimum(above, gap), *terms))
    sums = []
    for centre, down, up, *rest in zip(*columns, strict=True):
        log_slope = _log_slope(centre + torch.cat([-down * nodes, up * nodes], -1), *rest)
        peak = log_slope.detach().amax(-1, keepdim=True)
        sums.append(
            ((log_slope - peak).exp() * torch.cat([down * weights, up * weights], -1)).sum(-1).log() + peak[:, 0]
        )
    log_u, log_v = u.log.double(), v.log.double()
    least, rest_of_most = torch.minimum(log_u, log_v), torch.minimum(u.log_complement, v.log_complement).double()
    floor = least + log1mexp((rest_of_most - least).clamp(max=0))
    integral = torch.cat(sums).view(top.shape) - math.log(math.pi)
    # A floor of -inf would put NaN in the second derivative.
    result = torch.logaddexp(integral, torch.maximum(floor, integral.detach() - 100))
    # Rounding must not lift the cdf over its margins.
    return result - (result.detach() - least).clamp(min=0)


def _log_slope(tau: Tensor, along: Tensor, across: Tensor, *radial: Tensor) -> Tensor:
    r""":math:`\log(K(Q) / (2 \cosh \tau))`, from the squares of the quantiles' half sum and half difference."""
    growth = (2 * tau).exp()
    rise = 1 + growth
    quadratic = (along / growth + across) * rise
    if radial:
        df, shift = radial
        quadratic = df * shifted_log1p(quadratic, shift)
    return torch.add(tau - rise.log(), quadratic, alpha=-0.5)


def _mode(top: Tensor, along: Tensor, across: Tensor, *radial: Tensor) -> Tensor:
    """By bisection, to within 1e-6, and exactly ``top`` if the slope is still rising there."""
    low, high = top.clamp(max=0) - 40, top
    base = along + across + (-radial[1]).exp() if radial else None
    for _ in range(26):
        middle = (low + high) / 2
        growth = (2 * middle).exp()
        falling, rising = along / growth, across * growth
        pull = falling - rising if base is None else radial[0] * (falling - rising) / (base + falling + rising)
        climbs = pull > middle.tanh()
        low, high = torch.where(climbs, middle, low), torch.where(climbs, high, middle)
    return high


def _reach(mode: Tensor, *terms: Tensor) -> Tensor:
    """How far under and over the mode the slope becomes negligible, by bisection of the distance's logarithm."""
    target, sides = _log_slope(mode, *terms) - _DEPTH, torch.stack([-torch.ones_like(mode), torch.ones_like(mode)])
    distance, step = torch.full_like(sides, 100.0), 32.0
    for _ in range(10):
        nearer = distance * math.exp(-step)
        distance, step = torch.where(_log_slope(mode + sides * nearer, *terms) < target, nearer, distance), step / 2
    return distance


@functools.cache
def _rule(device: torch.device) -> tuple[Tensor, Tensor]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    # A tensor made in inference mode could not join a graph later.
    with torch.inference_mode(False):
        return torch.tensor((nodes + 1) / 2, device=device), torch.tensor(weights / 2, device=device)
