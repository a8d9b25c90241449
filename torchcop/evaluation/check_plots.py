"""Pictures that check any model: its calibration, its predictive bands, and its chains."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import binom

from torchcop.evaluation._evidence import Evidence
from torchcop.evaluation._labels import legend, short
from torchcop.evaluation.goodness import apart
from torchcop.evaluation.plots import mark_times, new_figure
from torchcop.evaluation.series_plots import _LEVELS, _THIN, _fan, _values
from torchcop.models._table.model import index_of
from torchcop.models._table.times import timeline
from torchcop.models._transforms import spaced

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES, _BINS = 6, 10
_MOST_PANELS, _MOST_BARS, _HISTORY, _USUAL_STEPS, _MOST_STEPS = 4, 150, 60, 12, 60
_MOST_TRACES, _WORST_TRACES, _MOST_CHAINS, _MOST_DRAWS = 6, 2, 8, 1000


def plot_transforms(evidence: Evidence) -> "Figure":
    """The coverage of each column's central intervals, and a histogram of all the Rosenblatt transforms."""
    table, figure = evidence.transforms, new_figure(10, 4.2)
    left, right = figure.subplots(1, 2)
    levels, rows, some = np.linspace(0, 1, 101), len(table), table.iloc[:, :_MOST_CURVES]
    left.fill_between(levels, *(np.array(binom.interval(0.95, rows, levels)) / rows), color="0.9")
    left.plot([0, 1], [0, 1], color="0.5", linewidth=0.8)
    widths = np.sort(abs(2 * some.to_numpy() - 1), axis=0).T
    curves = [left.plot(levels, np.searchsorted(each, levels, "right") / rows, linewidth=1.2)[0] for each in widths]
    legend(left, curves, list(some.columns), loc="upper left", fontsize="small")
    shown = f", {some.shape[1]} of {len(evidence.names)} columns" if some.shape[1] < len(evidence.names) else ""
    left.set(xlim=(0, 1), ylim=(0, 1), xlabel="probability of the interval", ylabel="share of values inside")
    left.set_title(f"Coverage of the {'fitted' if evidence.y is None else 'held-out'} rows{shown}")
    low, high = np.array(binom.interval(0.95, table.size, 1 / _BINS)) / table.size
    right.axhspan(low, high, color="0.9", zorder=0)
    counts, edges = np.histogram(table.to_numpy(), _BINS, (0, 1))
    right.stairs(counts / table.size, edges, linewidth=1.5, baseline=None)
    right.set(xlim=(0, 1), ylim=(0, 1.25 * max(high, counts.max() / table.size)), title="Where the values fell")
    right.set(xlabel="predicted probability of a lower value", ylabel="share of values")
    return figure


def plot_bands(evidence: Evidence) -> "Figure":
    """Held-out values in their 50% and 90% bands: a series' through time, and other rows by their predicted mean."""
    model: Any = evidence.model
    (draws, lower, upper, labels), (figure, panels) = evidence.predicted, _panels(evidence)
    bands = draws[[int(level * len(draws)) for level in _LEVELS]].numpy()
    if alike := not model.is_series and model.covariates is None:
        # Every row has the same prediction, so only the noise of the draws would tell them apart.
        pooled = np.quantile(draws.flatten(0, 1).numpy(), _LEVELS, axis=0, method="inverted_cdf")
        bands = np.broadcast_to(pooled[:, None], bands.shape)
    values = lower.masked_fill(lower != upper, torch.nan).numpy()
    for at, axes in enumerate(panels):
        if model.is_series:
            places, rows = timeline(model.index, labels)[len(model.index) :], np.arange(len(labels))
        else:
            order = torch.arange(len(labels)) if alike else draws[..., at].mean(0).argsort()
            rows = order[spaced(len(labels), _MOST_BARS)].numpy()
            places = np.arange(1, len(rows) + 1)
        _fan(axes, places, bands[:, rows, at], pd.Series(values[rows, at]))
        mark_times(axes, places)
    some = f"{len(rows):,} of the {evidence.given:,}" if len(rows) < evidence.given else "the"
    if not model.is_series:
        panels[-1].set_xlabel("rows" if alike else "rows, from the lowest prediction to the highest")
    return _finish(evidence, figure, f"{'One-step p' if model.is_series else 'P'}redictions of {some} held-out rows")


def plot_forecast(evidence: Evidence) -> "Figure":
    """The end of each series, and its forecast: for the rows of the covariates, if it has any."""
    model: Any = evidence.model
    x, (figure, panels) = evidence.x, _panels(evidence)
    index = pd.RangeIndex(_USUAL_STEPS) if x is None else index_of(x, len(x))[:_MOST_STEPS]
    with apart(evidence.seed):
        forecast: Any = evidence.posterior.forecast(len(index), None if x is None else x[: len(index)])
        bands = forecast.quantile(_LEVELS).view(len(_LEVELS), len(index), -1).cpu().numpy()
    if model.response_kind in ("series", "states"):
        history = _values(model.observed).to_numpy()
    else:
        history = (model.fitted_margins if model.response_kind == "panel" else model).values.cpu().numpy()
    past, future = np.split(timeline(model.index, index), [len(model.index)])
    for at, axes in enumerate(panels):
        axes.plot(past[-_HISTORY:], history[-_HISTORY:, at], ".-", color="0.25", **_THIN)
        _fan(axes, future, bands[..., at], None)
        mark_times(axes, future)
    return _finish(evidence, figure, "The last rows, and the forecast")


def plot_traces(evidence: Evidence) -> "Figure":
    """The chains and their histograms: of the parameters with the largest R-hat, and of the first of each name."""
    table, draws, total = evidence.parameters
    moving = np.flatnonzero((draws.amax((0, 1)) > draws.amin((0, 1))).numpy())
    moving = moving if len(moving) else np.arange(len(table))
    names = pd.Series([label.partition("[")[0] for label in table.index[moving]])
    worst = moving[np.argsort(-table["r_hat"].to_numpy()[moving], kind="stable")[:_WORST_TRACES]]
    in_turn = moving[np.argsort(names.groupby(names).cumcount().to_numpy(), kind="stable")]
    chosen = sorted(list(dict.fromkeys(itertools.chain(worst, in_turn)))[:_MOST_TRACES])
    figure, steps = new_figure(10, 0.8 + 1.3 * len(chosen)), spaced(draws.shape[1], _MOST_DRAWS).numpy()
    panels = figure.subplots(len(chosen), 2, squeeze=False, width_ratios=(5, 1), sharey="row", sharex="col")
    for at, (trace, side) in zip(chosen, panels, strict=True):
        chains, row = draws[:_MOST_CHAINS, :, at].numpy(), table.iloc[at]
        edges = np.linspace(chains.min(), chains.max(), 25)
        for chain in chains:
            trace.plot(steps, chain[steps], linewidth=0.5, alpha=0.8)
            side.stairs(np.histogram(chain, edges)[0], edges, orientation="horizontal")
        figures = "" if np.isnan(row["ess"] + row["r_hat"]) else f":  R-hat {row['r_hat']:.3f}, ESS {row['ess']:,.0f}"
        trace.set_title(short(table.index[at], 60) + figures, loc="left", fontsize="small", pad=3, parse_math=False)
        side.set_axis_off()
    panels[-1, 0].set_xlabel("draw")
    figure.suptitle("The chains" + (f" of {len(chosen)} of the {total:,} parameters" if len(chosen) < total else ""))
    return figure


def _panels(evidence: Evidence) -> tuple["Figure", list["Axes"]]:
    count = min(len(evidence.names), _MOST_PANELS)
    figure = new_figure(10, 1.7 + 2 * count)
    return figure, list(figure.subplots(count, squeeze=False, sharex=True)[:, 0])


def _finish(evidence: Evidence, figure: "Figure", title: str) -> "Figure":
    for axes, name, levels in zip(figure.axes, evidence.names, evidence.levels, strict=False):
        axes.set_ylabel(short(name, 24), parse_math=False)
        if levels:
            axes.set_yticks(range(len(levels)), [short(each, 16) for each in levels], parse_math=False)
    count, first = len(figure.axes), figure.axes[0]
    first.set_title(
        title + (f", first {count} of {len(evidence.names)} columns" if count < len(evidence.names) else "")
    )
    first.legend(frameon=False, ncols=4, loc="upper left", fontsize="small")
    return figure
