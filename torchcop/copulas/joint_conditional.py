"""The distribution of some columns of a joint distribution, given the others."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchcop.copulas._boxes import Box, Interval, unit_rule
from torchcop.copulas._in_data_units import InDataUnits, add_margins
from torchcop.copulas._mass import log_mass
from torchcop.copulas._parameters import check_conditions, join_kinds
from torchcop.copulas.base import Copula
from torchcop.copulas.conditional import ApproximationWarning
from torchcop.copulas.point import Point
from torchcop.special import Probability

if TYPE_CHECKING:
    from torchcop.copulas.joint import JointDistribution

_NODES = 4096


class ConditionalJoint(InDataUnits):
    """What ``joint.condition({column: value})`` gives: the other columns, in their order and in data units.

    Attributes:
        columns: Which of the joint distribution's columns these are.
        exact: Whether draws are. If not, each is picked by its importance weight from ``particles`` proposals.
    """

    def __init__(self, joint: JointDistribution, values: Mapping[int, Tensor | float], particles: int) -> None:
        check_conditions(values, particles)
        self.particles = particles
        copula, self._joint = joint.copula, joint
        self._asked = {copula._column(column): value for column, value in values.items()}
        if len(self._asked) < len(values):
            raise ValueError(f"The columns {list(values)} name one column twice.")
        self.columns = tuple(column for column in range(copula.dim) if column not in self._asked)
        if not self.columns:
            raise ValueError("Every column is given, so none is left to have a distribution.")
        tensors = [each for each in values.values() if isinstance(each, Tensor)]
        kinds = [(each.dtype if each.is_floating_point() else torch.float32, each.device) for each in tensors]
        self._values = {
            column: each if isinstance(each, Tensor) else torch.tensor(np.asarray(each, dtype=np.float64))
            for column, each in self._asked.items()
        }
        self._given_margins = joint._margins.select(list(self._values))
        shapes = [joint.batch_shape, *(each.shape for each in self._values.values())]
        kind = join_kinds([*kinds, *([joint._kind] if joint._kind else [])])
        super().__init__(copula, joint._margins.select(self.columns), shapes, kind, joint._has_cells)
        self._validate_args = joint._validate_args

        copula = self._cast(*self._own_kind())[0]
        self.exact = Box(copula, self._given(copula, check=self._validate_args)[0]).integrals == 0
        self.has_rsample = self.has_rsample and self.exact
        if not self.exact:
            message = f"There is no exact way to draw from {type(copula).__name__} given the columns {sorted(values)}."
            warnings.warn(f"{message} Importance weights are used instead.", ApproximationWarning, stacklevel=6)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density or mass. Without validation, it is NaN where a given value is impossible."""
        copula, margins, y, dtype = self._admit(value)
        logs, _ = self._log_densities(margins, y)
        log_ratio, possible = self._log_ratio(copula, margins.cells(y, logs))
        return self._result(torch.where(possible, add_margins(log_ratio, logs, margins), math.nan), y, dtype)

    def cdf(self, value: Tensor) -> Tensor:
        copula, margins, y, dtype = self._admit(value)
        point = margins.point(y)
        cells = {column: Interval(None, each) for column, each in zip(self.columns, point, strict=True)}
        log_ratio, possible = self._log_ratio(copula, cells)
        # Below the support the logarithm is that of the least float. A tail that only underflows lies further out.
        limits = torch.finfo(y.dtype)
        zero = (point.value == 0) & (point.log > math.log(limits.tiny * limits.eps) - 0.5)
        result = log_ratio.exp().masked_fill(zero.any(-1), 0.0)
        return self._result(torch.where(possible, result, math.nan), y, dtype)

    def condition(self, values: Mapping[int, Tensor | float]) -> ConditionalJoint:
        """Given more columns, counted among this distribution's own."""
        count = len(self.columns)
        if unknown := [at for at in values if at not in range(-count, count)]:
            raise ValueError(f"This distribution has the columns 0 to {count - 1}, so there is no {unknown[0]!r}.")
        return ConditionalJoint(
            self._joint, self._asked | {self.columns[at]: each for at, each in values.items()}, self.particles
        )

    @property
    def mean(self) -> Tensor:
        """By quadrature for one continuous column with exact draws, else by quasi-Monte Carlo on 4096 nodes."""
        value, weight = self._rule()
        return (weight * value).sum(0).to(self._own_kind()[0])

    @property
    def variance(self) -> Tensor:
        value, weight = self._rule()
        return (weight * (value - (weight * value).sum(0)).square()).sum(0).to(self._own_kind()[0])

    def __repr__(self) -> str:
        return f"{self._joint!r}.condition(<columns {sorted(self._values)}>)"

    def _given(self, copula: Copula, check: bool = False) -> tuple[dict[int, Probability | Interval], Tensor]:
        """The given columns' cells, and where they are all possible."""
        dtype, device = copula._dtype(), copula._device()
        if not self._values:
            return {}, torch.ones((), dtype=torch.bool, device=device)
        margins = self._given_margins.to(dtype, device)
        y = torch.stack(torch.broadcast_tensors(*(each.to(device, dtype) for each in self._values.values())), -1)
        logs, inside = margins.log_densities(y)
        possible = margins.possible(logs, inside)
        if check:
            margins.check(y, possible)
        return margins.cells(y, logs), possible.all(-1)

    def _log_ratio(self, copula: Copula, cells: Mapping[int, Probability | Interval]) -> tuple[Tensor, Tensor]:
        (given, possible), nodes = self._given(copula), self._joint.nodes
        both = {**given, **cells}
        if any(isinstance(cell, Interval) for cell in both.values()):
            log_joint = log_mass(copula, both, nodes)
        else:
            log_joint = copula._log_prob(Point.of(*(both[column] for column in range(copula.dim))))  # type: ignore[arg-type]
        return log_joint - log_mass(copula, given, nodes), possible

    def _sample(self, sample_shape: Sequence[int]) -> Tensor:
        possible = self._given(self._cast(*self._own_kind())[0])[1]
        return torch.where(possible[..., None], super()._sample(sample_shape), math.nan)

    def _draw(self, copula: Copula, shape: torch.Size) -> Point:
        box = Box(copula, self._given(copula)[0])

        def propose(*shape: int) -> tuple[Tensor, Point]:
            noise = torch.randn((self._unknowns(), *shape), dtype=copula._dtype(), device=copula._device())
            log_weight, placed = box.walk([Probability.from_normal_score(each) for each in noise])
            return log_weight, Point.of(*(placed[column] for column in self.columns))

        if self.exact:
            return propose(*shape)[1]
        # The proposal with the largest Gumbel-perturbed log weight is a pick by weight, and can be found in rounds.
        at_once, best = min(max(2**18 // max(shape.numel(), 1), 1), self.particles), []  # type: int, list[Tensor]
        for _ in range(math.ceil(self.particles / at_once)):
            log_weight, point = propose(at_once, *shape)
            key, score = log_weight - log_weight.new_empty(at_once, *shape).exponential_().log(), point.normal_score
            if best:
                key, score = torch.cat([key, best[0]]), torch.cat([score, best[1]])
            top = key.argmax(0, keepdim=True)
            best = [key.gather(0, top), score.take_along_dim(top.unsqueeze(-1), 0)]
        return Point(Probability.from_normal_score(best[1].squeeze(0)))

    def _unknowns(self) -> int:
        return len(self.columns) + sum(self._given_margins.discrete)

    def _rule(self) -> tuple[Tensor, Tensor]:
        """Values, and weights that sum to 1 along the first axis, for expectations."""
        copula, margins = self._cast(*self._own_kind())
        (given, possible), count = self._given(copula), self._unknowns()
        # The rule for a single coordinate is for smooth integrands, and a discrete quantile is a staircase.
        points, log_weights = unit_rule(
            max(count, 1 + any(margins.discrete)), _NODES, copula._dtype(), copula._device()
        )
        rows = (slice(None), *[None] * len(self.batch_shape))
        log_weight, placed = Box(copula, given).walk([points[(*rows, each)] for each in range(count)])
        weight = (log_weight + log_weights[rows]).expand(-1, *self.batch_shape).softmax(0)
        value = margins.quantile(Point.of(*(placed[column] for column in self.columns)))
        return value, torch.where(possible, weight, math.nan).unsqueeze(-1)
