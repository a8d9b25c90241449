"""Pictures of the dependence among a table's columns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchcop.evaluation._labels import short
from torchcop.evaluation.plots import new_figure
from torchcop.models._table import TableModel
from torchcop.models._table.draws import repeatable
from torchcop.training import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PAIRS, _MOST_LABELS, _MOST_POINTS = 20, 50, 2000


def plot_table(posterior: Posterior, y: Any = None, x: Any = None) -> "Figure":
    """Spearman's rho of every pair, and intervals for the strongest. With rows, also those beside synthetic ones."""
    model, measures = posterior.model, posterior.dependence(draws=100)
    assert isinstance(model, TableModel)
    pairs = measures.loc["spearman_rho_normalised" if "spearman_rho_normalised" in measures.index else "spearman_rho"]
    strongest = pairs.iloc[np.argsort(-pairs["mean"].abs().to_numpy())[:_MOST_PAIRS]]
    figure = new_figure(11 if y is None else 16, 5)
    panels = figure.subplots(1, 2 if y is None else 3)
    draw_matrix(panels[0], pairs["mean"], model.names)
    _intervals(panels[1], strongest, len(pairs))
    if y is not None:
        _beside_synthetic(panels[2], posterior, model, model.encode(y, x), x, strongest.index[0])
    return figure


def draw_matrix(axes: "Axes", means: pd.Series, names: list[Any]) -> None:
    matrix, upper = np.full((len(names),) * 2, np.nan), np.triu_indices(len(names), 1)
    matrix[upper] = matrix.T[upper] = means.to_numpy()
    image = axes.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r")
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    if len(names) <= _MOST_LABELS:
        style: Any = {"parse_math": False, "fontsize": min(10, 220 / len(names))}
        axes.set_xticks(range(len(names)), [short(name, 18) for name in names], rotation=90, **style)
        axes.set_yticks(range(len(names)), [short(name, 18) for name in names], **style)
    axes.set_title("Spearman's rho")


def _intervals(axes: "Axes", pairs: pd.DataFrame, total: int) -> None:
    place = -np.arange(len(pairs))
    axes.axvline(0, color="0.7", linewidth=0.8)
    axes.hlines(place, pairs["5%"], pairs["95%"])
    axes.plot(pairs["mean"], place, "o", markersize=4)
    axes.set_yticks(
        place, [f"{short(first, 18)}, {short(second, 18)}" for first, second in pairs.index], parse_math=False
    )
    axes.set_title("90% intervals" + (f", strongest {len(pairs)} of {total} pairs" if len(pairs) < total else ""))


def _beside_synthetic(axes: "Axes", posterior: Posterior, model: TableModel, rows: Any, x: Any, pair: Any) -> None:
    columns, random = [model.names.index(name) for name in pair], np.random.default_rng(0)
    with repeatable(rows["lower"].device):
        synthetic = model.table.encode(posterior.simulate(len(rows["lower"]), x))[0]
    observed = rows["lower"][(rows["lower"] == rows["upper"])[:, columns].all(-1)]
    # Discrete values are spread a little, or each would hide all its equals.
    spread = np.array([0.3 * model.fitted_margins.columns[at].discrete for at in columns])
    for label, values in (("synthetic", synthetic), ("observed", observed)):
        points = values[: min(len(observed), _MOST_POINTS), columns].cpu().numpy()
        axes.plot(*(points + spread * random.uniform(-1, 1, points.shape)).T, ".", markersize=3, alpha=0.5, label=label)
    for at, name, axis, set_scale in zip(
        columns, pair, (axes.xaxis, axes.yaxis), (axes.set_xscale, axes.set_yscale), strict=True
    ):
        axis.set_label_text(short(name), parse_math=False)
        set_scale("log" if model.fitted_margins.columns[at].name in ("log_kde", "lognormal") else "linear")
        if levels := model.table.columns[at].levels:
            axis.set_ticks(range(len(levels)), [short(each, 12) for each in levels], parse_math=False)
    axes.set_title("The strongest pair")
    axes.legend(frameon=False, markerscale=3)
