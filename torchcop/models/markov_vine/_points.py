"""Randomised quasi-random points."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

_BITS = SobolEngine.MAXBIT
_MOST_DIMENSIONS = 256  # Later ones gain nothing over plain noise.


def sobol_points(count: int, dim: int, like: Tensor, batch: Sequence[int] = ()) -> Tensor:
    """Sobol points ``(*batch, count, dim)`` strictly inside the cube. Each set has its own random digital shift."""
    digits = torch.randint(2**_BITS, (*batch, count, dim), device=like.device)
    even = min(dim, _MOST_DIMENSIONS)
    points = SobolEngine(even, scramble=True, seed=0).draw(count, dtype=torch.float64)
    digits[..., :even] = (points * 2**_BITS).long().to(like.device) ^ digits[..., :1, :even]
    return (digits.to(like.dtype) + 0.5) / 2**_BITS
