"""A table's index as the times of a series: checking, continuing and restoring them."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchcop.data import DataError, DataWarning
from torchcop.data._labels import label_from_json, label_to_json, plain_label

_USUAL_SHARE = 0.9  # Trading days, which skip weekends, have fewer equal steps than this.


def check_times(index: pd.Index, before: pd.Index | None = None) -> None:
    """Dates must increase, from after the last of ``before``. Warns if an even spacing skips some."""
    dates = _dates(index)
    if dates is None:
        if len(index) > 2 and index.dtype.kind in "iuf" and index.is_unique and index.is_monotonic_decreasing:
            message = f"The index of y runs backwards, from {index[0]} to {index[-1]}, but its rows are taken in order."
            warnings.warn(f"{message} If those are times, use y.sort_index().", DataWarning, stacklevel=3)
        return
    if dates.hasnans:
        raise DataError(f"Row {int(dates.isna().argmax())} of y has no date. Give it one, or drop the row.")
    if (backward := dates[1:] <= dates[:-1]).any():
        at = int(backward.argmax())
        if dates[at] == dates[at + 1]:
            raise DataError(f"The date {index[at]} appears twice in y. Keep one row for each time.")
        raise DataError(f"The dates of y are out of order: {index[at + 1]} follows {index[at]}. Use y.sort_index().")
    earlier = None if before is None else _dates(before)
    if earlier is not None and len(dates) and (earlier.tz is None) == (dates.tz is None):
        if dates[0] <= earlier[-1]:
            raise DataError(
                f"y continues the fitted series, which ends at {earlier[-1]}, but it starts at {dates[0]}. "
                "Pass only the later rows."
            )
        _warn_of_gaps(earlier.append(dates if dates.tz is None else dates.tz_convert(earlier.tz)), len(earlier))
    else:
        _warn_of_gaps(dates, 1)


def continued(index: pd.Index, more: pd.Index) -> pd.Index:
    """The labels of a series with more rows. Rows that are only numbered go on counting."""
    if not more.equals(pd.RangeIndex(len(more))):
        return index.append(more)
    if isinstance(index, pd.PeriodIndex):
        return index.append(pd.period_range(index[-1] + 1, periods=len(more), name=index.name))
    if isinstance(index, pd.DatetimeIndex) and (step := index.freq or index.inferred_freq):
        return index.append(pd.date_range(index[-1], periods=len(more) + 1, freq=step, name=index.name)[1:])
    first = index[-1] + 1 if pd.api.types.is_integer_dtype(index) else len(index)
    return index.append(pd.RangeIndex(first, first + len(more), name=index.name))


def timeline(index: pd.Index, more: pd.Index) -> np.ndarray:
    """Where to plot the rows of a series and then ``more``: at their dates or numbers, or else at their positions."""
    labels = continued(
        *(each if (dates := _dates(each)) is None else dates.tz_localize(None) for each in (index, more))
    )
    ordered = labels.dtype.kind in "Miuf" and labels.is_monotonic_increasing
    return labels.to_numpy() if ordered else np.arange(len(labels))


def export_index(index: pd.Index) -> dict[str, Any]:
    """The rows' labels, as entries of a saved fit's description."""
    numbered = index.equals(pd.RangeIndex(len(index)))
    return {
        "index": None if numbered else [label_to_json(plain_label(label)) for label in index],
        "index_name": label_to_json(plain_label(index.name)),
        "index_dtype": str(index.dtype),
    }


def restore_index(description: Mapping[str, Any], rows: int) -> pd.Index:
    """The inverse of :func:`export_index`. JSON holds periods, durations and time zones only as text and offsets."""
    stored, name, dtype = description["index"], label_from_json(description["index_name"]), description["index_dtype"]
    labels = pd.RangeIndex(rows) if stored is None else pd.Index(list(map(label_from_json, stored)))
    labels = labels if name is None else labels.rename(name)
    if dtype.startswith(("period", "timedelta")):
        return labels.astype(dtype)
    if dtype.startswith("datetime") and "," in dtype:
        labels = pd.to_datetime(labels, utc=True)
        with suppress(TypeError):  # A zone with no name stays UTC.
            return labels.astype(dtype)
    return labels


def _dates(index: pd.Index) -> pd.DatetimeIndex | None:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type == "string" and index.str.fullmatch(r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?").all():
        dates = pd.to_datetime(index, format="ISO8601", errors="coerce")
        return None if dates.hasnans else dates
    if index.inferred_type in ("date", "datetime"):
        return pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    return index if isinstance(index, pd.DatetimeIndex) else None


def _warn_of_gaps(dates: pd.DatetimeIndex, first: int) -> None:
    if len(dates) < 3:
        return
    steps = np.diff(dates.to_numpy(dtype="datetime64[us]")).astype(float)
    # Months differ in length, and so do the days on which the clocks change.
    ratios = steps / np.median(steps)
    skips = (ratios > 1.5) & (np.arange(1, len(dates)) >= first)
    # Markets close overnight, and that is no gap either.
    if skips.any() and (abs(ratios - 1) < 0.15).mean() >= _USUAL_SHARE and np.median(steps) > 8e10:
        at = int(skips.argmax())
        message = (
            f"The dates skip from {dates[at]} to {dates[at + 1]}, but the rows count as consecutive times. "
            "Add the absent times as missing values, as y.asfreq() does."
        )
        warnings.warn(DataWarning(message), stacklevel=4)
