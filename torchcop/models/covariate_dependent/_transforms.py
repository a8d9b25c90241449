"""Rows on the scale of their own copulas, for checks of fit. The rows take the posterior draws in turn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas import Copula
from torchcop.inference.diagnostics import Samples
from torchcop.models._transforms import DRAWS, PairScores, as_table, first_transforms, points_for, spaced
from torchcop.models.covariate_dependent._rows import Rows, _fill
from torchcop.models.covariate_dependent._target import Target

if TYPE_CHECKING:
    from torchcop.models.covariate_dependent._base import RowsModel


class _Checked(NamedTuple):
    """The rows' normal scores and gaps, their labels, and their copulas' predictors ``(rows,)``."""

    scores: Tensor
    missing: Tensor
    labels: pd.Index
    predictors: dict[str, Tensor]


def rosenblatt(model: RowsModel, samples: Samples, y: Any, x: Any, rows: int, columns: int) -> pd.DataFrame:
    """A gap is first drawn given the rest of its row."""
    scores, missing, index, predictors = _read(model, samples, y, x, rows)
    patterns, owner = missing.unique(dim=0, return_inverse=True)
    for number, pattern in enumerate(patterns.tolist()):
        if any(pattern):
            own = owner == number
            scores[own] = _fill(_copula(model, predictors, own), scores[own], pattern)
    values, kept = first_transforms(_copula(model, predictors, slice(None)), scores, columns)
    return as_table(values, index, [model.names[at] for at in kept])


def pair_scores(model: RowsModel, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
    scores, missing, _, predictors = _read(model, samples, y, x, rows)
    copula = _copula(model, predictors, slice(None)).expand(scores.shape[:1])
    drawn = copula.sample((points_for(copula.dim) // len(scores) + 1,)).flatten(0, 1)
    return PairScores(scores.masked_fill(missing, torch.nan), torch.special.ndtri(drawn))


def _copula(model: RowsModel, predictors: dict[str, Tensor], rows: Tensor | slice) -> Copula:
    return model.layout.family.build({name: each[rows] for name, each in predictors.items()})


def _read(model: RowsModel, samples: Samples, y: Any, x: Any, most: int) -> _Checked:
    if y is None and len(model.values) != model.rows:
        raise NotImplementedError("A fit from a DataLoader does not hold its rows. Pass held-out ones as y.")
    values, features, index = (model.values, model.x, model.index) if y is None else model.read_later(y, x)
    at = torch.arange(max(len(index) - most, 0), len(index)) if model.is_series else spaced(len(index), most)
    rows = Rows.of(model, samples, features[at], DRAWS)
    if y is None and model.is_series:
        batch = rows.margins.encode(values[at].to(rows.draws), first := int(at[0]))
        target = Target(rows.blocks, model.layout.family, rows.margins, batch["y"], batch.get("missing"), first=first)
    else:
        target = rows.target(values[at], index[at.numpy()])[0]
    predictors, place = rows.predictors(rows.draws), torch.arange(len(at), device=rows.draws.device)

    def in_turn(each: Tensor) -> Tensor:
        return each.expand(len(rows.draws), len(at))[place % len(rows.draws), place]

    scores = torch.stack([in_turn(each.normal_score) for each in target.all_margins(predictors)[1]], -1)
    own = {each.name: in_turn(predictors[each.name]) for each in target.family.features}
    return _Checked(scores, values[at].isnan().to(scores.device), index[at.numpy()], own)
