"""The base class of state space copulas."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, Self

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily

from torchcop.copulas import ImplicitCopula
from torchcop.copulas.latent import Intervals
from torchcop.data import DataError
from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.inference.path_guide import BandedPaths
from torchcop.inference.paths import PathRecorder, PathSummary, export_paths, restore_paths
from torchcop.models._each_row import EachRow
from torchcop.models._table.draws import beside, for_rows, medoid, repeatable, thin
from torchcop.models._table.margins import Choice
from torchcop.models._table.model import index_of
from torchcop.models._table.series import SeriesModel
from torchcop.models._table.times import check_times
from torchcop.models._transforms import PairScores
from torchcop.models.base import Batch, Data, TrainingPlan
from torchcop.models.state_space import _checks, _results, _sampler, _start, _transforms
from torchcop.models.state_space._equations import Equations, Laws, State
from torchcop.models.state_space._forecast import Forecast
from torchcop.models.state_space._parameters import FreeParameters

_SCORING_DRAWS, _CANDIDATES, _CELLS_AT_ONCE = 100, 96, 2**17


class StateSpace(SeriesModel):
    """One time series whose copula is that of a stationary state space model (Smith 2023, section 4.3).

    A subclass defines :meth:`prior`, :meth:`stationary`, :meth:`transition` and :meth:`observation`, which describe an
    auxiliary series Z. The data are Z, mapped to their own margin. So Z's location and scale must be fixed, or they
    are not identified. The equations may be nonlinear and non-Gaussian.

    In them, ``p`` holds the parameters by name and a state holds its entries by name. All are float64 tensors that
    broadcast together, so elementwise formulas need no care for shapes.

    Args:
        margin: A name or a distribution.
        two_stage: Whether a parametric margin is fitted first, by itself, and then held fixed.
        censored: Maps the series' name to a column of flags: 1 for "at least", -1 for "at most", 0 for exact.
        standardize: Whether covariates, which move the margin, are centred and scaled.
        nodes: Of the quadrature over the stationary state that gives Z's margin. By default, by the number of states.

    Attributes:
        state_names: The keys of :meth:`stationary`.
        start: A first estimate of the parameters, each mapped to the real line.
        paths: The states' posterior, from the latest fit.
    """

    response_kind = "states"

    def __init__(
        self,
        margin: Choice = "auto",
        *,
        two_stage: bool = False,
        censored: Mapping[Any, Any] | None = None,
        standardize: bool = True,
        nodes: int | None = None,
    ) -> None:
        super().__init__(margin, two_stage, censored, standardize)
        if nodes is not None and (not isinstance(nodes, int) or nodes < 9):
            raise ValueError(f"nodes must be a whole number, 9 or more, not {nodes!r}.")
        self.nodes, self._has_intervals = nodes, False
        self.state_names: list[str] = []
        self.paths: dict[str, PathSummary] = {}
        self._fitted_guide: tuple[BandedPaths | None] = (None,)

    # What a subclass defines

    def prior(self) -> Mapping[str, Distribution]:
        """An independent scalar prior for each parameter."""
        raise NotImplementedError(f"{type(self).__name__} must define prior().")

    def derive(self, p: Samples) -> Samples:
        """The parameters that the equations read and the posterior reports, from those of :meth:`prior`."""
        return p

    def stationary(self, p: Samples) -> Laws:
        """Each state's stationary distribution, on the real line.

        Here and in :meth:`transition`, an entry may instead be a function that takes the states named before it, at
        the same time, and gives the distribution. That makes the states dependent.
        """
        raise NotImplementedError(f"{type(self).__name__} must define stationary(p).")

    def transition(self, p: Samples, previous: State) -> Laws:
        """The state equation: each state's distribution, given the states one time before."""
        raise NotImplementedError(f"{type(self).__name__} must define transition(p, previous).")

    def observation(self, p: Samples, state: State) -> Distribution:
        """The distribution of Z given the states, on the real line."""
        raise NotImplementedError(f"{type(self).__name__} must define observation(p, state).")

    def auxiliary_margin(self, p: Samples) -> Distribution | None:
        """Z's stationary distribution, if it has a closed form. That spares the quadrature."""
        return None

    # Data and the Pyro model

    @torch.no_grad()
    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        owner = type(self).__name__
        _checks.check_prior(self.prior(), owner)
        data = super().prepare(y, x)
        if len(self.names) != 1:
            raise DataError(f"{owner} is for one series, but y has {len(self.names)} columns. Pass one of them.")
        self._size_up()
        with repeatable(self.observed["lower"].device):
            free = self._free_parameters(self.observed["lower"]).sample((_CANDIDATES,))
            p = self.derive(self._free_parameters(free).constrain(free[:6]))
            self.state_names, self.paths = _checks.check_laws(self, p), {}
            _checks.check_stationarity(self._equations, p)
            self.start = _start.best_of(self, free)
        return data

    def joint(self, batch: Batch) -> None:
        if len(batch["lower"]) != self.rows:
            raise ValueError(f"{type(self).__name__} needs its whole series in each step. Leave batch_size out.")
        free, seen, equations = self._free_parameters(batch["lower"]), ~batch["missing"][:, 0], self._equations
        hints: Any = {"init_value": self.start.to(free.like), "init_scale": 0.1, "step_unit": 0.3}
        p = self.derive(free.constrain(pyro.sample("parameters", free, infer=hints)))
        prior = equations.prior(p, self.rows)
        hints = {"init_value": prior.mean.detach(), "given": "parameters", "seen": seen}
        paths = pyro.sample("paths", prior, infer=hints)
        intervals, shares = self.sample_cells(batch), free.like.new_zeros(self.rows)
        if self._has_intervals:
            hints = {"init_value": shares, "init_scale": 0.7}
            shares = pyro.sample("shares", dist.Normal(shares, 1.0).to_event(1), infer=hints)
        z, log_change = self._auxiliary(p, intervals, shares)
        pyro.factor("copula_density", equations.log_weight(p, prior, paths, z, seen) + log_change)

    def report(self, draws: Samples) -> Samples:
        margins = self.fitted_margins.report(draws["margins"]) if "margins" in draws else {}
        free = draws["parameters"]
        derived = self.derive(self._free_parameters(free).constrain(free))
        return {name: values[..., 0] for name, values in derived.items()} | margins

    def choices(self) -> dict[str, Any]:
        return {"margin": self.fitted_margins.columns[0].name}

    # Inference

    def default_guide(self) -> Callable[..., Any]:
        return BandedPaths(self)

    def training_plan(self) -> TrainingPlan:
        return TrainingPlan(steps=500, learning_rate=0.15, particles=8 if self.rows <= 2000 else 4)

    def sample_variational(self, approximation: Approximation, count: int) -> Samples:
        recorders, parts = {name: PathRecorder(1, count) for name in self.state_names}, []
        size = max(_CELLS_AT_ONCE // self.rows, 1)
        for done in range(0, count, size):
            sites = {
                name: each[None] for name, each in approximation.sample(min(size, count - done), paths=True).items()
            }
            for name, values in self._complete(sites, approximation.example).items():
                recorders[name].add(values)
            parts.append(self.report(sites))
        samples = {name: torch.cat([each[name] for each in parts], 1) for name in parts[0]}
        return self._keep(samples, {name: each.summary() for name, each in recorders.items()})

    def check(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        # The short chains run on a copy, whose paths are thrown away, and in the coordinates of the guide.
        probe, guide = copy.copy(self), approximation.guide
        probe._fitted_guide = (guide if isinstance(guide, BandedPaths) else None,)
        return probe.check_by_mcmc(approximation, data)

    def sample_posterior(self, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
        chains, paths = _sampler.sample(self, batch, plan, start, *self._fitted_guide)
        self._keep(chains.samples, paths)
        return chains

    # Results

    def states(self, samples: Samples) -> dict[str, PathSummary]:
        return dict(self.paths)

    def copula(self, samples: Samples, x: Any = None) -> ImplicitCopula:
        """That of two successive values, at the draw nearest to the parameters' medians."""
        p, equations = {name: each[None] for name, each in medoid(samples).items()}, self._equations
        joint, margin = (
            MixtureSameFamily(Categorical(weights), parts)
            for weights, parts in (equations.pair(p), equations.mixture(p))
        )
        return ImplicitCopula(joint, [margin, margin])

    def forecast(self, samples: Samples, steps: int, x: Any = None, *, draws: int = _SCORING_DRAWS) -> Forecast:  # type: ignore[override]
        return self._ahead(samples, draws, self._features_for(x, steps, samples), (steps,))

    def predict(self, samples: Samples, x: Any = None, *, draws: int = _SCORING_DRAWS) -> Forecast:  # type: ignore[override]
        return self._ahead(samples, draws, self._features_for(x, 1, samples), ())

    def predict_each(self, samples: Samples, y: Any, x: Any = None, *, draws: int = _SCORING_DRAWS) -> EachRow:  # type: ignore[override]
        batch, first = beside(samples, self._continuation(y, x)), self._ahead(samples, draws, None, ())
        return EachRow.in_turn(lambda: first.along(batch), len(batch["exact"]), self.names)

    def log_score(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        """Each row's score is the mean over the same draws of the parameters, which the new rows do not update."""
        batch = beside(samples, self._continuation(y, x))
        terms = self._ahead(samples, _SCORING_DRAWS, None, (len(batch["exact"]),)).log_terms(batch)[0]
        return terms.logsumexp(0) - math.log(len(terms))

    def extend(self, samples: Samples, y: Any, x: Any = None) -> Self:
        longer = super().extend(samples, y, x)
        longer.paths = _results.extended(self, samples, longer.observed)
        return longer

    @torch.no_grad()
    def simulate(self, samples: Samples, n: int, x: Any = None) -> pd.DataFrame:
        """A new stationary series, under one random draw of the parameters."""
        at, equations = int(torch.randint(next(iter(samples.values())).shape[:2].numel(), ())), self._equations
        draw = {name: values.flatten(0, 1)[at] for name, values in samples.items()}
        p = {name: each[None] for name, each in draw.items()}
        scores = equations.margin(p).score(equations.observe(p, equations.generate(p, n)))
        values = self.fitted_margins.quantile(scores.unsqueeze(-1), draw, self._features_for(x, n, samples))
        return self.table.decode(values, x.index if isinstance(x, pd.DataFrame | pd.Series) else None)

    @torch.no_grad()
    def impute(  # type: ignore[override]
        self, samples: Samples, y: Any = None, x: Any = None, *, draws: int | None = None, quantile: float | None = None
    ) -> pd.DataFrame:
        """A ``y`` counts as a series of its own, and does not continue the fitted one."""
        count = len(next(iter(self.imputation_draws(samples, draws, quantile).values())))
        parameters, paths = _results.paired(self, samples, count, fill=True)
        batch = beside(samples, self.observed if y is None else self.encode(y, x))
        index = self.index if y is None else index_of(y, len(batch["exact"]))
        with nullcontext() if quantile is None else repeatable(batch["exact"].device):
            if y is not None:
                check_times(index)
                paths = _results.smooth(self, parameters, batch, paths, 0)
            return self.imputed_table(_results.fill(self, parameters, batch, paths), batch, index, quantile)

    def rosenblatt(self, samples: Samples, y: Any, x: Any, rows: int, columns: int) -> pd.DataFrame:
        return _transforms.rosenblatt(self, samples, y, x, rows)

    def pair_scores(self, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
        return _transforms.pair_scores(self, samples, y, x, rows)

    # Saving

    def arguments(self) -> dict[str, Any]:
        given = super().arguments()
        return {"margin": given.pop("margins"), "nodes": self.nodes} | given

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, tensors = super().export()
        return description | {"states": self.state_names}, tensors | export_paths(self.paths)

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().restore(description, tensors)
        self.state_names, self.paths = description["states"], restore_paths(description["states"], tensors)

    @property
    def _equations(self) -> Equations:
        return Equations(self)

    def _free_parameters(self, like: Tensor) -> FreeParameters:
        return FreeParameters(self.prior(), like)

    def _size_up(self) -> None:
        self._has_intervals = not bool((self.observed["exact"] | self.observed["missing"]).all())

    def _auxiliary(self, p: Samples, intervals: Intervals, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The series z, and what turns its log density into the copula's, or into the cells' mass."""
        if self._has_intervals:
            scores, log_width = (each[..., 0] for each in intervals.place(shares.unsqueeze(-1)))
        else:
            scores, log_width = intervals.lower.masked_fill(intervals.missing, 0.0)[..., 0], shares.new_zeros(())
        z, log_density = self._equations.margin(p).value(scores)
        return z, (log_width - log_density.masked_fill(intervals.missing[:, 0], 0.0)).sum(-1)

    @torch.no_grad()
    def _complete(self, sites: Samples, batch: Batch) -> State:
        """Every state's path, from draws of the sites."""
        free, margins = sites["parameters"], self.fitted_margins
        p = self.derive(self._free_parameters(free).constrain(free))
        intervals = margins.cells(batch, margins.report(sites["margins"]) if margins.size else None)[0]
        z = self._auxiliary(p, intervals, sites.get("shares", free))[0]
        return self._equations.complete(p, sites["paths"], z, ~batch["missing"][:, 0])

    def _keep(self, samples: Samples, paths: dict[str, PathSummary]) -> Samples:
        self.paths = paths
        _checks.check_quadrature(self._equations, for_rows(thin(samples, 10)))
        return samples

    def _ahead(self, samples: Samples, count: int, x: Tensor | None, shape: tuple[int, ...]) -> Forecast:
        draws, paths = _results.paired(self, samples, count)
        return Forecast(self, draws, _results.present(self, draws, paths), x, shape)
