"""The predictive distributions of new rows: one at a time, given some of their values, or as a path."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcop.data import DataError
from torchcop.models._table.draws import repeatable
from torchcop.models._table.predictive import SampledPredictive
from torchcop.models.covariate_dependent._rows import Rows

_MOMENT_DRAWS, _LEAST_MOMENT_DRAWS, _MOMENT_CELLS = 2**15, 1000, 2**20
_COEFFICIENTS_AT_ONCE = 2**22


class _Predictive(SampledPredictive):
    _rows: Rows

    def _fixed_sample(self) -> Tensor:
        with repeatable(self._rows.draws.device):
            return self.sample((max(min(_MOMENT_DRAWS, _MOMENT_CELLS // len(self._rows)), _LEAST_MOMENT_DRAWS),))

    def _by_draw(self, tables: Tensor) -> Tensor:
        """From ``(count, rows, series)`` to log densities ``(draws, count, rows)``."""
        rows = self._rows
        if rows.model.is_series:
            return torch.stack([rows.scores(each).by_draw for each in tables], 1)
        repeated = Rows(rows.model, rows.draws, torch.cat([rows.x] * len(tables)))
        return repeated.scores(tables.flatten(0, 1)).by_draw.unflatten(1, tables.shape[:2])


class RowPredictive(_Predictive):
    """A mixture over posterior draws, with one batch entry for each row of the covariates or of the given values.

    Attributes:
        columns: The names of the event's columns: those that are not given.
    """

    def __init__(self, rows: Rows, batched: bool, given: Mapping[Hashable, Any] | None = None) -> None:
        model, self._given = rows.model, dict(given or {})
        self._free = [at for at, name in enumerate(model.names) if name not in self._given]
        if not self._free:
            raise DataError("Every column is given, so none is left to predict. Leave one out.")
        known = model.exact_values(*model.table.encode_given(self._given)).to(rows.draws)
        if len(known) > 1 and model.is_series:
            raise DataError("A volatility margin's next row takes one value for each given column. Pass one at a time.")
        if len(rows) == 1 < len(known):
            rows = Rows(model, rows.draws, torch.cat([rows.x] * len(known)))
        if len(known) not in (1, len(rows)):
            raise DataError(
                f"x has {len(rows)} rows, but {len(known)} values are given. Pass one, or one for each row."
            )
        self._rows, self._known = rows, known.expand(len(rows), -1)
        self.columns = [model.names[at] for at in self._free]
        batched = batched or any(np.ndim(each) for each in self._given.values())
        super().__init__(torch.Size([len(rows)] * batched), torch.Size([len(self._free)]), validate_args=False)

    def condition(self, values: Mapping[Any, Any]) -> RowPredictive:
        """The other columns, given ``{column: value or values}``. A column is a name, or a position in ``columns``."""
        return RowPredictive(self._rows, bool(self.batch_shape), self._given | self._by_column(values))

    @torch.no_grad()
    def log_prob(self, value: Tensor) -> Tensor:
        """The log density at ``(..., columns)``. A NaN is a missing cell, which is integrated over."""
        value, batch = self._as_event(value)
        shape = torch.broadcast_shapes(batch, self.batch_shape)
        if len(self._rows) == 1:
            tables = self._known.repeat(shape.numel(), 1, 1)
        else:
            tables = self._known.repeat(shape[:-1].numel(), 1, 1)
        tables[..., self._free] = value.to(tables).expand(*shape, -1).reshape(*tables.shape[:2], -1)
        return (self._by_draw(tables).logsumexp(0) - self._log_evidence.logsumexp(0)).reshape(shape)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        count, rows = math.prod(sample_shape), self._rows
        if not self._given:
            values = rows.draw(rows.pick(max(count, 1)))
        else:
            # The given values are a little more evidence on the coefficients.
            which = self._log_evidence.T.softmax(-1).multinomial(max(count, 1), replacement=True).T
            size, target = _COEFFICIENTS_AT_ONCE // (len(rows) * rows.draws.shape[-1]), rows.target(self._known)[0]
            values = torch.cat([rows.complete(rows.draws[part], target) for part in which.split(max(size, 1))])
        return values[:count, :, self._free].reshape(*sample_shape, *self.batch_shape, len(self._free))

    def __repr__(self) -> str:
        given = f", given {list(self._given)}" if self._given else ""
        return f"RowPredictive({self.columns}{given}, batch_shape={tuple(self.batch_shape)})"

    @functools.cached_property
    def _log_evidence(self) -> Tensor:
        """Of each row's given values under each draw."""
        if not self._given:
            return self._known.new_zeros(len(self._rows.draws), len(self._rows))
        return self._rows.scores(self._known).by_draw


class Forecast(_Predictive):
    """The joint distribution of the next rows, of shape ``(steps, series)``. A path has one posterior draw."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self.columns = rows, rows.model.names
        super().__init__(torch.Size(), torch.Size([len(rows), len(self.columns)]), validate_args=False)

    @torch.no_grad()
    def log_prob(self, value: Tensor) -> Tensor:
        value, batch = self._as_event(value)
        paths = self._by_draw(value.reshape(-1, *self.event_shape)).sum(-1)
        return (paths.logsumexp(0) - math.log(len(paths))).reshape(batch)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        count = math.prod(sample_shape)
        return self._rows.draw(self._rows.pick(max(count, 1)))[:count].reshape(*sample_shape, *self.event_shape)
