"""A sheet of an xlsx workbook as tab-separated text, so that it is read by the same rules as any other file."""

import csv
import datetime
import difflib
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from torchcop.data import limits
from torchcop.data.errors import DataError

_THREE_DECIMALS = re.compile(r"-?\d+\.\d{3}")
# SyntaxError is the base of the XML parsers' errors.
_DAMAGE = (zipfile.BadZipFile, zlib.error, SyntaxError, EOFError, OSError, KeyError, IndexError, TypeError, ValueError)


def sheet_as_text(raw: bytes, sheet: str | None, decimal: str | None, notes: list[str]) -> bytes:
    """The cells' values, a row to a line. A choice among several sheets is described in ``notes``."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
                raise DataError("This is a zip archive, but no xlsx workbook. Unpack it, or save the table as xlsx.")
            limits.check_file_size(sum(each.file_size for each in archive.infolist()))
        with warnings.catch_warnings():
            # They speak of styles and extensions, which do not bear on the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _convert(raw, sheet, decimal, notes)
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"The xlsx workbook is damaged or cut short ({error}). Save it again.") from error


def _convert(raw: bytes, sheet: str | None, decimal: str | None, notes: list[str]) -> bytes:
    import openpyxl

    with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
        name = _choose(book, sheet, notes)
        rows, blank, width = [], set(), 0
        for cells in _rows(book[name]):
            blank |= {(each.row, each.column) for each in cells if _may_be_formula(each)}
            row = [_spell(each.value, decimal) for each in cells]
            while row and not row[-1]:
                row.pop()
            rows.append(row)
            width = max(width, len(row))
            limits.check_table_size(len(rows), width)
    if blank:
        with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True)) as book:
            for each in itertools.chain.from_iterable(_rows(book[name])):
                if each.data_type == "f" and (each.row, each.column) in blank:
                    raise DataError(
                        f"Cell {each.coordinate} holds a formula that was never calculated. "
                        "Open the workbook in a spreadsheet program, and save it again."
                    )
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) for row in _without_blank_ends(rows))
    return stream.getvalue().encode()


def _without_blank_ends(rows: list[list[str]]) -> list[list[str]]:
    """In a single column a blank cell among values is a gap, but one above or below them is no row at all."""
    filled = [at for at, row in enumerate(rows) if row]
    return [[" "] if at < filled[0] else row for at, row in enumerate(rows[: filled[-1] + 1])] if filled else []


def _rows(sheet: Any) -> Iterator[Any]:
    # Some programs state a size that leaves cells out.
    sheet.reset_dimensions()
    return iter(sheet.iter_rows())


def _may_be_formula(cell: Any) -> bool:
    """A formula whose result is empty text has the type of text, and one with no result has that of a number."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _choose(book: Any, sheet: str | None, notes: list[str]) -> str:
    names = [each.title for each in book.worksheets]
    if sheet is not None:
        if sheet in names:
            return sheet
        close = difflib.get_close_matches(str(sheet), names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its sheets are {', '.join(map(repr, names))}."
        raise DataError(f"The workbook has no sheet {sheet!r}. {hint}")
    filled = [
        each.title
        for each in book.worksheets
        if each.sheet_state == "visible" and any(cell.value is not None for row in _rows(each) for cell in row)
    ]
    if not filled:
        raise DataError("The workbook is empty. Pass one with a table.")
    if len(filled) > 1:
        notes.append(f"Read the sheet {filled[0]!r}, and not {', '.join(map(repr, filled[1:]))}. Pass sheet to choose.")
    return str(filled[0])


def _spell(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from being taken for a thousand.
        text = repr(value) + "0" * bool(_THREE_DECIMALS.fullmatch(repr(value)))
        return text.replace(".", decimal or ".")
    if isinstance(value, datetime.timedelta):
        return _spell(value / datetime.timedelta(days=1), decimal)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).replace("\r\n", "\n").replace("\r", "\n")
