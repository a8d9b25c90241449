"""From a rectangle of text to typed columns."""

import io
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchcop.io._dates import parse_dates
from torchcop.io._layout import Layout
from torchcop.io._numbers import NumberColumn, find_numbers, is_code
from torchcop.io._text import GAPS, TextColumn, is_gap

_PLAIN_NUMBER = re.compile(r"[-+]?(?!0\d)(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_SAMPLE = 1000


@dataclass(frozen=True)
class Spelling:
    """What the caller said about the cells. ``categorical`` holds positions of columns."""

    decimal: str | None
    day_first: bool | None
    missing_values: frozenset[str]
    categorical: Collection[int]


def read_columns(layout: Layout, names: list[str], spelling: Spelling, notes: list[str]) -> list[pd.Series]:
    """One typed Series for each field of a row. Labels that look mistyped are described in ``notes``."""
    # Where 1.234 may be a thousand, every column has to be seen as text.
    plain = [] if spelling.decimal == "," or layout.delimiter == ";" else _plain_columns(layout, spelling)
    columns = _read(layout, names, spelling, plain)
    floats = [each for each in columns if isinstance(each, pd.Series) and each.dtype.kind == "f"]
    marks = _decimal_marks(columns)
    if "," in marks and plain and floats:
        columns = _read(layout, names, spelling, [])
        marks = _decimal_marks(columns)
    elif any((each % 1 > 0).any() for each in floats):
        marks.add(".")
    return _finish(columns, marks, layout.delimiter, notes)


def retype_columns(table: pd.DataFrame, spelling: Spelling, notes: list[str]) -> list[pd.Series]:
    """The columns of a file that has types of its own. Its text is read as any other text is."""
    columns: list[pd.Series | NumberColumn | TextColumn] = []
    codes = pd.to_numeric(pd.Series(sorted(spelling.missing_values), dtype=object), errors="coerce").dropna()
    for at, (name, cells) in enumerate(table.items()):
        if isinstance(cells.dtype, pd.CategoricalDtype):
            columns.append(cells.cat.remove_categories(cells.cat.categories.intersection([*spelling.missing_values])))
        elif cells.dtype.kind == "O":
            columns.append(_from_text(name, cells, range(1, len(table) + 1), spelling, at))
        else:
            cells = cells.mask(cells.isin(codes)) if cells.dtype.kind in "iuf" and len(codes) else cells
            columns.append(cells.astype("category") if at in spelling.categorical else cells)
    return _finish(columns, _decimal_marks(columns), ",", notes)


def _finish(
    columns: list[pd.Series | NumberColumn | TextColumn], marks: set[str], delimiter: str, notes: list[str]
) -> list[pd.Series]:
    result = []
    for each in columns:
        if isinstance(each, TextColumn):
            notes += _similar_labels(each)
            each = each.spread(pd.Series(each.values))
        elif isinstance(each, NumberColumn):
            each = each.parse(_implied_decimal(each, marks, delimiter))
        result.append(each)
    return result


def _implied_decimal(column: NumberColumn, marks: set[str], delimiter: str) -> str | None:
    """The decimal mark of a column such as 1.234 or 1,234, from the rest of the file. None if that leaves it open."""
    points = any("." in text for text in column.bare)
    if not marks:
        return "." if points and delimiter != ";" else None
    # In a comma-separated file, a quoted "1,2" may be a list, which is too little to turn 1.234 into a thousand.
    if len(marks) > 1 or (marks == {","} and points and delimiter == ","):
        return None
    return next(iter(marks))


def _split(layout: Layout, **options: Any) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO(layout.body),
        sep=layout.delimiter,
        header=None,
        names=range(len(layout.names)),
        skipinitialspace=True,
        skip_blank_lines=False,
        keep_default_na=False,
        float_precision="round_trip",
        low_memory=False,
        **options,
    )


def _plain_columns(layout: Layout, spelling: Spelling) -> list[int]:
    """The columns that begin with ordinary numbers, which pandas parses without making a string of each."""
    sample = _split(layout, dtype=object, nrows=_SAMPLE)
    gaps = GAPS | spelling.missing_values
    cells = {at: set(sample[at]) - gaps for at in range(len(layout.names)) if at not in spelling.categorical}
    return [at for at, values in cells.items() if values and all(map(_PLAIN_NUMBER.fullmatch, values))]


def _read(
    layout: Layout, names: list[str], spelling: Spelling, plain: list[int]
) -> list[pd.Series | NumberColumn | TextColumn]:
    frame = _split(
        layout,
        dtype=dict.fromkeys(set(range(len(names))) - set(plain), object),
        na_values={at: sorted(GAPS | spelling.missing_values) for at in plain},
    )
    return [
        frame[at] if frame[at].dtype.kind in "if" else _from_text(name, frame[at], layout.lines, spelling, at)
        for at, name in enumerate(names)
    ]


def _from_text(
    name: str, cells: pd.Series, lines: Sequence[int], spelling: Spelling, at: int
) -> pd.Series | NumberColumn | TextColumn:
    column = TextColumn.from_cells(name, cells, lines).without({"", *spelling.missing_values})
    declared = at in spelling.categorical
    return column.spread(pd.Series(column.values)).astype("category") if declared else _type(column, spelling)


def _type(column: TextColumn, spelling: Spelling) -> pd.Series | NumberColumn | TextColumn:
    """A finished column, numbers that wait for the file's decimal mark, or labels."""
    present = column.without(set(filter(is_gap, column.values)))
    if not present.values:
        return pd.Series(np.full(len(column.codes), np.nan))
    if all(value.lower() in ("true", "false") for value in present.values):
        flags = present.spread(pd.Series([value.lower() == "true" for value in present.values], dtype="boolean"))
        return flags if flags.hasnans else flags.astype(bool)
    if is_code(present.values):
        return present
    if (dates := parse_dates(present, spelling.day_first)) is not None:
        return dates
    return find_numbers(present, spelling.decimal) or column.without(GAPS)


def _decimal_marks(columns: list[pd.Series | NumberColumn | TextColumn]) -> set[str]:
    """The decimal marks that some column leaves no doubt about."""
    return {each.marks[0] for each in columns if isinstance(each, NumberColumn) and len(each.marks) == 1}


def _similar_labels(column: TextColumn) -> list[str]:
    # Free text, in which hardly a value repeats, holds such pairs by chance.
    if len(column.values) > _SAMPLE:
        return []
    seen: dict[str, str] = {}
    for at, value in enumerate(column.values):
        if (other := seen.setdefault(value.casefold().rstrip("."), value)) != value:
            return [
                f"{column.describe(at)} and {other!r} above it. They stay two labels; spell them alike to join them."
            ]
    return []
