"""The margins of a joint distribution, whether a list or one batched distribution."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily, constraints

from torchcop.copulas._boxes import Interval
from torchcop.copulas.point import Point
from torchcop.margins import interval, margin_to, probability, quantile
from torchcop.margins._density import log_density
from torchcop.margins._rules import check_univariate, is_discrete, rule_of, support_of
from torchcop.margins._support import support_ends
from torchcop.margins.moving import margin_kinds
from torchcop.special import Probability, log1mexp
from torchcop.special.logspace import LOG_HALF


class Columns:
    """Some or all of the margins, with their own validation off. Values have the shape ``(..., len(indices))``.

    One batched distribution is evaluated for all its columns at once, and is never split.

    Attributes:
        indices: Which of the copula's columns these are.
        discrete: For each of them, whether its margin is.
    """

    def __init__(self, margins: Distribution | Sequence[Distribution], dim: int) -> None:
        self.batched, self.dim = isinstance(margins, Distribution), dim
        if not isinstance(margins, Distribution | Sequence):
            raise ValueError(f"margins must be a list of distributions or one batched distribution, not {margins!r}.")
        given = [margins] if isinstance(margins, Distribution) else list(margins)
        for margin in given:
            if not isinstance(margin, Distribution):
                raise ValueError(f"Each margin must be a torch distribution, but got {margin!r}.")
            check_univariate(margin)
            rule_of(margin)
        count = (given[0].batch_shape or (1,))[-1] if self.batched else len(given)
        if count != dim and not (self.batched and count == 1):
            what = f"the margins' last batch dimension is {count}" if self.batched else f"got {count} margin(s)"
            raise ValueError(f"The copula has {dim} columns, but {what}.")
        self.margins = [_unchecked(margin) for margin in given]
        self.kinds = set().union(*map(margin_kinds, given))
        self.batch_shapes = {margin.batch_shape[:-1] if self.batched else margin.batch_shape for margin in given}
        self.indices: Sequence[int] = range(dim)
        self.discrete = [is_discrete(margin) for margin in given] * (dim if self.batched else 1)

    def select(self, columns: Sequence[int]) -> Columns:
        """Some of the columns, by their positions here."""
        new = copy.copy(self)
        new.indices, new.discrete = [self.indices[at] for at in columns], [self.discrete[at] for at in columns]
        new.margins = self.margins if self.batched else [self.margins[at] for at in columns]
        return new

    def to(self, dtype: torch.dtype, device: torch.device) -> Columns:
        if self.kinds <= {(dtype, device)}:
            return self
        new = copy.copy(self)
        new.margins, new.kinds = [margin_to(margin, device, dtype) for margin in self.margins], {(dtype, device)}
        return new

    def log_densities(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's log density or mass, and whether its value is in the support."""
        if self.batched:
            logs, inside = log_density(self.margins[0], self._widen(value))
            return self._narrow(logs), self._narrow(inside)
        pairs = [log_density(margin, x) for margin, x in zip(self.margins, value.unbind(-1), strict=True)]
        return _stack([pair[0] for pair in pairs]), _stack([pair[1] for pair in pairs])

    def possible(self, log_densities: Tensor, inside: Tensor) -> Tensor:
        """Which values can be conditioned on. A continuous one may have zero density, but a discrete one needs mass."""
        if not any(self.discrete):
            return inside
        return inside & ~(torch.tensor(self.discrete, device=inside.device) & (log_densities == -math.inf))

    def point(self, value: Tensor) -> Point:
        if self.batched:
            return Point(self._narrow(probability(self.margins[0], self._widen(value))))
        return Point.of(*(probability(margin, x) for margin, x in zip(self.margins, value.unbind(-1), strict=True)))

    def complement(self, point: Point) -> Point:
        return Point(point.whole.complement()) if self.batched else Point.of(*(each.complement() for each in point))

    def cells(self, value: Tensor, log_densities: Tensor) -> dict[int, Probability | Interval]:
        """By the copula's column: a point for a continuous value, and an interval for a discrete one."""
        if not any(self.discrete):
            return dict(zip(self.indices, self.point(value), strict=True))
        if self.batched:
            lower, upper = (self._narrow(end) for end in interval(self.margins[0], self._widen(value)))
            lower, upper, width = _cell(lower, upper, log_densities)
            return {
                index: Interval(lower[..., at], upper[..., at], width[..., at]) for at, index in enumerate(self.indices)
            }
        return {
            index: Interval(*_cell(*interval(margin, x), log)) if is_discrete(margin) else probability(margin, x)
            for index, margin, x, log in zip(
                self.indices, self.margins, value.unbind(-1), log_densities.unbind(-1), strict=True
            )
        }

    def quantile(self, point: Point) -> Tensor:
        if not self.batched:
            return _stack([quantile(margin, p) for margin, p in zip(self.margins, point, strict=True)])
        p = point.whole
        if not isinstance(self.indices, range):
            p = Probability.from_logs(self._widen(p.log, LOG_HALF), self._widen(p.log_complement, LOG_HALF))
        return self._narrow(quantile(self.margins[0], p))

    def moment(self, name: str) -> Tensor:
        # From copies, since these cache parameters in a second form, which some classes then prefer to the exact one.
        values = [_moment(copy.copy(margin), name) for margin in self.margins]
        return self._narrow(values[0].expand(*values[0].shape[:-1], self.dim)) if self.batched else _stack(values)

    def move_inside(self, value: Tensor) -> Tensor:
        """Draws, with a continuous one that has rounded to an end of its support moved to a float inside."""
        if not self.batched:
            pairs = zip(self.margins, value.unbind(-1), strict=True)
            return torch.stack([_off_the_ends(support_of(margin), column) for margin, column in pairs], -1)
        if isinstance(self.indices, range):
            return _off_the_ends(support_of(self.margins[0]), value)
        supports = (_column_support(self.margins[0], index, self.dim) for index in self.indices)
        return torch.cat([_off_the_ends(*pair) for pair in zip(supports, value.split(1, -1), strict=True)], -1)

    def support(self) -> constraints.Constraint:
        if not self.batched:
            parts = [_column_support(margin) for margin in self.margins]
        elif isinstance(self.indices, range):
            return constraints.independent(support_of(self.margins[0]), 1)
        else:
            parts = [_column_support(self.margins[0], index, self.dim) for index in self.indices]
        return constraints.independent(constraints.cat(parts, -1), 1)

    def check(self, value: Tensor, inside: Tensor) -> None:
        """Raise a ``ValueError`` that names the first value outside its margin's support. Reads on the host."""
        if value.is_meta or inside.all():
            return
        value, inside = torch.broadcast_tensors(value, inside)
        at = tuple((~inside).nonzero()[0].tolist())
        margin = self.margins[0 if self.batched else at[-1]]
        row = f" at index {at[:-1]}" if at[:-1] else ""
        raise ValueError(
            f"The value {value[at].item():.9g}{row} is outside the support of column {self.indices[at[-1]]}'s margin, "
            f"{type(margin).__name__}."
        )

    def _widen(self, value: Tensor, fill: float = 0.0) -> Tensor:
        if isinstance(self.indices, range):
            return value
        wide = value.new_full((*value.shape[:-1], self.dim), fill)
        return wide.index_copy(-1, torch.tensor(self.indices, dtype=torch.long, device=value.device), value)

    def _narrow(self, whole: Any) -> Any:
        return whole if isinstance(self.indices, range) else whole[..., self.indices]


def _stack(columns: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def _cell(lower: Probability, upper: Probability, log_mass: Tensor) -> tuple[Probability, Probability, Tensor]:
    """A discrete value's ends and log width. One with no mass gets the lower half, for the caller to mask."""
    empty = ~(log_mass > -math.inf)
    width = log_mass.masked_fill(empty, LOG_HALF)
    start, start_rest = torch.where(empty, -math.inf, lower.log), torch.where(empty, 0.0, lower.log_complement)
    end, end_rest = torch.where(empty, LOG_HALF, upper.log), torch.where(empty, LOG_HALF, upper.log_complement)
    # The mass is known better than the difference of two close cdfs, so a narrow cell's end follows from its start.
    narrow = width < torch.minimum(start, end_rest) - 1
    step, log, rest = (
        width.masked_fill(~narrow, -2.0),
        *(each.masked_fill(~narrow, -1.0) for each in (start, start_rest)),
    )
    moved = Probability.from_logs(torch.logaddexp(log, step), rest + log1mexp(step - rest))
    moved = Probability.from_tail(*moved.smaller_tail())
    upper = Probability.from_logs(
        torch.where(narrow, moved.log, end), torch.where(narrow, moved.log_complement, end_rest)
    )
    return Probability.from_logs(start, start_rest), upper, width


def _unchecked(margin: Distribution) -> Distribution:
    """A copy that validates nothing, nor do the distributions inside it."""
    new = copy.copy(margin)
    vars(new).update({name: _unchecked(part) for name, part in vars(margin).items() if isinstance(part, Distribution)})
    new._validate_args = False
    return new


def _moment(margin: Distribution, name: str) -> Tensor:
    if not isinstance(margin, Categorical):
        return getattr(margin, name)
    # torch gives NaN, as its categories have no order.
    probs = margin.probs
    codes = torch.arange(probs.shape[-1], dtype=probs.dtype, device=probs.device)
    mean = probs @ codes
    return mean if name == "mean" else (probs * (codes - mean[..., None]).square()).sum(-1)


def _column_support(margin: Distribution, index: int | None = None, dim: int = 1) -> constraints.Constraint:
    """The support of a margin, or of one column of a batched one, for values of shape ``(..., 1)``."""
    if is_discrete(margin):
        return _DiscreteColumn(support_of(margin), index, dim)
    # Only torch's own constraints have the transforms that Pyro's samplers and guides need.
    low, high = (_bound(margin, name) for name in ("lower_bound", "upper_bound"))
    low, high = (
        end if not isinstance(end, Tensor) else end[..., None] if index is None else _pick(end, index, dim)
        for end in (low, high)
    )
    if low is None or high is None:
        one_sided = constraints.less_than(high) if low is None else constraints.greater_than_eq(low)
        return constraints.real if low is None and high is None else one_sided
    return constraints.interval(low, high)


def _pick(end: Tensor, index: int, dim: int) -> Tensor:
    return end.expand(*end.shape[:-1], dim)[..., index, None]


def _bound(margin: Distribution, name: str) -> Tensor | float | None:
    if not isinstance(margin, MixtureSameFamily):
        return getattr(support_of(margin), name, None)
    end = _bound(margin.component_distribution, name)
    if not isinstance(end, Tensor) or not end.dim():
        return end
    return end.amin(-1) if name == "lower_bound" else end.amax(-1)


class _DiscreteColumn(constraints.Constraint):
    is_discrete = True

    def __init__(self, base: constraints.Constraint, index: int | None, dim: int) -> None:
        self.base, self.index, self.dim = base, index, dim

    def check(self, value: Tensor) -> Tensor:
        if self.index is None:
            return self.base.check(value[..., 0])[..., None]
        return _pick(self.base.check(value), self.index, self.dim)

    def __repr__(self) -> str:
        return repr(self.base)


def _off_the_ends(support: constraints.Constraint, value: Tensor) -> Tensor:
    if support.is_discrete or not (hasattr(support, "lower_bound") or hasattr(support, "upper_bound")):
        return value
    (low, high), tiny = support_ends(support, value), torch.finfo(value.dtype).tiny
    # Not the subnormal next to zero, whose reciprocal overflows in a density's gradient.
    least, most = torch.maximum(low.nextafter(high), low + tiny), torch.minimum(high.nextafter(low), high - tiny)
    return torch.where(value < least, least, torch.where(value > most, most, value))
