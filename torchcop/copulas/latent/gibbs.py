"""The latent values of a Gaussian copula, a column at a time (Smith 2013, section 4.1, step 1b)."""

import torch
from torch import Tensor

from torchcop.copulas.latent.intervals import Intervals
from torchcop.special._host import known_to_hold
from torchcop.special.truncated import truncated_normal


@torch.no_grad()
def gaussian_sweep(precision: Tensor, intervals: Intervals, scores: Tensor) -> Tensor:
    """New scores ``(..., rows, columns)``, each column drawn given the others under ``precision`` ``(..., d, d)``."""
    state = scores.mT.clone(memory_format=torch.contiguous_format)
    lower, upper = (each.mT.contiguous() for each in intervals.opened())
    diagonal = precision.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    slopes, scales = precision / diagonal, diagonal.rsqrt()
    for column, exact in enumerate(intervals.exact.T):
        if known_to_hold(exact):
            continue
        own, scale = state[..., column, :], scales[..., column, :]
        mean = own - (slopes[..., column : column + 1, :] @ state).squeeze(-2)
        ends = ((each[..., column, :] - mean) / scale for each in (lower, upper))
        own.copy_(torch.where(exact, own, mean + scale * truncated_normal(*ends, torch.randn_like(mean))[0]))
    return state.mT
