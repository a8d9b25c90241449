"""The result of a fit."""

import itertools
import math
import os
import warnings
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.inference.diagnostics import Samples, bulk_ess, r_hat
from torchcop.models import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Posterior:
    """A fitted model and draws of its parameters. ``tc.fit`` and ``tc.load`` make one.

    Attributes:
        model: The fitted model.
        samples: For each parameter, draws of shape ``(chain, draw, ...)``. An ensemble's members come after ``draw``.
        method: What made the draws: ``"svi"``, ``"mcmc"`` or ``"mle"``.
        diagnostics: ``passed``, the ``problems`` in words, and the figures behind that verdict.
        states: Summaries of the latent paths, for models that have them.
    """

    def __init__(self, model: Model, samples: Samples, method: str, diagnostics: dict[str, Any]) -> None:
        self.model, self.samples, self.method, self.diagnostics = model, samples, method, diagnostics
        self.states: dict[str, Any] = {}

    def predict(self, x: Any = None, **options: Any) -> Distribution:
        """The posterior predictive distribution of new rows, with one batch entry for each row of ``x``.

        ``Regression`` takes ``plug_in=True`` for the predictive at the posterior means, and ``draws``, the number that
        the mixture runs over.
        """
        return self.model.predict(self.samples, x, **options)

    def log_score(self, y: Any, x: Any = None) -> Tensor:
        """The log predictive density of each new row."""
        return self.model.log_score(self.samples, y, x)

    def simulate(self, n: int, x: Any = None) -> pd.DataFrame:
        """``n`` new rows of the response, each drawn by itself. ``n`` must be a multiple of the rows of ``x``."""
        if n < 1:
            raise ValueError(f"n must be at least 1, not {n}.")
        return self.model.simulate(self.samples, n, x)

    def copula(self, x: Any = None) -> Distribution:
        """The fitted copula, at the parameters' posterior medians."""
        return self.model.copula(self.samples, x)

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """One row for each parameter: its mean, sd, central interval, bulk ESS and R-hat.

        The header and ``attrs`` give the method and the model's choices. What one draw cannot tell is NaN. ESS and
        R-hat cannot see a variational fit's bias: ``diagnostics`` speaks to that.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level}.")
        draws = torch.cat([each.reshape(*each.shape[:2], -1) for each in self.samples.values()], -1).double().cpu()
        pooled = pd.DataFrame(draws.flatten(0, 1).numpy())
        table = pd.DataFrame({"mean": pooled.mean(), "sd": pooled.std()})
        for tail in ((1 - level) / 2, (1 + level) / 2):
            table[f"{100 * tail:g}%"] = pooled.quantile(tail) if len(pooled) > 1 else math.nan
        for name, statistic in (("ess", bulk_ess), ("r_hat", r_hat)):
            table[name] = statistic(draws).numpy() if draws.shape[1] >= 4 else math.nan
        table.index = pd.Index(
            f"{name}[{', '.join(map(str, labels))}]" if labels else name
            for name in self.samples
            for labels in itertools.product(*self._axes(name).values())
        )
        table.attrs = {"method": self.method, **self.model.choices()}
        table.columns.name = ", ".join(
            f"{key}={table.attrs[key]}" for key in ("method", "margin") if key in table.attrs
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

    def plot(self, y: Any = None, x: Any = None) -> "Figure":
        """With held-out rows, their predictive densities and calibration. With none, the parameters' intervals."""
        from torchcop.evaluation.plots import plot_posterior

        return plot_posterior(self, y, x)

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
