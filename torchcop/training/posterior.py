"""The result of a fit."""

import functools
import itertools
import math
import numbers
import os
import warnings
from collections.abc import Hashable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.data.limits import check_memory
from torchcop.inference.diagnostics import Samples, bulk_ess, pick, r_hat
from torchcop.margins._precision import FullPrecision
from torchcop.models import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_PATHS = 100  # Behind a forecast's mean and quantiles.


class Posterior(FullPrecision):
    """A fitted model and draws of its parameters. ``tc.fit`` and ``tc.load`` make one.

    Attributes:
        model: The fitted model.
        samples: For each parameter, draws of shape ``(chain, draw, ...)``. An ensemble's members come after ``draw``.
        method: What made the draws: ``"svi"``, ``"mcmc"`` or ``"mle"``.
        diagnostics: ``passed``, the ``problems`` in words, and the figures behind that verdict.
    """

    def __init__(self, model: Model, samples: Samples, method: str, diagnostics: dict[str, Any]) -> None:
        self.model, self.samples, self.method, self.diagnostics = model, samples, method, diagnostics

    @functools.cached_property
    def states(self) -> dict[str, Any]:
        """For each latent path that the model has, its ``mean``, ``sd`` and ``quantile(q)``, with time first."""
        return self.model.states(self.samples)

    def predict(self, x: Any = None, **options: Any) -> Distribution:
        """The posterior predictive distribution of new rows, with one batch entry for each row of ``x``.

        ``draws`` is the number of posterior draws that the mixture runs over. ``Regression`` also takes
        ``plug_in=True`` for the predictive at the posterior means. For several columns the result has ``condition``.
        """
        return self.model.predict(self.samples, x, **options)

    def log_score(self, y: Any, x: Any = None) -> Tensor:
        """The log predictive density or mass of each new row. A time series is scored one step ahead, continuing it."""
        return self.model.log_score(self.samples, y, x)

    def log_score_parts(self, y: Any, x: Any = None) -> pd.DataFrame:
        """:meth:`log_score` as a sum: a column for each margin's own score, and ``"copula"`` for the rest."""
        return self.model.log_score_parts(self.samples, y, x)

    def likelihood(self, y: Any = None, x: Any = None, **options: Any) -> pd.DataFrame:
        """The ``log_likelihood`` at the parameters' posterior means, with latent states integrated out.

        The table's rows are ``"copula"``, ``"margins"`` and ``"total"``. ``error`` is the Monte Carlo standard error,
        and that of ``aic`` and ``bic`` is twice as large. For new rows ``y`` there are no criteria.
        """
        return self.model.likelihood(self.samples, y, x, **options)

    def predict_each(self, y: Any, x: Any = None, **options: Any) -> Distribution:
        """Each new row's predictive given the rows before it, to draw from: ``(rows,)`` by ``(columns,)``.

        A time series is predicted one step ahead, continuing it. ``options`` are those of :meth:`predict`.
        """
        return self.model.predict_each(self.samples, y, x, **options)

    def simulate(self, n: int, x: Any = None, **options: Any) -> pd.DataFrame:
        """``n`` new rows in the response's own columns and labels. ``n`` must be a multiple of the rows of ``x``.

        ``Multivariate`` takes ``given={column: value}``. A time series model gives one new series of ``n`` rows.
        """
        if not isinstance(n, numbers.Integral) or n < 1:
            raise ValueError(f"n must be a whole number, at least 1, not {n!r}.")
        check_memory(int(n) * len(self.model.response_names), f"n={n:,}", "Simulate fewer rows at a time.")
        return self.model.simulate(self.samples, int(n), x, **options)

    def impute(self, y: Any = None, x: Any = None, **options: Any) -> pd.DataFrame:
        """The training table, or ``y``, with its missing and censored cells drawn from the posterior predictive.

        The result is ``draws=100`` complete tables, indexed by draw and row. With ``quantile=0.5`` it is one table of
        each cell's median, and likewise for other levels.
        """
        if isinstance(draws := options.get("draws"), numbers.Integral):
            cells = (self.model.rows if y is None else len(y)) * len(self.model.response_names)
            check_memory(int(draws) * cells, f"draws={draws:,}", "Ask for fewer.")
        return self.model.impute(self.samples, y, x, **options)

    def forecast(self, steps: int, x: Any = None, **options: Any) -> Distribution:
        """The joint distribution of a time series' next rows, with ``sample``, ``mean`` and ``quantile``."""
        if not isinstance(steps, numbers.Integral) or steps < 1:
            raise ValueError(f"steps must be a whole number, 1 or more, not {steps!r}.")
        cells = int(steps) * len(self.model.response_names)
        check_memory(_FEWEST_PATHS * cells, f"steps={steps:,}", "Forecast fewer steps.")
        return self.model.forecast(self.samples, int(steps), x, **options)

    def extend(self, y: Any, x: Any = None) -> "Posterior":
        """A time series' posterior with new rows filtered in. The draws of the parameters stay as they are."""
        return Posterior(self.model.extend(self.samples, y, x), self.samples, self.method, self.diagnostics)

    def dependence(self, level: float = 0.9, **options: Any) -> pd.DataFrame:
        """Measures of dependence for each pair of columns, or of series and lags: mean, sd and central interval."""
        _check_level(level)
        return self.model.dependence(self.samples, level, **options)

    def effects(self, x: Any = None, level: float = 0.9) -> pd.DataFrame:
        """Each term's effect on the normal score, over its range or at the rows of ``x``: mean, sd and interval."""
        _check_level(level)
        return self.model.effects(self.samples, level, x)

    def margins(self, x: Any = None) -> dict[Hashable, Distribution]:
        """Each column's fitted margin, at the parameters' posterior medians."""
        return self.model.margins(self.samples, x)

    def copula(self, x: Any = None) -> Distribution:
        """The fitted copula, at the parameters' posterior medians."""
        return self.model.copula(self.samples, x)

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """One row for each parameter: its mean, sd, central interval, bulk ESS and R-hat.

        The header and ``attrs`` give the method and the model's choices. Where maximum likelihood gives standard
        errors, they are the sd and the interval is Wald's; what else one draw cannot tell is NaN. ESS and R-hat cannot
        see a variational fit's bias: ``diagnostics`` speaks to that.
        """
        _check_level(level)
        return self._summarise(self.model.shown(), level)

    def _summarise(self, masks: Samples, level: float = 0.9) -> pd.DataFrame:
        draws = _side_by_side(pick(self.samples, masks))
        pooled = pd.DataFrame(draws.flatten(0, 1).numpy())
        table = pd.DataFrame({"mean": pooled.mean(), "sd": pooled.std()})
        if errors := self.diagnostics.get("standard_errors"):
            spread = {name: torch.tensor(errors[name], dtype=torch.float64)[None, None] for name in self.samples}
            table["sd"] = _side_by_side(pick(spread, masks)).flatten().numpy()
        for tail in ((1 - level) / 2, (1 + level) / 2):
            wald = table["mean"] + NormalDist().inv_cdf(tail) * table["sd"]
            table[f"{100 * tail:g}%"] = pooled.quantile(tail) if len(pooled) > 1 else wald
        for name, statistic in (("ess", bulk_ess), ("r_hat", r_hat)):
            table[name] = statistic(draws).numpy() if draws.shape[1] >= 4 else math.nan
        table.index = pd.Index(
            f"{name}[{', '.join(map(str, labels))}]" if labels else name
            for name in self.samples
            for labels in itertools.compress(
                itertools.product(*self._axes(name).values()),
                masks[name].flatten().tolist() if name in masks else itertools.repeat(True),
            )
        )
        table.attrs = {"method": self.method, **self.model.choices()}
        table.columns.name = ", ".join(
            f"{key}={table.attrs[key]}" for key in ("method", "copula", "margin") if key in table.attrs
        )
        return table

    def to_arviz(self) -> Any:
        """The draws as ArviZ's ``InferenceData``, labelled with the data's column names."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            import arviz

        axes = {name: self._axes(name) for name in self.samples}
        return arviz.from_dict(
            posterior={name: values.cpu().numpy() for name, values in self.samples.items()},
            coords={axis: labels for each in axes.values() for axis, labels in each.items()},
            dims={name: list(each) for name, each in axes.items()},
        )

    def plot(self, y: Any = None, x: Any = None, *, kind: str | None = None) -> "Figure":
        """The pictures that suit the model. Held-out rows add a comparison of those with its predictions.

        ``kind`` picks one of a report's pictures instead, such as ``"calibration"``, ``"bands"``, ``"pairs"`` or
        ``"traces"``. One that this fit lacks raises an error that lists those it has.
        """
        from torchcop.evaluation.pictures import plot_posterior

        return plot_posterior(self, y, x, kind)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder of JSON and safetensors that ``tc.load`` reads."""
        from torchcop.io.saved_fit import save

        save(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        choices = ", ".join(f"{name}={value!r}" for name, value in self.model.choices().items())
        chains, draws = next(iter(self.samples.values())).shape[:2]
        check = "passed" if self.diagnostics["passed"] else f"failed ({'; '.join(self.diagnostics['problems'])})"
        model = f"{type(self.model).__name__}({choices})"
        return f"<Posterior of {model}: {self.method}, {chains} x {draws} draws, check {check}>"

    def _axes(self, name: str) -> dict[str, list[Any]]:
        numbered = {f"{name}_dim_{axis}": list(range(size)) for axis, size in enumerate(self.samples[name].shape[2:])}
        return self.model.axes().get(name, numbered)


def _side_by_side(samples: Samples) -> Tensor:
    return torch.cat([each.reshape(*each.shape[:2], -1).double().cpu() for each in samples.values()], -1)


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}.")
