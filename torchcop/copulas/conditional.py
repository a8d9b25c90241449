"""The distribution of some columns of a copula, given the others."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._boxes import Interval, log_box, unit_rule
from torchcop.copulas.base import Copula
from torchcop.copulas.point import Point
from torchcop.special import Probability
from torchcop.special.probability import move_inside

_PARTICLES = 256
_NODES = 4096


class ApproximationWarning(UserWarning):
    """A result has no exact form, and comes from importance weights."""


class ConditionalCopula(TorchDistribution):
    """What ``copula.condition({column: value})`` gives: the other columns, in their order. Its margins are not uniform.

    Attributes:
        columns: Which of the copula's columns these are.
        exact: Whether the family can put the given columns first. If not, as for most sets of a vine's columns, making
            this warns; the density's normaliser is a quasi-Monte Carlo estimate; and each draw is picked by its
            importance weight from 256 proposals, and has no gradient.
    """

    arg_constraints: dict[str, Any] = {}
    support: Any = constraints.independent(constraints.unit_interval, 1)

    def __init__(self, copula: Copula, values: Mapping[int, Tensor | float | Probability]) -> None:
        values = {copula._column(column): value for column, value in values.items()}
        self.columns = tuple(column for column in range(copula.dim) if column not in values)
        if not self.columns:
            raise ValueError("Every column is given, so none is left to have a distribution.")
        tensors = [each for each in values.values() if isinstance(each, Tensor | Probability)]
        self.copula = copula._meet(*tensors) if tensors else copula
        self._values = {
            column: each if isinstance(each, Tensor | Probability) else torch.tensor(each, dtype=torch.float64)
            for column, each in values.items()
        }
        for column, each in self._values.items():
            if copula._validate_args and isinstance(each, Tensor) and not constraints.unit_interval.check(each).all():
                raise ValueError(f"The value given for column {column} is outside the support of a copula, [0, 1].")
        self._order = copula._order(tuple(values))
        self.exact = self.has_rsample = set(self._order[: len(values)]) == set(values)
        if not self.exact:
            message = (
                f"{type(copula).__name__} has no exact conditional distribution given the columns {sorted(values)}."
            )
            warnings.warn(f"{message} Importance weights are used instead.", ApproximationWarning, stacklevel=3)
        shape = torch.broadcast_shapes(copula.batch_shape, *(each.shape for each in self._values.values()))
        super().__init__(shape, torch.Size((len(self.columns),)), validate_args=False)
        self._validate_args = copula._validate_args

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> ConditionalCopula:
        new = object.__new__(ConditionalCopula)
        new.__dict__.update(vars(self), _batch_shape=torch.Size(batch_shape), copula=self.copula.expand(batch_shape))
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        u, outside = self._admit(value)
        return self._log_prob(Point(Probability(u))).masked_fill(outside.any(-1), -math.inf)

    def cdf(self, value: Tensor) -> Tensor:
        u, outside = self._admit(value)
        u = torch.where(outside, (value > 1).to(u), u)
        return self._log_cdf(Point(Probability(u))).exp().masked_fill((u == 0).any(-1), 0.0)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        if not self.exact:
            raise NotImplementedError("Draws picked by importance weight have no gradient. Use sample().")
        return move_inside(self._draw(torch.Size((*sample_shape, *self.batch_shape))).value)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return move_inside(self._draw(torch.Size((*sample_shape, *self.batch_shape))).value)

    @property
    def mean(self) -> Tensor:
        """By quadrature for one column, and by quasi-Monte Carlo for more."""
        point, weight = self._rule()
        return (weight.unsqueeze(-1) * point.value).sum(0)

    @property
    def variance(self) -> Tensor:
        point, weight = self._rule()
        weight, value = weight.unsqueeze(-1), point.value
        return (weight * (value - (weight * value).sum(0)).square()).sum(0)

    def _log_prob(self, u: Point) -> Tensor:
        copula, known = self._cast(u)
        cells = known | dict(zip(self.columns, u, strict=True))
        joint = copula._log_prob(Point.of(*(cells[column] for column in range(copula.dim))))
        shape = torch.broadcast_shapes(u.batch_shape, self.batch_shape)
        return (joint - self._log_normaliser(copula, known)).expand(shape)

    def _log_cdf(self, u: Point) -> Tensor:
        copula, known = self._cast(u)
        cells = known | {column: Interval(None, each) for column, each in zip(self.columns, u, strict=True)}
        return log_box(copula, cells) - self._log_normaliser(copula, known)

    def _draw(self, shape: torch.Size) -> Point:
        """Draws with the batch shape ``shape``, which ends with this distribution's own."""
        copula, known = self._cast()

        def propose(shape: Sequence[int]) -> tuple[Point, Tensor]:
            noise = torch.rand((*shape, len(self.columns)), dtype=copula._dtype(), device=copula._device())
            return self._propose(copula, known, Point(Probability(noise)))

        if self.exact:
            return propose(shape)[0]
        # The proposal with the largest Gumbel-perturbed log weight is a pick by weight, and can be found in rounds.
        at_once, best = min(max(2**18 // max(shape.numel(), 1), 1), _PARTICLES), []  # type: int, list[Tensor]
        for _ in range(math.ceil(_PARTICLES / at_once)):
            point, log_weight = propose((at_once, *shape))
            key = log_weight - log_weight.new_empty(at_once, *shape).exponential_().log()
            score = point.normal_score
            if best:
                key, score = torch.cat([key, best[0]]), torch.cat([score, best[1]])
            top = key.argmax(0, keepdim=True)
            best = [key.gather(0, top), score.take_along_dim(top.unsqueeze(-1), 0)]
        return Point(Probability.from_normal_score(best[1].squeeze(0)))

    def _rule(self) -> tuple[Point, Tensor]:
        """Points, and weights that sum to 1 along the first axis, for expectations."""
        point, log_weight = self._weighted_points(*self._cast())
        return point, log_weight.expand(-1, *self.batch_shape).softmax(0)

    def _weighted_points(self, copula: Copula, known: dict[int, Probability]) -> tuple[Point, Tensor]:
        points, log_weight = unit_rule(len(self.columns), _NODES, copula._dtype(), copula._device())
        spread = (slice(None), *[None] * len(self.batch_shape))
        point, log_density = self._propose(copula, known, Point(points[spread]))
        return point, log_weight[spread] + log_density

    def _propose(self, copula: Copula, known: dict[int, Probability], noise: Point) -> tuple[Point, Tensor]:
        """Walk the chain, drawing the free columns. Gives those, and the log density of the known ones on the way."""
        drawn: dict[int, Probability] = {}
        link, log_density = copula._chain(self._order), copula._new(0)
        for column in self._order:
            if column in known:
                log_density = log_density + link.log_prob(known[column])
            else:
                drawn[column] = link.quantile(noise[len(drawn)])
            if column != self._order[-1]:
                link = link.given(known[column] if column in known else drawn[column])
        return Point.of(*(drawn[column] for column in self.columns)), log_density

    def _log_normaliser(self, copula: Copula, known: dict[int, Probability]) -> Tensor:
        if len(known) <= 1:
            return copula._new(0)
        if not self.exact:
            return self._weighted_points(copula, known)[1].logsumexp(0)
        link, terms = copula._chain(self._order), []
        for column in self._order[: len(known)]:
            terms.append(link.log_prob(known[column]))
            link = link.given(known[column])
        return functools.reduce(torch.add, terms)

    def _cast(self, like: Point | None = None) -> tuple[Copula, dict[int, Probability]]:
        copula = (
            self.copula._to(self.copula._dtype(), self.copula._device()) if like is None else self.copula._meet(like)
        )
        return copula, {
            column: Probability(each.to(copula._device(), copula._dtype())) if isinstance(each, Tensor) else each
            for column, each in self._values.items()
        }

    def _admit(self, value: Tensor) -> tuple[Tensor, Tensor]:
        if self._validate_args:
            self._validate_sample(value)
        elif value.shape[-1:] != self.event_shape:
            raise ValueError(f"Expected shape (..., {len(self.columns)}), but got {tuple(value.shape)}.")
        u = value.to(self.copula._meet(value)._dtype())
        outside = (u < 0) | (u > 1)
        return u.masked_fill(outside, 0.5), outside
