"""A series' rows on the copula's scale, for checks of fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import MarkovLink
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.draws import count_draws, thin
from torchcop.models._transforms import DRAWS, PairScores, as_table, between, points_for
from torchcop.models.markov_vine import _filter
from torchcop.models.markov_vine._imputation import smooth
from torchcop.special import Probability

if TYPE_CHECKING:
    from torchcop.models.markov_vine.model import MarkovVine

_PARTICLES = 64


def rosenblatt(model: MarkovVine, samples: Samples, y: Any, x: Any, rows: int) -> pd.DataFrame:
    draws, margins = thin(samples, DRAWS), model.fitted_margins
    (new, index), recent = model.rows_to_check(draws, y, x, rows), model._recent(draws)
    both = new if y is None else {name: torch.cat([recent[name], new[name]]) for name in new}
    process = model.family.build_process(draws)
    if bool(both["exact"].all()):
        scores = margins.cells(both, draws)[0].lower.expand(count_draws(draws), -1, -1)
        values = process.rosenblatt(scores).value.mean(0)[-len(index) :]
    else:
        values = _filtered(process.widen().link() if y is None else model._present(draws), margins.cells(new, draws)[0])
    return as_table(values, index, model.names)


def pair_scores(model: MarkovVine, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
    draws, one, margins = thin(samples, DRAWS), thin(samples, 1), model.fitted_margins
    batch, count, series = model.rows_to_check(draws, y, x, rows)[0], count_draws(draws), len(model.names)
    typical, latent = margins.cells(batch)[0], ~batch["exact"] & ~batch["missing"]
    intervals = margins.cells(batch, one)[0]
    scores = smooth(model.family.build_process(one).widen(), intervals, typical, latent)
    observed = torch.where(latent, scores, intervals.lower)[0].masked_fill(batch["missing"], torch.nan)
    process = model.family.build_process(draws)
    shares = observed.new_empty(points_for(8 * series**2) // count, count, 2, series).normal_()
    return PairScores(observed, process.follow(process.link(), shares).reshape(-1, 2 * series))


def _filtered(link: MarkovLink, intervals: Intervals) -> Tensor:
    """Each cell's cdf is the mean of the particles', which have equal weights before it is seen."""
    ends = []
    for cell in _filter.cells_of(intervals):
        seen = _filter.weigh(link, cell)
        if cell.exact:
            upper = link.cdf(Probability.from_normal_score(cell.lower)).value.mean()
        else:
            upper = cell.lower.new_ones(()) if seen.ends is None else seen.ends.upper.value.mean()
        ends.append(torch.stack([upper if cell.exact else (upper - seen.log_weights.exp().mean()).relu(), upper]))
        link = _filter.advance(link, cell, seen, _PARTICLES).link
    return between(*torch.stack(ends, -1)).view(intervals.exact.shape)
