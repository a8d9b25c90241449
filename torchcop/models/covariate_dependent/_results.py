"""What a fit says of new rows, of missing cells and of its features."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.copulas import Copula
from torchcop.data import DataError
from torchcop.inference.diagnostics import Samples
from torchcop.inference.paths import PathSummary
from torchcop.models._each_row import EachRow, score_table
from torchcop.models._table.draws import repeatable, thin
from torchcop.models._table.model import index_of
from torchcop.models._transforms import PairScores
from torchcop.models.covariate_dependent import _paths, _transforms
from torchcop.models.covariate_dependent._base import RowsModel
from torchcop.models.covariate_dependent._predictive import Forecast, RowPredictive
from torchcop.models.covariate_dependent._rows import Rows, Scores

_DRAWS = 200


class Results(RowsModel):
    """Each result mixes over the same evenly spaced draws of the coefficients, which new rows do not update."""

    def predict(self, samples: Samples, x: Any = None, *, draws: int = _DRAWS) -> RowPredictive:  # type: ignore[override]
        """A row for each row of ``x``. Under a volatility margin, the next row."""
        features = self.encode_features(x)
        if self.is_series and len(features) != 1:
            raise DataError(
                f"x has {len(features)} rows, but under a volatility margin predict gives the next row alone. "
                "Use forecast(steps, x) for a path, or predict_each(y, x) for each row given those before it."
            )
        return RowPredictive(Rows.of(self, samples, features, draws), x is not None and not self.is_series)

    def forecast(self, samples: Samples, steps: int, x: Any = None, *, draws: int = _DRAWS) -> Forecast:  # type: ignore[override]
        return Forecast(Rows.of(self, samples, self.encode_features(x, steps), draws))

    def predict_each(self, samples: Samples, y: Any, x: Any = None, *, draws: int = _DRAWS) -> EachRow:  # type: ignore[override]
        values, features, index = self.read_later(y, x)
        rows = Rows.of(self, samples, features, draws)
        panel, first = rows.margins.extend(values.to(rows.draws), index).panel, rows.margins.rows
        invert = None if panel is None else lambda p, free: panel.quantile(p, first, free)
        return EachRow(lambda count: rows.draw(rows.pick(count), invert), len(rows), self.names)

    def log_score(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        return self._scores(samples, y, x).total

    def log_margin_scores(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        return self._scores(samples, y, x).margins

    def log_score_parts(self, samples: Samples, y: Any, x: Any = None) -> pd.DataFrame:
        scores = self._scores(samples, y, x)
        return score_table(scores.total, scores.margins, self.names, y)

    @torch.no_grad()
    def simulate(self, samples: Samples, n: int, x: Any = None) -> pd.DataFrame:
        """``n`` rows that cycle through those of ``x``. Under a volatility margin, one new series of ``n`` rows."""
        rows = Rows.of(self, samples, self.encode_features(x, n if self.is_series else None), 5 * _DRAWS)
        if n % len(rows):
            raise DataError(f"n={n} is not a multiple of the {len(rows)} rows of x. Pass n={len(rows)} for one a row.")
        panel = rows.margins.panel
        invert = None if panel is None else functools.partial(panel.paths, fresh=True)
        labelled = isinstance(x, pd.DataFrame | pd.Series)
        index = x.index[list(range(len(rows))) * (n // len(rows))] if labelled else None
        return self.table.decode(rows.draw(rows.pick(n // len(rows)), invert).flatten(0, 1), index)

    @torch.no_grad()
    def impute(  # type: ignore[override]
        self, samples: Samples, y: Any = None, x: Any = None, *, draws: int | None = None, quantile: float | None = None
    ) -> pd.DataFrame:
        """Each missing cell given its row and, under a volatility margin, those before. A ``y`` continues the fit."""
        if quantile is not None and not (isinstance(quantile, int | float) and 0 < quantile < 1):
            raise ValueError(f"quantile must be one number between 0 and 1, not {quantile!r}.")
        flat = self.layout.flat(
            thin(samples, (100 if quantile is None else 300) if draws is None else draws, fill=True)
        )
        values, features, index = (self.values, self.x, self.index) if y is None else self.read_later(y, x)
        rows, values = Rows(self, flat, features), values.to(flat)
        target = self.target(self.observed(flat.device)) if y is None else rows.target(values, index)[0]
        panel, tables = target.margins.panel, values.expand(len(flat), -1, -1)
        invert = None if panel is None else lambda p, free: panel.quantile(p, target.first, free)
        if quantile is not None:
            with repeatable(flat.device):
                filled = rows.complete(flat, target, invert).kthvalue(math.ceil(quantile * len(flat)), 0).values
            return self.table.decode(torch.where(values.isnan(), filled, values), index)
        if values.isnan().any():
            tables = torch.where(values.isnan(), rows.complete(flat, target, invert), values)
        index = index.rename("row") if index.names == [None] else index
        labels = pd.concat(dict.fromkeys(range(len(flat)), pd.Series(0, index)), names=["draw"]).index
        return self.table.decode(tables.flatten(0, 1), labels)

    @torch.no_grad()
    def dependence(  # type: ignore[override]
        self, samples: Samples, level: float, *, x: Any = None, pairs: Sequence[Any] | None = None, draws: int = _DRAWS
    ) -> pd.DataFrame:
        """Kendall's tau, the tail dependences and any ``df``, at each row seen or each row of ``x``.

        ``pairs`` picks pairs of columns, by default all. For an estimate, the sd and the interval come from its
        sampling distribution.
        """
        if self.covariates is None:
            features, labels = self.encode_features(x), None
        else:
            features = self.x if x is None else self.encode_features(x)
            labels = self.index if x is None else index_of(x, len(features))

        def tabulate(of: Samples) -> pd.DataFrame:
            return _paths.dependence(Rows.of(self, of, features, draws), level, labels, pairs)

        table = tabulate(samples)
        return tabulate(self.sampling_draws).assign(mean=table["mean"].to_numpy()) if self.sampling_draws else table

    @torch.no_grad()
    def states(self, samples: Samples, rows: slice = slice(None)) -> dict[str, PathSummary]:
        paths = _paths.states(Rows.of(self, samples, self.x[rows], _DRAWS))
        if self.sampling_draws:
            spread = _paths.states(Rows.of(self, self.sampling_draws, self.x[rows], _DRAWS))
            paths = {name: PathSummary(paths[name].mean, each.sd, each.draws) for name, each in spread.items()}
        margins = self.fitted_margins
        if margins.panel is not None and (volatility := margins.panel.volatility()) is not None:
            for at, column in enumerate(margins.in_panel):
                if margins.kinds[column] not in ("rank", "uniform"):
                    parts = (each[..., rows, at] for each in (volatility.mean, volatility.sd, volatility.draws))
                    paths[f"{self.names[column]}.volatility"] = PathSummary(*parts)
        return paths

    @torch.no_grad()
    def copula(self, samples: Samples, x: Any = None) -> Copula:
        """At the posterior means, since the medians of coefficients that replace each other can all be zero."""
        return self.layout.family.build(self._at_means(samples, x))

    @torch.no_grad()
    def margins(self, samples: Samples, x: Any = None) -> dict[Hashable, Distribution]:
        """Each split t, likewise."""
        predictors = self._at_means(samples, x)
        margins = self.fitted_margins.to(next(iter(predictors.values())).device)
        if columns := margins.in_panel:
            raise NotImplementedError(
                f"Column {self.names[columns[0]]!r} has the margin {margins.kinds[columns[0]]!r}, and margins() gives "
                "only split t's. Use predict(), states, or model.fitted_margins.panel.estimates()."
            )
        return {name: margins.split_t(at, predictors) for at, name in enumerate(self.names)}

    def rosenblatt(self, samples: Samples, y: Any, x: Any, rows: int, columns: int) -> pd.DataFrame:
        return _transforms.rosenblatt(self, samples, y, x, rows, columns)

    def pair_scores(self, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
        return _transforms.pair_scores(self, samples, y, x, rows)

    def _at_means(self, samples: Samples, x: Any) -> dict[str, Tensor]:
        flat = self.layout.flat(samples).mean((0, 1))
        predictors = Rows(self, flat[None], self.encode_features(x)).predictors(flat)
        rows = () if x is None else (len(x),)
        shaped = (name for name in predictors if not name.endswith(".garch"))
        return {name: predictors[name].expand(rows) if rows else predictors[name][0] for name in shaped}

    @torch.no_grad()
    def _scores(self, samples: Samples, y: Any, x: Any) -> Scores:
        values, features, index = self.read_later(y, x)
        return Rows.of(self, samples, features, _DRAWS).scores(values, index)
