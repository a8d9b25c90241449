"""The model's data: reading, continuing and saving its rows."""

import copy
import math
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from torchcop.data import CovariateSchema, DataError, DataWarning, TableSchema, check_same_rows
from torchcop.data._table import row_label
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.model import index_of, within
from torchcop.models._table.times import check_times, continued, export_index, restore_index
from torchcop.models.base import Batch, Model
from torchcop.models.covariate_dependent._design import fixed_matrices
from torchcop.models.covariate_dependent._laplace import Laplace
from torchcop.models.covariate_dependent._layout import Layout, make_family
from torchcop.models.covariate_dependent._margins import Margins
from torchcop.models.covariate_dependent._options import Options
from torchcop.models.covariate_dependent._target import Target

_LEAST_ROWS = 10
_TIED_SHARE, _TIED_ROWS = 0.2, 10


class RowsModel(Model):
    """Holds the rows that a fit has seen. All work is in float64.

    Attributes:
        options: The keywords.
        table: The schema of the response.
        fitted_margins: The margins.
        layout: The coefficients.
        start: The Laplace approximation that every method starts from.
        values: The response ``(rows, series)``, with NaN for the missing. A saved fit holds it, and ``x``.
        x: The encoded covariates.
        index: The rows' labels.
        sampling_draws: After maximum likelihood, draws from the estimator's normal law.
    """

    table: TableSchema
    fitted_margins: Margins
    layout: Layout
    start: Laplace
    values: Tensor
    x: Tensor
    index: pd.Index
    broadcasts = True
    response_kind = "features"

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.options, self.standardize = options, options.standardize
        self.sampling_draws: Samples = {}
        self._fitted_rows = 0

    @property
    def names(self) -> list[Hashable]:
        return self.table.names

    @property
    def response_names(self) -> list[Hashable]:
        return self.names

    @property
    def is_series(self) -> bool:
        return self.options.is_series

    def learn_schemas(self, y: Any, x: Any) -> None:
        check_same_rows(y, x)
        self.table, self.sampling_draws = TableSchema.infer(y), {}
        self.covariates = None if x is None else CovariateSchema.infer(x, standardize=self.standardize)
        family, kinds = make_family(self.options, self.names), self.options.margin_kinds(self.names)
        self.values, self.x, self.index = self.read(y, x)
        self.rows = self._fitted_rows = len(self.values)
        if self.rows < _LEAST_ROWS:
            raise DataError(f"y has {self.rows} rows. Pass at least {_LEAST_ROWS}.")
        if self.is_series:
            check_times(self.index)
        self._check_continuous(kinds)
        self.fitted_margins = Margins.fit(kinds, self.values, self.names, self.index, not self.options.two_stage)
        self.layout = Layout(self.options, family, self.fitted_margins, self.covariates, self.x).to(self.x.device)

    def read(self, y: Any, x: Any) -> tuple[Tensor, Tensor, pd.Index]:
        """Rows as their values, their encoded covariates and their labels."""
        check_same_rows(y, x)
        lower, upper = self.table.encode(y)
        index = index_of(y, len(lower))
        return self.exact_values(lower, upper, index), self.encode_features(x, len(lower)).to(lower.device), index

    def read_later(self, y: Any, x: Any) -> tuple[Tensor, Tensor, pd.Index]:
        """The same for rows that follow those seen."""
        values, features, index = self.read(y, x)
        if self.is_series:
            check_times(index, self.index)
        return values, features, index

    def exact_values(self, lower: Tensor, upper: Tensor, index: pd.Index | None = None) -> Tensor:
        missing = (lower == -math.inf) & (upper == math.inf)
        if (ranges := (lower != upper) & ~missing).any():
            row, column = ranges.nonzero()[0].tolist()
            label = row if index is None else row_label(index, row)
            raise DataError(
                f"Column {self.names[column]!r} has an interval in row {label}, but this model takes exact or missing "
                "values. For censored ones, use Multivariate."
            )
        return lower.masked_fill(missing, math.nan)

    def encode_features(self, x: Any, rows: int | None = None) -> Tensor:
        """The encoded covariates. A model that has none gets ``rows`` empty ones, by default one."""
        if self.covariates is None:
            if x is not None:
                raise DataError("This model was fitted without covariates. Leave x out.")
            return torch.zeros(rows or 1, 0, dtype=torch.float64)
        features = self.encode_covariates(x).detach()
        if rows is not None and len(features) != rows:
            raise DataError(f"x has {len(features)} rows, but {rows} are asked for. Pass one for each.")
        return features.double() if self.covariates.row_shape is None else features

    def encode(self, y: Any, x: Any = None) -> Batch:
        values, features, index = self.read(y, x)
        if not self.is_series:
            return self._batch(self.fitted_margins.to(values.device).extend(values, index), values, features)
        if values.shape != self.values.shape or not values.allclose(self.values.to(values), 0, 0, equal_nan=True):
            raise DataError("A volatility margin trains on its whole series, in order. Use module.dataloaders(y, x).")
        return self._batch(self.fitted_margins.to(values.device), values, features)

    def observed(self, device: torch.device | None = None) -> Batch:
        """All the rows seen, encoded."""
        values = self.values.to(device)
        return self._batch(self.fitted_margins.to(values.device), values, self.x.to(values.device))

    def target(self, batch: Batch | None = None, *, live: bool = False) -> Target:
        """The posterior given these rows, by default all those seen. Networks are frozen unless ``live``."""
        batch, options = self.observed() if batch is None else batch, self.options
        blocks, margins = self.layout.blocks(batch, live), self.fitted_margins.to(batch["y"].device)
        inclusion, two_stage = options.inclusion_prior(), bool(options.two_stage)
        rows = batch["y"], batch.get("missing")
        return Target(blocks, self.layout.family, margins, *rows, inclusion, two_stage, weight=batch.get("weight"))

    def extend(self, samples: Samples, y: Any, x: Any = None) -> Self:
        (values, features, index), longer = self.read_later(y, x), copy.copy(self)
        values = values.to(self.values)
        longer.values, longer.x = torch.cat([self.values, values]), torch.cat([self.x, features.to(self.x)])
        longer.fitted_margins, longer.index = self.fitted_margins.extend(values, index), continued(self.index, index)
        longer.rows = len(longer.values)
        return longer

    def arguments(self) -> dict[str, Any]:
        return dict(vars(self.options))

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        margins, learnt = self.fitted_margins.export()
        description = super().export()[0] | {
            "table": self.table.to_json(),
            "margins": margins,
            "fitted_rows": self._fitted_rows,
            **export_index(self.index),
        }
        tensors = {"values": self.values, "x": self.x, **self.start._asdict()}
        tensors |= {f"margins/{key}": value for key, value in learnt.items()}
        return description, tensors | {f"sampling/{key}": value for key, value in self.sampling_draws.items()}

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().restore(description, tensors)
        self.table, self._fitted_rows = TableSchema.from_json(description["table"]), description["fitted_rows"]
        self.values, self.x, self.start = tensors["values"], tensors["x"], Laplace(tensors["mode"], tensors["root"])
        self.fitted_margins = Margins.restore(description["margins"], within(tensors, "margins"), self.names)
        family, fitted = make_family(self.options, self.names), self.x[: self._fitted_rows]
        self.layout = Layout(self.options, family, self.fitted_margins, self.covariates, fitted)
        self.index = restore_index(description, self.rows)
        self.sampling_draws = within(tensors, "sampling")

    def _batch(self, margins: Margins, values: Tensor, x: Tensor) -> Batch:
        """Of the last rows that these margins have seen."""
        return margins.encode(values, margins.rows - len(values)) | {"x": x} | fixed_matrices(self.layout.designs, x)

    def _check_continuous(self, kinds: list[str]) -> None:
        for known, kind, values in zip(self.table.columns, kinds, self.values.T, strict=True):
            counts = values[~values.isnan()].unique(return_counts=True)[1]
            if known.levels or len(counts) < 3:
                raise DataError(
                    f"Column {known.name!r} has {'labels' if known.levels else 'only two values'}, but this model's "
                    "margins are continuous. For discrete columns, use Multivariate."
                )
            if kind in ("split_t", "rank") and counts.max() > max(_TIED_SHARE * counts.sum(), _TIED_ROWS):
                warnings.warn(
                    f"Column {known.name!r} has one value in {counts.max() / counts.sum():.0%} of its rows, but the "
                    f"margin {kind!r} takes it as continuous, so the fit may be far off. If those rows are gaps, set "
                    "them to NaN. For discrete columns, use Multivariate.",
                    DataWarning,
                    stacklevel=2,
                )
