"""Particle filters, one for each draw of the parameters. States have the shape ``(..., draws, particles)``."""

import math

import torch
from torch import Tensor

from torchcop.copulas.latent import Intervals
from torchcop.inference.diagnostics import Samples
from torchcop.models.state_space._equations import Cell, Equations, State
from torchcop.models.state_space._margin import AuxiliaryMargin

PARTICLES = 128


def cells_of(margin: AuxiliaryMargin, intervals: Intervals) -> tuple[Cell, Tensor]:
    """The cells ``(draws, time)`` on the auxiliary scale, and the margin's log density of the exact ones."""
    lower, upper, exact, _ = (each[..., 0] for each in intervals)
    (low, log_density), (high, _) = (margin.value(each.nan_to_num(0.0, 0.0, 0.0)) for each in (lower, upper))
    low, high = torch.where(lower.isinf(), lower, low), torch.where(upper.isinf(), upper, high)
    return Cell(low, high, exact.expand_as(low)), torch.where(exact, log_density, 0.0)


def run(equations: Equations, p: Samples, state: State, cells: Cell) -> tuple[Tensor, State]:
    """The log density or mass of each cell given those before it, and the particles after the last."""
    terms = []
    for cell in _in_turn(cells):
        state, log_weight = equations.advance(p, state, cell)
        terms.append(log_weight.logsumexp(-1) - math.log(log_weight.shape[-1]))
        state = _gather(state, _resample(log_weight))
    return torch.stack(terms, -1), state


def smooth(equations: Equations, p: Samples, state: State, cells: Cell) -> State:
    """One path ``(draws, time)`` given all the cells: a last particle, followed back through its ancestors."""
    history = []
    for cell in _in_turn(cells):
        state, log_weight = equations.advance(p, state, cell)
        history.append((state, parents := _resample(log_weight)))
        state = _gather(state, parents)
    chosen, path = torch.randint_like(parents[..., :1], parents.shape[-1]), []
    for state, parents in reversed(history):
        chosen = parents.gather(-1, chosen)
        path.append(_gather(state, chosen))
    return {name: torch.cat([each[name] for each in reversed(path)], -1) for name in state}


def _in_turn(cells: Cell) -> map:
    return map(Cell, *(each.split(1, -1) for each in cells))


def _resample(log_weight: Tensor) -> Tensor:
    """Systematic resampling. If no particle can explain a value, whose score is then minus infinity, all go on."""
    count = log_weight.shape[-1]
    edges = log_weight.softmax(-1).nan_to_num(1 / count).cumsum(-1)[..., :-1] * count
    # Parent j's children end where the evenly spaced points pass its edge.
    ends = (edges + torch.rand_like(edges[..., :1])).long().clamp(max=count)
    marks = ends.new_zeros(*ends.shape[:-1], count + 1).scatter_add_(-1, ends, torch.ones_like(ends))
    return marks[..., :-1].cumsum(-1)


def _gather(state: State, index: Tensor) -> State:
    return {name: values.expand(*index.shape[:-1], -1).gather(-1, index) for name, values in state.items()}
