"""What a joint distribution shares with its conditional distributions."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._columns import Columns
from torchcop.copulas._parameters import join_kinds
from torchcop.copulas.base import Copula
from torchcop.copulas.point import Point
from torchcop.margins._precision import FullPrecision


class InDataUnits(FullPrecision, TorchDistribution):
    """Some or all columns of a copula, seen through their margins. A subclass defines ``_draw``.

    Args:
        copula: Of all the columns.
        margins: Of the columns that are this distribution's event.
        shapes: That broadcast to the batch shape.
        kind: The dtype and device of the parameters, or None if there are no tensors among them.
        has_cells: Whether any of the copula's columns is discrete. The work is then done in float64.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self,
        copula: Copula,
        margins: Columns,
        shapes: Sequence[torch.Size],
        kind: tuple[torch.dtype, torch.device] | None,
        has_cells: bool,
    ) -> None:
        self.copula, self._margins, self._kind, self._has_cells = copula, margins, kind, has_cells
        try:
            batch_shape = torch.Size(np.broadcast_shapes(*shapes))
        except ValueError:
            shown = ", ".join(sorted({str(tuple(shape)) for shape in shapes}))
            raise ValueError(f"The batch shapes of the copula, margins and values do not broadcast: {shown}.") from None
        super().__init__(batch_shape, torch.Size((len(margins.indices),)), validate_args=False)
        self.has_rsample = not any(margins.discrete)

    @constraints.dependent_property(event_dim=1)
    def support(self) -> constraints.Constraint:
        return self._margins.support()

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        if np.broadcast_shapes(self.batch_shape, tuple(batch_shape)) != tuple(batch_shape):
            raise ValueError(f"The batch shape {tuple(self.batch_shape)} does not expand to {tuple(batch_shape)}.")
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape + event_shape``, with unbiased gradients in every parameter."""
        if not self.has_rsample:
            raise NotImplementedError("Discrete draws, and draws picked by weight, have no gradient. Use sample().")
        return self._sample(sample_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape + event_shape``. Discrete values are floats too."""
        with torch.no_grad():
            return self._sample(sample_shape)

    def _draw(self, copula: Copula, shape: torch.Size) -> Point:
        raise NotImplementedError

    def _sample(self, sample_shape: Sequence[int]) -> Tensor:
        (dtype, device), shape = self._own_kind(), torch.Size((*sample_shape, *self.batch_shape))
        copula, margins = self._cast(dtype, device)
        return margins.move_inside(margins.quantile(self._draw(copula, shape)).to(dtype)).expand(
            shape + self.event_shape
        )

    def _own_kind(self) -> tuple[torch.dtype, torch.device]:
        return self._kind or (torch.get_default_dtype(), torch.get_default_device())

    def _cast(self, dtype: torch.dtype, device: torch.device) -> tuple[Copula, Columns]:
        working = torch.float64 if self._has_cells else dtype
        return self.copula._to(working, device), self._margins.to(working, device)

    def _admit(self, value: Any) -> tuple[Copula, Columns, Tensor, torch.dtype]:
        """The copula, the margins and the input in the working dtype, and the dtype of the result."""
        plain = not hasattr(value, "shape")
        if not isinstance(value, Tensor):
            value = torch.tensor(np.asarray(value, dtype=None if isinstance(value, np.ndarray) else np.float64))
        if value.shape[-1:] != self.event_shape:
            expected = f"(..., {self.event_shape[0]})"
            raise ValueError(f"{type(self).__name__} takes shape {expected}, but got {tuple(value.shape)}.")
        own = self._own_kind()
        kinds = [(own[0] if plain or not value.is_floating_point() else value.dtype, value.device)]
        dtype, device = join_kinds(kinds if self._kind is None else [*kinds, own]) or own
        copula, margins = self._cast(dtype, device)
        return copula, margins, value.to(device, copula._dtype()), dtype

    def _log_densities(self, margins: Columns, value: Tensor) -> tuple[Tensor, Tensor]:
        """As ``margins.log_densities``, but with validation, and with NaN for NaN."""
        logs, inside = margins.log_densities(value)
        if self._validate_args:
            margins.check(value, inside)
        return logs.masked_fill(value.isnan(), torch.nan), inside

    def _result(self, result: Tensor, value: Tensor, dtype: torch.dtype, event: Sequence[int] = ()) -> Tensor:
        return result.to(dtype).expand((*np.broadcast_shapes(value.shape[:-1], self.batch_shape), *event))


def add_margins(log_copula: Tensor, log_densities: Tensor, margins: Columns) -> Tensor:
    """The joint log density. A discrete column's mass is already in the copula's part, unless it has none."""
    if any(margins.discrete):
        discrete = torch.tensor(margins.discrete, device=log_densities.device)
        log_densities = log_densities.masked_fill(discrete & log_densities.isfinite(), 0.0)
    impossible = (log_densities == -torch.inf).any(-1)
    return (log_copula + log_densities.sum(-1)).masked_fill(impossible, -torch.inf)
