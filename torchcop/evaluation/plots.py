"""Pictures of predictions and of parameters. Figures are made without pyplot, so they need no display."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import binom
from torch import Tensor
from torch.distributions import Distribution

from torchcop.evaluation._labels import short
from torchcop.evaluation.scores import outcomes, share_inside, transforms
from torchcop.margins import quantile
from torchcop.margins._rules import is_discrete
from torchcop.training import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS_DRAWN = 5
_MOST_PARAMETERS = 40
_MOST_EFFECTS = 12
_MOST_LISTED_MASSES = 3


@torch.no_grad()
def plot_densities(prediction: Distribution, y: Any, axes: "Axes | None" = None) -> "Axes":
    """Each row's predictive density or masses, with its outcome marked. Pass a prediction of a few rows."""
    axes, values = axes or new_figure(5, 4).subplots(), outcomes(prediction, y)
    grid = quantile(prediction, torch.special.ndtr(values.new_tensor(np.linspace(-2.878, 2.878, 400)))[:, None])
    if is_discrete(prediction):
        return _plot_masses(prediction, grid, values, axes)
    low, high = grid[0], grid[-1]
    below, through = transforms(prediction, grid)
    atoms = (through > below).cpu()
    masses = [
        dict(zip(grid[found, row].tolist(), (through - below)[found, row].tolist(), strict=True))
        for row, found in enumerate(atoms.T)
    ]
    if len(grid[atoms].unique()) > _MOST_LISTED_MASSES and np.mean([sum(each.values()) for each in masses]) > 0.8:
        return _plot_masses(prediction, grid[atoms], values, axes)
    density = prediction.log_prob(grid).exp().cpu().masked_fill(atoms, torch.nan)
    for row, value in enumerate(values.tolist()):
        (line,) = axes.plot(grid[:, row].cpu(), density[:, row])
        axes.fill_between(grid[:, row].cpu(), density[:, row], color=line.get_color(), alpha=0.15, linewidth=0)
        axes.axvline(value, color=line.get_color(), linestyle=":", linewidth=1.2)
        largest = sorted(sorted(masses[row].items(), key=lambda item: -item[1])[:_MOST_LISTED_MASSES])
        line.set_label("\n".join(f"P({at:g}) = {mass:.2f}" for at, mass in largest) or "_no masses")
    if atoms.any():
        axes.legend(title="point masses", frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    axes.set(title="Predictive densities and outcomes (dotted)", ylabel="density", ylim=(0, None))
    # Under a very skewed margin, the widest row would otherwise squeeze all the others into one spike.
    first, third = quantile(prediction, values.new_tensor([[0.25], [0.75]]))
    if float(high.max() - low.min()) > 300 * float((third - first).median()) > 0:
        axes.set_xscale("asinh", linear_width=float((third - first)[third > first].min()))
    return axes


def _plot_masses(prediction: Any, quantiles: Tensor, outcomes: Tensor, axes: "Axes") -> "Axes":
    levels = getattr(prediction, "levels", ())
    values = torch.arange(len(levels)).to(outcomes) if levels else torch.cat([quantiles.flatten(), outcomes]).unique()
    below, through = transforms(prediction, values[:, None].expand(-1, len(outcomes)))
    masses, places = (through - below).cpu(), values.cpu()
    for row, outcome in enumerate(outcomes):
        (line,) = axes.plot(places, masses[:, row], "o-", markersize=3, linewidth=0.6)
        seen = (values == outcome).cpu()
        axes.plot(places[seen], masses[seen, row], "o", markersize=10, fillstyle="none", color=line.get_color())
    if levels:
        axes.set_xticks(places, [short(each, 16) for each in levels], parse_math=False)
    elif (places == places.round()).all():
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(title="Predictive masses and outcomes (circled)", ylabel="probability", ylim=(0, None))
    return axes


@torch.no_grad()
def plot_calibration(
    prediction: Distribution, y: Any, axes: "Axes | None" = None, *, label: str | None = None
) -> "Axes":
    """The share of outcomes inside the central intervals of each probability. Call it again to add a prediction.

    An outcome with a mass counts by the part of that mass that is inside.
    """
    axes = axes or new_figure(4, 4).subplots()
    ends = transforms(prediction, outcomes(prediction, y))
    levels, rows = np.linspace(0, 1, 101), len(ends[0])
    if not axes.lines:
        low, high = binom.interval(0.95, rows, levels)
        axes.fill_between(levels, low / rows, high / rows, color="0.9", label="95% band if calibrated")
        axes.plot([0, 1], [0, 1], color="0.5", linewidth=0.8)
    axes.plot(levels, [float(share_inside(*ends, level).mean()) for level in levels], label=label)
    axes.set(title="Calibration", xlabel="probability of the interval", ylabel="share of outcomes inside")
    axes.set(xlim=(0, 1), ylim=(0, 1))
    axes.legend(loc="upper left", frameon=False)
    return axes


def plot_regression(posterior: Posterior, y: Any, x: Any) -> "Figure":
    """With held-out rows, their predictive densities and calibration. With none, the effects or the parameters."""
    if y is None:
        return plot_effects(posterior) if has_effects(posterior) else plot_parameters(posterior)
    figure = new_figure(10, 4)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    prediction: Any = posterior.predict(x)
    values = outcomes(prediction, posterior.model.response.encode(y))
    # Rows from across the range of the predictions, chosen with no look at their outcomes.
    order = prediction.mean.argsort()
    rows = order[((torch.arange(_ROWS_DRAWN) + 0.5) / _ROWS_DRAWN * len(order)).long().unique()]
    name = short(posterior.model.response.name, 50)
    plot_densities(prediction[rows], values[rows], left).set_xlabel(name, parse_math=False)
    plot_calibration(prediction, values, right, label="copula")
    return figure


def has_effects(posterior: Posterior) -> bool:
    return posterior.model.response_kind == "column" and posterior.model.choices().get("basis") in ("spline", "radial")


def plot_effects(posterior: Posterior) -> "Figure":
    table = posterior.effects()
    curves = list(table.groupby(level=0, sort=False))
    largest = sorted(range(len(curves)), key=lambda at: -np.ptp(curves[at][1]["mean"]))[:_MOST_EFFECTS]
    columns = min(len(largest), 4)
    rows = -(-len(largest) // columns)
    figure, first = new_figure(max(3 * columns, 5), 0.4 + 2.6 * rows), None
    for place, at in enumerate(sorted(largest)):
        (name, curve), axes = curves[at], figure.add_subplot(rows, columns, place + 1, sharey=first)
        first, values = first or axes, list(curve["value"])
        axes.axhline(0, color="0.7", linewidth=0.8)
        if name in table.attrs["smooth"]:
            if isinstance(values[0], pd.Timedelta):
                name, values = f"{name} (days)", [value / pd.Timedelta(days=1) for value in values]
            elif isinstance(values[0], pd.Timestamp):
                _mark_dates(axes)
            axes.fill_between(values, curve["5%"], curve["95%"], alpha=0.2, linewidth=0)
            axes.plot(values, curve["mean"].to_numpy())
        else:
            axes.vlines(range(len(curve)), curve["5%"], curve["95%"])
            axes.plot(curve["mean"].to_numpy(), "o", markersize=4)
            labels = [_label(value) for value in values]
            crowded = len(labels) * max(map(len, labels)) > 24
            axes.set_xticks(range(len(curve)), labels, parse_math=False, rotation=45 * crowded)
            axes.set_xlim(-0.5, len(curve) - 0.5)
        axes.set_xlabel(short(name), parse_math=False)
    shown = f", the largest {len(largest)} of {len(curves)}" if len(largest) < len(curves) else ""
    intervals = ", with 90% intervals" if table["5%"].notna().any() else ""
    figure.suptitle(f"Effects on the normal score{intervals}{shown}")
    return figure


def _mark_dates(axes: "Axes", most: int = 5) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=2, maxticks=most)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def mark_times(axes: "Axes", times: np.ndarray) -> None:
    """Dates get labels that are short enough not to collide."""
    if times.dtype.kind == "M":
        _mark_dates(axes, 8)


def _label(value: Any) -> str:
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return str(value.round("s")).removesuffix(" 00:00:00")
    return f"{value:g}" if isinstance(value, float) else short(value, 16)


def plot_parameters(posterior: Posterior) -> "Figure":
    whole = posterior.summary()
    if "inclusion" in posterior.samples:
        # The coefficients of the likeliest terms come first.
        likeliest = posterior.samples["inclusion"].flatten(0, 1).mean(0).flatten().argsort(descending=True, stable=True)
        whole = whole[whole.index.str.startswith("beta[")].iloc[likeliest.tolist()]
    return plot_summary(whole, len(whole), posterior.method)


def plot_summary(summary: pd.DataFrame, total: int, method: str) -> "Figure":
    table = summary.head(_MOST_PARAMETERS)
    figure = new_figure(8, 1.2 + 0.22 * len(table))
    axes, place = figure.subplots(), -np.arange(len(table))
    axes.axvline(0, color="0.7", linewidth=0.8)
    axes.hlines(place, table["5%"], table["95%"])
    axes.plot(table["mean"], place, "o", markersize=4)
    axes.set_yticks(place, [short(each, 36) for each in table.index], parse_math=False)
    shown = f", first {len(table)} of {total}" if len(table) < total else ""
    centres = "Maximum likelihood estimates" if method == "mle" else "Posterior means"
    axes.set_title(f"{centres}{' and 90% intervals' if table['5%'].notna().any() else ''}{shown}")
    return figure


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")
