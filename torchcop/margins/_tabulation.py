"""A density carried from its support to a line on which it can be tabulated."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcop.margins._support import interior_point, support_ends
from torchcop.special._host import known_to_hold
from torchcop.special._panels import OddsTable

# Quantiles stop here, so that a density may square them. Tables reach further, to hold what is conditioned on them.
LARGEST = 1e140
_REACH = 1e147


class Tabulation:
    """The log odds of a cdf and their inverse, in float64, for points strictly inside the support.

    Args:
        log_density: Up to a constant. It maps shape ``(k, *batch)`` to the same.
        support: An interval, whose ends may be infinite.
        zeros: In float64, with the batch shape and the device.
        effort: The ``panels``, ``rounds`` and ``splits`` of an ``OddsTable``.
        peak: The place and width of the density's sharpest part on the line, if they are known.
    """

    def __init__(
        self,
        log_density: Callable[[Tensor], Tensor],
        support: Any,
        zeros: Tensor,
        effort: tuple[int, int, int],
        peak: tuple[float, float] | None = None,
    ) -> None:
        self._log_density, self.support, self.effort = log_density, support, effort
        self._low, self._high = (_finite_end(support, name, zeros) for name in ("lower_bound", "upper_bound"))
        self._centre, self._scale = (
            (zeros + peak[0], zeros + peak[1]) if peak else _locate(self._log_density_on_line, zeros)
        )

        def exponent(s: Tensor) -> Tensor:
            return self._log_density_on_line(self._centre + self._scale * s.sinh()) + (self._scale * s.cosh()).log()

        self._table = OddsTable(exponent, (_REACH / self._scale).asinh().clamp(5, 350), *effort)
        self.log_mass = self._table.log_mass

    def log_prob(self, x: Tensor) -> Tensor:
        return self._log_density(x) - self.log_mass

    def log_odds(self, x: Tensor) -> Tensor:
        return self._table.log_odds(_asinh((self._to_line(x) - self._centre) / self._scale))

    def invert(self, odds: Tensor) -> Tensor:
        s = self._table.invert(odds.clamp(-1e200, 1e200))
        return self._from_line(self._centre + self._scale * s.clamp(-350, 350).sinh())[0].clamp(-LARGEST, LARGEST)

    def _log_density_on_line(self, y: Tensor) -> Tensor:
        x, log_slope = self._from_line(y)
        if self._low is None and self._high is None:
            return self._log_density(x)
        # Too near an end, x has lost the digits that say how near. The table's extrapolation is better there.
        lost = x.abs() >= _REACH
        for end in (self._low, self._high):
            if end is not None:
                lost = lost | ((x - end).abs() <= 1e-10 * end.abs() + 1e-300)
        x = torch.where(lost, interior_point(*support_ends(self.support, x)), x)
        return (self._log_density(x) + log_slope).masked_fill(lost, -math.inf)

    def _from_line(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The point of the support, and the logarithm of its slope in ``y``."""
        low, high = self._low, self._high
        if low is not None and high is not None:
            x = torch.where(y < 0, low + (high - low) * y.sigmoid(), high - (high - low) * (-y).sigmoid())
            return x, (high - low).log() + logsigmoid(y) + logsigmoid(-y)
        if low is not None:
            return low + y.clamp(max=700).exp(), y
        return (y, y.new_zeros(())) if high is None else (high - (-y).clamp(max=700).exp(), -y)

    def _to_line(self, x: Tensor) -> Tensor:
        if self._low is None:
            return x if self._high is None else -(self._high - x).log()
        return (x - self._low).log() - (0 if self._high is None else (self._high - x).log())


def _asinh(x: Tensor) -> Tensor:
    # Beyond this, the square in the slope of asinh would overflow.
    return x.clamp(-1e153, 1e153).asinh()


def _finite_end(support: Any, name: str, like: Tensor) -> Tensor | None:
    end = getattr(support, name, math.inf)
    if isinstance(end, Tensor):
        return end.to(like)
    return None if math.isinf(end) else like.new_full((), end)


@torch.no_grad()
def _locate(log_density: Callable[[Tensor], Tensor], zeros: Tensor) -> tuple[Tensor, Tensor]:
    """Roughly the place and the width of the peak of a density on the line, whatever their orders of magnitude."""

    def spread(values: Tensor) -> Tensor:
        return values.to(zeros).view(-1, *[1] * zeros.dim()) + zeros

    def evaluate(y: Tensor) -> Tensor:
        return log_density(y).nan_to_num(-math.inf, -math.inf, -math.inf)

    # The search is for the mode of asinh(y). That of y could not be seen from far inside a very wide distribution.
    grid = spread(torch.linspace(-6.5, 6.5, 27).sinh())
    best, low, high, done = zeros, zeros, zeros, zeros > 0
    for _ in range(16):
        values = evaluate(grid.sinh()) + grid.cosh().log()
        at = values[1:-1].argmax(0, keepdim=True)
        low, best, high = (
            torch.where(done, old, grid.gather(0, at + shift)[0]) for shift, old in enumerate((low, best, high))
        )
        before, top, after = (values.gather(0, at + shift)[0] for shift in range(3))
        done = done | (top - torch.minimum(before, after) < 0.3)
        if known_to_hold(done):
            break
        grid = torch.lerp(low, high, spread(torch.linspace(0, 1, 9)))

    # Bisect for the logarithm of the distance, on each side, at which the density has fallen as a normal's does at 1.
    centre, sides = best.sinh(), spread(torch.arange(2) * 2 - 1)
    level, log_distance, stride = evaluate(centre) - 0.5, best.cosh().log() - 26 + 0 * sides, 16.0
    for _ in range(7):
        log_distance = log_distance + stride * (evaluate(centre + sides * (log_distance + stride).exp()) > level)
        stride /= 2
    return centre, log_distance.amin(0).exp()
