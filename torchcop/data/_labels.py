"""Column names and category labels: their plain form, their JSON, and finding them again in new data."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def plain_label(label: Any) -> Hashable:
    """The label as a type that `label_to_json` keeps exactly. Any other, such as an interval, becomes its text."""
    if isinstance(label, tuple):
        return tuple(plain_label(part) for part in label)
    if isinstance(label, datetime.date | np.datetime64) and label is not pd.NaT:
        return pd.Timestamp(label)
    if isinstance(label, np.timedelta64):
        return str(pd.Timedelta(label))
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, Decimal):
        return float(label)
    return label if label is None or type(label) in (bool, int, float, str) else str(label)


def label_to_json(label: Hashable) -> Any:
    """Strict JSON for a plain label."""
    if isinstance(label, tuple):
        return {"tuple": [label_to_json(part) for part in label]}
    if isinstance(label, pd.Timestamp):
        return {"timestamp": label.isoformat()}
    if isinstance(label, float):
        # As text, because JSON has no infinity and some writers turn 1.0 into 1.
        return {"float": repr(label)}
    return label


def label_from_json(stored: Any) -> Hashable:
    """The inverse of `label_to_json`."""
    if not isinstance(stored, dict):
        return stored
    if "tuple" in stored:
        return tuple(label_from_json(part) for part in stored["tuple"])
    return pd.Timestamp(stored["timestamp"]) if "timestamp" in stored else float(stored["float"])


def find_labels(wanted: Iterable[Hashable], known: Sequence[Hashable]) -> list[int | None]:
    """The position in ``known`` of each wanted label, or None.

    A trip through a text file changes a label's type, so where no label is equal, one that means the same will do
    (3, 3.0 and "3"), provided that there is only one.
    """
    exact = {label: position for position, label in enumerate(known)}
    meanings = [_meaning(label) for label in known]
    counts = Counter(meanings)
    loose = {meaning: position for position, meaning in enumerate(meanings) if counts[meaning] == 1}
    return [exact[label] if label in exact else loose.get(_meaning(label)) for label in wanted]


def unique_names(names: Sequence[str]) -> list[str]:
    """The names, with " (2)", " (3)", ... after any that came before."""
    taken, seen, result = set(names), set(), []
    for name in names:
        unique, copy = name, 1
        while unique in seen or (copy > 1 and unique in taken):
            copy += 1
            unique = f"{name} ({copy})"
        seen.add(unique)
        result.append(unique)
    return result


def _meaning(label: Hashable) -> Hashable:
    if not isinstance(label, str):
        return str(label) if isinstance(label, tuple) else label
    text = unicodedata.normalize("NFC", label.strip())
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    # Python reads "1_2" as twelve.
    if "_" not in text:
        for parse in (int, float, pd.Timestamp) if _ISO_DATE.match(text) else (int, float):
            with suppress(ValueError):
                return parse(text)
    return text
