"""Minibatches of encoded rows."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch

from torchcop.models.base import Batch


def count_rows(batch: Batch) -> int:
    return len(next(iter(batch.values())))


class Batches:
    """Shuffled minibatches of nearly equal size, gathered with one indexing operation a tensor.

    Args:
        data: All the rows.
        batch_size: The most rows in a batch, or None for all.
        steps: The number of batches in one iteration. By default, enough for one pass over the rows.

    Attributes:
        place: All that a run needs to go on from the same batch.
    """

    def __init__(self, data: Batch, batch_size: int | None, steps: int | None = None) -> None:
        self.data = data
        self.per_pass = 1 if batch_size is None else math.ceil(count_rows(data) / batch_size)
        self.steps = self.per_pass if steps is None else steps
        self.place: dict[str, Any] = {"taken": 0, "order": None}

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Batch]:
        return itertools.islice(self._endless(), self.steps)

    def _endless(self) -> Iterator[Batch]:
        while True:
            if self.per_pass == 1:
                yield self.data
                continue
            at = self.place["taken"] % self.per_pass
            if at == 0:
                self.place["order"] = torch.randperm(
                    count_rows(self.data), device=next(iter(self.data.values())).device
                )
            for rows in self.place["order"].tensor_split(self.per_pass)[at:]:
                self.place["taken"] += 1
                yield {name: values[rows] for name, values in self.data.items()}
