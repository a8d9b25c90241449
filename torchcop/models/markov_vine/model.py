"""The model itself."""

import difflib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import pandas as pd
import pyro
import torch
from torch import Tensor

from torchcop.copulas import MarkovVineCopula
from torchcop.copulas.markov_vine import LatentSeries, MarkovLink
from torchcop.data import DataError
from torchcop.data.limits import check_memory
from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.inference.likelihood import maximum_likelihood
from torchcop.models._each_row import EachRow
from torchcop.models._families import PAIR_NAMES
from torchcop.models._table.draws import beside, count_draws, in_chunks, repeatable, thin
from torchcop.models._table.margins import MarginChoices
from torchcop.models._table.model import index_of
from torchcop.models._table.series import SeriesModel
from torchcop.models._table.times import check_times
from torchcop.models._transforms import PairScores
from torchcop.models.base import Batch, Data, TrainingPlan
from torchcop.models.markov_vine import _dependence, _filter, _inference, _sampler, _transforms
from torchcop.models.markov_vine._family import MarkovFamily
from torchcop.models.markov_vine._forecast import Forecast, NextRow
from torchcop.models.markov_vine._imputation import smooth

_SCORING_DRAWS, _PARTICLES_IN_ALL, _LEAST_PARTICLES, _CELLS_AT_ONCE = 100, 4800, 32, 2**19


class MarkovVine(SeriesModel):
    """One or several time series whose copula is a stationary Markov D-vine (Loaiza-Maya and Smith 2019).

    Each row of ``y`` is a time, and each column a series with a margin of its own. Discrete, censored and missing
    cells are intervals on the copula's scale, and are integrated over. Covariates, if any, move the margins.

    Args:
        order: How many earlier times a row depends on.
        pair: The family of the pair copulas, or a list with one for each lag. With several series the list starts at
            lag 0. The default can capture persistence in the variance as well as in the level.
        margins: A name or a distribution; or a list, or a dictionary by column, of those.
        two_stage: Whether parametric margins are fitted first, each by itself, and then held fixed.
        censored: For each censored column, a column of flags: 1 for "at least", -1 for "at most", 0 for exact.
        standardize: Whether covariates are centred and scaled, which the margins' coefficients then refer to.

    Attributes:
        family: The pair copulas' parameters and their prior.
        start: A first estimate of the family's free numbers.
        has_latent: Whether any cell is an interval.
    """

    family: MarkovFamily

    def __init__(
        self,
        order: int = 1,
        pair: str | Sequence[str] = "gumbel_mixture",
        margins: MarginChoices = "auto",
        *,
        two_stage: bool = False,
        censored: Mapping[Any, Any] | None = None,
        standardize: bool = True,
    ) -> None:
        super().__init__(margins, two_stage, censored, standardize)
        if isinstance(order, bool) or not hasattr(order, "__index__") or order < 1:
            raise ValueError(f"order must be a whole number, 1 or more, not {order!r}.")
        names = list(pair) if isinstance(pair, list | tuple) else [pair]
        for name in names:
            if name not in PAIR_NAMES:
                close = difflib.get_close_matches(str(name).lower(), PAIR_NAMES, n=1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise ValueError(f"pair must be one of {', '.join(map(repr, PAIR_NAMES))}, not {name!r}.{hint}")
        if set(names) <= {"independence"}:
            raise ValueError(f"pair={pair!r} leaves no dependence to fit. Give at least one lag another family.")
        self.order, self.pair, self.has_latent = int(order), pair, False

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        data = super().prepare(y, x)
        if self.rows < self.order + 3:
            raise DataError(
                f"y has {self.rows} rows, too few for order={self.order}. Pass at least {self.order + 3}, or lower it."
            )
        request = f"order={self.order} for {len(self.names):,} series of {self.rows:,} rows"
        check_memory(self.order * len(self.names) ** 2 * self.rows, request, "Lower the order, or use DynamicFactor.")
        self._size_up()
        self.start = self.family.start(self.fitted_margins.cells(data.training)[0].centres())
        return data

    def joint(self, batch: Batch) -> None:
        process = self.family.sample_process(self.start.to(batch["lower"]), self.rows**-0.5)
        intervals = self.sample_cells(batch)
        if self.has_latent:
            pyro.sample("latent", LatentSeries(process, intervals))
        else:
            pyro.factor("copula_density", process.log_density(intervals.lower))

    def report(self, draws: Samples) -> Samples:
        margins = self.fitted_margins.report(draws["margins"]) if "margins" in draws else {}
        return self.family.report(draws["copula"]) | margins

    def shown(self) -> dict[str, Tensor]:
        return self.family.shown()

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        return self.family.axes(self.fitted_margins.names) | super().axes()

    def choices(self) -> dict[str, Any]:
        return {"order": self.order, "pair": self.pair} | super().choices()

    # Inference

    def default_guide(self) -> Callable[..., Any]:
        return _inference.default_guide(self)

    def training_plan(self) -> TrainingPlan:
        return _inference.training_plan(self)

    def check(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        return _inference.check(self, approximation, data)

    def sample_posterior(self, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
        return _sampler.sample(self, batch, plan, start)

    def maximize_likelihood(self, batch: Batch) -> tuple[Samples, dict[str, Any]]:
        if self.has_latent:
            name = self.names[int((~batch["exact"]).any(0).nonzero()[0])]
            raise DataError(
                f"Column {name!r} has discrete, censored or missing values, so the likelihood of the series is an "
                "integral that method='mle' cannot work out. Use 'auto', 'svi' or 'mcmc'."
            )
        margins = self.fitted_margins

        def sites(free: Tensor) -> Samples:
            return dict(zip(("copula", "margins"), free.split([self.family.size, margins.size], -1), strict=True))

        def log_likelihood(free: Tensor) -> Tensor:
            intervals, log_density = margins.cells(batch, margins.report(sites(free)["margins"]))
            return self.family.process(sites(free)["copula"]).log_density(intervals.lower) + log_density.sum(-1)

        start = torch.cat([each.to(batch["lower"]) for each in (self.start, margins.initial())])
        at_once = max(_CELLS_AT_ONCE // (self.rows * len(self.family.edges)), 1)
        samples, diagnostics, self.sampling_draws = maximum_likelihood(
            log_likelihood, start, lambda free: self.report(sites(free)), self.rows, at_once=at_once
        )
        return samples, diagnostics

    # Results

    def copula(self, samples: Samples, x: Any = None) -> MarkovVineCopula:
        """The copula of ``order + 1`` times. Its ``pairs`` make that of any other length."""
        return self.family.build({name: values.flatten(0, 1).median(0).values for name, values in samples.items()})

    def forecast(self, samples: Samples, steps: int, x: Any = None, *, draws: int = _SCORING_DRAWS) -> Forecast:  # type: ignore[override]
        few = thin(samples, draws)
        features = self._features_for(x, steps, few)
        return Forecast(self, few, self._present(few), steps, features)

    def predict(self, samples: Samples, x: Any = None, *, draws: int = _SCORING_DRAWS) -> NextRow:  # type: ignore[override]
        few = thin(samples, draws)
        features = self._features_for(x, 1, few)
        return NextRow(self, few, self._present(few), features)

    def predict_each(self, samples: Samples, y: Any, x: Any = None, *, draws: int = _SCORING_DRAWS) -> EachRow:  # type: ignore[override]
        few = thin(samples, draws)
        new = beside(few, self._continuation(y, x))

        def walk() -> Iterator[NextRow]:
            link, intervals = self._present(few), self.fitted_margins.cells(new, few)[0]
            for row in (slice(at, at + 1) for at in range(len(new["exact"]))):
                yield NextRow(self, few, link, new["x"][row] if "x" in new else None)
                link = _filter.run(link, intervals.rows(row), self.particles(count_draws(few)))[1]

        return EachRow.in_turn(walk, len(new["exact"]), self.names)

    @torch.no_grad()
    def log_score(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        """Each row's score is the mean over the same draws of the parameters, which the new rows do not update."""
        draws, margins = thin(samples, _SCORING_DRAWS), self.fitted_margins
        new, recent = beside(draws, self._continuation(y, x)), self._recent(draws)
        if bool(new["exact"].all() & recent["exact"].all()):
            both, parts = {name: torch.cat([recent[name], new[name]]) for name in new}, []
            for part in in_chunks(draws, _CELLS_AT_ONCE // both["exact"].numel()):
                intervals, log_density = margins.cells(both, part)
                parts.append(self.family.build_process(part).log_conditionals(intervals.lower).sum(-1) + log_density)
            terms = torch.cat(parts)[:, len(recent["exact"]) :]
        else:
            link, (intervals, log_density) = self._present(draws), margins.cells(new, draws)
            with repeatable(log_density.device):
                terms = _filter.run(link, intervals, self.particles(count_draws(draws)), finish=False)[0] + log_density
        return terms.logsumexp(0) - math.log(len(terms))

    @torch.no_grad()
    def simulate(self, samples: Samples, n: int, x: Any = None) -> pd.DataFrame:
        """A new stationary series, under one random draw of the parameters."""
        like, pooled = next(iter(samples.values())), {name: values.flatten(0, 1) for name, values in samples.items()}
        at = int(torch.randint(count_draws(pooled), ()))
        draw = {name: values[at] for name, values in pooled.items()}
        features = self._features_for(x, n, draw)
        scores = self.family.build_process(draw).generate(like.new_empty(n, len(self.names)).normal_())
        index = x.index if isinstance(x, pd.DataFrame | pd.Series) else None
        return self.decode(self.fitted_margins.quantile(scores, draw, features), index)

    @torch.no_grad()
    def impute(  # type: ignore[override]
        self, samples: Samples, y: Any = None, x: Any = None, *, draws: int | None = None, quantile: float | None = None
    ) -> pd.DataFrame:
        """A ``y`` counts as a series of its own, and does not continue the fitted one."""
        parameters, margins = self.imputation_draws(samples, draws, quantile), self.fitted_margins
        batch = beside(parameters, self.observed if y is None else self.encode(y, x))
        index = self.index if y is None else index_of(y, len(batch["exact"]))
        if y is not None:
            check_times(index)
        wanted, values = batch["lower"] != batch["upper"], batch["lower"].repeat(count_draws(parameters), 1, 1)
        if len(rows := wanted.any(-1).nonzero()[:, 0]):
            process = self.family.build_process(parameters).widen()
            with nullcontext() if quantile is None else repeatable(rows.device):
                scores = smooth(process, margins.cells(batch, parameters)[0], margins.cells(batch)[0], wanted)
            values[:, rows] = margins.quantile(scores[:, rows], parameters, batch["x"][rows] if "x" in batch else None)
        return self.imputed_table(values, batch, index, quantile)

    def dependence(  # type: ignore[override]
        self,
        samples: Samples,
        level: float,
        *,
        lags: int | Iterable[int] | None = None,
        draws: int = 200,
        latent: bool = False,
    ) -> pd.DataFrame:
        """Spearman correlations of series ``first`` with series ``second``, ``lag`` times later.

        ``lags`` is the largest lag, by default the order, or a list. With ``latent``, and always with covariates, they
        are those of the copula, as if no value were tied.
        """
        wanted = _dependence.read_lags(self.order if lags is None else lags, len(self.names))
        latent = latent or self.covariates is not None
        return self.with_sampling_error(
            lambda each: _dependence.dependence(self, thin(each, draws), level, wanted, latent), samples
        )

    def rosenblatt(self, samples: Samples, y: Any, x: Any, rows: int, columns: int) -> pd.DataFrame:
        return _transforms.rosenblatt(self, samples, y, x, rows)

    def pair_scores(self, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
        return _transforms.pair_scores(self, samples, y, x, rows)

    def particles(self, draws: int) -> int:
        """How many particles the filter has for each of so many draws of the parameters."""
        return max(_PARTICLES_IN_ALL // draws, _LEAST_PARTICLES)

    # Saving

    def arguments(self) -> dict[str, Any]:
        return {"order": self.order, "pair": self.pair} | super().arguments()

    def _size_up(self) -> None:
        series = len(self.names)
        lags = self.order + (series > 1)
        if not isinstance(self.pair, str) and len(self.pair) != lags:
            raise DataError(
                f"pair names {len(self.pair)} families, but {series} series of order {self.order} take {lags}: one "
                f"for each lag from {int(series == 1)} to {self.order}."
            )
        self.family = MarkovFamily([self.pair] * lags if isinstance(self.pair, str) else self.pair, series)
        self.has_latent = not bool(self.observed["exact"].all())

    def _recent(self, draws: Samples) -> Batch:
        """The last rows, which hold all that the series says about its future."""
        first = int(_filter.first_relevant(self.fitted_margins.cells(self.observed)[0], self.order)[-1])
        return beside(draws, {name: each[first:] for name, each in self.observed.items()})

    @torch.no_grad()
    def _present(self, draws: Samples) -> MarkovLink:
        """The distribution of the next latent value, for each draw and each of its particles."""
        intervals = self.fitted_margins.cells(self._recent(draws), draws)[0]
        with repeatable(intervals.lower.device):
            process = self.family.build_process(draws).widen()
            return _filter.after(process, intervals, self.particles(count_draws(draws)))
