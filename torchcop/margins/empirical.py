"""The empirical distribution of a sample, and ranks scaled into the unit interval."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.data import DataError
from torchcop.data._table import all_finite, as_container, column, column_names, float_dtype, width
from torchcop.data._values import as_numbers
from torchcop.margins.base import Margin
from torchcop.special import Probability


def pseudo_observations(data: Any) -> Tensor:
    """Each column's ranks divided by ``n + 1``. Ties share their average rank, so the order of the rows has no effect.

    Args:
        data: A tensor, array, list or pandas object of shape ``(n,)`` or ``(n, columns)``. It holds numbers, booleans
            or ordered categories.

    Returns:
        A tensor of the same shape: float32 for data in single or half precision, else float64. It has no gradient.

    Raises:
        DataError: A value is missing, infinite or has no order, or the data has no rows or too many dimensions.
    """
    values, dtype = _read(data, "data")
    columns = values.detach().movedim(0, -1).contiguous()
    ordered = columns.sort(-1).values
    twice_rank = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True) + 1
    return (twice_rank.double() / (2 * len(values) + 2)).to(dtype).movedim(-1, 0).contiguous()


class Empirical(Margin):
    """The discrete distribution that gives each of a sample's ``n`` rows the probability ``1 / n``.

    Its draws and quantiles are values of the sample, and any other value is outside its support. For a continuous
    estimate use :class:`KernelDensity`.

    Args:
        sample: Of shape ``(n,)``, or ``(n, columns)`` for a batch of one margin a column, in any form that
            :func:`pseudo_observations` takes. Ordered categories become their codes.
    """

    has_rsample = False

    def __init__(self, sample: Any, validate_args: bool | None = None) -> None:
        values, dtype = _read(sample, "sample")
        self.values = values.detach().to(dtype).movedim(0, -1).sort(-1).values.contiguous()
        # Values are matched at this precision even after a cast, so that 0.1 finds the 0.1 of a float32 sample.
        self._precision = dtype
        super().__init__(self.values.shape[:-1], validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return _OneOf(self.values, self._precision)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Empirical:
        if torch.broadcast_shapes(self.batch_shape, batch_shape) != tuple(batch_shape):
            raise ValueError(f"The batch shape {tuple(self.batch_shape)} does not expand to {tuple(batch_shape)}.")
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        """The log of the share of the sample that equals ``value``."""
        value = self._as_tensor(value)
        if self._validate_args:
            self._validate_sample(value)
        ties = self._count(value, inclusive=True) - self._count(value, inclusive=False)
        return (ties / self.values.shape[-1]).log().to(torch.promote_types(value.dtype, self.values.dtype))

    def probability(self, value: Tensor) -> Probability:
        return self._share(value, inclusive=True)

    def probability_below(self, value: Tensor) -> Probability:
        return self._share(value, inclusive=False)

    def quantile(self, p: Probability) -> Tensor:
        size = self.values.shape[-1]
        # The share i / n, rounded, must lead back to the value of rank i.
        rank = p.value.detach().double() * size * (1 - torch.finfo(p.dtype).eps * (2 + math.log(size)))
        starts = torch.arange(0, self.values.numel(), size, device=self.values.device).view(self.values.shape[:-1])
        result = self.values.flatten()[starts + (rank.nan_to_num().ceil().long() - 1).clamp(0, size - 1)]
        result = result.to(torch.promote_types(p.dtype, result.dtype)).masked_fill(rank.isnan(), math.nan)
        return result.expand(torch.broadcast_shapes(p.shape, self.batch_shape))

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shares = torch.rand((*sample_shape, *self.batch_shape), dtype=torch.float64, device=self.values.device)
        return self.quantile(Probability(shares)).to(self.values.dtype)

    @property
    def mean(self) -> Tensor:
        return self.values.mean(-1).expand(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        return self.values.var(-1, correction=0).expand(self.batch_shape)

    def _count(self, value: Tensor, inclusive: bool) -> Tensor:
        value = value.expand(torch.broadcast_shapes(value.shape, self.batch_shape))
        return _count(self.values, value.to(self._precision), inclusive).double().masked_fill(value.isnan(), math.nan)

    def _share(self, value: Tensor, inclusive: bool) -> Probability:
        count, size = self._count(value, inclusive), self.values.shape[-1]
        dtype = torch.promote_types(value.dtype, self.values.dtype)
        return Probability.from_logs((count / size).log().to(dtype), ((size - count) / size).log().to(dtype))


class _OneOf(constraints.Constraint):
    """The values in the sorted last axis of a tensor."""

    is_discrete = True
    whole_numbers = False

    def __init__(self, values: Tensor, precision: torch.dtype) -> None:
        self.precision = precision
        self.values, self.lower_bound, self.upper_bound = values, values[..., 0], values[..., -1]

    def check(self, value: Tensor) -> Tensor:
        value = value.to(self.precision)
        return _count(self.values, value, inclusive=True) > _count(self.values, value, inclusive=False)

    def __repr__(self) -> str:
        return "the values of the sample"


def _count(ordered: Tensor, value: Tensor, inclusive: bool) -> Tensor:
    """How many entries of ``ordered``, of shape ``(n,)`` or ``(columns, n)``, are below (or equal to) each value."""
    shape = torch.broadcast_shapes(value.shape, ordered.shape[:-1])
    table = ordered.reshape(-1, ordered.shape[-1])
    rows = value.detach().expand(shape).reshape(-1, len(table)).T.contiguous()
    return torch.searchsorted(table, rows, right=inclusive).T.reshape(shape)


def _read(data: Any, role: str) -> tuple[Tensor, torch.dtype]:
    """Finite numbers in the shape of ``data``, and the dtype that results should have."""
    data = as_container(data, role)
    if data.ndim > 2 or 0 in data.shape:
        raise DataError(f"{role} has shape {tuple(data.shape)}. Pass (n,) or (n, columns), with at least one value.")
    if isinstance(data, Tensor) and all_finite(data):
        return data.to(float_dtype(data)), float_dtype(data)
    columns = [column(data, at, name) for at, name in enumerate(column_names(data, role) or range(width(data)))]
    numbers = []
    for cells in columns:
        if isinstance(cells.values.dtype, pd.CategoricalDtype) and cells.values.cat.ordered:
            codes = cells.values.cat.codes.to_numpy()
            numbers.append(np.where(codes < 0, np.nan, codes.astype(float)))
        else:
            numbers.append(as_numbers(cells))
        if (gaps := np.isnan(numbers[-1])).any():
            raise cells.error(gaps, "It has no rank. Fill it in, or drop the row.", "a missing value")
    return torch.from_numpy(np.stack(numbers, -1).reshape(data.shape)), float_dtype(*(each.values for each in columns))
