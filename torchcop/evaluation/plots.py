"""Pictures of predictions and of parameters. Figures are made without pyplot, so they need no display."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.stats import binom
from torch.distributions import Distribution

from torchcop.evaluation.scores import outcomes
from torchcop.margins import probability, quantile
from torchcop.training import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS_DRAWN = 5
_MOST_PARAMETERS = 40


@torch.no_grad()
def plot_densities(prediction: Distribution, y: Any, axes: "Axes | None" = None) -> "Axes":
    """Each row's predictive density, with a dotted line at its outcome. Pass a prediction of a few rows."""
    axes, values = axes or new_figure(5, 4).subplots(), outcomes(prediction, y)
    grid = quantile(prediction, torch.special.ndtr(values.new_tensor(np.linspace(-2.878, 2.878, 400)))[:, None])
    low, high = grid[0], grid[-1]
    density = prediction.log_prob(grid).exp().cpu()
    for row, value in enumerate(values.tolist()):
        (line,) = axes.plot(grid[:, row].cpu(), density[:, row])
        axes.fill_between(grid[:, row].cpu(), density[:, row], color=line.get_color(), alpha=0.15, linewidth=0)
        axes.axvline(value, color=line.get_color(), linestyle=":", linewidth=1.2)
    axes.set(title="Predictive densities and outcomes (dotted)", ylabel="density", ylim=(0, None))
    # Under a very skewed margin, the widest row would otherwise squeeze all the others into one spike.
    first, third = quantile(prediction, values.new_tensor([[0.25], [0.75]]))
    if float(high.max() - low.min()) > 300 * float((third - first).median()):
        axes.set_xscale("asinh", linear_width=float((third - first).min()))
    return axes


@torch.no_grad()
def plot_calibration(
    prediction: Distribution, y: Any, axes: "Axes | None" = None, *, label: str | None = None
) -> "Axes":
    """The share of outcomes inside the central intervals of each probability. Call it again to add a prediction."""
    axes = axes or new_figure(4, 4).subplots()
    needed = (2 * probability(prediction, outcomes(prediction, y)).value - 1).abs().cpu().numpy()
    levels, rows = np.linspace(0, 1, 101), len(needed)
    if not axes.lines:
        low, high = binom.interval(0.95, rows, levels)
        axes.fill_between(levels, low / rows, high / rows, color="0.9", label="95% band if calibrated")
        axes.plot([0, 1], [0, 1], color="0.5", linewidth=0.8)
    axes.plot(levels, (needed <= levels[:, None]).mean(1), label=label)
    axes.set(title="Calibration", xlabel="probability of the interval", ylabel="share of outcomes inside")
    axes.set(xlim=(0, 1), ylim=(0, 1))
    axes.legend(loc="upper left", frameon=False)
    return axes


def plot_regression(posterior: Posterior, y: Any, x: Any) -> "Figure":
    """With held-out rows, their predictive densities and calibration. With none, the parameters' intervals."""
    if y is None:
        return _plot_parameters(posterior)
    figure = new_figure(10, 4)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    prediction: Any = posterior.predict(x)
    values = outcomes(prediction, y)
    # Rows from across the range of the predictions, chosen with no look at their outcomes.
    order = prediction.mean.argsort()
    rows = order[((torch.arange(_ROWS_DRAWN) + 0.5) / _ROWS_DRAWN * len(order)).long().unique()]
    plot_densities(prediction[rows], values[rows], left).set_xlabel(posterior.model.response.name, parse_math=False)
    plot_calibration(prediction, values, right, label="copula")
    return figure


def _plot_parameters(posterior: Posterior) -> "Figure":
    whole = posterior.summary()
    table = whole.head(_MOST_PARAMETERS)
    figure = new_figure(7, 1.2 + 0.22 * len(table))
    axes, place = figure.subplots(), -np.arange(len(table))
    axes.axvline(0, color="0.7", linewidth=0.8)
    axes.hlines(place, table["5%"], table["95%"])
    axes.plot(table["mean"], place, "o", markersize=4)
    axes.set_yticks(place, table.index, parse_math=False)
    shown = f", first {len(table)} of {len(whole)}" if len(table) < len(whole) else ""
    axes.set_title(f"Posterior means and 90% intervals{shown}")
    return figure


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")
