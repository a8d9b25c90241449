"""The base of models whose response is a table."""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.copulas.latent import Intervals
from torchcop.data import CovariateSchema, DataError, TableSchema, check_same_rows
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.draws import beside, thin
from torchcop.models._table.margins import PRIOR_SD, MarginChoices, TableMargins, check_margins
from torchcop.models._table.times import export_index, restore_index
from torchcop.models.base import Batch, Data, Model

_LEAST_ROWS, _SCORING_DRAWS = 3, 100


class TableModel(Model):
    """Reads a table of continuous, discrete, censored and missing cells, and fits its margins. All work is in float64.

    Attributes:
        table: The schema of the response.
        fitted_margins: The margins.
        observed: The encoded training rows, which imputation and forecasts need. A saved fit holds them.
        index: Their labels.
        sampling_draws: After maximum likelihood, draws from the estimator's normal law.
        features: The names of the covariates' features, without those that the others determine.
    """

    table: TableSchema
    fitted_margins: TableMargins
    broadcasts = True
    response_kind = "table"

    def __init__(
        self, margins: MarginChoices, two_stage: bool, censored: Mapping[Any, Any] | None, standardize: bool
    ) -> None:
        super().__init__()
        check_margins(margins)
        if censored is not None and not isinstance(censored, Mapping):
            raise ValueError(
                f"censored maps each censored column to its flags, as in {{'loss': 'capped'}}, not {censored!r}."
            )
        self.margin_choices, self.two_stage, self.censored, self.standardize = margins, two_stage, censored, standardize
        self.observed: Batch = {}
        self.index: pd.Index = pd.RangeIndex(0)
        self.sampling_draws: Samples = {}
        self._kept: list[int] = []

    @property
    def names(self) -> list[Hashable]:
        return self.table.names

    @property
    def response_names(self) -> list[Hashable]:
        return self.names

    @property
    def features(self) -> list[str]:
        names = self.covariates.feature_names if self.covariates else []
        return [names[at] for at in self._kept]

    def prepare(self, y: Any, x: Any = None, *, split: bool = True) -> Data:
        check_same_rows(y, x)
        self.table, self.covariates = TableSchema.infer(y, self.censored), None
        if x is not None:
            self.covariates = CovariateSchema.infer(x, standardize=self.standardize)
            if self.covariates.row_shape is not None:
                raise DataError("x must be a table of shape (rows, covariates), with floats if it is a tensor.")
            self._kept = _independent(self.covariates.encode(x))
        bounds = self._bounds(y, x)
        if (rows := len(bounds["lower"])) < _LEAST_ROWS:
            raise DataError(f"y has {rows} rows. Pass at least {_LEAST_ROWS}.")
        self.index = index_of(y, rows)
        series = self.response_kind != "table"
        self.fitted_margins = TableMargins.fit(
            self.margin_choices, self.table, bounds, self.two_stage, self.index, series
        )
        if not series and x is None:
            self.fitted_margins = self.fitted_margins.allow_for_gaps(bounds)
        self.observed, self.rows = self.fitted_margins.encode(bounds, self.index), rows
        self.sampling_draws = {}
        return Data(self.observed)

    def encode(self, y: Any, x: Any = None) -> Batch:
        check_same_rows(y, x)
        bounds = self._bounds(y, x)
        return self.fitted_margins.encode(bounds, index_of(y, len(bounds["lower"])))

    def encode_features(self, x: Any) -> Tensor | None:
        """The covariates that the margins read, or None for a model that has none."""
        if self.covariates is None:
            if x is not None:
                raise DataError("This model was fitted without covariates. Leave x out.")
            return None
        return self.encode_covariates(x)[:, self._kept].detach().double()

    def sample_cells(self, batch: Batch) -> Intervals:
        """The margins' part of the Pyro program: the site ``"margins"``, if any are estimated, and their density."""
        margins, reported = self.fitted_margins, None
        if margins.size:
            start, width = margins.initial().to(batch["lower"]), self.rows**-0.5
            hints: Any = {"init_value": start, "init_scale": width, "step_unit": 4 * width}
            prior = dist.Normal(torch.zeros_like(start), PRIOR_SD).to_event(1)
            reported = margins.report(pyro.sample("margins", prior, infer=hints))
        intervals, log_density = margins.cells(batch, reported)
        pyro.factor("margin_density", (log_density * batch["weight"] if "weight" in batch else log_density).sum(-1))
        return intervals

    # Results

    def with_sampling_error(self, tabulate: Callable[[Samples], pd.DataFrame], samples: Samples) -> pd.DataFrame:
        """A table of means, sds and intervals. For an estimate, the last two come from its sampling distribution."""
        table = tabulate(samples)
        return tabulate(self.sampling_draws).assign(mean=table["mean"]) if self.sampling_draws else table

    def imputation_draws(self, samples: Samples, draws: int | None, quantile: float | None) -> Samples:
        """The parameters for each imputed table."""
        if quantile is not None and not (isinstance(quantile, numbers.Real) and 0 < float(quantile) < 1):
            raise ValueError(f"quantile must be one number between 0 and 1, not {quantile!r}.")
        return thin(samples, (100 if quantile is None else 300) if draws is None else draws, fill=True)

    def imputed_table(self, values: Tensor, batch: Batch, index: pd.Index, quantile: float | None) -> pd.DataFrame:
        """Draws ``(draws, rows, columns)`` as tables, or their quantile as one. Observed cells keep their values."""
        values = self.within_bounds(values, batch["lower"], batch["upper"])
        if quantile is not None:
            return self.decode(values.kthvalue(math.ceil(quantile * len(values)), 0).values, index)
        labels = [np.arange(len(values)).repeat(len(index))]
        labels += [
            index.get_level_values(at)[np.tile(np.arange(len(index)), len(values))] for at in range(index.nlevels)
        ]
        names = ["draw", *(index.names if index.nlevels > 1 else [index.name or "row"])]
        return self.decode(values.flatten(0, 1), pd.MultiIndex.from_arrays(labels, names=names))

    def decode(self, values: Tensor, index: Any = None) -> pd.DataFrame:
        """Draws ``(rows, columns)`` as a table. Whole numbers stay whole under a continuous margin."""
        columns = list(values.unbind(-1))
        for at, (known, margin) in enumerate(zip(self.table.columns, self.fitted_margins.columns, strict=True)):
            if known.kind == "whole" and not margin.discrete:
                rounded = columns[at].round()
                columns[at] = torch.where(margin.support.check(rounded), rounded, columns[at].ceil())
        return self.table.decode(torch.stack(columns, -1), index)

    def within_bounds(self, values: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """A draw can leave its cell by rounding, or where a margin moves it to a value that was seen."""
        whole = [
            each.kind != "real" and own.discrete
            for each, own in zip(self.table.columns, self.fitted_margins.columns, strict=True)
        ]
        counts = torch.tensor(whole, device=lower.device)
        return values.clamp(torch.where(counts, lower.ceil(), lower), torch.where(counts, upper.floor(), upper))

    def margins(self, samples: Samples, x: Any = None) -> dict[Hashable, Distribution]:
        medians = {name: values.flatten(0, 1).median(0).values for name, values in samples.items()}
        device, features = next(iter(medians.values())).device, self.encode_features(x)
        features = None if features is None else features.to(device)
        return dict(zip(self.names, self.fitted_margins.to(device).distributions(medians, features), strict=True))

    @torch.no_grad()
    def log_margin_scores(self, samples: Samples, y: Any, x: Any = None) -> Tensor:
        draws = thin(samples, _SCORING_DRAWS)
        batch = beside(draws, self.encode(y, x))
        margins, scores = self.fitted_margins.to(batch["lower"].device), []
        for at, margin in enumerate(margins.columns):
            bounds = batch["lower"][:, at].contiguous(), batch["upper"][:, at].contiguous()
            terms = margin.cells(margins.parameters(at, draws), *bounds, batch.get("x")).log_score
            terms = terms.reshape(-1, terms.shape[-1])
            scores.append(terms.logsumexp(0) - math.log(len(terms)))
        return torch.stack(scores, -1)

    def axes(self) -> dict[str, dict[str, list[Any]]]:
        return self.fitted_margins.axes(self.features)

    def choices(self) -> dict[str, Any]:
        picked = dict(zip(self.fitted_margins.names, (each.name for each in self.fitted_margins.columns), strict=True))
        shifted = [
            name for name, each in zip(picked, self.fitted_margins.columns, strict=True) if "shift" in each.learnt
        ]
        return {"margins": picked} | ({"corrected_for_gaps": shifted} if shifted else {})

    def arguments(self) -> dict[str, Any]:
        given = {"margins": self.margin_choices, "two_stage": self.two_stage, "censored": self.censored}
        return given | {"standardize": self.standardize}

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        description, (margins, learnt) = super().export()[0], self.fitted_margins.export()
        description |= {
            "table": self.table.to_json(),
            "margins": margins,
            "kept": self._kept,
            **export_index(self.index),
        }
        tensors = {f"margins/{key}": value for key, value in learnt.items()}
        tensors |= {f"sampling/{key}": value for key, value in self.sampling_draws.items()}
        return description, tensors | {
            f"rows/{key}": self.observed[key] for key in ("lower", "upper", "x") if key in self.observed
        }

    def restore(self, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().restore(description, tensors)
        self.table, self._kept = TableSchema.from_json(description["table"]), description["kept"]
        self.fitted_margins = TableMargins.restore(
            description["margins"], within(tensors, "margins"), self.margin_choices, self.table, self.two_stage
        )
        self.index = restore_index(description, self.rows)
        self.observed = self.fitted_margins.encode(within(tensors, "rows"))
        self.sampling_draws = within(tensors, "sampling")

    def _bounds(self, y: Any, x: Any) -> Batch:
        (lower, upper), features = self.table.encode(y), self.encode_features(x)
        return {"lower": lower, "upper": upper} | ({} if features is None else {"x": features.to(lower.device)})


def index_of(y: Any, rows: int) -> pd.Index:
    return y.index if isinstance(y, pd.Series | pd.DataFrame) else pd.RangeIndex(rows)


def within(tensors: Mapping[str, Tensor], group: str) -> dict[str, Tensor]:
    """The tensors whose names start with ``group/``, without that."""
    return {key.removeprefix(f"{group}/"): value for key, value in tensors.items() if key.startswith(f"{group}/")}


def _independent(features: Tensor) -> list[int]:
    """The features that a constant and those before them do not determine, as they do a category's last indicator."""
    centred = features.detach().double() - features.detach().double().mean(0)
    basis, kept = centred[:, :0], []
    for at, each in enumerate(centred.T):
        rest = each - basis @ (basis.T @ each)
        if rest.norm() > 1e-5 * each.norm() and features[:, at].amax() > features[:, at].amin():
            basis = torch.cat([basis, (rest / rest.norm()).unsqueeze(-1)], -1)
            kept.append(at)
    if not kept:
        raise DataError("Every column of x is constant. Leave x out, or pass covariates that vary.")
    return kept
