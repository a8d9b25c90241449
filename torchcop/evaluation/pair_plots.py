"""Pairs of columns as normal scores, under the contours of the fitted copula."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from torchcop.evaluation._evidence import Evidence
from torchcop.evaluation._labels import short
from torchcop.evaluation.plots import new_figure
from torchcop.evaluation.table_plots import draw_matrix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MASSES = (0.95, 0.8, 0.5)
_MOST_PAIRS, _REACH, _BINS, _BANDWIDTH = 9, 5.0, 200, 0.17


def plot_pairs(evidence: Evidence) -> "Figure":
    """The most dependent pairs. For a copula across time, those of a value and the one before it count too."""
    observed, drawn = (each.numpy() for each in evidence.pairs)
    labels, width = [short(name, 24) for name in evidence.names], len(evidence.names)
    first, second = np.triu_indices(drawn.shape[1], 1)
    if drawn.shape[1] > width:
        observed, labels = (
            np.hstack([observed[:-1], observed[1:]]),
            [f"{each}\none row before" for each in labels] + labels,
        )
        first, second = first[second >= width], second[second >= width]
    # Sizes can move together where signs do not.
    strength = np.maximum(abs(np.corrcoef(drawn.T)), np.corrcoef(abs(drawn.T)))[first, second]
    chosen = np.argsort(-strength, kind="stable")[:_MOST_PAIRS]
    columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
    rows = -(-len(chosen) // columns)
    figure = new_figure(max(3.4 * columns, 6), 0.4 + (3.2 if columns > 1 else 4.6) * rows)
    for place, pair in enumerate(zip(first[chosen], second[chosen], strict=True), 1):
        axes, points = figure.add_subplot(rows, columns, place), observed[:, pair]
        reach = float(np.abs(points[np.isfinite(points)]).max(initial=3.3)) + 0.2
        axes.plot(*points.T, ".", markersize=4 if len(points) > 500 else 7, alpha=0.6, markeredgewidth=0)
        across, up, density, heights = contours(drawn[:, pair])
        axes.contour(across, up, density, heights, colors="C3", linewidths=(0.7, 1.0, 1.4))
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.set_xlabel(labels[pair[0]], parse_math=False)
        axes.set_ylabel(labels[pair[1]], parse_math=False)
    some = f"\nThe strongest {len(chosen)} of {len(first):,} pairs" if len(chosen) < len(first) else ""
    kind = "Fitted" if evidence.y is None else "Held-out"
    figure.suptitle(f"{kind} rows as normal scores, and contours of 50%, 80% and 95%{some}", fontsize="medium")
    return figure


def plot_matrix(evidence: Evidence) -> "Figure":
    """Spearman's rho from draws of the copula, for a table with too many pairs to work out one by one."""
    figure, matrix = new_figure(8, 7), pd.DataFrame(evidence.pairs.drawn.numpy()).rank().to_numpy()
    draw_matrix(
        figure.subplots(), pd.Series(np.corrcoef(matrix.T)[np.triu_indices(matrix.shape[1], 1)]), evidence.names
    )
    return figure


def contours(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A grid's two coordinates, the smoothed density of points ``(count, 2)`` on it, and the heights of ``MASSES``.

    The points are whitened, so that a narrow cloud is not blurred, and shrunk by as much as the kernel spreads them.
    """
    variances, turn = np.linalg.eigh(np.cov(points.T))
    scales, edges = np.sqrt(variances.clip(min=1e-12)), np.linspace(-_REACH, _REACH, _BINS + 1)
    white = points @ turn / scales * np.sqrt(1 - _BANDWIDTH**2)
    counts = np.histogramdd(white, [edges, edges])[0]
    density = gaussian_filter(counts, _BANDWIDTH / (edges[1] - edges[0])) / len(points)
    ordered, middles = np.sort(density, axis=None)[::-1], (edges[1:] + edges[:-1]) / 2
    heights = ordered[np.searchsorted(ordered.cumsum(), MASSES)]
    grid = (np.stack(np.meshgrid(middles, middles, indexing="ij"), -1) * scales) @ turn.T
    return grid[..., 0], grid[..., 1], density, heights
