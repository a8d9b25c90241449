"""A table's rows on the copula's scale, for checks of fit.

The rows take the posterior draws in turn, so that no one draw's error is common to them all. Latent cells are drawn
given the rest of their rows, after which a row is a draw from the copula itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas import Copula
from torchcop.copulas.latent import draw_scores
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.draws import beside, count_draws, thin
from torchcop.models._table.model import index_of
from torchcop.models._transforms import DRAWS, PairScores, as_table, first_transforms, points_for, spaced
from torchcop.models.base import Batch

if TYPE_CHECKING:
    from torchcop.models.multivariate.model import Multivariate


def rosenblatt(model: Multivariate, samples: Samples, y: Any, x: Any, rows: int, columns: int) -> pd.DataFrame:
    batch, index = _read(model, samples, y, x, rows)
    values = batch["lower"].new_empty(len(index), min(columns, len(model.names)))
    for turn, copula, scores in _in_turn(model, samples, batch):
        values[turn], kept = first_transforms(copula, scores, columns)
    return as_table(values, index, [model.names[at] for at in kept])


def pair_scores(model: Multivariate, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
    batch = _read(model, samples, y, x, rows)[0]
    observed, drawn = torch.empty_like(batch["lower"]), []
    for turn, copula, scores in _in_turn(model, samples, batch):
        observed[turn] = scores
        count = points_for(copula.dim) * len(scores) // len(observed)
        drawn.append(torch.special.ndtri(copula._meet(scores).sample((count,))))
    return PairScores(observed.masked_fill(batch["missing"], torch.nan), torch.cat(drawn))


def _read(model: Multivariate, samples: Samples, y: Any, x: Any, rows: int) -> tuple[Batch, pd.Index]:
    if y is None and len(model.observed["exact"]) != model.rows:
        raise NotImplementedError("A fit from a DataLoader does not hold its rows. Pass held-out ones as y.")
    batch = model.observed if y is None else model.encode(y, x)
    index = model.index if y is None else index_of(y, len(batch["exact"]))
    at = spaced(len(index), rows)
    return beside(samples, {name: each[at] for name, each in batch.items()}), index[at.numpy()]


def _in_turn(model: Multivariate, samples: Samples, batch: Batch) -> Iterator[tuple[slice, Copula, Tensor]]:
    draws = thin(samples, min(DRAWS, len(batch["exact"])))
    for at in range(count := count_draws(draws)):
        p, turn = {name: each[at] for name, each in draws.items()}, slice(at, None, count)
        copula = model.family.build(p)
        intervals = model.fitted_margins.cells({name: each[turn] for name, each in batch.items()}, p)[0]
        yield turn, copula, intervals.lower if bool(intervals.exact.all()) else draw_scores(copula, intervals)
