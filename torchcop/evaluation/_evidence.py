"""What a report and its pictures are made from. Each part is worked out once, at a bounded cost."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcop.data.rows import take_rows
from torchcop.evaluation.goodness import apart, check_new_rows, transform
from torchcop.inference.diagnostics import pick
from torchcop.models._table.model import index_of
from torchcop.models._transforms import PairScores, spaced
from torchcop.training import Posterior
from torchcop.training.posterior import _side_by_side

_MOST_ROWS, _MOST_REGRESSION_ROWS, _FEWEST_ROWS, _MOST_CELLS, _MOST_FILTER_STEPS = 2000, 10_000, 100, 100_000, 4000
_MOST_TRANSFORMED, _MOST_PARAMETERS = 30, 200
_DRAWS, _MOST_DRAWN_CELLS, _MOST_STEPS = 400, 2**23, 300


class Predicted(NamedTuple):
    """Held-out rows beside their predictions.

    Attributes:
        draws: ``(draws, rows, columns)``, sorted along the first axis.
        lower: The least that each cell can be, ``(rows, columns)``.
        upper: The most. The two are equal where a cell is known exactly.
        labels: Of the rows.
    """

    draws: Tensor
    lower: Tensor
    upper: Tensor
    labels: pd.Index


class Parameters(NamedTuple):
    """The summary of some parameters, their draws ``(chain, draw, parameters)``, and how many there are in all."""

    table: pd.DataFrame
    draws: Tensor
    total: int


class Evidence:
    """A fit, and as many held-out rows as are quick to work on: a table's evenly spaced, and a series' first.

    Attributes:
        given: The number of held-out rows before that.
        most: The bound on rows, held out or fitted.
    """

    def __init__(self, posterior: Posterior, y: Any, x: Any, seed: int = 0) -> None:
        self.posterior, self.model, self.seed = posterior, posterior.model, seed
        # Covariates alone are the times of a forecast.
        check_new_rows(y, None if y is None and self.model.is_series else x)
        self.names: list[Hashable] = self.model.response_names
        self.given, self.most = 0 if y is None else len(y), self._most_rows(y, x)
        rows: tuple[Any, Any] = (y, x) if y is None else self._some(y, x, self.most)
        self.y, self.x = rows

    @property
    def levels(self) -> list[tuple[Any, ...]]:
        """Each column's labels, which are empty for numbers."""
        model: Any = self.model
        if hasattr(model, "table"):
            return [each.levels for each in model.table.columns]
        return [getattr(model.response, "levels", ())]

    @functools.cached_property
    def transforms(self) -> pd.DataFrame:
        return transform(self.posterior, *self._rows, self.most, _MOST_TRANSFORMED, self.seed)

    @functools.cached_property
    def pairs(self) -> PairScores:
        with torch.no_grad(), apart(self.seed):
            return PairScores(
                *(each.cpu() for each in self.model.pair_scores(self.posterior.samples, *self._rows, self.most))
            )

    @functools.cached_property
    def predicted(self) -> Predicted:
        model: Any = self.model
        most = max(_MOST_DRAWN_CELLS // (_DRAWS * len(self.names)), 1)
        y, x = self._some(self.y, self.x, min(most, _MOST_STEPS, self._most_filtered()) if model.is_series else most)
        with apart(self.seed):
            draws = self.posterior.predict_each(y, x).sample((_DRAWS,)).double().cpu()
        lower, upper = model.table.encode(y) if hasattr(model, "table") else (model.response.encode(y)[:, None],) * 2
        return Predicted(draws.sort(0).values, lower.double().cpu(), upper.double().cpu(), index_of(y, len(lower)))

    @functools.cached_property
    def parameters(self) -> Parameters:
        """Every name gets a fair share of the places, and fills it with its first entries."""
        samples, shown = self.posterior.samples, self.model.shown()
        masks = {
            name: shown[name].cpu() if name in shown else torch.ones(values.shape[2:], dtype=torch.bool)
            for name, values in samples.items()
        }
        sizes, left = {name: int(mask.sum()) for name, mask in masks.items()}, _MOST_PARAMETERS
        for done, name in enumerate(sorted(sizes, key=sizes.__getitem__)):
            share = min(sizes[name], -(-left // (len(sizes) - done)))
            masks[name] = masks[name] & (masks[name].flatten().cumsum(0) <= share).view(masks[name].shape)
            left -= share
        return Parameters(self.posterior._summarise(masks), _side_by_side(pick(samples, masks)), sum(sizes.values()))

    @property
    def _rows(self) -> tuple[Any, Any]:
        return self.y, None if self.y is None else self.x

    def _some(self, y: Any, x: Any, most: int) -> tuple[Any, Any]:
        if len(y) <= most:
            return y, x
        at = range(most) if self.model.is_series else spaced(len(y), most).tolist()
        return take_rows(y, at), take_rows(x, at)

    def _most_rows(self, y: Any, x: Any) -> int:
        model: Any = self.model
        if model.response_kind == "column":
            return _MOST_REGRESSION_ROWS
        rows = min(max(_MOST_CELLS // len(self.names), _FEWEST_ROWS), _MOST_ROWS)
        if model.response_kind != "series":
            return rows
        exact = not model.has_latent and (y is None or bool(model.encode(*self._some(y, x, rows))["exact"].all()))
        return rows if exact else min(rows, self._most_filtered())

    def _most_filtered(self) -> int:
        """A Markov vine goes through its rows one pair copula at a time."""
        pairs = getattr(self.model, "order", 0) * len(self.names) ** 2
        return max(_MOST_FILTER_STEPS // max(pairs, 1), _FEWEST_ROWS)
