"""Costly smooth functions of a normal score, or of another real number, read from a few knots."""

from collections.abc import Callable

import torch
from torch import Tensor

_LEAST_REACH = 6.0


class Knots:
    """Points that are even in ``asinh(score / 3)``, and cubic interpolation between them.

    Args:
        reach: The largest size of a score that will be asked for, as a tensor of one number.
        pieces: An even number, one less than that of the knots.

    Attributes:
        scores: The knots.
    """

    def __init__(self, reach: Tensor, pieces: int = 64) -> None:
        self._pieces, self._step = pieces, (reach.detach().clamp(min=_LEAST_REACH) / 3).asinh() / (pieces // 2 - 1)
        self.scores = 3 * (self._step * (torch.arange(pieces + 1).to(reach) - pieces // 2)).sinh()

    def reader(self, scores: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from values ``(..., knots)`` to those at ``scores``, ``(..., points)``. The batches broadcast."""
        place = (scores / 3).asinh() / self._step + (self._pieces // 2 - 1)
        piece = place.detach().long().clamp(0, self._pieces - 3)
        along = place - piece

        def read(values: Tensor) -> Tensor:
            a, b, c, d = values.unfold(-1, 4, 1).unbind(-1)
            bend, twist = (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
            batch = torch.broadcast_shapes(values.shape[:-1], piece.shape[:-1])
            result, *lower = (
                each.expand(*batch, -1).gather(-1, piece.expand(*batch, -1))
                for each in (twist, bend, c - b - bend - twist, b)
            )
            for coefficient in lower:
                result = torch.addcmul(coefficient, result, along)
            return result

        return read
