"""One column of a response table: what training learns of it, and the bounds that its cells stand for."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchcop.data._labels import find_labels, plain_label
from torchcop.data._table import Cells
from torchcop.data._values import as_codes, as_numbers, kind_of
from torchcop.data.errors import DataError

Bounds = tuple[np.ndarray, np.ndarray]
_LARGEST_WHOLE = 2**53


@dataclass(frozen=True)
class TableColumn:
    """A modelled column.

    Attributes:
        name: Its name.
        kind: ``"whole"`` if its numbers all are. ``"binary"`` is two labels with no order of their own.
        levels: Its labels in order, if it has any. Their positions are their codes.
        flag: The column that says which of its values are censored.
    """

    name: Hashable
    kind: Literal["real", "whole", "ordered", "binary"]
    levels: tuple[Hashable, ...] = ()
    flag: Hashable = None

    def decode(self, numbers: np.ndarray) -> Any:
        if not self.levels:
            whole = self.kind == "whole" and ((numbers == numbers.round()) & (abs(numbers) < _LARGEST_WHOLE)).all()
            return numbers.astype(np.int64) if whole else numbers
        if all(isinstance(level, bool) for level in self.levels) and self.kind == "binary":
            return np.array(self.levels)[numbers.astype(int)]
        return pd.Categorical.from_codes(numbers.astype(int), list(self.levels), ordered=self.kind == "ordered")


def infer_table_column(cells: Cells) -> TableColumn:
    """Raises `DataError` for a column that no copula can describe."""
    name, dtype = cells.name, cells.values.dtype
    kind = "number" if _holds_ranges(cells) else kind_of(cells)
    if kind == "empty":
        raise DataError(f"Column {name!r} is empty: no row has a value. Fill it in or drop it.")
    if kind in ("date", "duration"):
        raise DataError(f"Column {name!r} holds {kind}s. Drop it, make it the index, or convert it to numbers.")
    if kind == "number":
        lower, upper = read_bounds(TableColumn(name, "real"), cells)
        ends = np.concatenate([lower, upper])
        values = np.unique(ends[np.isfinite(ends)])
        # An open end lies one float inside its number.
        whole = (abs(values - values.round()) <= np.spacing(abs(values))).all() and (abs(values) < 2**40).all()
        # Bands with round ends say nothing of the numbers within them.
        result, seen = TableColumn(name, "whole" if whole and (lower == upper).any() else "real"), values.tolist()
    else:
        seen = as_codes(cells)[1]
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            result = TableColumn(name, "ordered", tuple(map(plain_label, dtype.categories)))
        elif len(seen) <= 2:
            result = TableColumn(name, "binary", tuple(seen))
        else:
            example = cells.quote(int(cells.values.notna().to_numpy().argmax()))
            raise DataError(
                f"Column {name!r} holds text with no order ({len(seen):,} different values, such as {example}), and a "
                "copula needs one. Convert it with pd.Categorical(values, categories=[...], ordered=True), pass it "
                "among the covariates x, or drop it."
            )
    if len(seen) < 2:
        what = f"every value is {seen[0]!r}" if seen else "it has no value"
        raise DataError(f"Column {name!r} is constant: {what}, so it cannot depend on anything. Drop it.")
    return result


def read_bounds(known: TableColumn, cells: Cells) -> Bounds:
    if known.levels:
        codes, labels = as_codes(cells)
        found = find_labels(labels, known.levels)
        if None in found:
            levels = ", ".join(map(repr, known.levels[:8])) + ", ..." * (len(known.levels) > 8)
            raise cells.error(codes == found.index(None), f"Its labels in training were {levels}. Use one of those.")
        numbers = np.array([*found, np.nan], dtype=float)[codes]
    elif _holds_ranges(cells):
        return _read_ranges(cells)
    else:
        numbers = as_numbers(cells)
    gaps = np.isnan(numbers)
    return np.where(gaps, -np.inf, numbers), np.where(gaps, np.inf, numbers)


def censor(lower: np.ndarray, upper: np.ndarray, flags: Cells) -> Bounds:
    """Open the upper end where the flag is 1, and the lower one where it is -1."""
    values = as_numbers(flags)
    if (bad := ~np.isin(values, (-1, 0, 1)) & (np.isfinite(lower) | np.isfinite(upper))).any():
        raise flags.error(bad, "A flag is 1 for 'at least this value', -1 for 'at most', or 0 for an exact value.")
    return np.where(values == -1, -np.inf, lower), np.where(values == 1, np.inf, upper)


def _holds_ranges(cells: Cells) -> bool:
    values = cells.values
    if isinstance(values.dtype, pd.IntervalDtype):
        return True
    return values.dtype == object and any(isinstance(each, pd.Interval) for each in values)


def _read_ranges(cells: Cells) -> Bounds:
    values = cells.values.to_numpy(object)
    ranges = np.array([isinstance(each, pd.Interval) for each in values])
    rest = pd.Series(np.where(ranges, np.nan, values), cells.values.index)
    lower, upper = read_bounds(TableColumn(cells.name, "real"), Cells(cells.name, rest))
    for at in ranges.nonzero()[0]:
        each = values[at]
        if each.is_empty or not isinstance(each.left, int | float | np.number):
            raise cells.error(np.arange(len(values)) == at, "An interval must hold at least one number.")
        left, right = float(each.left), float(each.right)
        lower[at] = left if each.closed_left or np.isinf(left) else np.nextafter(left, np.inf)
        upper[at] = right if each.closed_right or np.isinf(right) else np.nextafter(right, -np.inf)
    return lower, upper
