"""Pictures of a fitted state space copula: its forecast, and its smoothed states."""

from typing import TYPE_CHECKING, Any

import torch

from torchcop.evaluation._labels import short
from torchcop.evaluation.plots import mark_times, new_figure
from torchcop.evaluation.series_plots import _LEVELS, _THIN, _ahead, _fan, _values
from torchcop.models import StateSpace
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
    times, fan, later = _ahead(posterior, model, y, x)
    past = times[: model.rows]

    figure = new_figure(11, 0.6 + 2.3 * (1 + len(posterior.states)))
    series, *panels = figure.subplots(1 + len(posterior.states), sharex=True)
    series.plot(past, _values(model.observed)[0], ".-", color="0.25", **_THIN)
    mark_times(series, times)
    series.set_ylabel(short(model.names[0], 24), parse_math=False)
    series.set_title("The series" if fan is None else "The series, and its forecast")
    if levels := model.table.columns[0].levels:
        series.set_yticks(range(len(levels)), [short(each, 16) for each in levels], parse_math=False)
    if fan is not None:
        _fan(series, times[model.rows :], fan[..., 0], None if later is None else later[0])
        series.legend(frameon=False, ncols=4, loc="upper right", fontsize="small")
    for axes, (name, path) in zip(panels, posterior.states.items(), strict=True):
        bands = path.quantile(_LEVELS).cpu().numpy()
        for low, high, alpha in ((0, 4, 0.2), (1, 3, 0.35)):
            axes.fill_between(past, bands[low], bands[high], color="C0", alpha=alpha, linewidth=0)
        axes.plot(past, path.mean.cpu().numpy(), color="C0", linewidth=1)
        axes.set_ylabel(name, parse_math=False)
    panels[0].set_title("The smoothed states of the auxiliary series: mean, and 50% and 90% intervals")
    return figure
