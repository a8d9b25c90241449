"""New rows for a saved fit: a file's columns as the fit names them, and of a series only what is new."""

import math
import re
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchcop.cli import _columns, _record, _times
from torchcop.cli._messages import closest, listed, say
from torchcop.data import DataError, DataWarning
from torchcop.io.tables import match_columns, read_table
from torchcop.training import Posterior

_RANGE = re.compile(r"(-?\d*\.?\d+(?:e-?\d+)?)?\.\.(-?\d*\.?\d+(?:e-?\d+)?)?")


@dataclass(frozen=True)
class Rows:
    """A table, and the model that says what its columns are.

    Attributes:
        table: Indexed by its times, if it has any.
        model: The fitted model.
        source: What messages call the table.
    """

    table: pd.DataFrame
    model: Any
    source: str

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, positions: Any) -> "Rows":
        return replace(self, table=self.table.iloc[positions])

    @property
    def x(self) -> pd.DataFrame | None:
        names = covariate_names(self.model)
        self.require(names)
        return self.table[names] if names else None

    @property
    def y(self) -> pd.DataFrame:
        """The targets, blank where the table lacks them, and any flags of censoring."""
        flags = [name for name in _flag_names(self.model) if name in self.table]
        return self.table.reindex(columns=[*self.model.response_names, *flags])

    @property
    def blank(self) -> pd.DataFrame:
        return self.y[self.model.response_names].isna()

    def require(self, names: list[Hashable]) -> None:
        if lacking := [name for name in names if name not in self.table]:
            if not self.source:
                raise DataError(f"The fit needs {listed(lacking)}. Pass a file with those columns.")
            close = self._mistaken_for(lacking[0])
            hint = f"Did you mean its {close!r}? Rename it." if close else "The fit needs it."
            raise DataError(f"{self.source} has no column {lacking[0]!r}. {hint}")

    def warn_of_near_misses(self) -> None:
        """A target that a table lacks counts as unknown, which a slip in its name must not bring about unseen."""
        for name in self.model.response_names:
            if name not in self.table and (close := self._mistaken_for(name)):
                message = (
                    f"{self.source} has no column {name!r}, so that counts as unknown. Did you mean its {close!r}?"
                )
                warnings.warn(message, DataWarning, stacklevel=1)

    def labels(self) -> dict[Hashable, Any]:
        """The column of times for a result, if there is one."""
        index = self.table.index
        return {} if index.name is None else {index.name: index}

    def _mistaken_for(self, name: Hashable) -> str | None:
        known = _known_names(self.model)
        return closest(name, [each for each in self.table.columns if each not in known])


def covariate_names(model: Any) -> list[Hashable]:
    if model.covariates is None:
        return []
    if not model.covariates.columns:
        raise DataError(
            "This fit's covariates are no table, so no file can hold them. Open it in Python, with tc.load."
        )
    return [column.name for column in model.covariates.columns]


def read_rows(
    posterior: Posterior, data: Path | None, time: list[str] | None, reading: Mapping[str, Any], in_order: bool
) -> Rows:
    """The rows of a file, sorted by time if ``in_order``. With no file, there are none."""
    model = posterior.model
    if data is None:
        return Rows(pd.DataFrame(), model, "")
    options = _record.recorded_options(posterior, "day_first", "missing_values", "categorical") | dict(reading)
    table = _read(data, options, inherits="categorical" not in reading)
    known = _known_names(model)
    spare = [name for name in match_columns(table, known).columns if name not in known]
    clock = _columns.find_columns(time, table.columns, data) if time else _find_time(posterior, table[spare])
    # A series' future may be a file of dates alone.
    if len(spare) == len(table.columns) and not (clock and len(clock) == len(spare)):
        Rows(table, model, str(data)).require(covariate_names(model) or known)
    if in_order:
        table = _columns.in_time_order(data, table, clock, options)
    else:
        table = table.set_index(clock) if len(clock) == 1 else _columns.numbered(table)
    return Rows(match_columns(table, known), model, str(data))


def read_later_rows(
    posterior: Posterior, data: Path | None, time: list[str] | None, reading: Mapping[str, Any]
) -> Rows:
    """The rows of a file that follow the fitted series. The file may begin with rows that the fit has seen."""
    rows, model = read_rows(posterior, data, time, reading, in_order=True), posterior.model
    fitted, index = fitted_times(posterior), rows.table.index
    if _times.has_times(fitted) and _times.has_times(index):
        try:
            seen = int((index <= fitted[-1]).sum())
        except (TypeError, ValueError):
            raise DataError(
                f"The times of {data}, such as {index[0]}, are of another kind than the fit's, such as {fitted[-1]}. "
                "Write them alike."
            ) from None
    else:
        again = len(rows) >= model.rows and _record.rows_digest(posterior, rows[: model.rows].y)
        seen = model.rows if again == _record.recorded(posterior, "rows_sha256") else 0
        # The model cannot join dates to rows that have none, or the reverse.
        later = _times.following(fitted, len(rows) - seen) if len(rows) > seen else None
        table = rows.table.iloc[seen:].reset_index(drop=True)
        rows = replace(rows, table=table if later is None else table.set_axis(later))
    if seen:
        say(f"The first {seen:,} rows of {data} are not after the fitted series, and are skipped.")
    return rows[seen:] if _times.has_times(fitted) and _times.has_times(index) else rows


def fitted_times(posterior: Posterior) -> pd.Index:
    return getattr(posterior.model, "index", pd.RangeIndex(0))


def with_given(rows: Rows, given: Mapping[str, str]) -> tuple[Rows, dict[Hashable, Any]]:
    """The rows, or one new row, with the given covariates in each; and the given targets. ``1..3`` is a range."""
    model, table, targets = rows.model, rows.table if len(rows) else pd.DataFrame(index=range(1, 2)), {}
    for key, text in given.items():
        (name,) = _columns.find_columns([key], [*model.response_names, *covariate_names(model)], "The fit")
        if name not in model.response_names:
            table = table.copy()
            table[name] = text
        elif (ends := _RANGE.fullmatch(text)) is not None:
            targets[name] = pd.Interval(float(ends[1] or -math.inf), float(ends[2] or math.inf), closed="both")
        else:
            targets[name] = text
    if len(targets) == len(model.response_names):
        raise DataError("--given fixes every target, so none is left to draw. Leave one out.")
    return replace(rows, table=table), targets


def _read(data: Path, options: dict[str, Any], inherits: bool) -> pd.DataFrame:
    """A column that the fit read as labels need not be in this file. Then it is taken out of ``options``."""
    while True:
        try:
            return read_table(data, **options)
        except DataError as error:
            names = options.get("categorical", []) if inherits else []
            if not (absent := [name for name in names if f"categorical names {name!r}" in str(error)]):
                raise
            options["categorical"] = [name for name in names if name not in absent]


def _find_time(posterior: Posterior, spare: pd.DataFrame) -> list[Hashable]:
    """The columns that were the fit's time, or else those that look like a series' time."""
    recorded = _record.recorded_options(posterior, "time")
    names = recorded.get("time") or [fitted_times(posterior).name]
    found = [None if name is None else _columns.spelling(name, list(spare.columns)) for name in names]
    if None not in found:
        return found
    undated = "time" in recorded and not recorded["time"]
    return _times.find_time(spare, series=True) if posterior.model.is_series and not undated else []


def _flag_names(model: Any) -> list[Hashable]:
    columns = model.table.columns if hasattr(model, "table") else ()
    return list(dict.fromkeys(each.flag for each in columns if each.flag is not None))


def _known_names(model: Any) -> list[Hashable]:
    return [*model.response_names, *_flag_names(model), *covariate_names(model)]
