"""Kendall's tau of the Joe-Clayton copula, which includes Joe's."""

import numpy as np
import torch
from torch import Tensor

from torchcop.special.loglog import log_exprel, log_log1p_exp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_STIRLING = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760)
_SHIFT = 10


def joe_clayton_tau(theta: Tensor, delta: Tensor) -> Tensor:
    r"""Kendall's tau, to about 1e-15 in float64.

    .. math:: \tau = 1 - \frac{2}{\delta (2 - \theta)}
        \left(1 - \frac{\Gamma(\delta + 2) \Gamma(1 + 2/\theta)}{\Gamma(\delta + 1 + 2/\theta)}\right)

    That is 0/0 at :math:`\theta = 2` and at :math:`\delta = 0`. But with :math:`e = 2/\theta - 1` the ratio of gamma
    functions is :math:`\exp(-\delta e M)`, where :math:`M` is the mean over :math:`z` from 2 to :math:`2 + e` of the
    digamma function's slope from :math:`z` to :math:`z + \delta`. So one smooth formula serves everywhere.
    """
    nodes, weights = (torch.tensor(each, dtype=theta.dtype, device=theta.device) for each in (_NODES, _WEIGHTS))
    excess = 2 / theta - 1
    slopes = _digamma_slope(2 + excess.unsqueeze(-1) * (nodes + 1) / 2, delta.unsqueeze(-1))
    mean = (slopes * weights).sum(-1) / 2
    return 1 - 2 / theta * mean * log_exprel(-delta * excess * mean).exp()


def _digamma_slope(z: Tensor, step: Tensor) -> Tensor:
    """``(digamma(z + step) - digamma(z)) / step``, by the recurrence and Stirling's series, differenced by terms."""
    near, far = 1 / (z + _SHIFT), 1 / (z + _SHIFT + step)
    total = log_log1p_exp(near.log(), step).exp() + near * far / 2
    for shift in range(_SHIFT):
        total = total + 1 / ((z + shift) * (z + shift + step))
    first = near * far * (near + far)
    difference, near_squared, far_squared, far_power = first, near.square(), far.square(), far.square()
    for coefficient in _STIRLING:
        total = total + coefficient * difference
        difference, far_power = near_squared * difference + far_power * first, far_power * far_squared
    return total
