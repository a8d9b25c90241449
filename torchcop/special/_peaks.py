"""Integrals, in logarithms, of functions with one peak whose place and width differ from row to row."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

# The integral stops where the integrand has fallen to exp(-_DEPTH) of its peak.
_DEPTH = 32.0
# So many numbers fit in a CPU's cache. Other devices prefer few, large operations.
_CPU_BLOCK, _DEVICE_BLOCK = 2**17, 2**24


def by_rows(function: Callable[..., Tensor], tensors: Sequence[Tensor], ranks: Sequence[int], width: int) -> Tensor:
    """Apply a function to blocks of rows, so that its temporaries stay small.

    Args:
        function: Takes the tensors with their batch dimensions broadcast and flattened, and gives a number a row.
        tensors: Its arguments.
        ranks: How many last dimensions of each tensor are not batch dimensions.
        width: The size of the function's largest temporary, for one row.
    """
    events = [each.shape[each.dim() - rank :] for each, rank in zip(tensors, ranks, strict=True)]
    shape = np.broadcast_shapes(*(each.shape[: each.dim() - rank] for each, rank in zip(tensors, ranks, strict=True)))
    size = max((_CPU_BLOCK if tensors[0].device.type == "cpu" else _DEVICE_BLOCK) // width, 1)
    blocks = [
        each.expand((*shape, *event)).reshape(math.prod(shape), *event).split(size)
        for each, event in zip(tensors, events, strict=True)
    ]
    return torch.cat([function(*block) for block in zip(*blocks, strict=True)]).view(shape)


def log_peak_integral(
    exponent: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, guess: Tensor, radius: Tensor | float, nodes: int
) -> Tensor:
    r""":math:`\log \int e^{g(y)} dy` from ``low`` to ``high``, by a Gauss-Legendre rule on each side of the peak.

    Args:
        exponent: :math:`g`, which maps shape ``(rows, k)`` to the same.
        low: The lower limits. These and the next two broadcast to ``(rows, 1)``, and have no gradient.
        high: The upper limits.
        guess: Where the peak is, to within ``radius``.
        radius: The search narrows this 1800 times.
        nodes: For each side.
    """
    with torch.no_grad():
        peak, offsets = guess, torch.arange(8).to(guess) - 3.5
        for _ in range(5):
            radius = radius / 4.5
            trials = (peak + radius * offsets).clamp(low, high)
            top, at = exponent(trials).max(-1, keepdim=True)
            peak = trials.gather(-1, at)
        # Bisect for the logarithm of the share of the room, on each side, beyond which nothing is left.
        room = torch.cat([low - peak, high - peak], -1)
        share, stride = torch.zeros_like(room), 6.0
        for _ in range(7):
            share = share - stride * (exponent(peak + room * (share - stride).exp()) < top - _DEPTH)
            stride /= 2
        length = (room * share.exp()).unsqueeze(-1)
    points, weights = (torch.tensor(each).to(guess) for each in legendre_rule(nodes))
    terms = exponent(peak + (length * points).flatten(1)) + (length.abs() * weights).log().flatten(1)
    return terms.logsumexp(-1)


@functools.cache
def legendre_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def sobol_scores(dim: int, count: int, device: torch.device) -> Tensor:
    """The normal scores, in float64 and of shape ``(count, dim)``, of one fixed scrambled Sobol sequence."""
    points = torch.quasirandom.SobolEngine(dim, scramble=True, seed=0).draw(count, dtype=torch.float64)
    return torch.special.ndtri(points + 2.0**-31).to(device)
