"""Pictures of a fitted dynamic factor copula, after Figure 1 of Creal and Tsay (2015)."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchcop.evaluation._labels import legend, short
from torchcop.evaluation.plots import mark_times, new_figure
from torchcop.models import DynamicFactor
from torchcop.models._table.times import timeline
from torchcop.training import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_GROUPS = 10


@torch.no_grad()
def plot_factors(posterior: Posterior, y: Any = None, x: Any = None) -> "Figure":
    """Through time: the mean correlation, overall and within groups, the spread of the loadings, and single series.

    ``y`` holds rows that continue the fitted panel. They are filtered in, and drawn to the right of a dotted line.
    """
    fitted = posterior.model.rows
    posterior = posterior if y is None else posterior.extend(y, x)
    model = posterior.model
    assert isinstance(model, DynamicFactor)
    times = timeline(model.index, model.index[:0])
    table = posterior.dependence(0.95, measures="correlation").loc["correlation"]
    means = dict(iter(table.groupby(level=[0, 1], sort=False)))
    whole = means.pop(("all", "all")) if len(means) > 1 else means.popitem()[1]
    within = {first: rows for (first, second), rows in means.items() if first == second}

    figure = new_figure(11, 6.5)
    overall, second, spread, single = panels = figure.subplots(2, 2, sharex=True).flatten()
    _band(overall, times, whole)
    overall.set_title("Mean correlation of all pairs, with its 95% interval")
    if within:
        for rows in list(within.values())[:_MOST_GROUPS]:
            second.plot(times, rows["mean"].to_numpy(), linewidth=0.8)
        some = f"the first {_MOST_GROUPS} groups" if len(within) > _MOST_GROUPS else "each group"
        second.set_title(f"Mean correlation within {some}")
        _legend(second, second.lines, list(within)[:_MOST_GROUPS])
    else:
        pair = model.names[:2]
        _band(second, times, posterior.dependence(0.95, pairs=[(pair[0], pair[1])], measures="kendall_tau"))
        second.set_title(f"Kendall's tau of {short(pair[0], 18)} and {short(pair[1], 18)}", parse_math=False)

    loadings = posterior.states["loadings"]
    first = loadings.mean[..., 0].cpu().numpy()
    least, low, middle, high, most = np.quantile(first, [0, 0.2, 0.5, 0.8, 1], axis=1)
    spread.fill_between(times, least, most, color="C0", alpha=0.15, linewidth=0, label="least to greatest")
    spread.fill_between(times, low, high, color="C0", alpha=0.35, linewidth=0, label="20% to 80%")
    spread.plot(times, middle, color="C0", linewidth=1, label="median")
    spread.set_title("Smoothed loadings on the first factor, across the series")
    _legend(spread, *spread.get_legend_handles_labels())
    ends = np.argsort(first.mean(0), kind="stable")[[0, -1]]
    for colour, at in zip(("C3", "C2"), ends, strict=True):
        band = np.quantile(loadings.draws[:, :, at, 0].cpu().numpy(), [0.05, 0.95], axis=0)
        single.fill_between(times, *band, color=colour, alpha=0.2, linewidth=0)
        single.plot(times, first[:, at], color=colour, linewidth=1)
    single.set_title("The lowest and the highest of them, with 90% intervals")
    _legend(single, single.lines, [model.names[at] for at in ends])
    if y is not None:
        for axes in panels:
            axes.axvline(times[fitted - 1], color="0.4", linestyle=":", linewidth=1)
    mark_times(overall, times)
    return figure


def _band(axes: "Axes", times: np.ndarray, table: pd.DataFrame) -> None:
    mean, _, low, high = table.to_numpy().T
    axes.fill_between(times, low, high, color="C0", alpha=0.3, linewidth=0)
    axes.plot(times, mean, color="C0", linewidth=1)


def _legend(axes: "Axes", handles: Any, labels: list[Any]) -> None:
    """With room made for it above the lines."""
    low, high = axes.get_ylim()
    rows = -(-len(labels) // 3)
    axes.set_ylim(low, high + 0.09 * rows * (high - low))
    legend(axes, list(handles), labels, ncols=3, fontsize="x-small", loc="upper left")
