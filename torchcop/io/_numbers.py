"""Numbers as people and spreadsheets write them."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchcop.io._text import AS_LABELS, TextColumn


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian style.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:e[-+]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}
_SYMBOL = re.compile(r" ?([%$€£¥₹]) ?")
_DRESSED = re.compile(r"[%$€£¥₹(\u2212\u2013]|-$", re.MULTILINE)
# In a price such as "12,-" the dash stands for no cents, and is no minus.
_NO_CENTS = re.compile(r"(?<=\d[.,])--?(?=\)?$)")
_PADDED_CODE = re.compile(r"0\d+")
# A number with a bound, a currency code or a unit, but not an ordinal such as "2nd".
_NUMBER_LIKE = re.compile(
    r"(?:[<>~≈≤≥']=? ?|[A-Z]{3} )?[-+]?[.,]?\d[\d.,' ]*+(?:[eE][-+]?\d+)?(?!st|nd|rd|th)[^\d\s]{0,8}"
)


@dataclass(frozen=True)
class NumberColumn:
    """A column of numbers whose decimal mark may still be open.

    Attributes:
        column: The text as it was written.
        bare: Its values with a leading sign and no symbol.
        marks: The decimal marks under which every value is a number.
        percent: Whether the values had percent signs.
    """

    column: TextColumn
    bare: list[str]
    marks: list[str]
    percent: bool

    def parse(self, decimal: str | None) -> pd.Series:
        """The numbers, of shape ``(rows,)``. ``decimal`` settles a column that can be read both ways."""
        mark = self.marks[0] if len(self.marks) == 1 else decimal
        joined = "\n".join(self.bare)
        if mark is None and ("." in joined or "," in joined):
            position = next(at for at, text in enumerate(self.bare) if "." in text or "," in text)
            raise self.column.error(
                position, "where the mark may be a decimal or a thousands separator. Pass decimal='.' or decimal=','"
            )
        joined = joined.translate(_TO_PYTHON[mark or "."]).lower()
        texts = joined.split("\n")
        if self.percent:
            # Moving the exponent rounds once; dividing by 100 would round twice.
            parts = (text.partition("e") for text in texts)
            texts = [digits if "inf" in digits else f"{digits}e{int(power or 0) - 2}" for digits, _, power in parts]
        elif not re.search(r"[.ei]|\d{20}", joined) and max(map(abs, whole := list(map(int, texts)))) < 2**63:
            return self.column.spread(pd.Series(whole, dtype=np.int64))
        return self.column.spread(pd.Series(np.fromiter(map(float, texts), np.float64, len(texts))))


def is_number(text: str) -> bool:
    """Whether tidy text is a number under either decimal mark."""
    bare = _undress(text)[0]
    return any(pattern.fullmatch(bare) for pattern in _PATTERNS.values())


def is_code(values: list[str]) -> bool:
    """Whether the values are digit strings of which some have leading zeros, as postcodes do."""
    return all(map(str.isdigit, values)) and any(map(_PADDED_CODE.fullmatch, values))


def find_numbers(column: TextColumn, decimal: str | None) -> NumberColumn | None:
    """The column as numbers, or None if it is text. Raises `DataError` if it is mostly, but not all, numbers."""
    bare, symbols = column.values, [""]
    if _DRESSED.search("\n".join(bare)):
        bare, symbols = map(list, zip(*map(_undress, bare), strict=True))
    allowed = [decimal] if decimal else list(_PATTERNS)
    if marks := [mark for mark in allowed if all(map(_PATTERNS[mark].fullmatch, bare))]:
        # Zero is the same in any unit, and a bare amount among dollars is dollars. A bare 5 among percentages is open.
        percent = "%" in symbols
        first = next((symbol for symbol in symbols if symbol), "")
        for at, symbol in enumerate(symbols):
            if symbol != first and (symbol or percent) and bare[at].strip("0.,+-"):
                raise column.error(at, f"but other values are in {first!r}. Write them all in one unit")
        return NumberColumn(column, bare, marks, percent)
    if not column.mostly([bool(_NUMBER_LIKE.fullmatch(text)) for text in bare]):
        return None
    fits = max(([bool(_PATTERNS[mark].fullmatch(text)) for text in bare] for mark in allowed), key=sum)
    at = fits.index(False)
    if is_number(bare[at]):
        expected = f"decimal={decimal!r}" if decimal else "the column's other values"
        raise column.error(at, f"whose decimal mark does not agree with {expected}. Use one mark throughout")
    header = " If that line is part of the header, delete it or pass header_line." * bool(column.codes[0] == at)
    raise column.error(
        at,
        f"which is not a plain number, in a column that looks numeric.{header} Correct it (no units or remarks), "
        f"list it in missing_values, or {AS_LABELS}",
    )


def _undress(text: str) -> tuple[str, str]:
    """The text with its sign in front, and the percent or currency sign that was taken off it."""
    text, symbol = text.replace("\u2212", "-").replace("\u2013", "-"), ""
    if found := _SYMBOL.search(text):
        before, after = text[: found.start()], text[found.end() :]
        if not (before.strip("(+-") and after.strip(")-")):
            text, symbol = before + after, found[1]
    text = _NO_CENTS.sub("", text)
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip(), symbol
    return "-" + text[:-1] if text.endswith("-") else text, symbol
