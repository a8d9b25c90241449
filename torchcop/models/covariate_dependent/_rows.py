"""New rows under draws of the coefficients: their densities, and draws of their cells."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas import Copula
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.draws import thin
from torchcop.models.base import Batch
from torchcop.models.covariate_dependent._margins import Inversion
from torchcop.models.covariate_dependent._target import Target
from torchcop.special import Probability

if TYPE_CHECKING:
    from torchcop.models.covariate_dependent._base import RowsModel

_CELLS_AT_ONCE = 2**17


class Scores(NamedTuple):
    """Each row's log density under each draw, ``(draws, rows)``, and each cell's predictive one ``(rows, series)``."""

    by_draw: Tensor
    margins: Tensor

    @property
    def total(self) -> Tensor:
        return self.by_draw.logsumexp(0) - math.log(len(self.by_draw))


class Rows:
    """Some rows of covariates, and draws ``(draws, size)`` of the coefficients. The rows follow the fitted ones."""

    def __init__(self, model: RowsModel, draws: Tensor, x: Tensor) -> None:
        self.model, self.draws, self.x = model, draws, x.to(draws.device)
        self.margins = model.fitted_margins.to(draws.device)
        self.blocks = model.layout.blocks({"x": self.x})

    @classmethod
    def of(cls, model: RowsModel, samples: Samples, x: Tensor, draws: int) -> Rows:
        return cls(model, model.layout.flat(thin(samples, draws)), x)

    def __len__(self) -> int:
        return len(self.x)

    def predictors(self, flat: Tensor) -> dict[str, Tensor]:
        """From ``(count, size)``, or from ``(count, rows, size)`` for a draw in each row."""
        pairs = zip(self.blocks, flat.split([block.size for block in self.blocks], -1), strict=True)
        if flat.dim() < 3:
            return {block.name: block.predictor(piece) for block, piece in pairs}
        # A GARCH margin is conditioned only in the next row.
        return {b.name: piece[:, 0] if b.design is None else (piece * b.design).sum(-1) for b, piece in pairs}

    def chunks(self, flat: Tensor) -> Iterator[dict[str, Tensor]]:
        """The predictors of these draws, a few at a time."""
        seen = self.margins.rows if self.margins.free_blocks() else 0
        size = max(_CELLS_AT_ONCE // ((len(self) + seen) * len(self.margins.names)), 1)
        return (self.predictors(part) for part in flat.split(size))

    def target(self, values: Tensor, index: pd.Index | None = None) -> tuple[Target, Batch]:
        """With these values ``(rows, series)``, in which NaN is missing."""
        values = values.to(self.draws)
        longer, first = self.margins.extend(values, index), self.margins.rows
        batch = longer.encode(values, first)
        return Target(
            self.blocks, self.model.layout.family, longer, batch["y"], batch.get("missing"), first=first
        ), batch

    def scores(self, values: Tensor, index: pd.Index | None = None) -> Scores:
        (target, batch), totals = self.target(values, index), []
        margins = torch.full_like(target.y, -math.inf)
        for predictors in self.chunks(self.draws):
            densities, uniforms = target.all_margins(predictors)
            copula, *densities = torch.broadcast_tensors(target.copula(predictors, uniforms), *densities)
            cells = torch.stack(densities, -1) + batch["known"]
            totals.append(copula + cells.sum(-1))
            margins = margins.logaddexp(cells.logsumexp(0))
        return Scores(torch.cat(totals), margins - math.log(len(self.draws)))

    def pick(self, count: int) -> Tensor:
        """So many of the draws, at random."""
        return self.draws[torch.randint(len(self.draws), (count,), device=self.draws.device)]

    def draw(self, flat: Tensor, invert: Inversion | None = None) -> Tensor:
        """Values ``(count, rows, series)``, one table for each of these draws."""
        parts = []
        for predictors in self.chunks(flat):
            shape = torch.Size((len(next(iter(predictors.values()))), len(self)))
            point = self.model.layout.family.build(predictors).expand(shape)._rsample(shape)
            parts.append(self.margins.quantile(list(point), predictors, invert))
        return torch.cat(parts)

    def complete(self, flat: Tensor, target: Target, invert: Inversion | None = None) -> Tensor:
        """Likewise, given the cells of ``target`` that are not missing. Those come back only up to rounding."""
        missing = torch.zeros_like(target.y, dtype=torch.bool) if target.missing is None else target.missing
        patterns, owner = missing.unique(dim=0, return_inverse=True)
        parts = []
        for predictors in self.chunks(flat):
            shape = (len(next(iter(predictors.values()))), len(self))
            uniforms = target.all_margins(predictors)[1]
            scores = torch.stack([each.normal_score.expand(shape) for each in uniforms], -1)
            for number, pattern in enumerate(patterns.tolist()):
                if any(pattern):
                    rows = owner == number
                    own = {each.name: predictors[each.name].expand(shape)[:, rows] for each in target.family.features}
                    scores[:, rows] = _fill(target.family.build(own), scores[:, rows], pattern)
            columns = [Probability.from_normal_score(each) for each in scores.unbind(-1)]
            parts.append(self.margins.quantile(columns, predictors, invert))
        return torch.cat(parts)


def _fill(copula: Copula, scores: Tensor, missing: Sequence[bool]) -> Tensor:
    """Normal scores ``(..., series)``, with those of the missing columns drawn given the others."""
    order = copula._order([column for column, flag in enumerate(missing) if not flag])
    link = copula._chain(order)
    for column in order:
        if missing[column]:
            noise = Probability.from_normal_score(torch.randn_like(scores[..., column]))
            scores[..., column] = link.quantile(noise).normal_score
        if column != order[-1]:
            link = link.given(Probability.from_normal_score(scores[..., column]))
    return scores
