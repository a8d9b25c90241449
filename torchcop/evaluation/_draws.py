"""Draws from a prediction of several columns, and the outcomes to set beside them."""

import math
import numbers
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.data import DataError, ResponseSchema
from torchcop.data._labels import find_labels
from torchcop.data._table import all_finite, as_container, column_names
from torchcop.models._table.predictive import by_name
from torchcop.training._isolation import seeded

Prediction = Distribution | Tensor
"""A distribution, or its draws along a first axis."""

_CELLS_AT_ONCE = 2**22


def shapes(prediction: Prediction) -> tuple[torch.Size, torch.Size]:
    """The batch and event shapes. The event of a tensor of draws is its last axis."""
    if isinstance(prediction, Distribution):
        return prediction.batch_shape, prediction.event_shape
    if not isinstance(prediction, Tensor):
        raise TypeError(
            "prediction must be a distribution, such as posterior.predict_each(y, x), or a tensor of draws, "
            f"not {type(prediction).__name__}."
        )
    if prediction.dim() < 2 or len(prediction) < 2:
        raise ValueError(f"Draws need the shape (2 or more, ..., columns), but have {tuple(prediction.shape)}.")
    return prediction.shape[1:-1], prediction.shape[-1:]


def names_of(prediction: Prediction) -> list[Hashable] | None:
    return getattr(prediction, "columns", None)


def count_of(prediction: Prediction, draws: int) -> int:
    if isinstance(prediction, Tensor):
        return len(prediction)
    if not isinstance(draws, numbers.Integral) or draws < 2:
        raise ValueError(f"draws must be a whole number, 2 or more, not {draws!r}.")
    return int(draws)


def from_seed(seed: int | None) -> AbstractContextManager[None]:
    return nullcontext() if seed is None else seeded(int(seed), cuda=torch.cuda.is_initialized())


def in_pieces(prediction: Prediction, count: int) -> Iterator[Tensor]:
    """``count`` draws in all, in pieces that fit in memory. Each has two or more."""
    batch, event = shapes(prediction)
    pieces = min(math.ceil(count * (batch + event).numel() / _CELLS_AT_ONCE), count // 2)
    sizes = [count // pieces + (at < count % pieces) for at in range(pieces)]
    for piece in [prediction] if isinstance(prediction, Tensor) else (prediction.sample((size,)) for size in sizes):
        if not all_finite(piece):
            raise ValueError("Some draws of the prediction are NaN or infinite. Check its parameters and covariates.")
        yield piece if piece.is_floating_point() else piece.double()


def read_outcomes(prediction: Prediction, y: Any) -> Tensor:
    """``y`` in the prediction's shape, with rows in front if it has none. A table's columns are found by name."""
    data, (batch, event) = as_container(y, "y"), shapes(prediction)
    if isinstance(data, pd.DataFrame):
        data = _in_order(data, names_of(prediction))
        values = torch.stack([ResponseSchema().encode(each).double() for _, each in data.items()], -1)
    elif isinstance(data, pd.Series):
        values = ResponseSchema().encode(by_name(data, names_of(prediction) or ()))
    else:
        values = data if isinstance(data, Tensor) else torch.tensor(data.astype(float))
        if not all_finite(values):
            row = int((~values.isfinite()).nonzero()[0, 0])
            raise DataError(f"y has a missing or infinite value in row {row}. Fill it in, or leave the row out.")
    for form in (values, values.unsqueeze(-1), values.squeeze(-1)):
        if form.shape == batch + event or (not batch and form.dim() and form.shape[1:] == event):
            return form
    raise DataError(f"y has shape {tuple(values.shape)}, but the prediction has shape {tuple(batch + event)}.")


def _in_order(table: pd.DataFrame, names: list[Hashable] | None) -> pd.DataFrame:
    if names is None or names in (["y"], [f"y{at}" for at in range(len(names))]):
        return table
    found = find_labels(names, column_names(table, "y") or [])
    if None in found:
        raise DataError(f"y lacks the predicted column {names[found.index(None)]!r}. Add it.")
    return table.iloc[:, found]
