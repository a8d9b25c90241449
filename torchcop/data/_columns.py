"""What is learnt from one training column, and how it writes that column's features."""

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from torchcop.data._labels import find_labels, label_from_json, label_to_json
from torchcop.data._table import Cells
from torchcop.data._values import Kind, as_codes, as_numbers, kind_of
from torchcop.data.errors import DataError, DataWarning

MAX_LEVELS = 1000
# In fewer rows than this, honest categories are often all distinct.
_IDENTIFIER_ROWS = 20
_IDENTIFIER_SHARE = 0.9


@dataclass(frozen=True)
class NumericColumn:
    """Numbers, dates or durations: one feature, and an indicator of gaps if training had any.

    ``mean`` and ``sd`` are multiples of ``unit``, a power of two near the largest value. Dividing by it is exact, and
    keeps sums and squares clear of overflow and underflow.
    """

    name: Hashable
    kind: Kind
    unit: float
    mean: float
    sd: float
    gap_share: float
    many_valued: bool

    @classmethod
    def infer(cls, cells: Cells, kind: Kind) -> "NumericColumn":
        numbers = as_numbers(cells, kind)
        gaps = np.isnan(numbers)
        if gaps.any():
            numbers = numbers[~gaps]
        low, high = float(numbers.min()), float(numbers.max())
        unit = math.ldexp(1.0, math.frexp(max(-low, high))[1] - 1)
        # Measured from the least value, so that a constant column has an sd of exactly zero.
        excess = numbers / unit
        excess -= low / unit
        many_valued = bool(((numbers != low) & (numbers != high)).any())
        if many_valued and (usual := _without_outliers(excess)) is not None:
            farthest = max(low, high, key=lambda value: abs(value / unit - low / unit - usual.mean()))
            message = f"Column {cells.name!r} has values far from the rest, such as {farthest:g}."
            warnings.warn(f"{message} Check them, or take its logarithm.", DataWarning, stacklevel=2)
            excess = usual
        mean = low / unit + float(excess.mean())
        return cls(cells.name, kind, unit, mean, float(excess.std()), float(gaps.mean()), many_valued)

    @property
    def feature_names(self) -> list[str]:
        return [str(self.name)] + [f"{self.name} missing"] * (self.gap_share > 0)

    @property
    def continuous(self) -> list[bool]:
        return [self.many_valued] + [False] * (self.gap_share > 0)

    @property
    def divisor(self) -> float:
        """The sd, or infinity for a constant column: a model has learnt nothing of it, so any value gives zero."""
        return self.sd or math.inf

    def write(self, cells: Cells, out: np.ndarray, standardize: bool) -> list[str]:
        """Fill ``out``, of shape ``(n, features)``, and describe the values that were replaced."""
        numbers = as_numbers(cells, self.kind)
        gaps = np.isnan(numbers)
        with np.errstate(over="ignore", invalid="ignore"):
            if standardize:
                numbers = numbers / self.unit
                numbers -= self.mean
                numbers /= self.divisor
            if gaps.any():
                numbers = np.where(gaps, 0.0 if standardize else self.mean * self.unit, numbers)
            numbers = numbers.astype(out.dtype, copy=False)
        if not (finite := np.isfinite(numbers)).all():
            raise cells.error(~finite, "That is too far from the training values to scale. Check the column's unit.")
        out[:, 0] = numbers
        if self.gap_share > 0:
            out[:, 1] = gaps - self.gap_share * standardize
        elif gaps.any():
            return [cells.describe(gaps, "a missing value")]
        return []


def _without_outliers(numbers: np.ndarray) -> np.ndarray | None:
    """The middle 98%, if the rest inflate the sd tenfold and would so scale the column down to nothing."""
    if len(numbers) < 20:
        return None
    low, high = np.quantile(numbers[:: max(len(numbers) // 10_000, 1)], [0.01, 0.99], method="nearest")
    low, high = max(low, np.partition(numbers, 1)[1]), min(high, np.partition(numbers, -2)[-2])
    usual = numbers[(numbers >= low) & (numbers <= high)]
    return usual if 0 < 10 * usual.std() < numbers.std() else None


@dataclass(frozen=True)
class CategoricalColumn:
    """Labels: an indicator for each level, and one of gaps if training had any.

    ``shares`` holds each level's share of the training rows, then the share of gaps.
    """

    name: Hashable
    levels: tuple[Hashable, ...]
    shares: tuple[float, ...]
    kind: Kind = "category"

    @classmethod
    def infer(cls, cells: Cells) -> "CategoricalColumn":
        codes, levels = as_codes(cells)
        present = int((codes >= 0).sum())
        if len(levels) > MAX_LEVELS or (present >= _IDENTIFIER_ROWS and len(levels) > _IDENTIFIER_SHARE * present):
            raise DataError(
                f"Column {cells.name!r} has {len(levels):,} different values in {present:,} rows, such as "
                f"{cells.quote(int((codes >= 0).argmax()))}, so it looks like free text or an identifier. Drop it, "
                f"convert it to numbers or dates, or group it into at most {MAX_LEVELS:,} categories that repeat."
            )
        counts = np.bincount(codes % (len(levels) + 1), minlength=len(levels) + 1)
        return cls(cells.name, tuple(levels), tuple((counts / len(codes)).tolist()))

    @property
    def feature_names(self) -> list[str]:
        names = [f"{self.name}={level}" for level in self.levels] + [f"{self.name} missing"]
        return names[self._indicated]

    @property
    def continuous(self) -> list[bool]:
        return [False] * len(self.feature_names)

    @property
    def _indicated(self) -> slice:
        """Which entries of ``shares`` get a feature. A boolean without gaps needs only the one for True."""
        if self.shares[-1] > 0:
            return slice(None)
        return slice(1 if len(self.levels) == 2 and all(isinstance(level, bool) for level in self.levels) else 0, -1)

    def codes(self, cells: Cells) -> np.ndarray:
        """Each row's position in ``levels``, shape ``(n,)``: ``len(levels)`` for a gap, one more for a new label."""
        codes, labels = as_codes(cells)
        gap = len(self.levels)
        return np.array([gap + 1 if at is None else at for at in find_labels(labels, self.levels)] + [gap])[codes]

    def write(self, cells: Cells, out: np.ndarray, standardize: bool) -> list[str]:
        """Fill ``out``, of shape ``(n, features)``, and describe the values that were replaced."""
        codes, gap = self.codes(cells), len(self.levels)
        shares = np.array(self.shares)
        rows = np.vstack([np.eye(gap + 1), shares])
        notes = []
        if (unseen := codes > gap).any():
            notes.append(cells.describe(unseen, f"the new category {cells.quote(int(unseen.argmax()))}"))
        if shares[gap] == 0 and (gaps := codes == gap).any():
            rows[gap] = shares
            notes.append(cells.describe(gaps, "a missing value"))
        rows = (rows - shares * standardize)[:, self._indicated].astype(out.dtype)
        # In blocks, since many levels would make the temporary array as large as the result.
        block = 2**20 // rows.shape[1]
        for start in range(0, len(codes), block):
            out[start : start + block] = rows[codes[start : start + block]]
        return notes


@dataclass(frozen=True)
class EmptyColumn:
    """A column with no value in training: one feature that is zero, whatever comes later."""

    name: Hashable
    kind: Kind = "empty"

    @property
    def feature_names(self) -> list[str]:
        return [str(self.name)]

    @property
    def continuous(self) -> list[bool]:
        return [False]

    def write(self, cells: Cells, out: np.ndarray, standardize: bool) -> list[str]:
        """Fill ``out``, of shape ``(n, 1)``."""
        out[:] = 0
        return []


Column = NumericColumn | CategoricalColumn | EmptyColumn


def infer_column(cells: Cells) -> Column:
    """Learn from a training column of any kind."""
    kind = kind_of(cells)
    if kind == "empty":
        return EmptyColumn(cells.name)
    return CategoricalColumn.infer(cells) if kind == "category" else NumericColumn.infer(cells, kind)


def column_to_json(column: Column) -> dict[str, Any]:
    """Strict JSON for a column."""
    stored = {field.name: getattr(column, field.name) for field in fields(column)}
    stored["name"] = label_to_json(column.name)
    if isinstance(column, CategoricalColumn):
        stored.update(levels=[label_to_json(level) for level in column.levels], shares=list(column.shares))
    return stored


def column_from_json(stored: dict[str, Any]) -> Column:
    """The inverse of `column_to_json`."""
    name = label_from_json(stored["name"])
    if stored["kind"] == "empty":
        return EmptyColumn(name)
    if stored["kind"] == "category":
        return CategoricalColumn(name, tuple(map(label_from_json, stored["levels"])), tuple(stored["shares"]))
    return NumericColumn(**{**stored, "name": name})
