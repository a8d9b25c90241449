"""From an autoregression's coefficients to its partial autocorrelations. Both are NaN unless it is stationary."""

import torch
from torch import Tensor

from torchcop.copulas._correlation import cholesky, identity_like
from torchcop.copulas._parameters import broadcast
from torchcop.copulas.markov_vine import edges
from torchcop.special._host import known_to_hold

_DOUBLINGS = 48  # Enough for a root within 1e-12 of the unit circle.


def scalar_partials(coefficients: Tensor) -> Tensor:
    """The Levinson-Durbin recursion, run backwards on coefficients ``(..., order)``."""
    partials = []
    for _ in range(coefficients.shape[-1]):
        rest, last = coefficients[..., :-1], coefficients[..., -1:]
        coefficients = (rest + last * rest.flip(-1)) / ((1 - last) * (1 + last))
        partials.append(last)
    result = torch.cat(partials[::-1], -1)
    return result.masked_fill((result.abs() >= 1).any(-1, keepdim=True), torch.nan)


def vector_partials(coefficients: Tensor, covariance: Tensor) -> Tensor:
    """For each of ``edges``, the correlation of its two values given those between them.

    Args:
        coefficients: Shape ``(..., order, series, series)``.
        covariance: Of the innovations, ``(..., series, series)``.
    """
    order, series = coefficients.shape[-3:-1]
    window, by_first = _window_covariance(coefficients, covariance), []
    for first in range(series):
        # Row k of the inverse factor is the residual of the k-th value from ``first`` on, given those before it.
        factor = cholesky(window[..., first:, first:])
        weights = torch.linalg.solve_triangular(factor, identity_like(factor)[:, :1], upper=False).squeeze(-1)
        by_first.append(torch.nn.functional.pad(-weights * weights.square().cumsum(-1).rsqrt(), (first, 0)))
    lag, first_series, second_series = torch.tensor(edges(order, series), device=window.device).T
    return torch.stack(by_first, -2)[..., first_series, lag * series + second_series]


def companion(coefficients: Tensor) -> Tensor:
    """The matrix that moves a window of times, the earliest first, one step on."""
    newest = coefficients.flip(-3).transpose(-3, -2).flatten(-2)
    shift = identity_like(newest)[newest.shape[-2] :]
    return torch.cat([shift.expand(*newest.shape[:-2], -1, -1), newest], -2)


def _window_covariance(coefficients: Tensor, covariance: Tensor) -> Tensor:
    r"""The stationary covariance :math:`G = \sum_k A^k Q A'^k` of ``order + 1`` times, by doubling the terms summed."""
    power = companion(torch.nn.functional.pad(coefficients, (0, 0, 0, 0, 0, 1)))
    spare = power.shape[-1] - covariance.shape[-1]
    total = torch.nn.functional.pad((covariance + covariance.mT) / 2, (spare, 0, spare, 0))
    total = total.expand(broadcast(total.shape, power.shape))
    for _ in range(_DOUBLINGS):
        total = total + power @ total @ power.mT
        if known_to_hold(power.abs() < 1e-30):
            break
        power = power @ power
    return total.masked_fill(~(power.abs() < 1e-8).flatten(-2).all(-1)[..., None, None], torch.nan)
