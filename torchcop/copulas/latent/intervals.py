"""What is known of each cell of a table, on the copula's scale."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcop.special import Probability
from torchcop.special._host import known_to_hold
from torchcop.special.truncated import log_normal_mass, truncated_normal, truncated_share


class Intervals(NamedTuple):
    r"""Each cell's interval, held as normal scores :math:`\Phi^{-1}(u)`, which keep both tails.

    A discrete or censored value is an interval, a missing one is the whole line, and an exact one is a point. The ends
    may have batch dimensions on the left, as when margins are estimated. The two masks never do.

    A latent value is placed by its *share*, :math:`\Phi^{-1}((u - a) / (b - a))`, the :math:`z` of Loaiza-Maya and
    Smith (2019, section 3.2.1). Shares are standard normal under independence, and exact cells ignore theirs.

    Attributes:
        lower: Shape ``(..., rows, columns)``. Minus infinity for an open end.
        upper: The same shape. Equal to ``lower`` in exact cells.
        exact: Shape ``(rows, columns)``: which cells are points.
        missing: Likewise, which are the whole line.
    """

    lower: Tensor
    upper: Tensor
    exact: Tensor
    missing: Tensor

    @classmethod
    def of(cls, lower: Tensor | Probability, upper: Tensor | Probability) -> Intervals:
        """From ends in [0, 1], of shape ``(..., rows, columns)``. Equal ends make a point."""
        low, high = (
            each.normal_score if isinstance(each, Probability) else torch.special.ndtri(each) for each in (lower, upper)
        )
        low, high = torch.broadcast_tensors(low, high)
        if low.dim() < 2:
            raise ValueError(f"The ends need the shape (..., rows, columns), but have {tuple(low.shape)}.")
        exact, missing = (
            each.reshape(-1, *low.shape[-2:]).all(0) for each in (low == high, (low == -math.inf) & (high == math.inf))
        )
        return cls(low, high, exact, missing)

    @property
    def all_exact(self) -> bool:
        """Whether no cell is latent, where that is free to learn."""
        return known_to_hold(self.exact)

    def rows(self, index: Any) -> Intervals:
        return Intervals(*(each[..., index, :] for each in self))

    def columns(self, index: Any) -> Intervals:
        return Intervals(*(each[..., index] for each in self))

    def opened(self) -> tuple[Tensor, Tensor]:
        """The ends, with the whole line in place of each point, so that arithmetic on them is harmless."""
        return self.lower.masked_fill(self.exact, -math.inf), self.upper.masked_fill(self.exact, math.inf)

    def log_width(self) -> Tensor:
        """The log probability of each cell under a uniform margin. Zero for a point."""
        return log_normal_mass(*self.opened())

    def place(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The normal scores that shares stand for, and :meth:`log_width`."""
        scores, log_width = truncated_normal(*self.opened(), shares)
        return torch.where(self.exact, self.lower, scores), log_width

    def locate(self, scores: Tensor) -> Tensor:
        """The inverse of :meth:`place`. Exact cells get zero."""
        return truncated_share(*self.opened(), scores).masked_fill(self.exact, 0.0)

    def centres(self) -> Tensor:
        """Each cell's median score, and NaN where it is missing: rough data from which to start a search."""
        return self.place(self.lower.new_zeros(()))[0].masked_fill(self.missing, math.nan)
