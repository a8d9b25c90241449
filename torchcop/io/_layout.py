"""Where the table is in a file's text: its delimiter, its header and its rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from torchcop.data import limits
from torchcop.data.errors import DataError
from torchcop.io._dates import is_date
from torchcop.io._numbers import is_number
from torchcop.io._text import is_gap, tidy, unguard

# A tie goes to the earlier: commas are common inside the fields of the others, and the reverse is rare.
_DELIMITERS = "\t;|,"
# The unit separator, which stands in as the delimiter of a single column.
_NO_DELIMITER = "\x1f"
_EXCEL_HINT = re.compile(rb'"?sep=([^\n])"?[,;\t]*\n', re.IGNORECASE)
_SAMPLE = 200


class Record(NamedTuple):
    """A row of fields, and the lines (counted from 1) that it starts and ends on."""

    line: int
    end: int
    fields: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.fields))


@dataclass(frozen=True)
class Layout:
    """A rectangular table.

    Attributes:
        delimiter: The character between fields.
        names: One for each field of a row: "" if the header leaves it blank, None if the header stops before it.
        body: The rows' text, with no empty rows.
        lines: Each row's line in the file.
    """

    delimiter: str
    names: list[str | None]
    body: bytes
    lines: Sequence[int]


def find_layout(text: bytes, delimiter: str | None, header_line: int | None, notes: list[str]) -> Layout:
    """Find the table and check that it is rectangular. Skipped lines that might be data are described in ``notes``."""
    start = header_line or 1
    if hint := _EXCEL_HINT.match(text):
        delimiter, start = delimiter or hint[1].decode(), header_line or 2
    text = _drop_lines(text, start - 1)
    delimiter = delimiter or _find_delimiter(text, start)
    sample = _sample(text, delimiter, start)
    if not sample:
        raise DataError(f"The file is empty{f' from line {start} on' if start > 1 else ''}. Pass one with a table.")
    at = 0 if header_line else _find_header(sample)
    header, rows = sample[at], sample[at + 1 :]
    if not rows:
        raise DataError(f"The header in line {header.line} has no rows below it. Pass a file with data.")
    # Dashes are gaps elsewhere, but here they underline the names or say that the columns have no unit.
    if rows[0].filled > 1 and not "".join(rows[0].fields).strip("-\N{EN DASH}\N{EM DASH}"):
        raise DataError(f"Line {rows[0].line} holds only dashes, so it looks like part of the header. Delete it.")
    if any(record.filled > 1 for record in sample[:at]):
        notes.append(f"Took line {header.line} as the header and skipped the lines above. Pass header_line to choose.")
    names = [unguard(" ".join(name.split()) if "\n" in name else name) for name in header.fields]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise DataError(
            f"Column {repeated[0]!r} appears more than once in line {header.line}. "
            "Rename the copies, or pass header_line if the header is another line."
        )
    # Some programs end the header with a delimiter and not the rows, or the reverse.
    width = _usual_width([header, *rows])
    if any(names[width:]) or (len(rows) == 1 and not any(names[len(rows[0].fields) :])):
        width = len(names) if any(names[width:]) else len(rows[0].fields)
    body, lines = _check_rows(_drop_lines(text, header.end - start + 1), delimiter, width, header.end + 1)
    return Layout(delimiter, [*names, *[None] * width][:width], body, lines)


def _drop_lines(text: bytes, count: int) -> bytes:
    parts = text.split(b"\n", count)
    return parts[count] if len(parts) > count else b""


def _records(text: bytes, delimiter: str, start: int, strict: bool = True) -> Iterator[Record]:
    stream = io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="\n")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = start
    try:
        for fields in reader:
            yield Record(line, end := start + reader.line_num - 1, fields)
            line = end + 1
    except csv.Error as error:
        raise DataError(
            f"The row in line {line} has a stray or unclosed quote, or an overlong field ({error}). "
            'Put the whole field in quotes and write a quote inside it as "", or check delimiter.'
        ) from error


def _sample(text: bytes, delimiter: str, start: int) -> list[Record]:
    """The first records that are not empty, with tidy fields."""
    records = _records(text, delimiter, start, strict=False)
    return list(islice((record for record in map(_tidied, records) if record.filled), _SAMPLE))


def _tidied(record: Record) -> Record:
    limits.check_table_size(1, len(record.fields))
    return record._replace(fields=[tidy(field) for field in record.fields])


def _usual_width(records: list[Record]) -> int:
    return Counter(len(record.fields) for record in records).most_common(1)[0][0]


def _find_delimiter(text: bytes, start: int) -> str:
    """The delimiter that splits the largest share of records into one number of fields."""
    samples = {}
    for delimiter in _DELIMITERS:
        with suppress(DataError):
            records = (each for each in _records(text, delimiter, start, strict=False) if any(map(tidy, each.fields)))
            samples[delimiter] = [len(record.fields) for record in islice(records, _SAMPLE)]
    scores = {
        delimiter: max(Counter(width for width in widths if width > 1).values(), default=0) / max(len(widths), 1)
        for delimiter, widths in samples.items()
    }
    best = max(scores, key=scores.__getitem__, default=",")
    widths = samples.get(best)
    if not widths or widths[0] > 1:
        return best
    # The first line is whole: either a title, or the header of a single column.
    lines = [record.fields[0] for record in _sample(text, _NO_DELIMITER, start)]
    split = [line for line, width in zip(lines, widths, strict=False) if width > 1]
    if scores[best] > 0.25 and len(split) > 1 and not (is_number(split[0]) or is_date(split[0])):
        return best
    words = [line.split() for line in lines]
    spaced = len(words) > 1 and len(words[0]) > 1 and all(len(each) == len(words[0]) for each in words)
    if spaced and any(map(is_number, words[-1])) and not (is_number(lines[-1]) or is_date(lines[-1])):
        raise DataError("The fields may be separated by spaces. Pass delimiter=' ', or delimiter=',' for one column.")
    return _NO_DELIMITER


def _kind(field: str) -> str | None:
    return None if is_gap(field) else "number" if is_number(field) else "date" if is_date(field) else "word"


def _find_header(sample: list[Record]) -> int:
    """The position of the header among the first records."""
    recent = sample[len(sample) // 2 :][-20:]
    width = _usual_width(recent[::-1])
    rows = [record.fields for record in recent if len(record.fields) == width]
    used = sum(map(any, zip(*rows, strict=True)))
    kinds = [Counter(filter(None, map(_kind, cells))).most_common(1) for cells in zip(*rows, strict=True)]
    typed = {at: kind[0][0] for at, kind in enumerate(kinds) if kind and kind[0][0] != "word"}

    def typed_cells(record: Record) -> list[tuple[str, str]]:
        return [(field, typed[at]) for at, field in enumerate(record.fields) if at in typed and not is_gap(field)]

    def is_data(record: Record) -> bool:
        cells = typed_cells(record)
        if not cells or any(_kind(field) != kind for field, kind in cells):
            return False
        # Numbers do head columns: the years of a wide table, and the 0, 1, 2 of an unnamed DataFrame.
        fields = [field for field, _ in cells]
        years = all(re.fullmatch(r"(19|20)\d\d", field) for field in fields) and fields == sorted(set(fields))
        return not (len(fields) > 1 and (years or fields == [str(count) for count in range(len(fields))]))

    at = next((at for at, record in enumerate(sample) if record.filled > used / 2), 0)
    # Lines of "key, value" can be as wide as a narrow table. An empty line then sets the real header apart.
    for later, record in enumerate(sample[1:20], 1):
        if sample[later - 1].filled > 2:
            break
        cells = typed_cells(record)
        named = record.filled >= used and cells and all(_kind(field) == "word" for field, _ in cells)
        if named and (record.line > sample[later - 1].end + 1 or used > max(each.filled for each in sample[:later])):
            at = later
            break
    if is_data(sample[at]):
        if at > 0 and len(sample[at - 1].fields) > 1:
            return at - 1
        raise DataError(
            f"Line {sample[at].line} looks like data ({', '.join(sample[at].fields[:3])[:60]}), not column names. "
            "Add a line of names above it, or pass header_line to say where they are."
        )
    return at


def _check_rows(body: bytes, delimiter: str, width: int, start: int) -> tuple[bytes, Sequence[int]]:
    """The body without its empty rows, and each remaining row's line. pandas would pad a short row silently."""
    mark = delimiter.encode()
    padding = mark + b" \t\n\xc2\xa0"
    if b'"' not in body and all(row.count(mark) == width - 1 and row.strip(padding) for row in io.BytesIO(body)):
        return body, range(start, start + body.count(b"\n") + (not body.endswith(b"\n")))
    lines: list[int] = []
    empty: set[int] = set()
    for line, end, fields in _records(body, delimiter, start):
        # In a single column, "" is how a missing value is told from an empty line.
        if not any(map(str.strip, fields)) and not (width == 1 and fields == [""]):
            empty.update(range(line, end + 1))
        elif len(fields) == width:
            lines.append(line)
        else:
            raise DataError(
                f"Line {line} has {len(fields)} field(s) where the table has {width}: {delimiter.join(fields)[:60]!r}. "
                f"Complete or delete the line, quote any field that holds {delimiter!r}, "
                "or pass delimiter or header_line."
            )
    if empty:
        body = b"".join(row for line, row in enumerate(io.BytesIO(body), start) if line not in empty)
    return body, lines
