"""Reading a table from a file."""

import difflib
import os
import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchcop.data.errors import DataError, DataWarning
from torchcop.io._columns import Spelling, read_columns, retype_columns
from torchcop.io._decoding import decode, read_bytes
from torchcop.io._layout import Layout, find_layout
from torchcop.io._parquet import read_parquet
from torchcop.io._text import tidy
from torchcop.io._workbook import sheet_as_text

__all__ = ["match_columns", "read_table"]

_PARQUET, _ZIP = b"PAR1\x15", b"PK\x03\x04"
_QUARTER = re.compile(r"(\d{4})[- :]?Q([1-4])|Q([1-4])[- /]?(\d{4})", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand )?(?:total\w*|sum|summe|suma|gesamt\w*):?", re.IGNORECASE)


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    header_line: int | None = None,
    missing_values: Iterable[str] = (),
    categorical: Iterable[str] = (),
    sheet: str | None = None,
    time: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Parquet or xlsx file, gzipped or not, as people really save it.

    What is left as None is found from the file. Where the file cannot settle it, the `DataError` names the keyword.

    Args:
        path: A local file. Its content tells its format, whatever its name.
        encoding: A Python codec name, such as ``"cp1251"``.
        delimiter: The character between fields, or ``"tab"``.
        decimal: ``"."`` or ``","``. The other is then a thousands separator.
        day_first: Whether 01/02/2024 is the first of February.
        header_line: The line of the column names, counted from 1. Lines above it are skipped.
        missing_values: Further spellings of a gap, such as ``"-999"``.
        categorical: Columns to keep as labels, whatever they look like.
        sheet: The name of a workbook's sheet. By default, the first that holds anything.
        time: The column of a time series' dates or numbered times. It becomes the index, and the rows are put in its
            order.

    Returns:
        One row for each row of data, with columns of numbers, dates, booleans or text. 12% is read as 0.12.
    """
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\r\n'):
        raise DataError(f"delimiter={delimiter!r} cannot separate fields. Pass one ASCII character, or 'tab'.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal={decimal!r} is not a decimal mark. Pass '.' or ','.")
    if header_line is not None and header_line < 1:
        raise DataError(f"header_line={header_line} is not a line. Count lines from 1.")
    notes: list[str] = []

    def spelling(names: list[str]) -> Spelling:
        declared = {_locate("categorical", name, names) for name in _strings(categorical)}
        return Spelling(decimal, day_first, frozenset(_strings(missing_values)), declared)

    try:
        raw = read_bytes(Path(path).expanduser())
        if sheet is not None and not raw.startswith(_ZIP):
            raise DataError("This is no xlsx workbook, so it has no sheets. Leave sheet out.")
        lines: Sequence[int]
        if raw.startswith(_PARQUET):
            table = read_parquet(raw)
            columns = retype_columns(table, spelling(list(table.columns)), notes)
            table, lines = pd.DataFrame(dict(zip(table.columns, columns, strict=True))), range(1, len(table) + 1)
        else:
            if raw.startswith(_ZIP):
                raw, delimiter = sheet_as_text(raw, sheet, decimal, notes), "\t"
            else:
                raw = decode(raw, encoding, notes)
            layout = find_layout(raw, delimiter, header_line, notes)
            names, lines = _name_columns(layout), layout.lines
            table = _assemble(layout, names, read_columns(layout, names, spelling(names), notes))
        _refuse_totals(table, lines[-1])
        if time is not None:
            table = _in_time_order(table, table.columns[_locate("time", tidy(time), list(table.columns))], lines, notes)
    except (DataError, pd.errors.ParserError) as error:
        raise DataError(f"{path}: {error}") from error.__cause__
    for note in notes:
        warnings.warn(f"{path}: {note}", DataWarning, stacklevel=2)
    return table


def match_columns(table: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """A table in which columns that equal one of ``names`` but for case or padding have that name.

    An exact match wins, and other columns are left alone. Raises `DataError` if the match is not one to one.
    """
    wanted = list(dict.fromkeys([names] if isinstance(names, str) else names))
    taken = set(wanted)
    spare: dict[str, list[Hashable]] = {}
    for column in table.columns:
        if column not in taken:
            spare.setdefault(_folded(column), []).append(column)
    renames: dict[Hashable, Hashable] = {}
    for name in wanted:
        found = [] if name in table.columns else spare.get(_folded(name), [])
        if len(found) > 1:
            raise DataError(f"Columns {found[0]!r} and {found[1]!r} could both be {name!r}. Rename one of them.")
        if found and renames.setdefault(found[0], name) != name:
            raise DataError(f"Column {found[0]!r} could be {renames[found[0]]!r} or {name!r}. Rename it.")
    return table.rename(columns=renames)


def _folded(name: Hashable) -> str:
    return tidy(str(name)).casefold()


def _strings(values: Iterable[str]) -> list[str]:
    return [tidy(str(value)) for value in ([values] if isinstance(values, str) else values)]


def _name_columns(layout: Layout) -> list[str]:
    names = []
    for at, name in enumerate(layout.names, 1):
        if not name:
            name = f"column {at}"
            while name in layout.names:
                name += "_"
        names.append(name)
    return names


def _locate(keyword: str, name: str, names: list[str]) -> int:
    folded = [_folded(each) for each in names]
    if name in names or folded.count(_folded(name)) == 1:
        return names.index(name) if name in names else folded.index(_folded(name))
    close = difflib.get_close_matches(name, names, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else "Check it against the header."
    raise DataError(f"{keyword} names {name!r}, which is not a column. {hint}")


def _assemble(layout: Layout, names: list[str], columns: list[pd.Series]) -> pd.DataFrame:
    """The table, without the nameless empty columns that a trailing delimiter leaves."""
    kept = {}
    for written, name, column in zip(layout.names, names, columns, strict=True):
        if written or column.notna().any():
            if written is None:
                raise DataError(
                    f"Line {layout.lines[int(column.notna().to_numpy().argmax())]} has more fields than the header "
                    "has names. Name every column, quote fields that hold the delimiter, or pass header_line."
                )
            kept[name] = column
    return pd.DataFrame(kept)


def _in_time_order(table: pd.DataFrame, name: str, lines: Sequence[int], notes: list[str]) -> pd.DataFrame:
    """The table indexed by a column of times, and sorted by it."""
    times = table[name]
    if times.hasnans:
        raise DataError(f"Line {lines[int(times.isna().argmax())]} has no {name!r}. Give it one, or delete the line.")
    if times.dtype.kind not in "Miuf":
        quarters = [_QUARTER.fullmatch(str(each)) for each in times]
        if None in quarters:
            at = quarters.index(None)
            raise DataError(
                f"Column {name!r} has {times[at]!r} in line {lines[at]}, which is no date or number, so it cannot be "
                "the time. Write dates as 2024-01-31, or name another column."
            )
        times = pd.Series(pd.PeriodIndex([f"{q[1] or q[4]}Q{q[2] or q[3]}" for q in quarters if q], freq="Q"))
    if (repeated := times.duplicated()).any():
        at = int(repeated.argmax())
        raise DataError(
            f"Lines {lines[int((times == times[at]).argmax())]} and {lines[at]} have the same {name!r}, {times[at]}. "
            "Keep one row for each time, with a column for each series."
        )
    if not times.is_monotonic_increasing:
        notes.append(f"The rows were not in the order of {name!r}, so they were sorted by it.")
    return table.drop(columns=name).set_axis(pd.Index(times, name=name)).sort_index()


def _refuse_totals(table: pd.DataFrame, line: int) -> None:
    """A last row that is labelled as a total, and is one, would be fitted as a huge outlier."""
    if len(table) < 3 or not any(isinstance(cell, str) and _TOTAL.fullmatch(cell) for cell in table.iloc[-1]):
        return
    numbers = table.select_dtypes("number").to_numpy(float)
    numbers = np.where(np.isfinite(numbers), numbers, 0)
    if ((numbers[-1] != 0) & np.isclose(numbers[:-1].sum(0), numbers[-1], rtol=1e-3, atol=0)).any():
        raise DataError(f"Line {line} holds the totals of the rows above it, not an observation. Delete that line.")
