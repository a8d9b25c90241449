"""Pictures of a fitted state space copula: its forecast, and its smoothed states."""

from typing import TYPE_CHECKING, Any

import pandas as pd
import torch

from torchcop.evaluation.plots import new_figure
from torchcop.evaluation.series_plots import _LEVELS, _MOST_STEPS, _THIN, _USUAL_STEPS, _fan, _values
from torchcop.models import StateSpace
from torchcop.models._table.model import index_of
from torchcop.models.markov_vine._times import timeline
from torchcop.training import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@torch.no_grad()
def plot_states(posterior: Posterior, y: Any = None, x: Any = None) -> "Figure":
    """The series with its forecast, and under it each state's posterior mean with 50% and 90% bands.

    ``y`` holds rows that continue the fitted series, and is drawn over the forecast. A model with covariates forecasts
    only the times that ``x`` gives.
    """
    model = posterior.model
    assert isinstance(model, StateSpace)
    later, given = None if y is None else model._continuation(y, x), x if y is None else y
    index = pd.RangeIndex(0 if model.covariates else _USUAL_STEPS) if given is None else index_of(given, len(given))
    steps = min(len(index), _MOST_STEPS)
    times = timeline(model.index, index[:steps])
    past = times[: model.rows]

    figure = new_figure(11, 0.6 + 2.3 * (1 + len(posterior.states)))
    series, *panels = figure.subplots(1 + len(posterior.states), sharex=True)
    series.plot(past, _values(model.observed)[0], ".-", color="0.25", **_THIN)
    series.set_ylabel(str(model.names[0]), parse_math=False)
    series.set_title("The series, and its forecast" if steps else "The series")
    if levels := model.table.columns[0].levels:
        series.set_yticks(range(len(levels)), map(str, levels), parse_math=False)
    if steps:
        forecast: Any = posterior.forecast(steps, None if x is None else x[:steps])
        outcomes = None if later is None else _values(later)[0][:steps]
        _fan(series, times[model.rows :], forecast.quantile(_LEVELS).cpu().numpy(), outcomes)
        series.legend(frameon=False, ncols=4, loc="upper right", fontsize="small")
    for axes, (name, path) in zip(panels, posterior.states.items(), strict=True):
        bands = path.quantile(_LEVELS).cpu().numpy()
        for low, high, alpha in ((0, 4, 0.2), (1, 3, 0.35)):
            axes.fill_between(past, bands[low], bands[high], color="C0", alpha=alpha, linewidth=0)
        axes.plot(past, path.mean.cpu().numpy(), color="C0", linewidth=1)
        axes.set_ylabel(name, parse_math=False)
    panels[0].set_title("The smoothed states of the auxiliary series: mean, and 50% and 90% intervals")
    return figure
