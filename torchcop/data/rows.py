"""The rows of a response and its covariates: checking that they are the same, and picking some."""

import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchcop.data._table import as_container, row_label
from torchcop.data.errors import DataError, DataWarning


def check_same_rows(y: Any, x: Any) -> None:
    """Raise `DataError` unless ``y`` and ``x`` can be paired by position. An ``x`` of None passes.

    They cannot if their lengths differ, or if their pandas indexes hold the same labels in different orders. Covariates
    that are dated after their response get a warning.
    """
    if x is None:
        return
    y, x = as_container(y, "y"), as_container(x, "x")
    if len(y) != len(x):
        raise DataError(f"y has {len(y):,} rows but x has {len(x):,}. Pass one row of x for each row of y.")
    if not (isinstance(y, pd.Series | pd.DataFrame) and isinstance(x, pd.Series | pd.DataFrame)):
        return
    if y.index.equals(x.index):
        return
    codes, _ = pd.factorize(y.index.to_flat_index().append(x.index.to_flat_index()))
    of_y, of_x = codes[: len(y)], codes[len(y) :]
    if (of_y != of_x).any() and sorted(of_y.tolist()) == sorted(of_x.tolist()):
        first = int((of_y != of_x).argmax())
        raise DataError(
            f"y and x hold the same rows in a different order: row {row_label(y.index, first)} of y would be paired "
            f"with row {row_label(x.index, first)} of x. Align them with x.loc[y.index], or pass y.to_numpy() to "
            "pair them by position."
        )
    dated = isinstance(y.index, pd.DatetimeIndex | pd.PeriodIndex) and y.index.dtype == x.index.dtype
    if dated and (later := x.index > y.index).any():
        first = int(later.argmax())
        message = (
            f"Rows are paired by position, so y at {y.index[first]} is explained by the later x at {x.index[first]}."
        )
        warnings.warn(f"{message} That looks ahead. Align them with x.loc[y.index].", DataWarning, stacklevel=2)


def take_rows(data: Any, positions: Sequence[int]) -> Any:
    """The rows at these positions, in the kind of container that they came in. None stays None."""
    if data is None:
        return None
    data = as_container(data, "The data")
    return data.iloc[list(positions)] if isinstance(data, pd.Series | pd.DataFrame) else data[list(positions)]
