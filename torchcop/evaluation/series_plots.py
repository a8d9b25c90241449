"""Pictures of a fitted time series: its forecast, its correlations across lags, and its pair copulas."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchcop.evaluation._labels import legend, short
from torchcop.evaluation.plots import mark_times, new_figure
from torchcop.models import MarkovVine
from torchcop.models._table.model import index_of
from torchcop.models._table.series import SeriesModel
from torchcop.models._table.times import timeline
from torchcop.models.base import Batch
from torchcop.training import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SERIES, _MOST_HISTORY, _USUAL_STEPS, _MOST_STEPS = 4, 120, 12, 60
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_THIN: dict[str, Any] = {"linewidth": 0.8, "markersize": 3}


@torch.no_grad()
def plot_series(posterior: Posterior, y: Any = None, x: Any = None) -> "Figure":
    """A row for each series: its end and forecast, its Spearman correlations with the past, and a pair copula.

    ``y`` holds rows that continue the fitted series, and is drawn over the forecast. A model with covariates forecasts
    only the times that ``x`` gives.
    """
    model = posterior.model
    assert isinstance(model, MarkovVine)
    times, fan, later = _ahead(posterior, model, y, x)
    correlations = posterior.dependence(lags=model.order + 3, draws=60).loc["spearman_rho_normalised"]

    count, seen = min(len(model.names), _MOST_SERIES), _values(model.observed)
    figure = new_figure(15, 0.8 + 2.8 * count)
    panels = figure.subplots(count, 3, squeeze=False, width_ratios=(2.4, 1.5, 1.15))
    for at, (history, correlogram, pair) in enumerate(panels):
        history.plot(times[: model.rows][-_MOST_HISTORY:], seen[at].iloc[-_MOST_HISTORY:], ".-", color="0.25", **_THIN)
        if fan is not None:
            _fan(history, times[model.rows :], fan[..., at], None if later is None else later[at])
        mark_times(history, times)
        history.set_ylabel(short(model.names[at]), parse_math=False)
        if levels := model.table.columns[at].levels:
            history.set_yticks(range(len(levels)), [short(each, 16) for each in levels], parse_math=False)
        _correlogram(correlogram, model, correlations, seen, at, count)
        _strongest_pair(pair, posterior, model, at)
    shown = f", first {count} of {len(model.names)} series" if count < len(model.names) else ""
    panels[0, 0].set_title(f"The last rows{', and the forecast' if fan is not None else ''}{shown}")
    panels[0, 1].set_title("Spearman's rho with earlier values")
    panels[-1, 1].set_xlabel("lag (bars: 90% intervals" + (")" if model.covariates else "; crosses: the sample)"))
    if fan is not None:
        panels[0, 0].legend(frameon=False, ncols=4, loc="upper left", fontsize="small")
    return figure


def _ahead(
    posterior: Posterior, model: SeriesModel, y: Any, x: Any
) -> tuple[np.ndarray, np.ndarray | None, pd.DataFrame | None]:
    """The fitted and the forecast times, any forecast's quantiles ``(level, step, series)``, and any outcomes."""
    later, given = None if y is None else _values(model._continuation(y, x)), x if y is None else y
    index = pd.RangeIndex(0 if model.covariates else _USUAL_STEPS) if given is None else index_of(given, len(given))
    steps, fan = min(len(index), _MOST_STEPS), None
    if steps:
        forecast: Any = posterior.forecast(steps, None if x is None else x[:steps])
        fan = forecast.quantile(_LEVELS).view(len(_LEVELS), steps, -1).cpu().numpy()
    return timeline(model.index, index[:steps]), fan, None if later is None else later[:steps]


def _values(batch: Batch) -> pd.DataFrame:
    """With NaN for the missing and censored cells."""
    return pd.DataFrame(batch["lower"].masked_fill(batch["lower"] != batch["upper"], torch.nan).cpu().numpy())


def _fan(axes: "Axes", times: np.ndarray, quantiles: np.ndarray, outcomes: pd.Series | None) -> None:
    # A band over a single time would have no width.
    band: Any = axes.fill_between if len(times) > 1 else axes.vlines
    for (low, high), alpha, label in ((quantiles[[0, 4]], 0.2, "90%"), (quantiles[[1, 3]], 0.4, "50%")):
        band(times, low, high, color="C0", alpha=alpha, linewidth=0 if len(times) > 1 else 5, label=label)
    axes.plot(times, quantiles[2], color="C0", label="median")
    if outcomes is not None:
        axes.plot(times, outcomes, ".", color="C3", markersize=5, label="held out")
    axes.margins(y=0.15)


def _correlogram(axes: "Axes", model: MarkovVine, table: pd.DataFrame, seen: pd.DataFrame, at: int, count: int) -> None:
    axes.axhline(0, color="0.7", linewidth=0.8)
    names, reach = model.names, table.index[-1][0]
    for other in range(count):
        lags = np.arange(int(other == at), reach + 1)
        ends = [(other, at) if lag else sorted((other, at)) for lag in lags]
        own = table.loc[[(lag, names[first], names[second]) for lag, (first, second) in zip(lags, ends, strict=True)]]
        place, color = lags + 0.5 * (other - (count - 1) / 2) / count, f"C{other}"
        axes.vlines(place, own["5%"], own["95%"], color=color)
        axes.plot(place, own["mean"], "o", color=color, markersize=4, label=str(names[other]))
        if not model.covariates:  # Covariates would add a correlation of their own to the sample's.
            sample = [pd.concat([seen[other].shift(lag), seen[at]], axis=1).corr("spearman").iloc[0, 1] for lag in lags]
            axes.plot(place, sample, "x", color=color, markersize=6)
    axes.set_xticks(range(int(count == 1), reach + 1, 1 + reach // 12))
    if count > 1 and not at:
        dots = [line for line in axes.lines if line.get_marker() == "o"]
        legend(axes, dots, names[:count], fontsize="small")


def _strongest_pair(axes: "Axes", posterior: Posterior, model: MarkovVine, at: int) -> None:
    """Of those that join the series to an earlier value."""
    medians = {name: values.flatten(0, 1).median(0).values for name, values in posterior.samples.items()}
    process = model.family.build_process(medians)
    taus = {place: process.pair(place).kendall_tau() for place, edge in enumerate(process.edges) if edge.second == at}
    place = max(taus, key=lambda each: float(taus[each].abs()))
    grid = (torch.arange(60).to(taus[place]) + 0.5) / 60
    log_density = process.pair(place).log_prob(torch.cartesian_prod(grid, grid)).view(60, 60)
    image = axes.imshow(
        log_density.T.cpu().numpy(), origin="lower", extent=(0, 1, 0, 1), cmap="RdBu_r", vmin=-1.5, vmax=1.5
    )
    axes.figure.colorbar(image, ax=axes, shrink=0.8, extend="both", label="log density")
    label = model.family.edge_labels([short(name, 12) for name in model.names])[place]
    axes.set_title(f"Strongest pair copula\n{short(label, 36)}", parse_math=False, fontsize="medium")
    axes.set(xticks=(0, 1), yticks=(0, 1), xlabel="earlier", ylabel="later")
