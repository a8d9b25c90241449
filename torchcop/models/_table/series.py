"""The base of models whose rows are consecutive times."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from torchcop.data import DataError
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.draws import beside
from torchcop.models._table.model import TableModel, index_of
from torchcop.models._table.times import check_times, continued
from torchcop.models.base import Batch, Data


class SeriesModel(TableModel):
    """Checks, continues and saves a table's times.

    Attributes:
        start: A first estimate of the free numbers.
    """

    start: Tensor
    response_kind = "series"

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        check_times(index_of(y, 0))
        data = super().prepare(y, x)
        for name, margin in zip(self.names, self.fitted_margins.columns, strict=True):
            if margin.name == "rank_likelihood":
                raise DataError(f"Column {name!r}: a time series has no rank likelihood. Use 'rank' or 'discrete'.")
        return data

    def extend(self, samples: Samples, y: Any, x: Any = None) -> Self:
        more, longer = self._continuation(y, x), copy.copy(self)
        longer.observed = {name: torch.cat([each, more[name].to(each)]) for name, each in self.observed.items()}
        longer.index = continued(self.index, index_of(y, len(more["exact"])))
        longer.rows = len(longer.index)
        longer._size_up()
        return longer

    def rows_to_check(self, draws: Samples, y: Any, x: Any, most: int) -> tuple[Batch, pd.Index]:
        """The new rows, or else the last ``most`` fitted ones, and their labels."""
        if y is None:
            first = max(self.rows - most, 0)
            return beside(draws, {name: each[first:] for name, each in self.observed.items()}), self.index[first:]
        batch = self._continuation(y, x)
        return beside(draws, batch), index_of(y, len(batch["exact"]))

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, tensors = super().export()
        return description, tensors | {"start": self.start}

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().restore(description, tensors)
        self.start = tensors["start"]
        self._size_up()

    def _size_up(self) -> None:
        """Work out whatever follows from the observed rows."""
        raise NotImplementedError

    def _continuation(self, y: Any, x: Any) -> Batch:
        batch = self.encode(y, x)
        check_times(index_of(y, len(batch["exact"])), self.index)
        return batch

    def _features_for(self, x: Any, rows: int, draws: Samples) -> Tensor | None:
        features = self.encode_features(x)
        if features is not None and len(features) != rows:
            raise DataError(f"x has {len(features)} rows, but {rows} are asked for. Pass one for each time.")
        return None if features is None else features.to(next(iter(draws.values())).device)
