"""Dates in their usual spellings. Each is rewritten as ISO 8601, so that no parser guesses value by value."""

import re
from typing import Any

import pandas as pd

from torchcop.io._text import AS_LABELS, TextColumn

# Not the calendar module's names, which follow the locale.
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, None)}

_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[ap]m)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_MONTH = rf"(?P<month>{'|'.join(_MONTH_NUMBERS)})\.?"
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<mark>[-/])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
        # No country writes the month first with points. The short form is padded, unlike a version number.
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",
        r"(?P<day>\d\d)\.(?P<month>\d\d)\.(?P<year>\d\d)",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- ]?{_MONTH},?[- ]?(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH} (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{{4}})",
        rf"{_MONTH}[- ](?P<year>\d{{4}})",
        r"(?P<year>[12]\d{3})[-/](?P<month>0[1-9]|1[0-2])",
    )
]
# One of these by itself may be a number or a name, so only a whole column of them is taken for months.
_MONTH_FORMS = [
    re.compile(r"(?P<month>0[1-9]|1[0-2])\.(?P<year>(?:19|20)\d\d)"),
    re.compile(r"(?P<month>0?[1-9]|1[0-2])[-/](?P<year>(?:19|20)\d\d)"),
    re.compile(r"(?P<year>(?:19|20)\d\d)[- ]?[Mm](?P<month>0?[1-9]|1[0-2])"),
]
_SHORT = re.compile(r"(\d\d)[-/.](\d\d)[-/.](\d\d)(?!\d)")
# Fewer dates are often in order by chance.
_LEAST_FOR_ORDER = 6
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?", re.ASCII)


def is_date(text: str) -> bool:
    """Whether tidy text has the form of a date."""
    return _match(text) is not None


def parse_dates(column: TextColumn, day_first: bool | None) -> pd.Series | None:
    """The dates, of shape ``(rows,)``, or None if the column is not mostly dates. Offsets are converted to UTC."""
    texts, zoned = _as_months(column.values) or column.values, [False]
    if not all(map(_ISO.fullmatch, texts)):
        # A sample spares a column of a million numbers the search.
        if not any(map(is_date, texts[:: len(texts) // 100 + 1])):
            return None
        matches = [_match(text) for text in texts]
        if not column.mostly([match is not None for match in matches]):
            return None
        if None in matches:
            problem = f"among dates. Correct it, list it in missing_values, or {AS_LABELS}"
            raise column.error(matches.index(None), problem)
        found = [match for match in matches if match]
        _check_century(column, found)
        if day_first is None:
            day_first = _infer_day_first(column, found)
            _check_year_is_last(column, found, day_first)
        zoned = [bool(match["zone"]) for match in found]
        if any(zoned) and not all(zoned):
            raise column.error(zoned.index(False), "without the time zone that other rows have. Add its offset")
        texts = [_as_iso(match.groupdict(), day_first) for match in found]
    dates = pd.to_datetime(pd.Series(texts), format="ISO8601", errors="coerce", utc=zoned[0])
    if dates.isna().any():
        raise column.error(
            int(dates.isna().to_numpy().argmax()),
            f"which is no possible date. Correct it, check day_first, list it in missing_values, or {AS_LABELS}",
        )
    return column.spread(dates)


def _match(text: str) -> re.Match[str] | None:
    return next((match for form in _FORMS if (match := form.fullmatch(text))), None)


def _infer_day_first(column: TextColumn, found: list[re.Match[str]]) -> bool:
    pairs = {at: (int(each["first"]), int(each["second"])) for at, each in enumerate(found) if each.re is _FORMS[1]}
    for first, second in pairs.values():
        if max(first, second) > 12:
            return first > 12
    for at, (first, second) in pairs.items():
        if first != second:
            raise column.error(
                at, "and no date shows whether the day or the month is first. Pass day_first=True or day_first=False"
            )
    return True


def _as_months(texts: list[str]) -> list[str] | None:
    for form in _MONTH_FORMS:
        # 10.2024 is a number, unless its column also holds the likes of 01.2024.
        if all(map(form.fullmatch, texts)) and any("." not in text or text[0] == "0" for text in texts):
            return [f"{each['year']}-{int(each['month']):02}-01" for each in map(form.fullmatch, texts) if each]
    return None


def _check_century(column: TextColumn, found: list[re.Match[str]]) -> None:
    """Years that run through 68 and 69 would be torn a century apart."""
    years = [int(each["year"]) if len(each["year"]) == 2 else 0 for each in found]
    late = [at for at, year in enumerate(years) if 59 <= year <= 68]
    if late and any(69 <= year <= 78 for year in years):
        raise column.error(late[0], "and its century is unclear. Write the years with four digits")


def _check_year_is_last(column: TextColumn, found: list[re.Match[str]], day_first: bool) -> None:
    """24-01-15 may be in 2024. The sign of that is a column which is in order only when it is read so."""
    short = [each for text in column.values if (each := _SHORT.match(text))]
    if len(short) < len(found) or not all("01" <= each[2] <= "12" and "01" <= each[3] <= "31" for each in short):
        return
    year_first = list(dict.fromkeys(each.groups() for each in short))
    year_last = [_as_iso(each.groupdict(), day_first)[:10] for each in found]
    if len(year_first) >= _LEAST_FOR_ORDER and _in_order(year_first) and not _in_order(year_last):
        raise column.error(
            0,
            "and the dates are in order only if the year is first. Write the years with four digits or, if the year "
            f"is last, pass day_first={day_first}",
        )


def _in_order(values: list[Any]) -> bool:
    return sorted(values) in (values, values[::-1])


def _as_iso(parts: dict[str, str], day_first: bool) -> str:
    day, month, year = parts.get("day", "1"), parts.get("month", ""), int(parts["year"])
    if "first" in parts:
        day, month = (parts["first"], parts["second"]) if day_first else (parts["second"], parts["first"])
    if len(parts["year"]) == 2:
        # The POSIX rule.
        year += 1900 if year >= 69 else 2000
    date = f"{year:04}-{_MONTH_NUMBERS.get(month.lower()) or int(month):02}-{int(day):02}"
    if not parts["hour"]:
        return date
    hour = int(parts["hour"])
    if parts["half"] and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    return f"{date}T{hour:02}{parts['rest'].replace(',', '.')}{(parts['zone'] or '').upper().replace('UTC', 'Z')}"
