"""The modified Bessel function of the second kind."""

import math

import torch
from torch import Tensor

from torchcop.special._peaks import by_rows
from torchcop.special._tails import in_float64

_NODES = 64
_DEPTH = 38.0
# Under this argument K is a power of it, to within this relative error.
_SMALL = 1e-12


def log_bessel_k(order: Tensor, x: Tensor, *, scaled: bool = False) -> Tensor:
    r""":math:`\log K_v(x)`, from :math:`K_v(x) = \int_0^\infty \cosh(vt) e^{-x \cosh t} dt`.

    A midpoint rule covers the part of the line that matters. The result is differentiable to any order in both
    arguments, which are broadcast. Its error is under 1e-10 for :math:`x \ge 10^{-6}`, and 2e-7 below that.

    Args:
        order: :math:`v`. Where ``x`` is under 1e-12, it must be at least 1/2 in size.
        x: Positive numbers.
        scaled: Give :math:`\log(e^x K_v(x))`, which stays moderate for a huge ``x``.
    """
    dtype, (order, x) = in_float64(order, x)
    order, floored = order.abs(), x.clamp(min=_SMALL)
    result = by_rows(_log_scaled, (order, floored), (0, 0), _NODES) + order * (floored.log() - x.log())
    return (result + (x - floored) if scaled else result - floored).to(dtype)


def _log_scaled(order: Tensor, x: Tensor) -> Tensor:
    order, x = order.unsqueeze(-1), x.unsqueeze(-1)
    with torch.no_grad():
        # At a distance d beyond its peak the exponent has fallen by curvature (cosh d - 1) or more. Before the peak it
        # has fallen by (curvature - order)(cosh d - 1) + order (exp(-d) - 1 + d), and either term gives a bound.
        peak, curvature = (order / x).asinh(), torch.hypot(order, x)
        after = 2 * (_DEPTH / 2 / curvature).sqrt().asinh()
        before = 2 * ((_DEPTH / 2 * (curvature + order)).sqrt() / x).asinh()
        before = torch.minimum(before, _DEPTH / order + (2 * _DEPTH / order).sqrt())
        start = (peak - before).clamp(min=0)
        step = (peak + after - start) / _NODES
        t = torch.addcmul(start, step, torch.arange(_NODES).to(x) + 0.5)
        grown = torch.expm1(t)
        cosh_less_one = grown.square() / (2 + 2 * grown)
        top = order * peak - 2 * x * (peak / 2).sinh().square()
    rise, fall = order * t, torch.addcmul(-top, x, cosh_less_one, value=-1)
    total = ((fall + rise).exp() + (fall - rise).clamp(min=-100).exp()).sum(-1, keepdim=True)
    return ((total * step).log() + top - math.log(2)).squeeze(-1)
