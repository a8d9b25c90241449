"""The model itself."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import pandas as pd
import pyro
import torch
from torch import Tensor

from torchcop.copulas import Copula, LatentUniforms, VineStructure
from torchcop.copulas.latent import draw_scores, log_density
from torchcop.data import DataError
from torchcop.data.limits import check_memory
from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.inference.vbda import VBDA
from torchcop.models._families import Family, family_from_json
from torchcop.models._families.dissmann import VineFit
from torchcop.models._families.selection_guide import SelectionGuide
from torchcop.models._table import TableModel
from torchcop.models._table.draws import beside, for_rows, in_chunks, medoid, repeatable, thin
from torchcop.models._table.groups import numbered, plain_labels
from torchcop.models._table.margins import MarginChoices
from torchcop.models._table.model import index_of
from torchcop.models._transforms import PairScores
from torchcop.models.base import Batch, Data, TrainingPlan
from torchcop.models.multivariate import _choice, _dependence, _likelihood, _transforms, samplers
from torchcop.models.multivariate._options import VINES, Options
from torchcop.models.multivariate._predictive import PredictiveRow

_MOST_FOR_WEIGHTS = 30
_CELLS_AT_ONCE = 2**19

_ALL_PAIRS = ("auto", "gaussian", "student_t", "grouped_t", *VINES)
_MATRICES = 64  # A step holds at least so many of the size of the correlation matrix.


class Multivariate(TableModel):
    """A copula with a margin for each column, for a table whose rows are independent (Smith 2013).

    Discrete, censored and missing cells are intervals on the copula's scale, and are integrated over.

    Args:
        copula: A family's name; ``"vine"``, ``"d_vine"`` or ``"c_vine"``; ``"mixture"``; or ``"auto"``, which takes the
            best of ``candidates`` by ``criterion``.
        margins: A name or a distribution; or a list, or a dictionary by column, of those.
        select: Whether to average over which semi-partial correlations are zero, or which pair copulas of a vine are
            independence. The draws then include ``inclusion``.
        prior: On a correlation matrix: ``"lkj"``, ``"cholesky"``, ``"semi_partial"``, ``"inverse_wishart"``, or
            ``"covariance_selection"``, which selects zeros in its inverse. The default is the inverse Wishart for ten
            or more columns with at least ten rows to a column, and otherwise LKJ.
        candidates: The families that ``"auto"`` compares, or the components of ``"mixture"``.
        criterion: ``"aic"`` or ``"bic"``. By default BIC chooses among families, and AIC among a vine's pair copulas.
        pair: A vine's pair copulas: one family, a list to choose from for each edge, or a list for each tree.
        structure: A vine's trees. By default ``"vine"`` selects them, and the other two follow the columns' order.
        truncation: The most trees of a vine.
        stepwise: Whether maximum likelihood fits a vine a tree at a time. By default it does if it chooses anything.
        factors: Of a factor copula.
        groups: For the grouped t and the block copulas, a label for each column: a list, or a dictionary by column.
        two_stage: Whether parametric margins are fitted first, each by itself, and then held fixed.
        censored: For each censored column, a column of flags: 1 for "at least", -1 for "at most", 0 for exact. A cell
            can also be a ``pd.Interval``.
        standardize: Whether covariates are centred and scaled, which the margins' coefficients then refer to.

    Attributes:
        family: The copula's parameters and their prior.
        start: A first estimate of the family's free numbers.
        comparison: Under ``"auto"``, a table of the candidates, best first.
    """

    family: Family
    start: Tensor

    def __init__(
        self,
        copula: str = "gaussian",
        margins: MarginChoices = "auto",
        select: bool = False,
        *,
        prior: str | None = None,
        candidates: Sequence[str] | None = None,
        criterion: str | None = None,
        pair: str | Sequence[str] | Sequence[Sequence[str]] | None = None,
        structure: VineStructure | Sequence[Any] | None = None,
        truncation: int | None = None,
        stepwise: bool | None = None,
        factors: int = 1,
        groups: Sequence[Any] | Mapping[Any, Any] | None = None,
        two_stage: bool = False,
        censored: Mapping[Any, Any] | None = None,
        standardize: bool = True,
    ) -> None:
        super().__init__(margins, two_stage, censored, standardize)
        trees = structure if structure is None or isinstance(structure, VineStructure) else VineStructure(structure)
        groups = plain_labels(groups, "groups")
        self.options = Options(
            copula, select, prior, candidates, criterion, pair, trees, truncation, stepwise, factors, groups
        )
        self.comparison: pd.DataFrame | None = None
        self.stepwise_fit: VineFit | None = None

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        data = super().prepare(y, x)
        if len(self.names) < 2:
            raise DataError(f"y has only the column {self.names[0]!r}, and a copula joins two or more. Pass a table.")
        if self.options.copula in _ALL_PAIRS:
            request = f"copula={self.options.copula!r} for {len(self.names):,} columns"
            check_memory(_MATRICES * len(self.names) ** 2, request, "Use a factor copula, or fewer columns.")
        intervals = self.fitted_margins.cells(data.training)[0]
        self.family, self.start, self.stepwise_fit, self.comparison = _choice.choose(
            self.options, intervals, self.names
        )
        self._has_latent = not bool(intervals.exact.all())
        return data

    def joint(self, batch: Batch) -> None:
        copula = self.family.sample(self.start.to(batch["lower"]), self.rows**-0.5)
        intervals = self.sample_cells(batch)
        if self._has_latent:
            pyro.sample("latent", LatentUniforms(copula, intervals, validate_args=False))
        else:
            terms = log_density(copula, intervals.lower)
            pyro.factor("copula_density", (terms * batch["weight"] if "weight" in batch else terms).sum(-1))

    @property
    def has_unknowns(self) -> bool:
        return self.family.size + self.fitted_margins.size > 0

    def report(self, draws: Samples) -> Samples:
        if not self.has_unknowns:
            # Independence with fixed margins. A posterior needs something to hold.
            return {"kendall_tau": draws["copula"].new_zeros(draws["copula"].shape[:-1])}
        margins = self.fitted_margins.report(draws["margins"]) if "margins" in draws else {}
        return self.family.report_sites(draws) | margins

    def shown(self) -> dict[str, Tensor]:
        return self.family.shown()

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        groups = numbered(self.options.groups, self.names, "groups")[1]
        own = {
            name: {axis: groups if axis.endswith("group") else labels for axis, labels in axes.items()}
            for name, axes in self.family.axes(self.fitted_margins.names).items()
        }
        return own | super().axes()

    def choices(self) -> dict[str, Any]:
        return {"copula": self.family.name} | super().choices()

    # Inference

    @property
    def ranked(self) -> list[int]:
        """The columns that have the rank likelihood."""
        return [at for at, each in enumerate(self.fitted_margins.columns) if each.name == "rank_likelihood"]

    @property
    def needs_mcmc(self) -> bool:
        return self.options.selects or bool(self.ranked)

    def default_guide(self) -> Callable[..., Any]:
        return VBDA(self, global_guide=SelectionGuide(self) if self.options.selects else None)

    def training_plan(self) -> TrainingPlan:
        cells = self.observed["exact"].numel()
        if self.options.selects:
            # An edge learns only from the particles that include it.
            return TrainingPlan(steps=400, learning_rate=0.08, particles=16 if cells <= 5000 else 4)
        if self._has_latent:
            # Each particle also takes several sequential draws of every row, which matter more on a large table.
            return TrainingPlan(steps=300, learning_rate=0.12, particles=4 if cells <= 4000 else 2)
        cheap = self.family.name == "gaussian" and cells <= 20_000
        return TrainingPlan(steps=400, learning_rate=0.08, particles=16 if cheap else 4)

    def check(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        # The sampler takes no weighted rows, and so many rows leave little for a Gaussian to miss.
        many = self.family.size + self.fitted_margins.size > _MOST_FOR_WEIGHTS and "weight" not in data.training
        if self._has_latent or self.needs_mcmc or many:
            return self.check_by_mcmc(approximation, data)
        return super().check(approximation, data)

    def sample_posterior(self, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
        return samplers.sample(self, batch, plan, start)

    def maximize_likelihood(self, batch: Batch) -> tuple[Samples, dict[str, Any]]:
        samples, diagnostics, self.sampling_draws = _likelihood.estimate(self, batch)
        return samples, diagnostics

    # Streams

    @property
    def stream_obstacle(self) -> str | None:
        if self.options.selects:
            return "selection weighs each dependence on all the rows at once"
        if self.rows and (self._has_latent or self.ranked):
            return "discrete, censored and missing cells, and the rank likelihood, need a latent value for each row"
        return None

    def stand_for(self, batch: Batch, rows: int, draws: Samples | None = None) -> None:
        self.rows, self.index = rows, pd.RangeIndex(rows)
        if draws is not None and "copula" in draws:
            self.start = draws["copula"].mean(0).to(self.start)

    def row_log_likelihoods(self, draws: Samples, batch: Batch) -> Tensor:
        if not batch["exact"].all():
            raise DataError("Multivariate cannot stream rows with discrete or missing cells. Pass y itself.")
        margins = self.fitted_margins
        intervals, terms = margins.cells(batch, margins.report(draws["margins"]) if margins.size else None)
        free = draws.get("copula", self.start.to(terms))
        return terms + log_density(self.family.copula(free.unsqueeze(-2)), intervals.lower)

    # Results

    def copula(self, samples: Samples, x: Any = None) -> Copula:
        # Medians taken entry by entry need not make a correlation matrix, or weights that sum to one.
        if any(samples[name].dim() > 2 for name in self.family.axes(self.fitted_margins.names)):
            return self.family.build(medoid(samples))
        return self.family.build({name: values.flatten(0, 1).median(0).values for name, values in samples.items()})

    def predict(self, samples: Samples, x: Any = None, *, draws: int = 100) -> PredictiveRow:  # type: ignore[override]
        return PredictiveRow(self, thin(samples, draws), self.encode_features(x))

    @torch.no_grad()
    def log_score(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        draws = thin(samples, 100)
        terms = _likelihood.row_likelihoods(self, draws, beside(draws, self.encode(y, x)))
        return terms.logsumexp(0) - math.log(len(terms))

    def simulate(self, samples: Samples, n: int, x: Any = None, given: Mapping[Any, Any] | None = None) -> pd.DataFrame:
        index = x.index if isinstance(x, pd.DataFrame | pd.Series) else None
        return self.predict(samples, x, draws=200).condition({} if given is None else given).simulate(n, index)

    @torch.no_grad()
    def impute(  # type: ignore[override]
        self, samples: Samples, y: Any = None, x: Any = None, *, draws: int | None = None, quantile: float | None = None
    ) -> pd.DataFrame:
        if y is None and len(self.observed["exact"]) != self.rows:
            raise DataError("A fit from a DataLoader does not hold its rows. Pass those to impute as y.")
        parameters, margins = self.imputation_draws(samples, draws, quantile), self.fitted_margins
        batch = beside(parameters, self.observed if y is None else self.encode(y, x))
        rows = (batch["lower"] != batch["upper"]).any(-1).nonzero()[:, 0]
        values = batch["lower"].repeat(len(next(iter(parameters.values()))), 1, 1)
        if len(rows):
            incomplete, parts = {name: each[rows] for name, each in batch.items()}, []
            with nullcontext() if quantile is None else repeatable(rows.device):
                for part in in_chunks(parameters, _CELLS_AT_ONCE // incomplete["exact"].numel()):
                    copula = self.family.build(for_rows(part)).expand((len(next(iter(part.values()))), 1))
                    scores = draw_scores(copula, margins.cells(incomplete, part)[0], proposals=32)
                    parts.append(margins.quantile(scores, part, incomplete.get("x")))
            values[:, rows] = torch.cat(parts)
        return self.imputed_table(values, batch, self.index if y is None else index_of(y, values.shape[1]), quantile)

    def dependence(self, samples: Samples, level: float, *, draws: int = 200, latent: bool = False) -> pd.DataFrame:  # type: ignore[override]
        return self.with_sampling_error(lambda each: _dependence.dependence(self, each, level, draws, latent), samples)

    def rosenblatt(self, samples: Samples, y: Any, x: Any, rows: int, columns: int) -> pd.DataFrame:
        return _transforms.rosenblatt(self, samples, y, x, rows, columns)

    def pair_scores(self, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
        return _transforms.pair_scores(self, samples, y, x, rows)

    # Saving

    def arguments(self) -> dict[str, Any]:
        return self.options.arguments() | super().arguments()

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, tensors = super().export()
        comparison = None if self.comparison is None else self.comparison.reset_index().to_dict("list")
        tensors["start"] = self.start
        return description | {"family": self.family.to_json(), "comparison": comparison}, tensors

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().restore(description, tensors)
        self.family, self.start = family_from_json(description["family"]), tensors["start"]
        self._has_latent = not bool(self.observed["exact"].all())
        if description["comparison"] is not None:
            self.comparison = pd.DataFrame(description["comparison"]).set_index("copula")
