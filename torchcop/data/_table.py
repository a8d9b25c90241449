"""One view of the containers that data arrives in: tensors, arrays, lists and pandas objects."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcop.data._labels import plain_label
from torchcop.data.errors import DataError

Container: TypeAlias = Tensor | np.ndarray | pd.Series | pd.DataFrame


@dataclass(frozen=True)
class Cells:
    """One column's values, and what messages call it."""

    name: Hashable
    values: pd.Series

    def describe(self, flagged: np.ndarray, what: str | None = None) -> str:
        """A phrase such as "column 'age' has 'old' in row 3 (and 2 more rows)", for a mask of shape ``(n,)``."""
        first, others = int(flagged.argmax()), int(flagged.sum()) - 1
        what = what or self.quote(first)
        more = f" (and {others:,} more row{'s' * (others > 1)})" if others else ""
        return f"column {self.name!r} has {what} in row {row_label(self.values.index, first)}{more}"

    def quote(self, position: int) -> str:
        """The value at a position, short enough for a message."""
        text = _show(self.values.iloc[position])
        return text if len(text) <= 60 else text[:57] + "..."

    def error(self, flagged: np.ndarray, cure: str, what: str | None = None) -> DataError:
        """The error for the flagged rows."""
        return DataError(f"C{self.describe(flagged, what)[1:]}. {cure}")


def row_label(index: pd.Index, position: int) -> str:
    """What messages call a row: its index label."""
    return _show(index[position])


def as_container(data: Any, role: str) -> Container:
    """``data`` as one of the four containers, with at least one dimension. Messages call it ``role``."""
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            data = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except ValueError as error:
            raise DataError(f"{role} is not a table ({error}). Give every column one value a row.") from error
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        data = pd.Series(data)
    elif isinstance(data, np.ma.MaskedArray):
        kept = data if data.dtype.kind == "f" else data.astype(float if data.dtype.kind in "iub" else object)
        data = np.ma.filled(kept, np.nan)
    elif isinstance(data, Tensor):
        if data.is_complex():
            raise DataError(f"{role} holds complex numbers. Pass the real and imaginary parts as separate columns.")
        data = data.to_dense()
    elif not isinstance(data, pd.Series | pd.DataFrame):
        data = _as_array(data, role)
    if data.ndim == 0:
        raise DataError(f"{role} has no rows to count. Pass a dense array, a tensor, a list or a pandas object.")
    return data


def width(data: Container) -> int:
    """The number of columns of a container with one or two dimensions."""
    return 1 if data.ndim == 1 else data.shape[1]


def column_names(data: Container, role: str) -> list[Hashable] | None:
    """The names that a pandas object gives its columns, or None."""
    if isinstance(data, pd.Series) and data.name is not None:
        return [plain_label(data.name)]
    if not isinstance(data, pd.DataFrame):
        return None
    if data.columns.has_duplicates:
        name = plain_label(data.columns[data.columns.duplicated()][0])
        raise DataError(f"Column {name!r} appears more than once in {role}. Rename or drop the copies.")
    return [plain_label(name) for name in data.columns]


def column(data: Container, position: int, name: Hashable) -> Cells:
    """One column of a container with one or two dimensions, on the host and outside any autograd graph."""
    if isinstance(data, pd.DataFrame):
        return Cells(name, data.iloc[:, position])
    if isinstance(data, pd.Series):
        return Cells(name, data)
    values = data if data.ndim == 1 else data[:, position]
    if isinstance(values, Tensor):
        values = (values.to(float_dtype(values)) if values.is_floating_point() else values).numpy(force=True)
    if values.dtype.kind == "S":
        values = values.astype(str)
    # Contiguous, because several passes over a column of a row-major array cost more than one copy.
    return Cells(name, pd.Series(np.ascontiguousarray(values, values.dtype.newbyteorder("=")), copy=False))


def float_dtype(*parts: Any) -> torch.dtype:
    """float32 if there are parts and each holds single or half precision, else float64."""
    narrow = [
        part.is_floating_point() and part.dtype.itemsize <= 4
        if isinstance(part, Tensor)
        else part.dtype.kind == "f" and getattr(part.dtype, "itemsize", 8) <= 4
        for part in parts
    ]
    return torch.float32 if narrow and all(narrow) else torch.float64


def all_finite(values: Tensor) -> bool:
    """Whether no value is missing or infinite. True on the meta device, which holds no values."""
    if values.is_meta or not values.is_floating_point() or values.numel() == 0:
        return True
    # The extremes carry any NaN or infinity, and need no mask of the data's size.
    return bool(torch.stack(values.detach().aminmax()).isfinite().all())


def _as_array(data: Any, role: str) -> np.ndarray | Tensor:
    try:
        if isinstance(data, list | tuple) and data and all(isinstance(row, Tensor) for row in data):
            return torch.stack(list(data))
        array = np.asarray(data)
    except (ValueError, RuntimeError) as error:
        raise DataError(f"The rows of {role} do not form a table. Give every row the same length.") from error
    # NumPy turns a list's numbers and gaps into text when a word is among them.
    return np.array(data, dtype=object) if array.dtype.kind == "U" and not isinstance(data, np.ndarray) else array


def _show(value: Any) -> str:
    label = plain_label(value)
    return str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else repr(label)
