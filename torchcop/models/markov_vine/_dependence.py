"""Spearman correlations across lags and series (Loaiza-Maya and Smith 2019, sections 2.2, 4.1 and 5.1)."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas.autoregressive import AutoregressiveProcess
from torchcop.copulas.markov_vine import edges
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.distributions import ends_of
from torchcop.models._table.draws import count_draws, in_chunks, repeatable, summarise
from torchcop.models.markov_vine._points import sobol_points
from torchcop.special import Probability, ndtr

if TYPE_CHECKING:
    from torchcop.models.markov_vine.model import MarkovVine

_LEAST_PATHS, _MOST_PATHS, _LEAST_IN_ALL, _AT_ONCE = 2**9, 2**12, 2**16, 2**16
_GRID = 1024


def read_lags(lags: int | Iterable[int], series: int) -> list[int]:
    """A list as it is, and a number as all the lags up to it. One series has no lag 0."""
    least = int(series == 1)
    if isinstance(lags, int | np.integer):
        wanted = list(range(least, lags + 1))
    else:
        wanted = np.array(list(lags)).tolist() if isinstance(lags, Iterable) else [lags]
    if not all(isinstance(each, int | np.integer) and each >= 0 for each in wanted) or max(wanted, default=-1) < least:
        raise ValueError(f"lags must be the largest lag, {least} or more, or a list of lags, not {lags!r}.")
    return sorted({int(each) for each in wanted})


@torch.no_grad()
def dependence(model: MarkovVine, draws: Samples, level: float, lags: list[int], latent: bool) -> pd.DataFrame:
    """The paper's form is 12 times the covariance of the cells' midpoints, and the normalised one their correlation."""
    pairs = [edge for edge in edges(lags[-1], len(model.names)) if edge.lag in lags]
    # The posterior narrows as the series grows, and the simulation's noise has to stay well below it.
    paths = max(min(max(2 * model.rows, _LEAST_PATHS), _MOST_PATHS), _LEAST_IN_ALL // count_draws(draws))
    paths = 2 ** round(math.log2(paths))
    with repeatable(next(iter(draws.values())).device):
        parts = [_simulate(model, part, lags[-1], paths, latent) for part in in_chunks(draws, _AT_ONCE // paths)]
    correlations, spreads = (torch.cat(each) for each in zip(*parts, strict=True))
    lag, first, second = torch.tensor(pairs, device=spreads.device).T
    normalised = correlations[:, lag, first, second]
    measures = {"spearman_rho": normalised * spreads[:, first] * spreads[:, second]}
    measures["spearman_rho_normalised"] = normalised
    labels = [(lag, model.names[first], model.names[second]) for lag, first, second in pairs]
    index = pd.MultiIndex.from_tuples(labels, names=["lag", "first", "second"])
    return pd.concat({name: summarise(values, level, index) for name, values in measures.items()}, names=["measure"])


def _simulate(model: MarkovVine, draws: Samples, reach: int, paths: int, latent: bool) -> tuple[Tensor, Tensor]:
    """Correlations ``(draws, lag, first, second)``, and each series' sd over a uniform's, ``(draws, series)``."""
    process, count, series = model.family.build_process(draws), count_draws(draws), len(model.names)
    tied = [] if latent else [at for at, margin in enumerate(model.fitted_margins.columns) if margin.has_ties]
    if isinstance(process, AutoregressiveProcess) and not tied:
        return 6 / math.pi * (process.autocorrelations(reach) / 2).asin(), process.partials.new_ones(count, series)
    process = process.widen()
    points = sobol_points(paths, (reach + 1) * series, next(iter(draws.values())), (count,))
    u = ndtr(process.follow(process.link(), torch.special.ndtri(points).unflatten(-1, (-1, series))))
    spreads = u.new_ones(count, series)
    for column in tied:
        u[..., column], spreads[:, column] = _midpoints(model, column, draws, u[..., column])
    # Every pair of times that lie a lag apart counts, since the series is stationary.
    centred = u - u.mean(1, keepdim=True)
    correlations = []
    for lag in range(reach + 1):
        sides = (each.flatten(1, 2) for each in (centred[:, :, : reach + 1 - lag], centred[:, :, lag:]))
        earlier, later = (torch.nn.functional.normalize(each, dim=1) for each in sides)
        correlations.append(earlier.mT @ later)
    return torch.stack(correlations, 1), spreads


def _midpoints(model: MarkovVine, column: int, draws: Samples, u: Tensor) -> tuple[Tensor, Tensor]:
    r"""The middle of the cell that holds each ``u``, and :math:`\sqrt{1 - \sum p^3}`. The finest cells are merged."""
    margins = model.fitted_margins.to(u.device)
    margin, own = margins.columns[column], margins.parameters(column, draws)
    grid = Probability((torch.arange(_GRID).to(u) + 0.5) / _GRID).normal_score
    ends = ends_of(margin.distribution(own, None), margin.quantile(own, grid, None))
    lower, upper = (ndtr(each).expand(len(u), -1) for each in ends)
    cuts = torch.nn.functional.pad(torch.stack([lower, upper], -1).flatten(1).sort(-1).values, (1, 1))
    cuts[:, -1] = 1
    at = torch.searchsorted(cuts, u.flatten(1).contiguous()).clamp(min=1)
    middle = (cuts.gather(1, at - 1) + cuts.gather(1, at)) / 2
    return middle.view_as(u), (1 - cuts.diff().pow(3).sum(-1)).sqrt()
