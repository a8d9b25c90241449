"""The distribution of some columns of a copula, given the others."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._boxes import Interval, log_box, unit_rule
from torchcop.copulas._parameters import check_conditions
from torchcop.copulas.base import Copula
from torchcop.copulas.point import Point
from torchcop.margins._precision import FullPrecision
from torchcop.special import Probability
from torchcop.special.mixing import log_mix
from torchcop.special.probability import move_inside

_NODES = 4096
_AT_ONCE = 2**17  # Proposals or nodes times batch size in one call, which bounds the memory.


class ApproximationWarning(UserWarning):
    """A result has no exact form, and comes from importance weights."""


class ConditionalCopula(FullPrecision, TorchDistribution):
    """What ``copula.condition({column: value})`` gives: the other columns, in their order. Its margins are not uniform.

    Attributes:
        columns: Which of the copula's columns these are.
        exact: Whether the family can put the given columns first. If not, as for many sets of a vine's columns, making
            this warns, and the free columns that must come before a given one are hidden. The density's normaliser is
            then an integral over those: a trapezoid rule for one, and quasi-Monte Carlo for more. Each draw is picked
            by its importance weight from proposals for them, and has no gradient.
        particles: The number of proposals behind each such draw. The draws' bias is of the order
            of one over :attr:`effective_particles`, so raise it when the given values are at odds with each other.
    """

    arg_constraints: dict[str, Any] = {}
    support: Any = constraints.independent(constraints.unit_interval, 1)

    def __init__(
        self, copula: Copula, values: Mapping[int, Tensor | float | Probability], particles: int = 256
    ) -> None:
        check_conditions(values, particles)
        self.particles = particles
        if len({copula._column(column) for column in values}) < len(values):
            raise ValueError(f"The columns {list(values)} name one column twice.")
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
        for column, each in self._values.items() if copula._validate_args else ():
            if isinstance(each, Tensor) and not each.is_meta and not constraints.unit_interval.check(each).all():
                raise ValueError(f"The value given for column {column} is outside the support of a copula, [0, 1].")
        self._order = copula._order(tuple(values))
        # The walk is weighted as far as the last given column. What follows it is drawn exactly.
        self._lead = self._order[: max((self._order.index(column) + 1 for column in values), default=0)]
        self._hidden = tuple(column for column in self._lead if column not in values)
        self.exact = self.has_rsample = not self._hidden
        if not self.exact:
            message = (
                f"{type(copula).__name__} has no exact conditional distribution given the columns {sorted(values)}."
            )
            warnings.warn(f"{message} Importance weights are used instead.", ApproximationWarning, stacklevel=6)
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
        result = self._log_cdf(Point(Probability(u))).exp()
        return result.masked_fill((u == 0).any(-1), 0.0).masked_fill((u == 1).all(-1), 1.0)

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

    @property
    def effective_particles(self) -> Tensor:
        """How many of each draw's proposals count, in the batch shape (Kong 1992). Infinite if draws are exact."""
        copula, known = self._cast()
        if self.exact:
            return copula._new(math.inf).expand(self.batch_shape)
        first, second = (self._log_weight_moment(copula, known, power) for power in (1, 2))
        return (self.particles * (2 * first - second).exp()).expand(self.batch_shape)

    def _log_prob(self, u: Point) -> Tensor:
        copula, known = self._cast(u)
        cells = known | dict(zip(self.columns, u, strict=True))
        joint = copula._log_prob(Point.of(*(cells[column] for column in range(copula.dim))))
        shape = torch.broadcast_shapes(u.batch_shape, self.batch_shape)
        return (joint - self._log_normaliser(copula, known)).expand(shape)

    def _log_cdf(self, u: Point) -> Tensor:
        copula, known = self._cast(u)
        cells = known | {column: Interval(None, each) for column, each in zip(self.columns, u, strict=True)}
        # Two different rules make the ratio, so it can come out a little over 1.
        log_cdf = (log_box(copula, cells) - self._log_normaliser(copula, known)).clamp(max=0)
        return log_cdf.expand(torch.broadcast_shapes(u.batch_shape, self.batch_shape))

    def _draw(self, shape: torch.Size) -> Point:
        """Draws with the batch shape ``shape``, which ends with this distribution's own."""
        copula, known = self._cast()
        noise = dict(zip(self.columns, _uniform(copula, (len(self.columns), *shape)), strict=True))
        if not self.exact:
            noise.update(zip(self._hidden, self._pick(copula, known, shape), strict=True))
        levels = {column: Probability(each) for column, each in noise.items()}
        cells, _ = _walk(copula, self._order, len(self._order), known, levels, weigh=False)
        return Point.of(*(cells[column] for column in self.columns))

    def _pick(self, copula: Copula, known: dict[int, Probability], shape: torch.Size) -> Tensor:
        """The uniform noise behind the hidden columns, of shape ``(hidden, *shape)``, picked by importance weight."""
        # The proposal with the largest Gumbel-perturbed log weight is a pick by weight, and can be found in rounds.
        at_once, best = max(_AT_ONCE // max(shape.numel(), 1), 1), []  # type: int, list[Tensor]
        for done in range(0, self.particles, at_once):
            noise = _uniform(copula, (len(self._hidden), min(at_once, self.particles - done), *shape))
            log_weight = self._log_weight(copula, known, [Probability(each) for each in noise])
            key = log_weight - torch.empty_like(noise[0]).exponential_().log()
            if best:
                key, noise = torch.cat([key, best[0]]), torch.cat([noise, best[1]], 1)
            top = key.argmax(0, keepdim=True)
            best = [key.gather(0, top), noise.take_along_dim(top.unsqueeze(0), 1)]
        return best[1].squeeze(1)

    def _rule(self) -> tuple[Point, Tensor]:
        """Points, and weights that sum to 1 along the first axis, for expectations."""
        copula, known = self._cast()
        columns, log_weight = self._nodes(copula, len(self.columns))
        # The first coordinates of a Sobol sequence are the most even, so they go to the columns drawn first.
        levels = dict(zip((column for column in self._order if column not in known), columns, strict=True))
        cells, log_density = _walk(copula, self._order, len(self._order), known, levels, weigh=not self.exact)
        weight = (log_weight + log_density).expand(-1, *self.batch_shape).softmax(0)
        return Point.of(*(cells[column] for column in self.columns)), weight

    def _nodes(self, copula: Copula, dim: int) -> tuple[list[Probability], Tensor]:
        """The columns and log weights of a rule on the unit cube, along an axis before the batch."""
        if dim == 1 and not self.exact:
            # The weights may have a narrow peak anywhere, far in a tail included, so the nodes are even in the score.
            score = torch.linspace(-16, 16, 2049, dtype=copula._dtype(), device=copula._device())
            points, log_weight = Probability.from_normal_score(score[:, None]), (-score.square() / 2).log_softmax(0)
        else:
            points, log_weight = unit_rule(dim, _NODES, copula._dtype(), copula._device())
        spread = (slice(None), *[None] * len(self.batch_shape))
        return [points[(*spread, column)] for column in range(dim)], log_weight[spread]

    def _log_weight(self, copula: Copula, known: dict[int, Probability], noise: Sequence[Probability]) -> Tensor:
        """The log density of the given columns, given the hidden columns that ``noise`` makes."""
        levels = dict(zip(self._hidden, noise, strict=True))
        return _walk(copula, self._order, len(self._lead), known, levels, weigh=True)[1]

    def _log_weight_moment(self, copula: Copula, known: dict[int, Probability], power: int) -> Tensor:
        columns, log_weight = self._nodes(copula, len(self._hidden))
        size, sums = max(_AT_ONCE // max(self.batch_shape.numel(), 1), 1), []
        for block in (slice(start, start + size) for start in range(0, len(log_weight), size)):
            log_density = self._log_weight(copula, known, [column[block] for column in columns])
            sums.append(log_mix(copula._new(1), log_weight[block] + power * log_density))
        return log_mix(copula._new(1), torch.stack(sums))

    def _log_normaliser(self, copula: Copula, known: dict[int, Probability]) -> Tensor:
        """The log density of the given columns."""
        if len(known) <= 1:
            return copula._new(0)
        return self._log_weight(copula, known, []) if self.exact else self._log_weight_moment(copula, known, 1)

    def _cast(self, like: Point | None = None) -> tuple[Copula, dict[int, Probability]]:
        copula = (
            self.copula._to(self.copula._dtype(), self.copula._device()) if like is None else self.copula._meet(like)
        )
        return copula, {
            column: Probability(each.to(copula._device(), copula._dtype())) if isinstance(each, Tensor) else each
            for column, each in self._values.items()
        }

    def _admit(self, value: Tensor) -> tuple[Tensor, Tensor]:
        if self._validate_args and not value.is_meta:
            self._validate_sample(value)
        elif value.shape[-1:] != self.event_shape:
            raise ValueError(f"Expected shape (..., {len(self.columns)}), but got {tuple(value.shape)}.")
        copula = self.copula._meet(value)
        u = value.to(copula._device(), copula._dtype())
        outside = (u < 0) | (u > 1)
        return u.masked_fill(outside, 0.5), outside


def _uniform(copula: Copula, shape: Sequence[int]) -> Tensor:
    return torch.rand(shape, dtype=copula._dtype(), device=copula._device())


def _walk(
    copula: Copula,
    order: tuple[int, ...],
    steps: int,
    known: dict[int, Probability],
    levels: Mapping[int, Probability],
    weigh: bool,
) -> tuple[dict[int, Probability], Tensor]:
    """Take the first ``steps`` columns of a chain, putting each free one at its conditional quantile at ``levels``.

    Returns:
        The columns, and if ``weigh`` the log density of the known ones on the way.
    """
    cells, link, log_density = dict(known), copula._chain(order), copula._new(0)
    for step, column in enumerate(order[:steps]):
        if column not in known:
            cells[column] = link.quantile(levels[column])
        elif weigh:
            log_density = log_density + link.log_prob(known[column])
        if step + 1 < steps:
            link = link.given(cells[column])
    return cells, log_density
