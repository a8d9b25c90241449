"""A panel's rows on the copula's scale, each given the days before it, for checks of fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.models._transforms import PairScores, as_table, points_for, spaced
from torchcop.models.dynamic_factor._filter import Filter, Pass, filter_for
from torchcop.models.dynamic_factor._filter_beliefs import Beliefs
from torchcop.models.dynamic_factor._structure import Cells
from torchcop.special import ndtr

if TYPE_CHECKING:
    from torchcop.models.dynamic_factor._filter_results import FilterResults

# Each series that is given leaves fewer particles with any weight.
_MOST_SERIES, _PARTICLES, _CELLS_AT_ONCE = 10, 256, 2**19


class _Days(NamedTuple):
    """Some days, and the normal approximation of each one's states before it is seen, with time last."""

    runner: Filter
    cells: Cells
    beliefs: Beliefs
    labels: pd.Index

    def loadings(self, count: int, days: slice) -> Tensor:
        """Draws ``(count, series, factors, days)``."""
        beliefs, covariates = Beliefs(*(each[..., days] for each in self.beliefs)), self.cells.covariates
        units, factors, length = beliefs.mean.shape
        states = beliefs.at(beliefs.mean.new_empty(units, factors, count, length).normal_()).movedim(2, 0)
        return self.runner.structure.loadings(
            self.runner.p, states, None if covariates is None else covariates[..., days]
        )


def rosenblatt(model: FilterResults, samples: Samples, y: Any, x: Any, rows: int, columns: int) -> pd.DataFrame:
    """Of a few evenly spaced series.

    Given a particle's loadings and mixing variables, the series are normal with a factor structure, so each one's
    conditional follows from a Kalman update of the factors. Its cdf is the mean of those, by the particles' weights.
    """
    days, chosen = _read(model, samples, y, x, rows), spaced(len(model.names), min(columns, _MOST_SERIES)).tolist()
    law, p, parts = model.structure.law, days.runner.p, []
    values, size = law.values(p, days.cells.scores)[0], max(_CELLS_AT_ONCE // (_PARTICLES * len(model.names)), 1)
    for some in (slice(start, start + size) for start in range(0, len(days.labels), size)):
        loadings = days.loadings(_PARTICLES, some)
        log_mixing = law.log_mixing(p, law.draw(p, loadings[..., 0, :]))
        normal, log_mixing = torch.broadcast_tensors(
            law.unmix(p, values[:, some], log_mixing), law.by_series(log_mixing), loadings[..., 0, :]
        )[:2]
        parts.append(
            _walk(loadings[:, chosen], normal[:, chosen], log_mixing[:, chosen], days.cells.seen[chosen, some])
        )
    return as_table(torch.cat(parts), days.labels, [model.names[at] for at in chosen])


def pair_scores(model: FilterResults, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
    days = _read(model, samples, y, x, rows)
    loadings = days.loadings(points_for(len(model.names)) // len(days.labels) + 1, slice(None))
    drawn = model.structure.draw(days.runner.p, loadings).mT.flatten(0, 1)
    return PairScores(days.cells.scores.masked_fill(days.cells.seen == 0, torch.nan).T, drawn)


def _walk(loadings: Tensor, normal: Tensor, log_mixing: Tensor, seen: Tensor) -> Tensor:
    """The transforms ``(days, series)``. The other tensors have particles first, then series, and days last."""
    mean, log_weight, results = torch.zeros_like(loadings[:, 0]), torch.zeros_like(normal[:, 0]), []
    covariance = torch.eye(mean.shape[1]).to(mean)[None, :, :, None]
    for at, known in enumerate(seen):
        own = loadings[:, at]
        total, cross = 1 + own.square().sum(1), (covariance * own.unsqueeze(1)).sum(2)
        variance = 1 + (cross * own).sum(1)
        residual = normal[:, at] * total.sqrt() - (own * mean).sum(1)
        below = (log_weight.softmax(0) * ndtr(residual * variance.rsqrt())).sum(0)
        results.append(torch.where(known > 0, below, torch.rand_like(below)))
        log_weight = (
            log_weight + known * ((total / variance).log() - residual.square() / variance - log_mixing[:, at]) / 2
        )
        gain = cross * (known / variance).unsqueeze(1)
        mean, covariance = mean + gain * residual.unsqueeze(1), covariance - gain.unsqueeze(2) * cross.unsqueeze(1)
    return torch.stack(results, -1)


def _read(model: FilterResults, samples: Samples, y: Any, x: Any, rows: int) -> _Days:
    longer = model if y is None else model._continued(samples, y, x)
    first = max(longer.rows - rows, 0 if y is None else model.rows)
    cells = longer._cells(samples, first)
    if y is None and first:
        # The last days alone, by a filter of their own, so that the cost does not grow with the panel's length.
        runner = filter_for(model.structure, {name: each.double().mean((0, 1)) for name, each in samples.items()})
        done = Pass.before(runner).then(runner, cells)
    else:
        runner, done = longer._filter(samples)
    ahead = zip(runner.first(), runner.ahead(done.filtered), strict=True)
    beliefs = (torch.cat([start[..., :1], rest[..., :-1]], -1)[..., first - longer.rows :] for start, rest in ahead)
    return _Days(runner, cells, Beliefs(*beliefs), longer.index[first:])
