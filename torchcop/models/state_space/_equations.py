"""What inference and prediction need, worked out from a model's three equations.

Parameters have the shape ``(..., 1)``, and a state is a dictionary of tensors ``(..., n)``, where ``n`` runs over
times, particles or quadrature nodes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from torchcop.inference.diagnostics import Samples
from torchcop.inference.path_guide import AutoregressivePaths
from torchcop.margins import probability, quantile
from torchcop.models._table.draws import in_chunks
from torchcop.models.state_space._margin import AuxiliaryMargin
from torchcop.special import Probability
from torchcop.special._host import known_to_hold
from torchcop.special._peaks import sobol_scores
from torchcop.special.truncated import log_normal_mass, truncated_normal

if TYPE_CHECKING:
    from torchcop.models.state_space.model import StateSpace

State = dict[str, Tensor]
Laws = Mapping[str, Distribution | Callable[[State], Distribution]]

_NODES, _NODES_AT_ONCE = {1: 161, 2: 1681}, 2**13
_MANY_NODES, _PAIR_NODES, _MOMENT_POINTS, _STRETCH = 2048, 2**14, 64, 1.4


class Cell(NamedTuple):
    """What is known of the auxiliary series: its bounds, which are equal where ``exact``."""

    lower: Tensor
    upper: Tensor
    exact: Tensor


class Equations:
    """Assumes nothing of the equations. A subclass that knows their form can integrate some of the state out."""

    def __init__(self, model: StateSpace) -> None:
        self.model, self.names = model, model.state_names

    def margin(self, p: Samples, refine: int = 1) -> AuxiliaryMargin:
        if (given := self.model.auxiliary_margin(p)) is not None:
            return AuxiliaryMargin.of_mixture(torch.ones_like(_like(p)), given)
        batch = _like(p).shape[:-1]
        # Every knot meets every node, so many draws at once would fill the memory.
        flat = {name: each.reshape(-1, *each.shape[len(batch) :]) for name, each in p.items()}
        pieces = in_chunks(flat, _NODES_AT_ONCE // self._count(refine))
        tables = zip(*(AuxiliaryMargin.of_mixture(*self.mixture(each, refine)) for each in pieces), strict=True)
        return AuxiliaryMargin(*(torch.cat(each).view(*batch, -1) for each in tables))

    def mixture(self, p: Samples, refine: int = 1) -> tuple[Tensor, Distribution]:
        """The margin by quadrature: the weights, and the law at each node."""
        weights, nodes = normal_rule(len(self.names), self._count(refine), _like(p).device)
        return weights, self.model.observation(p, self.start(p, nodes))

    def pair(self, p: Samples) -> tuple[Tensor, Distribution]:
        """The law of two successive values as such a mixture, for one draw of the parameters."""
        weights, nodes = normal_rule(2 * len(self.names), _PAIR_NODES, _like(p).device)
        first = self.start(p, nodes[: len(self.names)])
        second = self.move(p, first, nodes[len(self.names) :])
        both = self.model.observation(p, {name: torch.stack([first[name], second[name]], -1) for name in first})
        return weights, Independent(both, 1)

    # The paths that inference draws, of shape (..., paths, time)

    def prior(self, p: Samples, length: int) -> AutoregressivePaths:
        """The Gaussian AR(1) with each state's mean, variance and autocorrelation. :meth:`log_weight` corrects it."""
        points = _moment_points(2 * len(self.names), _like(p).device)
        first = self.start(p, points[: len(self.names)])
        before, after = (self.stack(each) for each in (first, self.move(p, first, points[len(self.names) :])))
        level = before.mean(-1)
        before, after = (each - each.mean(-1, keepdim=True) for each in (before, after))
        variance = before.square().mean(-1)
        persistence = (before * after).mean(-1) * (variance * after.square().mean(-1)).rsqrt()
        return AutoregressivePaths(level, persistence, variance * (1 - persistence.square()), length)

    def log_weight(self, p: Samples, prior: AutoregressivePaths, paths: Tensor, z: Tensor, seen: Tensor) -> Tensor:
        """The log density of the paths and of ``z`` where ``seen``, less that of the paths under ``prior``."""
        first, before, after, whole = (
            self.unstack(each) for each in (paths[..., :1], paths[..., :-1], paths[..., 1:], paths)
        )
        total = torch.where(seen, self.model.observation(p, whole).log_prob(z), 0.0).sum(-1) - prior.log_prob(paths)
        for laws, state in ((self.model.stationary(p), first), (self.model.transition(p, before), after)):
            for name in self.names:
                total = total + resolve(laws[name], state).log_prob(state[name]).sum(-1)
        return total

    def complete(self, p: Samples, paths: Tensor, z: Tensor, seen: Tensor) -> State:
        """Every state's path, with draws of those that were integrated out."""
        return self.unstack(paths)

    # Simulation and filtering

    def start(self, p: Samples, scores: Iterable[Tensor]) -> State:
        """The stationary state at independent normal scores, one for each name."""
        # The state gets the parameters' batch shape even if its law does not depend on them.
        return self._place(self.model.stationary(p), (each + torch.zeros_like(_like(p)) for each in scores))

    def move(self, p: Samples, state: State, scores: Iterable[Tensor] | None = None) -> State:
        """The next state, by default at random."""
        scores = [torch.randn_like(state[name]) for name in self.names] if scores is None else scores
        return self._place(self.model.transition(p, state), scores)

    def draw_start(self, p: Samples, count: int) -> State:
        like = _like(p)
        return self.start(p, like.new_empty(len(self.names), *like.shape[:-1], count).normal_())

    def generate(self, p: Samples, length: int) -> State:
        """A stationary path."""
        states = [self.draw_start(p, 1)]
        for _ in range(length - 1):
            states.append(self.move(p, states[-1]))
        return {name: torch.cat([each[name] for each in states], -1) for name in self.names}

    def observe(self, p: Samples, state: State, cell: Cell | None = None) -> Tensor:
        """A draw of the auxiliary value, within ``cell`` if there is one."""
        law, noise = self.model.observation(p, state), torch.randn_like(state[self.names[0]])
        noise = noise if cell is None else truncated_normal(*score_bounds(law, cell), noise)[0]
        return quantile(law, Probability.from_normal_score(noise))

    def advance(self, p: Samples, state: State, cell: Cell) -> tuple[State, Tensor]:
        """Propose each particle's next state, and give its log weight."""
        state = self.move(p, state)
        return state, log_likelihood(self.model.observation(p, state), cell)

    def stack(self, state: State) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*(state[name] for name in self.names)), -2)

    def unstack(self, paths: Tensor) -> State:
        return dict(zip(self.names, paths.unbind(-2), strict=True))

    def _count(self, refine: int) -> int:
        return (self.model.nodes or _NODES.get(len(self.names), _MANY_NODES)) * refine

    def _place(self, laws: Laws, scores: Iterable[Tensor]) -> State:
        state: State = {}
        for name, score in zip(self.names, scores, strict=True):
            state[name] = quantile(resolve(laws[name], state), Probability.from_normal_score(score))
        return state


def resolve(law: Distribution | Callable[[State], Distribution], state: State) -> Distribution:
    return law if isinstance(law, Distribution) else law(state)


def log_likelihood(law: Distribution, cell: Cell) -> Tensor:
    """The log density of an exact cell, and the log mass of any other."""
    if known_to_hold(cell.exact):
        return law.log_prob(cell.lower)
    density = law.log_prob(cell.lower.masked_fill(~cell.exact, 0.0))
    return torch.where(cell.exact, density, log_normal_mass(*score_bounds(law, cell)))


def score_bounds(law: Distribution, cell: Cell) -> tuple[Tensor, Tensor]:
    """A cell's bounds as normal scores under ``law``. An exact cell counts as the whole line."""
    lower, upper = (
        probability(law, end.nan_to_num(0.0, 0.0, 0.0)).normal_score.masked_fill(cell.exact | (end == limit), limit)
        for end, limit in ((cell.lower, -math.inf), (cell.upper, math.inf))
    )
    return lower, upper


@functools.lru_cache(16)
def normal_rule(dim: int, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """About ``count`` weights, and their nodes ``(dim, count)``, for the mean over independent standard normals.

    In one or two dimensions it is the trapezoid rule, whose error falls exponentially. Gauss and Hermite's would spend
    most of its nodes far out. In more it is Sobol points, stretched to reach the tails.
    """
    if dim > 2:
        nodes = _STRETCH * sobol_scores(dim, count, device).T
        return (-(1 - _STRETCH**-2) * nodes.square().sum(0) / 2).softmax(0), nodes
    line = torch.linspace(-7, 7, round(count ** (1 / dim)), dtype=torch.float64, device="cpu")
    nodes = torch.stack(torch.meshgrid(*[line] * dim, indexing="ij")).flatten(1)
    nodes = nodes[:, nodes.norm(dim=0) <= 7].to(device)
    return (-nodes.square().sum(0) / 2).softmax(0), nodes


@functools.lru_cache(16)
def _moment_points(dim: int, device: torch.device) -> Tensor:
    """Points ``(dim, count)`` whose mean is exactly zero and whose covariance is exactly the identity."""
    half = sobol_scores(dim, max(_MOMENT_POINTS // 2, 4 * dim), torch.device("cpu")).T
    points = torch.cat([half, -half], -1)
    root = torch.linalg.cholesky(points.cov(correction=0))
    return torch.linalg.solve_triangular(root, points, upper=False).to(device)


def _like(p: Samples) -> Tensor:
    return next(iter(p.values()))
