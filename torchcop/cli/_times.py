"""Finding the time among a file's columns, and the times that follow a series."""

import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from torchcop.cli._messages import listed
from torchcop.data import DataError, DataWarning
from torchcop.io.tables import _QUARTER

_CALENDAR = ("year", "quarter", "month", "week", "day")
_CLOCKS = ("date", "time", "timestamp", "period", "t", *_CALENDAR)
_COMPOUNDS = {("year", "month", "day"): "D", ("year", "month"): "M", ("year", "quarter"): "Q"}
_COMPACT = {r"[12]\d{7}": "%Y%m%d", r"[12]\d{5}": "%Y%m"}


def time_like(table: pd.DataFrame, numbered: bool) -> list[Hashable]:
    """The columns of dates or quarters and, with ``numbered``, those that are named as a time is and could be one."""
    return [name for name, column in table.items() if _holds_dates(column) or (numbered and _is_clock(name, column))]


def find_time(table: pd.DataFrame, series: bool) -> list[Hashable]:
    """The column of the rows' times, or those of their year and month, or none. Only a series must have one order."""
    if dated := time_like(table, numbered=False):
        if series and len(dated) > 1:
            raise DataError(f"Columns {listed(dated)} all hold dates. Name the series' own with --time.")
        return dated if series or (len(dated) == 1 and table[dated[0]].dropna().nunique() == len(table)) else []
    clocks = {str(name).lower(): name for name in time_like(table, series)}
    for parts in _COMPOUNDS:
        if set(parts) <= set(clocks) and all(table[clocks[part]].dtype.kind in "iuf" for part in parts):
            return [clocks[part] for part in parts]
    # A month or a day by itself comes round again.
    counting = [name for word, name in clocks.items() if word not in _CALENDAR[1:] or table[name].is_unique]
    if not counting:
        return []
    if len(clocks) > 1 and not any(table[name].is_unique for name in counting):
        raise DataError(f"Columns {listed(clocks.values())} may be times. Name one with --time, or pass --time none.")
    return [max(counting, key=lambda name: table[name].nunique())]


def indexed_by_calendar(table: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
    """The table in order of time, from columns of the year and the month or quarter, or of the year, month and day."""
    units = (
        ("year", "quarter") if len(names) == 2 and str(names[1]).lower().startswith("q") else ("year", "month", "day")
    )
    if len(names) > len(units):
        raise DataError(
            "--time takes one column, or those of the year and month, year and quarter, or year, month and day."
        )
    parts = {unit: pd.to_numeric(table[name], errors="coerce") for unit, name in zip(units, names, strict=False)}
    months = parts["month"] if "month" in parts else 3 * parts["quarter"] - 2
    dates = pd.to_datetime(
        pd.DataFrame({"year": parts["year"], "month": months, "day": parts.get("day", 1)}), errors="coerce"
    )
    if dates.hasnans:
        raise DataError(f"Row {int(dates.isna().argmax()) + 1} has no possible date in {listed(names)}. Correct it.")
    if not dates.is_monotonic_increasing:
        message = f"The rows were not in the order of {listed(names)}, so they were sorted by it."
        warnings.warn(message, DataWarning, stacklevel=1)
    index = pd.DatetimeIndex(dates, name="date")
    index = index if "day" in parts else index.to_period(_COMPOUNDS[tuple(parts)])
    return table.drop(columns=list(names)).set_axis(index).sort_index(kind="stable")


def with_compact_dates(table: pd.DataFrame) -> pd.DataFrame:
    """An index of numbers such as 20240131 or 202401, under a name such as "date", as dates."""
    index = table.index
    if index.dtype.kind in "iu" and any(word in str(index.name).lower() for word in ("date", "month", "yyyy")):
        for pattern, form in _COMPACT.items():
            if index.astype(str).str.fullmatch(pattern).all():
                dates = pd.to_datetime(index.astype(str), format=form, errors="coerce")
                return table if dates.hasnans else table.set_axis(dates)
    return table


def has_times(index: pd.Index) -> bool:
    """Whether the labels are dates or named numbers, rather than the rows' positions."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    return index.name is not None and index.dtype.kind in "iuf"


def following(index: pd.Index, steps: int) -> pd.Index | None:
    """The next times, or None unless the spacing is regular. Trading days with holidays among them are not."""
    if not has_times(index) or len(index) < 3:
        return None
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        step = index.inferred_freq or _same_day_of_month(index)
        return pd.date_range(index[-1], periods=steps + 1, freq=step, name=index.name)[1:] if step else None
    gaps = np.diff(index)
    if not np.allclose(gaps, gaps[0], rtol=1e-2 * (index.dtype.kind == "f"), atol=0):
        return None
    step = gaps.mean() if index.dtype.kind == "f" else gaps[0]
    return pd.Index(index[-1] + step * np.arange(1, steps + 1), name=index.name)


def _same_day_of_month(index: pd.DatetimeIndex) -> pd.DateOffset | None:
    months = set(np.diff(12 * index.year + index.month).tolist())
    return pd.DateOffset(months=months.pop()) if len(months) == 1 and index.day.nunique() == 1 else None


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"
    return column.notna().any() and all(_QUARTER.fullmatch(str(each)) for each in column.dropna())


def _is_clock(name: Hashable, column: pd.Series) -> bool:
    """A measurement may be named "time" or "T" too, but it has fractions and no order."""
    if str(name).lower() not in _CLOCKS or column.dtype.kind not in "iuf":
        return False
    return column.is_monotonic_increasing or column.is_monotonic_decreasing or bool((column.dropna() % 1 == 0).all())
