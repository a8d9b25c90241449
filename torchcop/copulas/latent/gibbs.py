"""The latent values of a Gaussian copula, a column at a time (Smith 2013, section 4.1, step 1b)."""

import math

import torch
from torch import Tensor

from torchcop.copulas.latent.intervals import Intervals
from torchcop.special._host import known_to_hold
from torchcop.special.normal import ndtri
from torchcop.special.truncated import truncated_normal


@torch.no_grad()
def gaussian_sweep(precision: Tensor, intervals: Intervals, scores: Tensor) -> Tensor:
    """New scores ``(..., rows, columns)``, each column drawn given the others under ``precision`` ``(..., d, d)``."""
    state = scores.mT.clone(memory_format=torch.contiguous_format)
    lower, upper = (each.mT.contiguous() for each in intervals.opened())
    for column, exact in enumerate(intervals.exact.T):
        if known_to_hold(exact):
            continue
        drawn = draw_between(lower[..., column, :], upper[..., column, :], *conditional(precision, state, column))
        state[..., column, :] = torch.where(exact, state[..., column, :], drawn)
    return state.mT


def conditional(precision: Tensor, columns: Tensor, column: int) -> tuple[Tensor, Tensor]:
    """A column's mean ``(..., rows)`` and sd ``(..., 1)`` given the rest of the scores ``(..., columns, rows)``."""
    own = precision[..., column, column : column + 1]
    slopes = precision[..., column : column + 1, :] / own.unsqueeze(-1)
    return columns[..., column, :] - (slopes @ columns).squeeze(-2), own.rsqrt()


@torch.no_grad()
def draw_between(lower: Tensor, upper: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """A draw of the normal cut to an interval: :func:`truncated_normal` at a third of the cost, with no gradient."""
    unit = math.sqrt(2) * scale
    low, high = (lower - mean).div_(unit), (upper - mean).div_(unit)
    # erfc keeps its digits to the right, so an interval on the left is mirrored.
    sign = (low + high).nan_to_num_().sign_().add_(0.5).sign_()
    start, end = torch.erfc(low * sign), torch.erfc(high * sign)
    tail = torch.lerp(start, end, torch.rand_like(start)).mul_(0.5)
    if known_to_hold(tail * (1 - tail) > torch.finfo(tail.dtype).tiny ** 0.5):
        standard = -ndtri(tail).mul_(sign)
    else:
        standard = truncated_normal(math.sqrt(2) * low, math.sqrt(2) * high, torch.randn_like(low))[0]
    # Rounding must not carry a value over an end, which under the rank likelihood is another row's value.
    return torch.addcmul(mean, scale, standard).clamp_(lower, upper)
