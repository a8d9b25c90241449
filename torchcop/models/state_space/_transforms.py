"""A series' values on the copula's scale, for checks of fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd
import torch

from torchcop.inference.diagnostics import Samples
from torchcop.margins import probability
from torchcop.models._table.draws import count_draws, for_rows
from torchcop.models._transforms import DRAWS, PairScores, as_table, between, points_for
from torchcop.models.state_space import _filter, _results

if TYPE_CHECKING:
    from torchcop.models.state_space.model import StateSpace


def rosenblatt(model: StateSpace, samples: Samples, y: Any, x: Any, rows: int) -> pd.DataFrame:
    """Each value's cdf is the mean over the filter's particles, moved on by the state equation."""
    (draws, paths), equations = _results.paired(model, samples, DRAWS), model._equations
    (batch, index), p, ends = model.rows_to_check(draws, y, x, rows), for_rows(draws), []
    state = equations.draw_start(p, _filter.PARTICLES) if y is None else _results.present(model, draws, paths)
    for cell in _filter._in_turn(_results.cells(model, draws, batch)):
        # Not the particles of advance(), whose proposal may look at the value.
        law = model.observation(p, equations.move(p, state))
        z = torch.stack([cell.lower, cell.upper])
        below = probability(law, z.nan_to_num(0.0, 0.0, 0.0)).value
        ends.append(torch.where(z.isinf(), (z > 0).to(z), below).mean((1, 2)))
        state = _filter.run(equations, p, state, cell)[1]
    return as_table(between(*torch.stack(ends, -1)).unsqueeze(-1), index, model.names)


def pair_scores(model: StateSpace, samples: Samples, y: Any, x: Any, rows: int) -> PairScores:
    (one, paths), equations = _results.paired(model, samples, 1), model._equations
    batch, p = model.rows_to_check(one, y, x, rows)[0], for_rows(one)
    observed = model.fitted_margins.cells(batch, one)[0].lower.reshape(-1, 1)
    if not bool((batch["exact"] | batch["missing"]).all()):
        z = equations.observe(p, _results.smooth(model, one, batch, paths, 0), _results.cells(model, one, batch))
        observed = torch.where(batch["exact"], observed, equations.margin(p).score(z).T)
    p = for_rows(_results.paired(model, samples, DRAWS)[0])
    first, margin = equations.draw_start(p, points_for(2) // count_draws(p)), equations.margin(p)
    drawn = [margin.score(equations.observe(p, state)).flatten() for state in (first, equations.move(p, first))]
    return PairScores(observed.masked_fill(batch["missing"], torch.nan), torch.stack(drawn, -1))
