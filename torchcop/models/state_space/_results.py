"""What a fitted state space model says about other times, from its kept draws of the paths."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.inference.paths import PathSummary
from torchcop.models._table.draws import count_draws, for_rows, repeatable, thin
from torchcop.models.base import Batch
from torchcop.models.state_space import _filter
from torchcop.models.state_space._equations import Cell, State

if TYPE_CHECKING:
    from torchcop.models.state_space.model import StateSpace

_LOOK_BACK = 60  # Rows over which a filter spreads one draw of the state into many, and that new rows revise.
_HISTORY = 2**22  # Particles times rows in one run of the smoother.


def paired(model: StateSpace, samples: Samples, count: int | None = None, fill: bool = False) -> tuple[Samples, State]:
    """Draws of the parameters ``(count,)``, each with its own paths ``(count, time)``. By default, all kept."""
    kept = len(model.paths[model.state_names[0]].draws)
    draws = thin(samples, kept, fill=True)
    like = next(iter(draws.values()))
    at = thin({"at": torch.arange(kept, device=like.device)[None]}, kept if count is None else count, fill=fill)["at"]
    paths = {name: each.draws.to(like.device)[at].to(like) for name, each in model.paths.items()}
    return {name: each[at] for name, each in draws.items()}, paths


def cells(model: StateSpace, draws: Samples, batch: Batch, first: int = 0) -> Cell:
    device = next(iter(draws.values())).device
    intervals = model.fitted_margins.cells({name: each[first:].to(device) for name, each in batch.items()}, draws)[0]
    return _filter.cells_of(model._equations.margin(for_rows(draws)), intervals)[0]


@torch.no_grad()
def present(model: StateSpace, draws: Samples, paths: State) -> State:
    """Particles of the last state, for each draw."""
    first = max(model.rows - _LOOK_BACK, 0)
    with repeatable(paths[model.state_names[0]].device):
        state = _before(model, draws, paths, first)
        return _filter.run(model._equations, for_rows(draws), state, cells(model, draws, model.observed, first))[1]


@torch.no_grad()
def extended(model: StateSpace, samples: Samples, longer: Batch) -> dict[str, PathSummary]:
    """The paths of a longer series. Each kept path is drawn again from a little before its end."""
    (draws, paths), first = paired(model, samples), max(model.rows - _LOOK_BACK, 0)
    with repeatable(paths[model.state_names[0]].device):
        new = smooth(model, draws, longer, paths, first)
    return {name: each.replaced_from(first, new[name].to(each.mean)) for name, each in model.paths.items()}


def smooth(model: StateSpace, draws: Samples, batch: Batch, paths: State, first: int) -> State:
    """For each draw, paths over the rows from ``first`` on, which continue its ``paths`` before that."""
    state, known, parts = _before(model, draws, paths, first), cells(model, draws, batch, first), []
    size = max(_HISTORY // (known.exact.shape[-1] * _filter.PARTICLES), 16)
    for at in range(0, count_draws(draws), size):
        p, start = ({name: each[at : at + size] for name, each in whole.items()} for whole in (for_rows(draws), state))
        parts.append(_filter.smooth(model._equations, p, start, Cell(*(each[at : at + size] for each in known))))
    return {name: torch.cat([each[name] for each in parts]) for name in state}


def fill(model: StateSpace, draws: Samples, batch: Batch, paths: State) -> Tensor:
    """The series ``(draws, rows, 1)``, with its missing and censored values drawn given the paths."""
    equations, p = model._equations, for_rows(draws)
    values, (rows,) = (
        batch["lower"].repeat(count_draws(draws), 1, 1),
        (batch["lower"] != batch["upper"])[:, 0].nonzero().T,
    )
    if len(rows):
        wanted, state = (
            {name: each[rows] for name, each in batch.items()},
            {name: each[:, rows] for name, each in paths.items()},
        )
        scores = equations.margin(p).score(equations.observe(p, state, cells(model, draws, wanted)))
        values[:, rows] = model.fitted_margins.quantile(scores.unsqueeze(-1), draws, wanted.get("x"))
    return values


def _before(model: StateSpace, draws: Samples, paths: State, first: int) -> State:
    """Particles of the state just before a row."""
    if not first:
        return model._equations.draw_start(for_rows(draws), _filter.PARTICLES)
    return {name: each[:, first - 1, None].expand(-1, _filter.PARTICLES) for name, each in paths.items()}
