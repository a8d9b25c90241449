"""Points of the unit cube that keep their precision near its faces."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchcop.special import Probability


class Point:
    """A batch of points of the unit cube, seen column by column or all at once.

    ``point[i]`` is a column, a ``Probability`` of shape ``(...)``. The views ``value``, ``log``, ``log_complement`` and
    ``normal_score`` have shape ``(..., dim)``. Whichever is asked for comes straight from the form each column was
    given in, so nothing is lost on the way.

    Args:
        whole: Of shape ``(..., dim)``. To start from columns, use :meth:`of`.
    """

    __slots__ = ("_columns", "_whole")

    def __init__(self, whole: Probability) -> None:
        self._whole: Probability | None = whole
        self._columns: dict[int, Probability] = {}

    @classmethod
    def of(cls, *columns: Probability) -> Point:
        """From columns whose shapes broadcast."""
        new = cls.__new__(cls)
        new._whole, new._columns = None, dict(enumerate(columns))
        return new

    def __len__(self) -> int:
        return len(self._columns) if self._whole is None else self._whole.shape[-1]

    def __getitem__(self, column: int) -> Probability:
        if column not in self._columns:
            if self._whole is None:
                raise IndexError(column)
            self._columns[column] = self._whole[..., column]
        return self._columns[column]

    def __iter__(self) -> Iterator[Probability]:
        return (self[column] for column in range(len(self)))

    @property
    def value(self) -> Tensor:
        return self._view("value")

    @property
    def log(self) -> Tensor:
        return self._view("log")

    @property
    def log_complement(self) -> Tensor:
        return self._view("log_complement")

    @property
    def normal_score(self) -> Tensor:
        return self._view("normal_score")

    def columns(self, view: str) -> tuple[Tensor, ...]:
        """One view, such as ``"log"``, of each column. Unlike the stacked view it copies and broadcasts nothing."""
        if self._whole is not None:
            return getattr(self._whole, view).unbind(-1)
        return tuple(getattr(each, view) for each in self)

    @property
    def whole(self) -> Probability:
        """All the columns as one ``Probability`` of shape ``(..., dim)``."""
        return Probability.from_logs(self.log, self.log_complement) if self._whole is None else self._whole

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(*(each.shape for each in self)) if self._whole is None else self._whole.shape[:-1]

    @property
    def dtype(self) -> torch.dtype:
        return (self[0] if self._whole is None else self._whole).dtype

    @property
    def device(self) -> torch.device:
        return (self[0] if self._whole is None else self._whole).device

    def _view(self, name: str) -> Tensor:
        if self._whole is not None:
            return getattr(self._whole, name)
        return torch.stack(torch.broadcast_tensors(*(getattr(each, name) for each in self)), -1)
