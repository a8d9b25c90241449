"""The state of a sampler's objects as plain data, and back."""

import sys
from collections.abc import Sequence
from functools import partial
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

_PLAIN = (bool, int, float, str, type(None), torch.dtype, torch.device, torch.Size)
_LIBRARIES = ("torchcop.", "torch.distributions.", "pyro.")


class Snapshots:
    """Records all that can be reached from some objects, and puts it back into those of a new process.

    The new process must have built its objects by the same steps. What existed at construction is known by its place
    among them, and is filled in place, so closures over it stay valid. Modules and functions count as constants.
    A function made later cannot be recorded: it comes back as None, and the object that holds it must have a method
    ``resumed()`` that makes it again.

    Nothing is imported and no constructor runs. A record can only name classes of the libraries or of the objects.
    """

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts = list(parts)
        self._known: dict[str, Any] = {}
        self._places: dict[int, str] = {}
        self._learn(self.parts, "")
        self._modules = {type(each).__module__ for each in self._known.values() if _has_attributes(each)}

    def take(self) -> Any:
        """Lists, numbers, text and tensors, which share memory with the objects."""
        return self._encode(self.parts, {}, False)

    def restore(self, record: Any) -> None:
        made: dict[int, Any] = {}
        self._decode(record, made)
        for each in made.values():
            if hasattr(type(each), "resumed"):
                each.resumed()

    def _learn(self, value: Any, place: str) -> None:
        if type(value) in _PLAIN or id(value) in self._places:
            return
        self._known[place], self._places[id(value)] = value, place
        for number, (key, item) in enumerate(_contents(value) or ()):
            self._learn(item, f"{place}/{key if isinstance(key, str) else number}")

    def _encode(self, value: Any, seen: dict[int, tuple[int, Any]], can_rebuild: bool) -> Any:
        if type(value) in _PLAIN:
            return value
        if isinstance(value, float):
            return float(value)
        if isinstance(value, slice | range):
            return [type(value).__name__, value.start, value.stop, value.step]
        if id(value) in seen:
            return ["again", seen[id(value)][0]]
        place, contents = self._places.get(id(value)), _contents(value)
        if contents is None and not isinstance(value, Tensor):
            if place is not None:
                return ["constant", place]
            if isinstance(value, MethodType) and hasattr(type(value.__self__), value.__name__):
                return ["method", self._encode(value.__self__, seen, False), value.__name__]
            if can_rebuild and isinstance(value, FunctionType | partial):
                return None
            raise TypeError(f"A checkpoint cannot hold {value!r}. Make it before the loop, or again in resumed().")
        # The value is held too, so that nothing else takes its id.
        number, kind = len(seen), type(value)
        seen[id(value)] = number, value
        if contents is None:
            return ["tensor", number, place, value.detach()]
        can_rebuild = hasattr(kind, "resumed") if _has_attributes(value) else can_rebuild
        items = [[self._encode(each, seen, can_rebuild) for each in pair] for pair in contents]
        return ["object", number, place, kind.__module__, kind.__qualname__, items]

    def _decode(self, record: Any, made: dict[int, Any]) -> Any:
        if not isinstance(record, list):
            return record
        tag, *fields = record
        if tag in ("slice", "range"):
            return (slice if tag == "slice" else range)(*fields)
        if tag in ("again", "constant"):
            return made[fields[0]] if tag == "again" else self._known[fields[0]]
        if tag == "method":
            owner = self._decode(fields[0], made)
            return MethodType(getattr(type(owner), fields[1]), owner)
        number, live = fields[0], self._known.get(fields[1])
        if tag == "tensor":
            made[number] = _fill(live, fields[2])
            return made[number]
        kind = self._find_class(*fields[2:4])
        if issubclass(kind, tuple | frozenset):
            items = [self._decode(item, made) for _, item in fields[4]]
            made[number] = (tuple if issubclass(kind, tuple) else frozenset).__new__(kind, items)
            return made[number]
        value = made[number] = live if type(live) is kind else kind.__new__(kind)
        pairs = [(self._decode(key, made), self._decode(item, made)) for key, item in fields[4]]
        holder: Any = vars(value) if _has_attributes(value) else value
        holder.clear()
        if isinstance(holder, dict):
            holder.update(pairs)
        else:
            (holder.extend if isinstance(holder, list) else holder.update)(item for _, item in pairs)
        return value

    def _find_class(self, module: str, name: str) -> Any:
        found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
        if isinstance(found, type) and found.__module__ == module:
            container = issubclass(found, list | tuple | dict | set | frozenset | SimpleNamespace)
            if container or module.startswith(_LIBRARIES) or module in self._modules:
                return found
        for each in self._known.values():
            if (type(each).__module__, type(each).__qualname__) == (module, name):
                return type(each)
        raise KeyError(f"{module}.{name}")


def _has_attributes(value: Any) -> bool:
    """Whether it is an ordinary object, all of whose state is in its attributes."""
    if isinstance(value, Tensor | nn.Module | type | list | tuple | dict | set | frozenset):
        return False
    library = type(value).__module__.partition(".")[0]
    foreign = library in sys.stdlib_module_names or library in ("pandas", "numpy", "scipy")
    return isinstance(value, SimpleNamespace) or (hasattr(value, "__dict__") and not foreign)


def _contents(value: Any) -> list[tuple[Any, Any]] | None:
    """Its keys and items, or None if it is not looked into."""
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, list | tuple | set | frozenset):
        return [(None, item) for item in value]
    return list(vars(value).items()) if _has_attributes(value) else None


@torch.no_grad()
def _fill(live: Any, saved: Tensor) -> Tensor:
    if not isinstance(live, Tensor) or (live.shape, live.dtype, live.device) != (
        saved.shape,
        saved.dtype,
        saved.device,
    ):
        return saved
    if ((live == saved) | (live.isnan() & saved.isnan())).all():
        return live
    # An expanded tensor cannot be written to.
    return saved if 0 in live.stride() else live.copy_(saved)
