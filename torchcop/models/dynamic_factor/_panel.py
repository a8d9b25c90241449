"""The data of a dynamic factor copula: reading a panel, fitting its margins, continuing it and saving it."""

import copy
import math
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from torchcop.data import CovariateSchema, DataError, DataWarning, TableSchema, check_same_rows
from torchcop.inference.diagnostics import Samples
from torchcop.inference.paths import PathSummary, export_paths, restore_paths
from torchcop.models._table.model import index_of, within
from torchcop.models._table.times import check_times, continued, export_index, restore_index
from torchcop.models._volatility import MarginChoices, PanelMargins, check_margins
from torchcop.models.base import Batch, Data, Model
from torchcop.models.dynamic_factor._start import first_estimate
from torchcop.models.dynamic_factor._structure import Cells, Structure

_LEAST_ROWS = 3
_FARTHEST_SKEWED = 5.0  # The quadrature over the groups' mixing variables is not to be trusted beyond it.


class _PanelSchema(TableSchema):
    def _refuse_duplicates(self, lower: Tensor, upper: Tensor) -> None:
        """Compares only columns whose ranks look alike, and so forms no matrix of all the pairs."""
        ranks = pd.DataFrame(lower.masked_fill(lower != upper, math.nan).cpu().numpy()).rank()
        earlier: dict[int, int] = {}
        for at, sizes in enumerate((ranks - ranks.mean()).abs().fillna(-1).to_numpy().T):
            if (pair := [earlier.setdefault(hash(sizes.tobytes()), at), at])[0] != at:
                two = TableSchema(tuple(self.columns[each] for each in pair), self.named)
                two._refuse_duplicates(lower[:, pair], upper[:, pair])


class PanelModel(Model):
    """A panel whose margins are fitted first, and whose probability transforms are then the copula's data.

    Attributes:
        table: The schema of the response.
        index: The rows' labels.
        fitted_margins: The margins, which hold the rows.
        observed: The rows' normal ``"scores"``, where they were ``"seen"``, and any covariates ``"x"``, of shape
            ``(time, series or 1, covariates)``.
        structure: The copula's parts.
        start: A first estimate of its parameters.
        paths: The smoothed paths of the latest fit. ``"loadings"`` is ``(time, units, factors)``.
    """

    table: TableSchema
    fitted_margins: PanelMargins
    structure: Structure
    broadcasts = True
    response_kind = "panel"

    def __init__(self, margins: MarginChoices | PanelMargins, standardize: bool) -> None:
        super().__init__()
        if not isinstance(margins, PanelMargins):
            check_margins(margins)
        self.margin_choices, self.standardize = margins, standardize
        self.index: pd.Index = pd.RangeIndex(0)
        self.observed: Batch = {}
        self.start: Samples = {}
        self.paths: dict[str, PathSummary] = {}

    @property
    def names(self) -> list[Hashable]:
        return self.table.names

    @property
    def response_names(self) -> list[Hashable]:
        return self.names

    @property
    def is_series(self) -> bool:
        return True

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        check_same_rows(y, x)
        check_times(index_of(y, 0))
        self.table, owner = _PanelSchema.infer(y), type(self).__name__
        if labelled := [each.name for each in self.table.columns if each.levels]:
            raise DataError(f"Column {labelled[0]!r} holds labels, but {owner} is for continuous series. Drop it.")
        values = self._values(y)
        self.rows, self.index = len(values), index_of(y, len(values))
        if len(self.names) < 2 or self.rows < _LEAST_ROWS:
            raise DataError(f"y has shape {tuple(values.shape)}. Pass at least {_LEAST_ROWS} rows of 2 or more series.")
        self.covariates = None if x is None else CovariateSchema.infer(x, standardize=self.standardize)
        features = self.encode_features(x, self.rows)
        if features is not None and (constant := (features == features[0]).all(0).all(0)).any():
            raise DataError(
                f"Covariate {self.features[int(constant.long().argmax())]!r} never changes, so it cannot be told from "
                "a latent factor with constant loadings. Drop it, or raise factors."
            )
        self.structure, self.paths = self._structure(0 if features is None else features.shape[-1]), {}
        if features is not None:
            self.structure.sizes = features.square().mean((0, 1)).sqrt()
        self.fitted_margins = self._margins_of(values)
        self.observed = _batch(self.fitted_margins, 0, features)
        self._warn_of_far_scores(self.observed["scores"], self.index)
        self.start = first_estimate(self.structure, Cells.of(self.observed))
        return Data(self.observed)

    def encode(self, y: Any, x: Any = None) -> Batch:
        """The fitted rows, as :meth:`joint` reads them. Any others have no transforms without those before them."""
        check_same_rows(y, x)
        if not _same(self._values(y), self.fitted_margins.values):
            raise DataError(f"{type(self).__name__} was prepared on other rows. Pass the whole panel as one batch.")
        return _batch(self.fitted_margins, 0, self.encode_features(x, self.rows))

    def encode_features(self, x: Any, rows: int) -> Tensor | None:
        """The covariates ``(rows, series or 1, covariates)``, or None for a model that has none."""
        if self.covariates is None:
            if x is not None:
                raise DataError("This model was fitted without covariates. Leave x out.")
            return None
        features = self.encode_covariates(x).detach().double()
        if len(features) != rows:
            raise DataError(f"x has {len(features)} rows, but {rows} are asked for. Pass one for each time.")
        if features.dim() > 3 or (features.dim() == 3 and features.shape[1] != len(self.names)):
            raise DataError(
                f"x has shape {tuple(features.shape)}. Pass (rows, covariates) for those that all series share, or "
                f"(rows, {len(self.names)}, covariates) for each series' own."
            )
        return features if features.dim() == 3 else features.reshape(rows, 1, -1)

    @property
    def features(self) -> list[str]:
        if self.covariates is None or self.covariates.row_shape is None:
            return self.covariates.feature_names if self.covariates else []
        return [f"x{at}" for at in range((1, *self.covariates.row_shape)[-1])]

    def continued(self, y: Any, x: Any = None) -> Self:
        """A copy whose data go on with these rows. Its :attr:`paths` are still those of the rows before."""
        check_same_rows(y, x)
        values, longer = self._values(y), copy.copy(self)
        index, features = index_of(y, len(values)), self.encode_features(x, len(values))
        check_times(index, self.index)
        longer.fitted_margins = self.fitted_margins.extend(values, index)
        more = _batch(longer.fitted_margins, self.rows, features)
        self._warn_of_far_scores(more["scores"], index)
        longer.observed = {name: torch.cat([each, more[name].to(each)]) for name, each in self.observed.items()}
        longer.index, longer.rows = continued(self.index, index), self.rows + len(values)
        return longer

    def _warn_of_far_scores(self, scores: Tensor, index: pd.Index) -> None:
        law = self.structure.law
        if "skewness" in law.priors and law.group_count > 1 and (far := scores.abs() > _FARTHEST_SKEWED).any():
            row, column = far.nonzero()[0].tolist()
            warnings.warn(
                f"Column {self.names[column]!r} has the normal score {scores[row, column]:.1f} in row {index[row]}. "
                "So far out, SVI and the filter may get a grouped skewed copula's density wrong. "
                "Use margins with heavier tails, or copula='grouped_t'.",
                DataWarning,
                stacklevel=2,
            )

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, (margins, learnt) = super().export()[0], self.fitted_margins.export()
        description |= {
            "table": self.table.to_json(),
            "margins": margins,
            "paths": list(self.paths),
            **export_index(self.index),
        }
        tensors = {f"margins/{key}": value for key, value in learnt.items()} | export_paths(self.paths)
        tensors |= {f"start/{key}": value for key, value in self.start.items()}
        return description, tensors | ({"x": self.observed["x"]} if "x" in self.observed else {})

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().restore(description, tensors)
        self.table = TableSchema.from_json(description["table"])
        self.index = restore_index(description, self.rows)
        self.fitted_margins = PanelMargins.restore(description["margins"], within(tensors, "margins"), self.names)
        self.observed = _batch(self.fitted_margins, 0, tensors.get("x"))
        self.structure, self.start = self._structure(len(self.features)), within(tensors, "start")
        self.paths = restore_paths(description["paths"], tensors)

    def _structure(self, covariates: int) -> Structure:
        """The copula's parts, once the series are known."""
        raise NotImplementedError

    def _values(self, y: Any) -> Tensor:
        lower, upper = self.table.encode(y)
        if (bounded := (lower != upper) & (lower.isfinite() | upper.isfinite())).any():
            name = self.names[int(bounded.nonzero()[0, 1])]
            raise DataError(f"Column {name!r} has censored cells, which a panel cannot take. Give values, or NaN.")
        return lower.masked_fill(lower != upper, math.nan)

    def _margins_of(self, values: Tensor) -> PanelMargins:
        given = self.margin_choices
        if not isinstance(given, PanelMargins):
            return PanelMargins.fit(given, values, self.names, self.index)
        if not _same(given.values, values):
            raise DataError("The margins were fitted to other rows than y. Pass the same panel, or name the margins.")
        return given.to(values.device)


def _batch(margins: PanelMargins, first: int, features: Tensor | None) -> Batch:
    cells = margins.cells(first)
    batch = {"scores": cells.probability.normal_score, "seen": ~cells.missing}
    return batch if features is None else batch | {"x": features.to(cells.missing.device)}


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second.to(first), 0, 0, equal_nan=True)
