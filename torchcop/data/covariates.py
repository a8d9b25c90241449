"""The schema that turns covariates into a matrix of features."""

import difflib
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcop.data._columns import Column, EmptyColumn, NumericColumn, column_from_json, column_to_json, infer_column
from torchcop.data._labels import find_labels, unique_names
from torchcop.data._table import Container, all_finite, as_container, column, column_names, float_dtype, width
from torchcop.data.errors import DataError, DataWarning
from torchcop.data.limits import check_memory


@dataclass(frozen=True)
class CovariateSchema:
    """What was learnt from the training covariates, so that new rows are encoded in the same way.

    Make one with `infer` or `from_json`.

    Attributes:
        columns: One record for each training column.
        standardize: Whether features are centred, and the numeric ones scaled.
        named: Whether the training columns had names of their own.
        row_shape: The shape of one row of an input that passes through unchanged, else None.
    """

    columns: tuple[Column, ...]
    standardize: bool
    named: bool = False
    row_shape: tuple[int, ...] | None = None

    @classmethod
    def infer(cls, x: Any, *, standardize: bool) -> "CovariateSchema":
        """Learn each column's kind, mean, scale and categories.

        Args:
            x: Shape ``(n,)`` or ``(n, columns)``: a tensor, an array, a list or a pandas object. Inputs with more
                dimensions, and integer tensors that are not standardized, are left for a network to interpret.
            standardize: Centre every feature, and give numeric columns unit variance.
        """
        data, standardize = as_container(x, "x"), bool(standardize)
        if 0 in data.shape:
            raise DataError(f"x has no {'columns' if len(data) else 'rows'}. Pass at least one.")
        integers = isinstance(data, Tensor) and not data.is_floating_point() and data.dtype != torch.bool
        if data.ndim > 2 or (integers and not standardize):
            _pass_through(data, tuple(data.shape[1:]))
            return cls((), standardize, row_shape=tuple(data.shape[1:]))
        names = column_names(data, "x")
        columns = tuple(infer_column(column(data, i, names[i] if names else f"x{i}")) for i in range(width(data)))
        if empty := [repr(each.name) for each in columns if isinstance(each, EmptyColumn)]:
            message = f"No row has a value in column {', '.join(empty)}, so it is ignored. Fill it in or drop it."
            warnings.warn(message, DataWarning, stacklevel=2)
        return cls(columns, standardize, named=names is not None)

    @property
    def feature_names(self) -> list[str]:
        """A unique name for each encoded column, such as "age", "age missing" or "city=Oslo"."""
        return unique_names([name for each in self.columns for name in each.feature_names])

    @property
    def continuous(self) -> list[bool]:
        """For each encoded column, whether it is numeric with more than two distinct training values."""
        return [flag for each in self.columns for flag in each.continuous]

    def encode(self, x: Any) -> Tensor:
        """The features of ``x``, of shape ``(n, features)``, or ``(n, *row_shape)`` if it passes through.

        The result is float32 if all numeric columns are float32 or half precision, else float64. A tensor keeps its
        device and its autograd graph. Gaps and categories that training did not see get the training average, with
        one `DataWarning` a call.
        """
        data = as_container(x, "x")
        if self.row_shape is not None:
            return _pass_through(data, self.row_shape)
        positions = self._locate(data)
        if isinstance(data, Tensor):
            data = data.unsqueeze(1) if data.ndim == 1 else data
            if (features := self._encode_on_device(data)) is not None:
                return features
        features, notes = self._encode_on_host(data, positions)
        if notes:
            message = f"Used the training average where training saw no such value: {'; '.join(notes)}."
            warnings.warn(f"{message} Correct these cells, or fit on rows like them.", DataWarning, stacklevel=2)
        return self._attach(features, data) if isinstance(data, Tensor) else features

    def to_json(self) -> dict[str, Any]:
        """The schema as strict JSON, which `from_json` restores exactly."""
        return {
            "columns": [column_to_json(each) for each in self.columns],
            "standardize": self.standardize,
            "named": self.named,
            "row_shape": None if self.row_shape is None else list(self.row_shape),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "CovariateSchema":
        """The inverse of `to_json`."""
        try:
            columns = tuple(column_from_json(each) for each in stored["columns"])
            row_shape = None if stored["row_shape"] is None else tuple(stored["row_shape"])
            return cls(columns, stored["standardize"], stored["named"], row_shape)
        except (KeyError, TypeError, ValueError) as error:
            raise DataError(f"The saved description of x is damaged ({error!r}). Save the fit again.") from error

    def _locate(self, data: Container) -> list[int]:
        """Where each training column is in ``data``."""
        wanted, names = [each.name for each in self.columns], column_names(data, "x")
        if not (self.named and isinstance(data, pd.DataFrame)):
            if data.ndim > 2 or width(data) != len(wanted):
                raise DataError(
                    f"x has shape {tuple(data.shape)}, but training had {len(wanted)} column(s): {_listed(wanted)}. "
                    f"Pass shape (rows, {len(wanted)}), even for a single row."
                )
            return list(range(len(wanted)))
        found = find_labels(wanted, names or [])
        if lacking := [name for name, at in zip(wanted, found, strict=True) if at is None]:
            spare = {str(name).strip().casefold(): name for at, name in enumerate(names or []) if at not in found}
            close = difflib.get_close_matches(str(lacking[0]).strip().casefold(), spare, n=1)
            hint = f" Did you mean {spare[close[0]]!r} for {lacking[0]!r}?" if close else ""
            raise DataError(f"x lacks the training column {_listed(lacking)}.{hint} Add or rename it.")
        return [at for at in found if at is not None]

    def _encode_on_device(self, data: Tensor) -> Tensor | None:
        """The common case of finite numbers, one feature a column. None for any other."""
        columns = [c for c in self.columns if isinstance(c, NumericColumn) and c.kind == "number" and not c.gap_share]
        if len(columns) < len(self.columns):
            return None
        features = data
        if self.standardize:
            # In float64, because a mean rounded to float32 can be off by much of the sd when the offset is large.
            features = data.to(torch.float64, copy=True, memory_format=torch.contiguous_format)
            unit, mean, divisor = features.new_tensor([[c.unit, c.mean, c.divisor] for c in columns]).unbind(1)
            features = features.div_(unit).sub_(mean).div_(divisor)
        features = features.to(float_dtype(data))
        return features if all_finite(features) else None

    def _encode_on_host(self, data: Container, positions: list[int]) -> tuple[Tensor, list[str]]:
        if isinstance(data, pd.DataFrame):
            numeric = [at for at, each in zip(positions, self.columns, strict=True) if isinstance(each, NumericColumn)]
            dtype = float_dtype(*(data.iloc[:, at] for at in numeric))
        else:
            dtype = float_dtype(data)
        request = f"{len(data):,} rows of {len(self.continuous):,} features"
        check_memory(len(data) * len(self.continuous), request, "Use fewer rows at a time, or fewer categories.")
        out = np.empty((len(data), len(self.continuous)), np.float32 if dtype == torch.float32 else np.float64)
        notes, start = [], 0
        for at, each in zip(positions, self.columns, strict=True):
            stop = start + len(each.continuous)
            notes += each.write(column(data, at, each.name), out[:, start:stop], self.standardize)
            start = stop
        return torch.from_numpy(out), notes

    def _attach(self, features: Tensor, data: Tensor) -> Tensor:
        """Move features made on the host to the device of ``data``, and into its autograd graph."""
        features = features.to(data.device)
        if not data.is_floating_point():
            return features
        # A numeric feature is affine in its column, so adding (a zero that carries the gradient) * slope is exact.
        zero = torch.where(data.isfinite(), data - data.detach(), 0).double()
        start = 0
        for at, each in enumerate(self.columns):
            if isinstance(each, NumericColumn):
                features[:, start] += zero[:, at] / each.unit / each.divisor if self.standardize else zero[:, at]
            start += len(each.continuous)
        return features


def _pass_through(data: Container, row_shape: tuple[int, ...]) -> Tensor:
    if tuple(data.shape[1:]) != row_shape:
        raise DataError(
            f"x has shape {tuple(data.shape)}, but a training row had shape {row_shape}. "
            "Pass rows of that shape along a first dimension, even for a single row."
        )
    if not isinstance(data, Tensor):
        array = np.asarray(data)
        if array.dtype.kind not in "fiub":
            raise DataError(f"x must hold real numbers, but its type is {array.dtype}. Convert it with .astype(float).")
        # torch cannot share memory that is read-only, reversed or of the other byte order.
        data = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    if not all_finite(data):
        row, *place = (~data.isfinite()).nonzero()[0].tolist()
        raise DataError(
            f"x has {data[row][tuple(place)].item()} in row {row}, at position {tuple(place)}. "
            "Replace it with a finite number, or drop the row."
        )
    return data


def _listed(names: list[Any]) -> str:
    return ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")
