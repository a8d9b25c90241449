"""What the predictive distributions of tables and of series share."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchcop.data import DataError
from torchcop.data.table import locate

_CELLS_AT_ONCE = 2**24


def by_name(value: Any, columns: Sequence[Hashable]) -> Any:
    """A table, or one row of it, in the order of ``columns`` if those are its labels. Any other value stays."""
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = list(value.axes[-1])
        if len(labels) == len(columns) and set(labels) == set(columns):
            return value.take([labels.index(name) for name in columns], axis=value.ndim - 1)
    return value


class SampledPredictive(Distribution):
    """A predictive whose moments and quantiles are those of a fixed sample.

    Attributes:
        columns: The names of the event's columns.
    """

    arg_constraints: dict[str, Any] = {}
    columns: list[Hashable]

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def mean(self) -> Tensor:
        return self._reference.mean(0)

    @property
    def variance(self) -> Tensor:
        return self._reference.var(0)

    def quantile(self, level: float | Sequence[float] | Tensor) -> Tensor:
        """Each cell's quantiles, of shape ``level.shape + batch_shape + event_shape``."""
        levels = torch.as_tensor(level, dtype=self._reference.dtype, device=self._reference.device)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"A quantile's level must be between 0 and 1, not {level}.")
        return self._reference[(levels * len(self._reference)).ceil().long() - 1]

    def cdf(self, value: Tensor) -> Tensor:
        """The probability that every cell is at most its entry of ``value``: that share of the fixed sample."""
        (value, batch), draws = self._as_event(value), self._fixed_sample()
        shape, cells = torch.broadcast_shapes(batch, self.batch_shape), self.event_shape.numel()
        value = value.to(draws).reshape(*batch, cells).expand(*shape, cells)
        draws = draws.reshape(len(draws), *[1] * (len(shape) - len(self.batch_shape)), *self.batch_shape, cells)
        parts = draws.split(max(_CELLS_AT_ONCE // max(value.numel(), 1), 1))
        below = torch.stack([(part <= value).all(-1).sum(0) for part in parts]).sum(0)
        return (below.to(draws) / len(draws)).masked_fill(value.isnan().any(-1), math.nan)

    def icdf(self, value: Tensor) -> Tensor:
        raise NotImplementedError("A row has no inverse cdf. Use quantile(level) for each column's quantiles.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.columns}, event_shape={tuple(self.event_shape)})"

    def _fixed_sample(self) -> Tensor:
        """Draws along a first axis, the same whatever the state of the generators."""
        raise NotImplementedError

    @functools.cached_property
    def _reference(self) -> Tensor:
        """With each cell's values sorted."""
        return self._fixed_sample().sort(0).values

    def _by_column(self, values: Any) -> dict[Hashable, Any]:
        """The argument of ``condition``, with each key as a name among :attr:`columns`."""
        if isinstance(values, pd.Series | pd.DataFrame):
            values = dict(values.items())
        if not isinstance(values, Mapping):
            raise ValueError(f"condition takes a dictionary from columns to values, not {values!r}.")
        named = {self.columns[locate(self.columns, key, "the given values")]: each for key, each in values.items()}
        if len(named) < len(values):
            raise DataError(f"The columns {list(values)} name one column twice.")
        return named

    def _as_event(self, value: Any) -> tuple[Tensor, torch.Size]:
        """The value as a tensor, and the shape before its event."""
        value = by_name(value, self.columns)
        value = value if isinstance(value, Tensor) else torch.tensor(np.asarray(value, dtype=float))
        batch = value.shape[: value.dim() - len(self.event_shape)]
        if value.shape[len(batch) :] != self.event_shape:
            raise ValueError(f"A value's shape must end in {tuple(self.event_shape)}, but is {tuple(value.shape)}.")
        return value, batch
