"""A column of a file while it is still text, and the spellings of a missing value."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchcop.data.errors import DataError

# Gaps in any column.
GAPS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N"})
# Gaps among numbers and dates, in any case. Among words, "none" or "-" is an answer.
_WEAK_GAPS = {gap.lower() for gap in GAPS} | {"none", "nil", "missing", "nat", "n.a.", "#na", "?", ".", "..", "-", "--"}
_WEAK_GAPS |= {"\N{EN DASH}", "\N{EM DASH}"}
# Full-width forms and no-break spaces. Not NFKC, which would turn 10 squared into 102.
_PLAIN_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | dict.fromkeys([0xA0, 0x2009, 0x202F], 0x20)
# What a spreadsheet may run, also behind guards of its own. A signed number is no formula.
_FORMULA = re.compile(r"'*\s*[-=+@\uff0d\uff1d\uff0b\uff20]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[-+]\d*\.?\d+", re.ASCII)

AS_LABELS = "name the column in categorical to keep its values as labels"


def tidy(text: str) -> str:
    """Text without padding, and with one spelling for characters that look the same."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text).translate(_PLAIN_FORMS)).strip()


def guard(text: str) -> str:
    """Text for a CSV file, behind an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unguard(text: str) -> str:
    """The inverse of :func:`guard`, for tidy text."""
    return text[1:].strip() if text.startswith("'") and _FORMULA.match(text, 1) else text


def is_gap(text: str) -> bool:
    """Whether tidy text stands for a missing number or date."""
    return text.lower() in _WEAK_GAPS


@dataclass(frozen=True)
class TextColumn:
    """A column as its distinct values, so that each is parsed once.

    Attributes:
        name: The column's header.
        values: The distinct texts, in order of first appearance.
        codes: Each row's position in ``values``, or -1 for a gap. Shape ``(rows,)``.
        lines: Each row's line in the file.
    """

    name: str
    values: list[str]
    codes: np.ndarray
    lines: Sequence[int]

    @classmethod
    def from_cells(cls, name: str, cells: pd.Series, lines: Sequence[int]) -> "TextColumn":
        codes, values = pd.factorize(cells.to_numpy(object))
        return cls(name, [unguard(tidy(str(value))) for value in values], codes, lines)

    def without(self, gaps: Collection[str]) -> "TextColumn":
        """The column with these values made gaps."""
        kept = np.array([value not in gaps for value in self.values], dtype=bool)
        if kept.all():
            return self
        codes = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[self.codes]
        return TextColumn(self.name, [value for value in self.values if value not in gaps], codes, self.lines)

    def mostly(self, flags: Sequence[bool]) -> bool:
        """Whether the flagged values fill at least half of the rows, or are nearly all of the distinct values."""
        flagged = np.array(flags)
        return bool(flagged[self.codes[self.codes >= 0]].mean() >= 0.5 or flagged.mean() >= 0.8)

    def spread(self, parsed: pd.Series) -> pd.Series:
        """From one result for each distinct value to one for each row."""
        return parsed.reindex(self.codes).reset_index(drop=True)

    def describe(self, position: int) -> str:
        """A phrase such as "Column 'age' has 'old' in line 4", for a position in ``values``."""
        line = self.lines[int((self.codes == position).argmax())]
        return f"Column {self.name!r} has {self.values[position][:60]!r} in line {line}"

    def error(self, position: int, problem: str) -> DataError:
        return DataError(f"{self.describe(position)}, {problem}.")
