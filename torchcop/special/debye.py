r"""The Debye functions :math:`D_n(x) = n x^{-n} \int_0^x t^n / (e^t - 1) dt`, less their first two Taylor terms."""

import math

import torch
from scipy.special import zeta
from torch import Tensor

_SWITCH = 2.0
_TERMS = 18
# B_2k / (2k)!, the Taylor coefficients of t / (e^t - 1).
_BERNOULLI = [2 * (-1) ** (k + 1) * float(zeta(2 * k)) / (2 * math.pi) ** (2 * k) for k in range(1, _TERMS + 1)]


def debye_remainder(order: int, x: Tensor) -> Tensor:
    r""":math:`(D_n(x) - 1) / x + n / (2n + 2)`, an odd function, to a relative error of about 1e-15 in float64."""
    k = torch.arange(1, _TERMS + 1, dtype=x.dtype, device=x.device)
    near = x.clamp(-_SWITCH, _SWITCH)
    series, square = torch.zeros_like(x), near.square()
    for power in range(_TERMS, 0, -1):
        series = series * square + order * _BERNOULLI[power - 1] / (2 * power + order)
    # The integral to infinity, less the integral from x on of each term of the geometric series.
    far = x.abs().clamp(min=_SWITCH)
    rates = far.unsqueeze(-1) * k
    polynomial = sum(rates**power / math.factorial(power) for power in range(order + 1))
    beyond = ((-rates).exp() * polynomial / k ** (order + 1)).sum(-1)
    debye = order * math.factorial(order) * (float(zeta(order + 1)) - beyond) / far**order
    return torch.where(x.abs() < _SWITCH, near * series, x.sign() * ((debye - 1) / far + order / (2 * order + 2)))
