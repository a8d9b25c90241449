"""Margins that take their shape from the data, censored values included."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, TransformedDistribution, Uniform

from torchcop.data._bounds import TableColumn
from torchcop.margins import KernelDensity
from torchcop.models._table.distributions import Discrete, Inflated, Ranks

NAMES = ("kde", "log_kde", "inflated_kde", "discrete", "rank", "rank_likelihood", "uniform")

_FEW_VALUES = 20
_ATOM_SHARE, _ATOM_ROWS = 0.1, 5


class _Estimate(NamedTuple):
    """Values, their masses, and the rows behind them. Censoring may leave a mass anywhere from left to right."""

    values: Tensor
    masses: Tensor
    rows: int
    left: Tensor
    right: Tensor


def choose(column: TableColumn, lower: Tensor, upper: Tensor, series: bool = False) -> str:
    """The margin that ``"auto"`` stands for, in a table or in a time series."""
    if column.levels:
        return "discrete"
    values, masses, rows, _, _ = _estimate(lower, upper)
    few = len(values) <= min(_FEW_VALUES, int((lower == upper).sum()) / 3)
    if few or (column.kind == "whole" and len(values) <= max(rows / 2, _FEW_VALUES) and values.diff().median() <= 2):
        return "discrete"
    if column.kind == "whole" and values[-1] - values[0] <= _FEW_VALUES:
        return "discrete"
    seen, counts = lower[lower == upper].unique(return_counts=True)
    atoms = _atoms(counts / rows, rows)
    if values[0] == 0 and len(seen) and seen[0] == 0:
        atoms[0] |= are_amounts(values, masses, int(counts[0]))
    if atoms.any():
        return "inflated_kde" if len(seen) - int(atoms.sum()) >= 2 else "discrete"
    if not values[0] > 0:
        return "kde"
    # A plain kernel would put mass below zero, and the logarithm is the more symmetric.
    skew, log_skew = (_skewness(each, masses) for each in (values, values.log()))
    near_zero = values[0] < (masses @ (values - masses @ values).square()).sqrt() / 2
    # A rate that has been positive so far, as inflation long was, may not stay so. A series needs more evidence.
    return "log_kde" if skew > (2 if series else 1) and abs(log_skew) < skew and near_zero else "kde"


def are_amounts(values: Tensor, masses: Tensor, zeros: int) -> bool:
    """Whether values that start at zero are bounded by it, though a plain kernel would let them go negative."""
    return zeros > 1 or _skewness(values, masses) > 1


def learn(name: str, column: TableColumn, lower: Tensor, upper: Tensor) -> dict[str, Tensor]:
    """The tensors from which :func:`build` makes a margin. Raises ``ValueError`` if the data do not allow it."""
    if name == "uniform":
        return {"like": lower.new_zeros(())}
    values, masses, rows, left, right = _estimate(lower, upper)
    if name in ("rank", "rank_likelihood"):
        # What lies past a last bound must rank above that bound, and not tie with it.
        values = values.nextafter(torch.where(right.isinf(), right, torch.where(left.isinf(), left, values)))
        return {"values": values, "masses": masses, "rows": lower.new_tensor(rows)}
    if name == "discrete":
        # As in Good and Turing's estimate, rare values are the evidence that others are still unseen.
        # Even with none, the next count or a declared label is worth half a row, unless the column is plainly complete.
        complete = len(values) == len(column.levels) or (not column.levels and values.tolist() == [0, 1])
        unseen = (4.0 ** (1 - rows * masses)).sum().clamp(min=1e-6 if complete else 0.5).clamp(max=rows / 10)
        unseen = unseen * (column.kind != "real")
        low = 0.0 if column.levels or values[0] >= 0 else -math.inf
        high = len(column.levels) - 1 if column.levels else math.inf
        ends = {"low": lower.new_tensor(low), "high": lower.new_tensor(high)}
        return {"values": values, "masses": masses, "spare": unseen / (rows + unseen), **ends}
    extra = {}
    if name == "inflated_kde":
        atoms = (_atoms(masses, rows) | ((values == 0) & (values[0] == 0))) & torch.isin(values, lower[lower == upper])
        atoms = atoms if atoms.any() else masses == masses.max()
        first, last = (
            values[at] if atoms[at] else values.new_tensor(end) for at, end in ((0, -math.inf), (-1, math.inf))
        )
        extra = {"atoms": values[atoms], "masses": masses[atoms], "low": first, "high": last}
        rest = masses[~atoms].sum()
        values, masses, rows = values[~atoms], masses[~atoms] / rest, round(rows * float(rest))
        left, right = left[~atoms], right[~atoms]
    if len(values) < 2:
        raise ValueError("too few different values")
    kernel = KernelDensity(_sample(_Estimate(values, masses, rows, left, right), name == "log_kde"))
    return {"knots": kernel.knots, "scores": kernel.scores, "slopes": kernel.slopes, **extra}


def build(name: str, learnt: Mapping[str, Tensor]) -> Distribution:
    if name == "uniform":
        return Uniform(learnt["like"], learnt["like"] + 1, validate_args=False)
    if name in ("rank", "rank_likelihood"):
        return Ranks(**learnt)
    if name == "discrete":
        return Discrete(**learnt)
    kernel = KernelDensity.from_knots(learnt["knots"], learnt["scores"], learnt["slopes"])
    kernel._validate_args = False
    if name == "inflated_kde":
        return Inflated(kernel, learnt["atoms"], learnt["masses"], learnt["low"], learnt["high"])
    return TransformedDistribution(kernel, ExpTransform(), validate_args=False) if name == "log_kde" else kernel


def _sample(estimate: _Estimate, logs: bool) -> Tensor:
    """The sample itself, or its logarithms, unless some of it was censored.

    The mass of a band is spread evenly. The mass past a last bound continues the normal quantile plot of the nearer
    half of the rest: a kernel would spill a heap at the bound back over it.
    """
    values, masses, rows, left, right = estimate
    levels, through = (torch.arange(rows).to(values) + 0.5) / rows, masses.cumsum(0)
    at = torch.searchsorted(through[:-1], levels)
    bounded = (left.isfinite() & right.isfinite())[at]
    sample = torch.where(bounded, right[at] - (right - left)[at] * (through[at] - levels) / masses[at], values[at])
    sample, scores = sample.log() if logs else sample, torch.special.ndtri(levels)
    inner = bounded.nonzero()[:, 0]
    half = len(inner) // 2
    for past, near, edge in (
        (left[at].isinf(), inner[: half + 1], through[0]),
        (right[at].isinf(), inner[half:], 1 - masses[-1]),
    ):
        if past.any():
            if len(near) < 2 or sample[near[0]] == sample[near[-1]]:
                raise ValueError("too few of its values are not censored")
            slope = sample[near].std() / scores[near].std()
            sample = torch.where(past, sample + slope * (scores - torch.special.ndtri(edge)), sample)
    return sample


def _estimate(lower: Tensor, upper: Tensor) -> _Estimate:
    """The observed shares. With censoring it is the estimate of Turnbull (1976).

    For right-censored data that is Kaplan and Meier's, with what is left over placed at the largest bound.
    """
    known = lower.isfinite() | upper.isfinite()
    lower, upper = lower[known], upper[known]
    if (lower == upper).all():
        values, counts = lower.unique(return_counts=True)
        return _Estimate(values, counts.to(values) / len(lower), len(lower), values, values)
    # The likelihood can put mass only where a lower bound is followed directly by an upper one.
    ends, order = torch.cat([lower, upper]).sort(stable=True)
    is_upper = order >= len(lower)
    innermost = ~is_upper[:-1] & is_upper[1:]
    left, right = ends[:-1][innermost], ends[1:][innermost]
    values = torch.where(left.isinf(), right, torch.where(right.isinf(), left, (left + right) / 2))
    if (lower == upper).any() and ((ends - ends.round()).nan_to_num(0.0).abs() <= 1e-9).all():
        values = values.round().clamp(left.ceil(), right.floor()).clamp(left, right)
    first, last = torch.searchsorted(values, lower), torch.searchsorted(values, upper, right=True)
    masses = torch.full_like(values, 1 / len(values))
    for _ in range(2000):
        below = torch.nn.functional.pad(masses.cumsum(0), (1, 0))
        weight = 1 / (below[last] - below[first])
        change = torch.zeros_like(below).index_add(0, first, weight).index_add(0, last, -weight)
        masses, before = masses * change.cumsum(0)[:-1] / len(lower), masses
        if (masses - before).abs().sum() < 1e-10:
            break
    return _Estimate(values, masses / masses.sum(), len(lower), left, right)


def _atoms(masses: Tensor, rows: int) -> Tensor:
    return (masses >= _ATOM_SHARE) & (masses * rows > _ATOM_ROWS - 0.5)


def _skewness(values: Tensor, masses: Tensor) -> float:
    centred = values - masses @ values
    centred = centred / centred.abs().max()
    return float(masses @ centred**3 / (masses @ centred**2) ** 1.5)
