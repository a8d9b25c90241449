"""The model itself."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import pyro
from torch import Tensor

from torchcop.copulas import Copula, LatentUniforms, VineStructure
from torchcop.copulas.latent import log_density
from torchcop.data import DataError
from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.inference.factor_covariance import FactorCovariance
from torchcop.models._families import Family, family_from_json
from torchcop.models._table import TableModel
from torchcop.models._table.margins import MarginChoices
from torchcop.models._table.model import within
from torchcop.models.base import Batch, Data, TrainingPlan
from torchcop.models.multivariate import _choice
from torchcop.models.multivariate._options import Options

_MOST_FOR_WEIGHTS = 30


class Multivariate(TableModel):
    """A copula with a margin for each column, for a table whose rows are independent (Smith 2013).

    Discrete, censored and missing cells are intervals on the copula's scale, and are integrated over.

    Args:
        copula: A family's name; ``"vine"``, ``"d_vine"`` or ``"c_vine"``; ``"mixture"``; or ``"auto"``, which takes the
            best of ``candidates`` by ``criterion``.
        margins: A name or a distribution; or a list, or a dictionary by column, of those.
        select: Whether to average over which semi-partial correlations are zero, or which pair copulas of a vine are
            independence. The draws then include ``inclusion``.
        prior: On a correlation matrix: ``"lkj"`` (the default), ``"cholesky"``, ``"semi_partial"``,
            ``"inverse_wishart"``, or ``"covariance_selection"``, which selects zeros in its inverse.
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
        self.options = Options(
            copula, select, prior, candidates, criterion, pair, trees, truncation, stepwise, factors, groups
        )
        self.comparison: pd.DataFrame | None = None
        self._stepwise_fit: Any = None
        self._sampling_draws: Samples = {}

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        data = super().prepare(y, x)
        if len(self.names) < 2:
            raise DataError(f"y has only the column {self.names[0]!r}, and a copula joins two or more. Pass a table.")
        intervals = self.fitted_margins.cells(data.training)[0]
        self.family, self.start, self._stepwise_fit, self.comparison = _choice.choose(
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
            pyro.factor("copula_density", log_density(copula, intervals.lower).sum(-1))

    def report(self, draws: Samples) -> Samples:
        margins = self.fitted_margins.report(draws["margins"]) if "margins" in draws else {}
        return self.family.report_sites(draws) | margins

    def shown(self) -> dict[str, Tensor]:
        return self.family.shown()

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        return self.family.axes(self.fitted_margins.names) | super().axes()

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
        return FactorCovariance(self)

    def training_plan(self) -> TrainingPlan:
        return TrainingPlan(steps=400, learning_rate=0.08, particles=4)

    def check(self, approximation: Approximation, data: Data) -> dict[str, Any]:
        if self._has_latent or self.needs_mcmc or self.family.size + self.fitted_margins.size > _MOST_FOR_WEIGHTS:
            return self.check_by_mcmc(approximation, data)
        return super().check(approximation, data)

    def sample_posterior(self, batch: Batch, plan: ChainPlan, start: Samples | None = None) -> Chains:
        return super().sample_posterior(batch, plan, start)

    # Results

    def copula(self, samples: Samples, x: Any = None) -> Copula:
        raise NotImplementedError

    # Saving

    def arguments(self) -> dict[str, Any]:
        return self.options.arguments() | super().arguments()

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, tensors = super().export()
        comparison = None if self.comparison is None else self.comparison.reset_index().to_dict("list")
        tensors |= {"start": self.start} | {f"sampling/{name}": each for name, each in self._sampling_draws.items()}
        return description | {"family": self.family.to_json(), "comparison": comparison}, tensors

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().restore(description, tensors)
        self.family, self.start = family_from_json(description["family"]), tensors["start"]
        self._sampling_draws, self._has_latent = within(tensors, "sampling"), not bool(self.observed["exact"].all())
        if description["comparison"] is not None:
            self.comparison = pd.DataFrame(description["comparison"]).set_index("copula")
