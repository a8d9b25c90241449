"""What kind of values a column holds, and those values as numbers or as category codes."""

import math
import re
from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from torchcop.data._labels import plain_label
from torchcop.data._table import Cells
from torchcop.data.errors import DataError

Kind = Literal["number", "date", "duration", "category", "empty"]

# By pandas' names for the contents of a column. The others need a look at the values.
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "integer-na", "decimal", "complex"], "number"),
    **dict.fromkeys(["datetime64", "datetime", "date", "period"], "date"),
    **dict.fromkeys(["timedelta64", "timedelta"], "duration"),
    **dict.fromkeys(["boolean", "categorical", "interval"], "category"),
}
_PADDED_CODE = re.compile(r"0\d+")
_FORMATTED_NUMBER = re.compile(r"[-+\u2212(]?[$€£]?\s?\d[\d.,\s]*[%$€£)]?")


def kind_of(cells: Cells) -> Kind:
    """The kind of a training column. Raises `DataError` for a mix of numbers and words that is mostly numbers."""
    if cells.values.isna().all():
        return "empty"
    if kind := _KINDS.get(infer_dtype(cells.values, skipna=True)):
        return kind
    codes, labels = as_codes(cells)
    if not labels:
        return "empty"
    parsed = [_parse_number(label) for label in labels]
    numeric = np.array([value is not None for value in parsed])
    texts = [str(label).strip() for label, value in zip(labels, parsed, strict=True) if value is not None]
    if all(text.isdigit() for text in texts) and any(_PADDED_CODE.fullmatch(text) for text in texts):
        return "category"
    if numeric.all():
        return "empty" if np.isnan(np.array(parsed)).all() else "number"
    looks_numeric = numeric | np.array([bool(_FORMATTED_NUMBER.fullmatch(str(label).strip())) for label in labels])
    # By rows for one stray word among few values; by values for a word such as "none" that fills most rows.
    if looks_numeric[codes[codes >= 0]].mean() > 0.5 or looks_numeric.mean() >= 0.8:
        raise cells.error(
            np.append(~numeric, False)[codes],
            "Most of its values look like numbers. Write them as plain numbers (NaN for a gap), "
            "or convert the column with .astype('category') if they are labels.",
        )
    return "category"


def as_codes(cells: Cells) -> tuple[np.ndarray, list[Hashable]]:
    """Codes of shape ``(n,)``, -1 for a gap or blank text, and the labels in use: in declared order, else sorted."""
    try:
        codes, uniques = pd.factorize(cells.values)
    except TypeError as error:
        nested = ~cells.values.map(pd.api.types.is_hashable).to_numpy(bool)
        raise cells.error(nested, "A cell must hold one number or label. Spread it over several columns.") from error
    labels = [plain_label(label) for label in uniques]
    kept = [label for label in labels if not (isinstance(label, str) and not label.strip())]
    if isinstance(cells.values.dtype, pd.CategoricalDtype):
        used = set(kept)
        kept = [label for label in map(plain_label, cells.values.cat.categories) if label in used]
    else:
        try:
            kept = sorted(kept)  # type: ignore[type-var]
        except TypeError:
            kept = sorted(kept, key=str)
    kept = list(dict.fromkeys(kept))
    position = {label: index for index, label in enumerate(kept)}
    # The extra entry is where the code -1 lands.
    return np.array([position.get(label, -1) for label in labels] + [-1])[codes], kept


def as_numbers(cells: Cells, kind: Kind = "number") -> np.ndarray:
    """The column in float64, of shape ``(n,)``, with NaN for gaps. It may share the caller's memory.

    Durations are in days, and dates in days since 1970 (UTC). Raises `DataError` for an infinity, and for a value
    that is not of the given kind.
    """
    if kind != "number":
        return _as_days(cells, kind)
    values = cells.values
    if values.dtype.kind in "fiub":
        native = isinstance(values.dtype, np.dtype)
        numbers = values.to_numpy(np.float64) if native else values.to_numpy(np.float64, na_value=np.nan)
    else:
        parsed = [_parse_number(value) for value in values.to_numpy(object)]
        numbers = np.array(parsed, dtype=np.float64)
        if None in parsed and (words := np.equal(np.array(parsed), None) & values.notna().to_numpy()).any():  # type: ignore[call-overload]
            raise cells.error(words, "It must hold real numbers. Correct the value.")
    if (infinite := np.isinf(numbers)).any():
        raise cells.error(infinite, "Replace it with a finite number, or drop the row.", "an infinite value")
    return numbers


def _as_days(cells: Cells, kind: Kind) -> np.ndarray:
    values = cells.values
    present = values.notna().to_numpy()
    if not present.any():
        return np.full(len(values), np.nan)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    cure = f"It must hold {kind}s, such as {'2024-01-31' if kind == 'date' else '2 days 03:00:00'}. Convert it."
    # pandas would take a bare number for nanoseconds or for a year.
    if _KINDS.get(infer_dtype(values, skipna=True), kind) != kind:
        raise cells.error(present, cure)
    try:
        if kind == "date":
            dates = pd.to_datetime(values, format="ISO8601", utc=True, errors="coerce").dt.tz_localize(None)
            spans = dates.to_numpy() - np.datetime64(0, "s")
        else:
            spans = pd.to_timedelta(values, errors="coerce").to_numpy()
    except (TypeError, ValueError) as error:
        raise DataError(f"Column {cells.name!r} cannot be read ({error}). {cure}") from error
    days = spans / np.timedelta64(1, "D")
    if (unread := np.isnan(days) & present).any():
        raise cells.error(unread, cure)
    return days


def _parse_number(value: Any) -> float | None:
    """The number that a cell holds or spells, NaN for blank text, and None for anything else."""
    if isinstance(value, str):
        # Python reads "1_2" as twelve.
        if "_" in value:
            return None
        if not value.strip():
            return math.nan
    elif isinstance(value, np.ndarray | np.complexfloating | np.datetime64 | np.timedelta64):
        return None
    try:
        return float(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return None
