"""Moving a margin to another device or dtype."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Gumbel, Kumaraswamy, Transform, Weibull
from torch.distributions.constraints import Constraint

_Margin = TypeVar("_Margin", bound=Distribution)

# These hold constants that were derived in their first dtype, such as a reciprocal or the float next to 1.
_BUILT_AFRESH: dict[type, tuple[str, str]] = {
    Gumbel: ("loc", "scale"),
    Kumaraswamy: ("concentration1", "concentration0"),
    Weibull: ("scale", "concentration"),
}


def margin_to(margin: _Margin, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> _Margin:
    """The margin with its tensors on ``device`` and its floating-point tensors in ``dtype``.

    Gives the very same object if nothing changes, and otherwise a copy through which gradients reach the original's
    tensors. Works on a class of any kind: tensors are found among its attributes, and inside the distributions,
    transforms, constraints, modules, lists, tuples and dictionaries among them. A tensor in a closure is not found.
    """

    def move(tensor: Tensor) -> Tensor:
        return tensor.to(device=device, dtype=dtype if tensor.is_floating_point() else None)

    return _map_tensors(margin, move, {})


def margin_kinds(margin: Distribution) -> set[tuple[torch.dtype, torch.device]]:
    """The dtypes and devices of the floating-point tensors that :func:`margin_to` would find."""
    kinds = set()

    def note(tensor: Tensor) -> Tensor:
        if tensor.is_floating_point():
            kinds.add((tensor.dtype, tensor.device))
        return tensor

    _map_tensors(margin, note, {})
    return kinds


def _map_tensors(item: Any, move: Callable[[Tensor], Tensor], seen: dict[int, Any]) -> Any:
    if id(item) not in seen:
        # The first entry ends a cycle of references, and the second keeps shared tensors shared.
        seen[id(item)] = item
        seen[id(item)] = move(item) if isinstance(item, Tensor) else _map_contents(item, move, seen)
    return seen[id(item)]


def _map_contents(item: Any, move: Callable[[Tensor], Tensor], seen: dict[int, Any]) -> Any:
    contents: dict[Any, Any]
    if isinstance(item, list | tuple):
        contents = dict(enumerate(item))
    elif isinstance(item, dict):
        contents = item
    elif isinstance(item, Distribution | Transform | Constraint | torch.nn.Module):
        contents = vars(item)
    else:
        return item
    moved = {key: _map_tensors(part, move, seen) for key, part in contents.items()}
    changed = {key: part for key, part in moved.items() if part is not contents[key]}
    if not changed:
        return item

    if isinstance(item, list | tuple):
        # A named tuple is built from an iterable by its _make.
        return getattr(item, "_make", type(item))(moved.values())
    new = copy.copy(item)
    (new if isinstance(new, dict) else vars(new)).update(changed)
    for family, names in _BUILT_AFRESH.items():
        if isinstance(new, Distribution) and isinstance(new, family):
            fresh = family(*(getattr(new, name) for name in names), validate_args=False)
            vars(new).update(vars(fresh), _validate_args=new._validate_args)
    return new
