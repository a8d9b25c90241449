"""What a fitted dynamic factor copula gives from its filter, all at the parameters' posterior means."""

import math
import numbers
from functools import partial
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from torchcop.data import DataError
from torchcop.inference.diagnostics import Samples
from torchcop.inference.paths import PathSummary
from torchcop.models._each_row import EachRow, score_table
from torchcop.models._table.draws import repeatable
from torchcop.models._transforms import PairScores
from torchcop.models.dynamic_factor import _transforms
from torchcop.models.dynamic_factor._filter import REPLICATES, Filter, Pass, filter_for
from torchcop.models.dynamic_factor._filter_beliefs import Beliefs
from torchcop.models.dynamic_factor._forecast import Forecast, NextRow, OneStepDraws
from torchcop.models.dynamic_factor._panel import PanelModel
from torchcop.models.dynamic_factor._results import States
from torchcop.models.dynamic_factor._structure import Cells

_FILTERED_DRAWS, _CELLS_AT_ONCE = 100, 2**20


class FilterResults(PanelModel):
    """The filter runs when a result first needs it. Its pass is kept, and new rows continue it."""

    _latest: tuple[Filter, Pass] | None = None

    def states(self, samples: Samples) -> Any:
        return States({"filtered_loadings": partial(self._filtered_loadings, samples)})

    def log_score(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        copula, margins = self._scores(samples, y, x)
        return copula + margins.sum(-1)

    def log_score_parts(self, samples: Samples, y: Any, x: Any = None) -> pd.DataFrame:
        copula, margins = self._scores(samples, y, x)
        return score_table(copula + margins.sum(-1), margins, self.names, y)

    def likelihood(
        self,
        samples: Samples,
        y: Any = None,
        x: Any = None,
        *,
        particles: int | None = None,
        replicates: int = REPLICATES,
    ) -> pd.DataFrame:
        """``particles`` in each of ``replicates`` independent filters, whose spread gives the error."""
        for name, value in (("particles", 2 if particles is None else particles), ("replicates", replicates)):
            if not isinstance(value, numbers.Integral) or value < 2:
                raise ValueError(f"{name} must be a whole number, 2 or more, not {value!r}.")
        if y is None and x is not None:
            raise DataError("x goes with new rows y. Leave both out for the fitted rows.")
        model, first = (self, 0) if y is None else (self._continued(samples, y, x), self.rows)
        if particles is None and replicates == REPLICATES:
            done = model._filter(samples)[1]
        else:
            runner = filter_for(self.structure, _means(samples), particles, replicates)
            done = Pass.before(runner).then(runner, model._cells(samples, 0))
        margins = model.fitted_margins
        parts = {
            "copula": (float(done.scores(first).sum()), done.error(first), self.structure.parameter_count),
            "margins": (float(margins.cells(first).log_density.sum()), 0.0, len(margins.estimates())),
        }
        parts["total"] = tuple(map(sum, zip(*parts.values(), strict=True)))  # type: ignore[assignment]
        table = pd.DataFrame.from_dict(parts, orient="index", columns=["log_likelihood", "error", "parameters"])
        if y is not None:
            return table.drop(columns="parameters")
        deviance, count = -2 * table["log_likelihood"], table["parameters"]
        return table.assign(aic=deviance + 2 * count, bic=deviance + math.log(self.rows) * count)

    def predict(self, samples: Samples, x: Any = None) -> NextRow:  # type: ignore[override]
        features, (runner, done) = self.encode_features(x, 1), self._filter(samples)
        return NextRow(runner, done, self.fitted_margins.to(done.log_densities.device), features)

    def forecast(self, samples: Samples, steps: int, x: Any = None) -> Forecast:  # type: ignore[override]
        features, (runner, done) = self.encode_features(x, steps), self._filter(samples)
        return Forecast(runner, done, self.fitted_margins.to(done.log_densities.device), steps, features)

    def predict_each(self, samples: Samples, y: Any, x: Any = None) -> EachRow:  # type: ignore[override]
        longer, (runner, done) = self.continued(y, x), self._filter(samples)
        margins = longer.fitted_margins.to(done.log_densities.device)
        return EachRow(OneStepDraws(runner, done, margins, longer._cells(samples, self.rows)), len(y), self.names)

    def extend(self, samples: Samples, y: Any, x: Any = None) -> Self:
        """The new rows' loadings are smoothed over the new rows. Those of the earlier rows stay as they were."""
        longer = self._continued(samples, y, x)
        if self.structure.dynamics.moves and longer.rows > self.rows:
            earlier = self.paths["loadings"]
            later = longer._smoothed(samples, self.rows, len(earlier.draws))
            longer.paths = {"loadings": earlier.replaced_from(self.rows, later.to(earlier.mean))}
        return longer

    def rosenblatt(self, samples: Samples, y: Any, x: Any, rows: int, columns: int) -> pd.DataFrame:
        return _transforms.rosenblatt(self, samples, y, x, rows, columns)

    def pair_scores(self, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
        return _transforms.pair_scores(self, samples, y, x, rows)

    def _continued(self, samples: Samples, y: Any, x: Any) -> Self:
        """As ``continued``, with the pass over the earlier rows kept in both models."""
        longer = self.continued(y, x)
        self._filter(samples)
        longer._latest = self._latest
        return longer

    def _filter(self, samples: Samples) -> tuple[Filter, Pass]:
        """The filter at the means of these draws, and its pass over all the rows."""
        p, latest = _means(samples), self._latest
        if latest is None or latest[0].structure is not self.structure or not _same(latest[0].p, p):
            runner = filter_for(self.structure, p)
            latest = runner, Pass.before(runner)
        runner, done = latest
        if len(done.log_densities) < self.rows:
            done = done.then(runner, self._cells(samples, len(done.log_densities)))
        self._latest = runner, done
        return runner, done

    def _cells(self, samples: Samples, first: int) -> Cells:
        return Cells.of({name: each[first:].to(samples["loading_mean"].device) for name, each in self.observed.items()})

    def _scores(self, samples: Samples, y: Any, x: Any) -> tuple[Tensor, Tensor]:
        """The new rows' log densities under the copula, and under each margin."""
        longer = self._continued(samples, y, x)
        copula = longer._filter(samples)[1].scores(self.rows)
        return copula, longer.fitted_margins.cells(self.rows).log_density.to(copula)

    @torch.no_grad()
    def _filtered_loadings(self, samples: Samples) -> PathSummary:
        """Its draws are of each day by itself, and are no paths."""
        done, layout = self._filter(samples)[1], self.structure.layout
        days, size = done.filtered, max(_CELLS_AT_ONCE // (_FILTERED_DRAWS * math.prod(layout.shape)), 1)
        with repeatable(days.mean.device):
            noise = _balanced(days.mean, layout.shape, _FILTERED_DRAWS).unsqueeze(-1)
        parts = []
        for some in zip(*(each.split(size, -1) for each in days), strict=True):
            loadings = layout.loadings(Beliefs(*some).at(noise).movedim(2, 0)).movedim(-1, 1)
            parts.append((loadings.mean(0), loadings.std(0, correction=0), loadings.float()))
        return PathSummary(*(torch.cat(each, -3) for each in zip(*parts, strict=True)))

    @torch.no_grad()
    def _smoothed(self, samples: Samples, first: int, count: int) -> Tensor:
        """Paths ``(count, rows - first, units, factors)`` of the units' loadings, by backward sampling."""
        (runner, done), structure = self._filter(samples), self.structure
        states: list[Tensor] = []
        with repeatable(done.log_densities.device, first):
            for at in reversed(range(first, self.rows)):
                beliefs = Beliefs(*(each[..., at : at + 1] for each in done.filtered))
                if states:
                    beliefs = beliefs.given_next(structure.dynamics, runner.p, states[-1])
                states.append(beliefs.at(_balanced(beliefs.mean, structure.layout.shape, count).unsqueeze(2))[:, :, 0])
        return structure.layout.unit_loadings(torch.stack(states[::-1], -1).movedim(2, 0)).movedim(-1, 1)


def _means(samples: Samples) -> Samples:
    return {name: values.detach().double().mean((0, 1)) for name, values in samples.items()}


def _same(first: Samples, second: Samples) -> bool:
    return all(each.device == second[name].device and torch.equal(each, second[name]) for name, each in first.items())


def _balanced(like: Tensor, shape: tuple[int, ...], count: int) -> Tensor:
    """Evenly spread normal scores ``(*shape, count)`` of mean 0 and variance 1, shuffled along the last axis."""
    scores = torch.special.ndtri((torch.arange(count).to(like) + 0.5) / count)
    scores = scores / scores.std(correction=0) if count > 1 else scores
    return scores[like.new_empty(*shape, count).uniform_().argsort(-1)]
