"""Reading the parameters and the inputs that users give."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.special._ranges import known_within

_INTERVALS = (type(constraints.real), constraints.greater_than, constraints.greater_than_eq, constraints.interval)


def as_given(value: Any) -> Any:
    """Arrays, pandas objects and nested lists that hold tensors, as tensors. Python numbers stay as they are."""
    if isinstance(value, Tensor | float | int):
        return value
    if not isinstance(value, list | tuple):
        return torch.from_numpy(np.array(value, order="C")) if np.ndim(value) else value
    items = [as_given(each) for each in value]
    kind = join_kinds([(each.dtype, each.device) for each in items if isinstance(each, Tensor)])
    if kind is None:
        return value
    # Stacked, since torch.tensor would cut their gradients.
    return torch.stack(
        torch.broadcast_tensors(*(torch.as_tensor(each, dtype=kind[0], device=kind[1]) for each in items))
    )


def join_kinds(kinds: list[tuple[torch.dtype, torch.device]]) -> tuple[torch.dtype, torch.device] | None:
    """The widest dtype, at least float32, and the device that is not the CPU if there is one."""
    if not kinds:
        return None
    dtype = functools.reduce(torch.promote_types, [dtype for dtype, _ in kinds], torch.float32)
    return dtype, next((device for _, device in kinds if device.type != "cpu"), kinds[0][1])


def known_strictly_inside(value: Tensor, constraint: Any) -> bool:
    """The usual outcome of checking a parameter against an interval, in a tenth of the time."""
    if type(constraint) not in _INTERVALS:
        return False
    low, high = getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)
    numbers = isinstance(low, int | float) and isinstance(high, int | float)
    return numbers and known_within(value, math.nextafter(low, math.inf), math.nextafter(high, -math.inf))


def broadcast(*shapes: torch.Size) -> torch.Size:
    # torch.broadcast_shapes takes tens of microseconds, which is much of a small batch's density.
    distinct = {shape for shape in shapes if shape}
    return torch.Size(np.broadcast_shapes(*shapes) if len(distinct) > 1 else next(iter(distinct), ()))


def check_conditions(values: Any, particles: int) -> None:
    if not isinstance(values, Mapping):
        raise TypeError(f"condition takes a dictionary from columns to values, such as {{0: 0.3}}, not {values!r}.")
    if not isinstance(particles, int) or particles < 1:
        raise ValueError(f"particles must be a positive whole number, not {particles!r}.")
