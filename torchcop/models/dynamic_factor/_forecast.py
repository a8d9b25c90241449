"""The predictive distributions of a panel's next rows."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcop.data import DataError
from torchcop.data.table import locate
from torchcop.models._table.draws import repeatable
from torchcop.models._table.predictive import SampledPredictive
from torchcop.models._volatility import PanelMargins
from torchcop.models.dynamic_factor._filter import Filter, Pass, loadings_of
from torchcop.models.dynamic_factor._filter_beliefs import Beliefs
from torchcop.models.dynamic_factor._results import _given_day
from torchcop.models.dynamic_factor._structure import Cells
from torchcop.special import Probability

_REFERENCE_CELLS, _LEAST_PATHS, _MOST_PATHS = 2**21, 2**11, 2**16
_CELLS_AT_ONCE, _KEPT_STATES, _FEWEST_KEPT = 2**19, 2**12, 16


class Forecast(SampledPredictive):
    """The joint distribution of the next rows, with the event shape ``(steps, series)``.

    The loadings start from their filtered distribution, and each path's volatilities follow its own returns.

    Attributes:
        columns: The names of the series.
    """

    def __init__(self, runner: Filter, done: Pass, margins: PanelMargins, steps: int, x: Tensor | None) -> None:
        self._runner, self._done, self._margins, self._steps = runner, done, margins, steps
        self._covariates, self.columns = None if x is None else x.movedim(0, -1).to(margins.values), list(margins.names)
        super().__init__(event_shape=torch.Size([steps, len(self.columns)]), validate_args=False)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        count, size = math.prod(sample_shape), max(_CELLS_AT_ONCE // (self._steps * len(self._margins.names)), 1)
        paths = torch.cat([self._paths(min(size, max(count - done, 1))) for done in range(0, max(count, 1), size)])
        return paths[:count].reshape(*sample_shape, *self.event_shape)

    @torch.no_grad()
    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of whole paths, by the filter, one path at a time. A NaN is missing, and is integrated over.

        A series with ranks for its margin adds only its part in the copula.
        """
        value, batch = self._as_event(value)
        paths = value.to(self._margins.values).reshape(-1, self._steps, len(self.columns))
        return paths.new_tensor([self._log_density(each) for each in paths]).view(batch)

    def _fixed_sample(self) -> Tensor:
        with repeatable(self._margins.values.device):
            return self.sample((min(max(_REFERENCE_CELLS // self.event_shape.numel(), _LEAST_PATHS), _MOST_PATHS),))

    def _paths(self, count: int) -> Tensor:
        structure, p = self._runner.structure, self._runner.p
        states = [_some(self._done.ahead, count).draw().movedim(-1, 0)]
        for _ in range(self._steps - 1):
            mean, variance = structure.dynamics.step(p, states[-1])
            states.append(torch.addcmul(mean, variance.sqrt(), torch.randn_like(mean)))
        loadings = structure.loadings(p, torch.stack(states, -1), self._covariates)
        # The copula's draws are much faster with one long axis than with a short one last.
        scores = structure.draw(p, loadings.movedim(0, -2).flatten(-2))
        return self._margins.paths(Probability.from_normal_score(scores.T.unflatten(0, (count, -1))))

    def _cells(self, path: Tensor) -> tuple[Cells, Tensor]:
        """For the copula, and the sum of the margins' log densities."""
        cells = self._margins.extend(path).cells(self._margins.rows)
        scores = cells.probability.normal_score.T
        return Cells(scores, (~cells.missing).T.to(scores), self._covariates), cells.log_density.sum()

    def _log_density(self, path: Tensor) -> float:
        cells, log_margins = self._cells(path)
        return float(log_margins + self._done.then(self._runner, cells).scores(self._margins.rows).sum())


class NextRow(Forecast):
    """The distribution of the next row alone, with the event shape ``(series,)``."""

    def __init__(self, runner: Filter, done: Pass, margins: PanelMargins, x: Tensor | None) -> None:
        super().__init__(runner, done, margins, 1, x)
        self._event_shape, self._given = self._event_shape[1:], torch.full_like(margins.values[:1], math.nan)

    def condition(self, values: Mapping[Hashable, Any]) -> NextRow:
        """The other series on the same day, given ``{column: value}``. A column is a name or a position."""
        if not isinstance(values, Mapping):
            raise ValueError(f"condition takes a dictionary from columns to values, not {values!r}.")
        new, names = NextRow(self._runner, self._done, self._margins, None), self._margins.names
        new._covariates, new._given = self._covariates, self._given.clone()
        for key, value in values.items():
            name = self.columns[locate(self.columns, key, "the given values")]
            new._given[0, names.index(name)] = _one_number(name, value)
        new.columns = [name for name, free in zip(names, new._given[0].isnan().tolist(), strict=True) if free]
        if not new.columns:
            raise DataError("Every column is given, so none is left to predict. Leave one out.")
        new._event_shape = torch.Size([len(new.columns)])
        new._cells(new._given)
        return new

    def _paths(self, count: int) -> Tensor:
        if self._given.isnan().all():
            return super()._paths(count)
        structure, p, cells = self._runner.structure, self._runner.p, self._cells(self._given)[0]
        beliefs = next(self._runner.walk(self._done.ahead, cells, self._margins.rows))[1]
        loadings = loadings_of(structure, p, _some(beliefs, count).draw(), self._covariates).unsqueeze(0)
        x, seen = (each.expand(-1, count) for each in (structure.law.values(p, cells.scores)[0], cells.seen))
        p = {name: each.unsqueeze(0) for name, each in p.items()}
        scores = structure.draw_given(p, loadings, *_given_day(structure, p, loadings, x.unsqueeze(0), seen))
        return self._margins.paths(Probability.from_normal_score(scores.permute(2, 0, 1)))[..., self._given[0].isnan()]

    def _log_density(self, path: Tensor) -> float:
        whole = self._given.masked_scatter(self._given.isnan(), path)
        return super()._log_density(whole) - (0.0 if self._given.isnan().all() else super()._log_density(self._given))


class OneStepDraws:
    """Draws ``(count, rows, series)`` of the last rows of ``margins``, each given the actual rows before it.

    Args:
        runner: The filter.
        done: Its pass over the rows before those.
        margins: Of all the rows.
        cells: Of the last rows.
    """

    @torch.no_grad()
    def __init__(self, runner: Filter, done: Pass, margins: PanelMargins, cells: Cells) -> None:
        self._runner, self._margins, self._covariates = runner, margins, cells.covariates
        self._first, self._rows, total = len(done.log_densities), cells.seen.shape[-1], done.ahead.mean.shape[-1]
        self._kept = min(max(_KEPT_STATES // len(done.ahead.mean), _FEWEST_KEPT), total)
        index = torch.arange(self._kept, device=cells.seen.device) * total // self._kept
        days = [done.ahead.take(index)]
        days += [runner.ahead(each.take(index)) for _, each in runner.walk(done.ahead, cells, self._first)]
        self._beliefs = Beliefs(*(torch.cat(each, -1) for each in zip(*days, strict=True)))

    def __call__(self, count: int) -> Tensor:
        structure, p, like = self._runner.structure, self._runner.p, self._beliefs.mean
        starts, parts = self._kept * torch.arange(self._rows, device=like.device), []
        size = max(_CELLS_AT_ONCE // max(self._rows * structure.series, 1), 1)
        for done in range(0, count, size):
            chosen = starts + torch.randint(self._kept, (min(size, count - done), self._rows), device=like.device)
            covariates = None if self._covariates is None else self._covariates.repeat(1, 1, len(chosen))
            loadings = structure.loadings(p, self._beliefs.take(chosen.flatten()).draw(), covariates)
            parts.append(structure.draw(p, loadings).T.unflatten(0, chosen.shape))
        return self._margins.quantile(Probability.from_normal_score(torch.cat(parts)), self._first)


def _some(beliefs: Beliefs, count: int) -> Beliefs:
    return beliefs.take(torch.randint(beliefs.mean.shape[-1], (count,), device=beliefs.mean.device))


def _one_number(name: Hashable, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, RuntimeError):
        pass
    raise DataError(f"The value given for {name!r} must be one finite number, not {value!r}.")
