"""The augmented posterior, and where the chains are in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.copulas import Copula
from torchcop.copulas.latent import Intervals
from torchcop.inference.diagnostics import Samples
from torchcop.models._families.selection_base import SelectingFamily
from torchcop.models.base import Batch
from torchcop.models.multivariate.samplers._ranks import RankedColumns

if TYPE_CHECKING:
    from torchcop.models.multivariate.model import Multivariate

Conditional = Callable[[Tensor, Tensor], Tensor]
"""A log density ``(..., chain)`` of a position ``(..., chain, n)`` and indicators ``(..., chain, edges)``."""

# Values in one batch of log densities, which bounds the memory of its graph.
_PIECE = 2**19


@dataclass
class State:
    """The chains. Moves replace these tensors, and never write into them.

    Attributes:
        position: The copula's free numbers and then the margins', of shape ``(chain, n)``.
        inclusion: The indicators, ``(chain, edges)``. Without selection there are no edges.
        scores: Every cell's normal score, ``(chain, rows, columns)``.
    """

    position: Tensor
    inclusion: Tensor
    scores: Tensor


class Target:
    """A model with its data, as functions of a position.

    Attributes:
        selection: The family, if it has indicators.
        numbers: How many of a position's entries belong to the copula.
        ranks: The columns that have the rank likelihood, if any do.
        fixed: The cells at the margins' start. Of a ranked column's, the exact ones are those that nothing ties with.
    """

    def __init__(self, model: Multivariate, batch: Batch) -> None:
        self.batch, self.family, self.margins = batch, model.family, model.fitted_margins.to(batch["lower"].device)
        self.selection = self.family if isinstance(self.family, SelectingFamily) else None
        self.numbers = self.family.size if self.selection is None else self.selection.numbers
        self.rows, self.dim = batch["lower"].shape
        self.ranks = RankedColumns(model.ranked, batch["lower"], batch["upper"]) if model.ranked else None
        self.fixed = self.margins.cells(batch)[0]
        if self.ranks is not None:
            exact = self.fixed.exact.index_copy(-1, self.ranks.columns, self.ranks.alone.T)
            self.fixed = self.fixed._replace(exact=exact)
        self.has_latent = not bool(self.fixed.exact.all())
        self._last: tuple[Tensor, Intervals, Tensor] | None = None

    def free(self, position: Tensor, inclusion: Tensor) -> Tensor:
        """The family's free vector."""
        numbers = position[..., : self.numbers]
        if self.selection is None:
            return numbers
        shape = torch.broadcast_shapes(numbers.shape[:-1], inclusion.shape[:-1])
        return torch.cat([numbers.expand(*shape, -1), inclusion.expand(*shape, -1)], -1)

    def copula(self, position: Tensor, inclusion: Tensor) -> Copula:
        """With the batch shape ``(..., chain, 1)``."""
        return self.family.copula(self.free(position, inclusion).unsqueeze(-2))

    def log_prior(self, position: Tensor, inclusion: Tensor) -> Tensor:
        own = self.margins.log_prior(position[..., self.numbers :])
        return own + self.family.log_prior(self.free(position, inclusion)) if self.family.size else own

    def cells(self, position: Tensor, ranked: Intervals | None = None) -> tuple[Intervals, Tensor | float]:
        """The intervals, with ``ranked`` in the ranked columns, and the margins' log density up to a constant."""
        cells, log_density = self.fixed, 0.0  # type: Intervals, Tensor | float
        if self.margins.size:
            cells, log_density = self._joint_cells(position)
        if self.ranks is not None and ranked is not None:
            merged = (_with_columns(whole, self.ranks.columns, own) for whole, own in zip(cells, ranked, strict=True))
            cells = Intervals(*merged)
        return cells, log_density

    def sites(self, position: Tensor, inclusion: Tensor) -> Samples:
        """The values of the model's Pyro sites."""
        values = {"copula": self.free(position, inclusion), "margins": position[..., self.numbers :]}
        return {name: value for name, value in values.items() if value.shape[-1]}

    def guess(self, size: int) -> Tensor:
        """Posterior standard deviations to the nearest factor of ten or so."""
        return self.fixed.lower.new_full((size,), self.rows**-0.5)

    def at_once(self, chains: int, values: int | None = None) -> int:
        """How many batches of chains to evaluate together, if each chain's evaluation handles this many values."""
        values = values or self.rows * max(self.dim, self.numbers)
        return max(_PIECE // (chains * values), 1)

    def _joint_cells(self, position: Tensor) -> tuple[Intervals, Tensor]:
        """A step asks for the cells at the chains' position several times, and a count's cdf is dear."""
        if self._last is not None and self._last[0] is position:
            return self._last[1:]
        cells, by_row = self.margins.cells(self.batch, self.margins.report(position[..., self.numbers :]))
        if not position.requires_grad:
            self._last = position, cells, by_row.sum(-1)
        return cells, by_row.sum(-1)


def _with_columns(whole: Tensor, columns: Tensor, own: Tensor) -> Tensor:
    shape = torch.broadcast_shapes(whole.shape[:-1], own.shape[:-1])
    return whole.expand(*shape, -1).index_copy(-1, columns, own.expand(*shape, -1))
