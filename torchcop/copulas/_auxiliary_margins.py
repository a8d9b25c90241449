"""The margins of an implicit copula's auxiliary vector, whether they are a list or one batched distribution."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchcop.copulas.point import Point
from torchcop.margins._rules import support_of
from torchcop.margins._support import interior_point, support_ends
from torchcop.margins.dispatch import probability, quantile
from torchcop.special import Probability


class AuxiliaryMargins:
    """Margins in float64, for all columns at once (shape ``(..., dim)``) or for one (shape ``(...)``).

    Args:
        parts: One for each column, or one whose last batch dimension broadcasts to the columns.
        dim: The number of columns.
    """

    def __init__(self, parts: Distribution | tuple[Distribution, ...], dim: int) -> None:
        self.parts, self.dim = parts, dim

    def quantile(self, u: Point) -> Tensor:
        if not isinstance(self.parts, tuple):
            return quantile(self.parts, u.whole)
        return torch.stack(torch.broadcast_tensors(*map(self.column_quantile, range(self.dim), u)), -1)

    def probability(self, x: Tensor) -> Point:
        if not isinstance(self.parts, tuple):
            return Point(probability(self.parts, x))
        return Point.of(*map(self.column_probability, range(self.dim), x.unbind(-1)))

    def log_prob(self, x: Tensor) -> Tensor:
        """Summed over the columns."""
        if not isinstance(self.parts, tuple):
            return self.parts.log_prob(x).sum(-1)
        return sum(map(self.column_log_prob, range(self.dim), x.unbind(-1)), x.new_zeros(()))

    def column_quantile(self, column: int, p: Probability) -> Tensor:
        if isinstance(self.parts, tuple):
            return quantile(self.parts[column], p)
        return _pick(quantile(self.parts, p[..., None]), column)

    def column_probability(self, column: int, x: Tensor) -> Probability:
        if isinstance(self.parts, tuple):
            return probability(self.parts[column], x)
        return _pick(probability(self.parts, x.unsqueeze(-1)), column)

    def column_log_prob(self, column: int, x: Tensor) -> Tensor:
        if isinstance(self.parts, tuple):
            return self.parts[column].log_prob(x)
        # The other columns may have other supports, which x need not lie in.
        elsewhere = interior_point(*support_ends(support_of(self.parts), x))
        chosen = torch.arange(self.dim, device=x.device) == column
        return self.parts.log_prob(torch.where(chosen, x.unsqueeze(-1), elsewhere))[..., column]

    def column_support(self, column: int) -> Any:
        if isinstance(self.parts, tuple):
            return support_of(self.parts[column])
        support = support_of(self.parts)
        ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        return constraints.interval(*(_pick(end, column) if isinstance(end, Tensor) else end for end in ends))


def _pick(columns: Any, column: int) -> Any:
    return columns[..., column % columns.shape[-1]] if columns.shape else columns
