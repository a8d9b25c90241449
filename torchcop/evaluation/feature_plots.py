"""Pictures of a covariate-dependent copula: its features along the rows (Li and Kang 2018, figure 5)."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchcop.evaluation._labels import short
from torchcop.evaluation.plots import mark_times, new_figure
from torchcop.inference.paths import PathSummary
from torchcop.models import CovariateDependent
from torchcop.models._table.times import timeline
from torchcop.training import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SERIES, _MOST_INDICATORS, _MOST_ROWS = 2, 40, 8000
_LOGARITHMIC = ("scale", "df", "skewness", "volatility")


@torch.no_grad()
def plot_features(posterior: Posterior, y: Any = None, x: Any = None) -> "Figure":
    """The first two margins' features, the copula's under them, and last the inclusion probabilities.

    Each path is a posterior mean with its 95% band. Rows ``y`` and ``x`` that follow the fitted ones are drawn after a
    dashed line. With one covariate and rows that have no dates, the paths are drawn against that covariate.
    """
    fitted = posterior.model.rows
    posterior = posterior if y is None else posterior.extend(y, x)
    model = posterior.model
    assert isinstance(model, CovariateDependent)
    step = -(-len(model.x) // _MOST_ROWS)
    states = posterior.states if step == 1 else model.states(posterior.samples, slice(None, None, step))
    paths = {name: each for name, each in states.items() if each.mean.dim() == 1}
    margins = [[name for name in paths if name.rpartition(".")[0] == str(series)] for series in model.names]
    copula = [name for name in paths if not any(name in own for own in margins)]
    columns = [own for own in margins if own][:_MOST_SERIES]
    layout: list[Any] = [list(row) for row in itertools.zip_longest(*columns, fillvalue=".")]
    layout += [[name] * max(len(columns), 1) for name in copula]
    table = _inclusion(posterior)
    heights = [1.15] * len(layout) + ([] if table is None else [1.2 + 0.2 * len(table)])
    layout += [] if table is None else [[" inclusion"] * len(layout[0])]

    figure = new_figure(11, 0.6 + sum(heights))
    panels = figure.subplot_mosaic(layout, height_ratios=heights)
    places, label = _places(model)
    for name in itertools.chain(*columns, copula):
        _draw_path(panels[name], name, paths[name], places[::step])
        if label is None and fitted < model.rows:
            panels[name].axvline(places[fitted], color="0.3", linestyle="--", linewidth=0.8)
    panels[copula[-1]].set_xlabel(short(label or "", 60), parse_math=False)
    if table is not None:
        _draw_inclusion(panels[" inclusion"], table)
    figure.suptitle("Posterior means and 95% intervals" + f", at one row in {step}" * (step > 1))
    return figure


def _places(model: CovariateDependent) -> tuple[np.ndarray, str | None]:
    """Where each row is drawn, and the name of the covariate if that is what places them."""
    times, schema = timeline(model.index, model.index[:0]), model.covariates
    if schema is None or schema.continuous != [True] or model.is_series or times.dtype.kind == "M":
        return times, None
    return model.x[:, 0].cpu().numpy(), schema.feature_names[0] + " (standardized)" * schema.standardize


def _draw_path(axes: "Axes", name: str, path: PathSummary, places: np.ndarray) -> None:
    order = places.argsort(kind="stable")
    low, high = path.quantile([0.025, 0.975]).cpu().numpy()[:, order]
    axes.fill_between(places[order], low, high, color="C0", alpha=0.3, linewidth=0)
    axes.plot(places[order], path.mean.cpu().numpy()[order], color="C0", linewidth=0.5 if len(order) > 500 else 1)
    mark_times(axes, places)
    axes.set_title(short(name, 50), loc="left", fontsize="small", pad=2, parse_math=False)
    axes.tick_params(labelsize="x-small", which="both")
    # With fewer than two powers of ten, a log axis labels its minor ticks, and they run into each other.
    if name.rpartition(".")[2] in _LOGARITHMIC and high.max() > 100 * low.min():
        axes.set_yscale("log")


def _inclusion(posterior: Posterior) -> pd.DataFrame | None:
    """Features by covariates, or as many of each as can be read."""
    if "inclusion" not in posterior.samples:
        return None
    table: dict[str, dict[str, float]] = {}
    labels = posterior.model.axes()["inclusion"]["indicator"]
    for label, probability in zip(labels, posterior.samples["inclusion"].mean((0, 1)).tolist(), strict=True):
        feature = max((name for name in posterior.samples if label.startswith(f"{name}: ")), key=len)
        table.setdefault(feature, {})[label[len(feature) + 2 :]] = probability
    frame = pd.DataFrame(table).T
    return frame.iloc[
        -_MOST_INDICATORS:, frame.max().rank(method="first", ascending=False).to_numpy() <= _MOST_INDICATORS
    ]


def _draw_inclusion(axes: "Axes", table: pd.DataFrame) -> None:
    image = axes.imshow(table.to_numpy(), vmin=0, vmax=1, cmap="Blues", aspect="auto")
    axes.set_facecolor("0.85")
    axes.set_yticks(range(len(table)), map(short, table.index), fontsize="x-small", parse_math=False)
    labels = {"fontsize": "x-small", "rotation": 35, "ha": "right", "parse_math": False}
    axes.set_xticks(range(table.shape[1]), map(short, table.columns), **labels)  # type: ignore[arg-type]
    axes.set_title("inclusion probabilities", loc="left", fontsize="small", pad=2)
    axes.figure.colorbar(image, ax=axes, pad=0.01, fraction=0.02)
