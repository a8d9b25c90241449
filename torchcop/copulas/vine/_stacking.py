"""Joining a tree's edges of one family into a batch, along a new first axis."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcop.copulas.base import Copula
from torchcop.copulas.rotated import RotatedCopula
from torchcop.special import Probability

_PLAIN = (bool, int, float, str, type(None), torch.dtype, torch.device, torch.Size)


class Stack:
    """The results of a batch of edges. Each view is derived once for all of them, and then split."""

    def __init__(self, whole: Probability) -> None:
        self.whole = whole
        self._views: dict[tuple[str, bool], tuple[Tensor, ...]] = {}

    def rows(self) -> list[Row]:
        return [Row(self, place) for place in range(self.whole.shape[0])]

    def view(self, name: str, reflected: bool) -> tuple[Tensor, ...]:
        if (name, reflected) not in self._views:
            whole = self.whole.complement() if reflected else self.whole
            self._views[name, reflected] = getattr(whole, name).unbind(0)
        return self._views[name, reflected]


class Row(NamedTuple):
    """One edge's conditional cdf, or its complement: a probability of its own, or a place in a stack."""

    source: Probability | Stack
    place: int = 0
    reflected: bool = False

    def reflect(self, flag: bool) -> Row:
        return Row(self.source, self.place, not self.reflected) if flag else self

    def get(self) -> Probability:
        own = self.source.whole[self.place] if isinstance(self.source, Stack) else self.source
        return own.complement() if self.reflected else own

    def view(self, name: str) -> Tensor:
        if isinstance(self.source, Stack):
            return self.source.view(name, self.reflected)[self.place]
        return getattr(self.get(), name)


def stack_rows(rows: Sequence[Row], shape: torch.Size, scores: bool) -> Probability:
    """Of shape ``(rows, *shape)``, from the rows' normal scores or else from both their logarithms."""

    def stack(name: str) -> Tensor:
        views = [row.view(name) for row in rows]
        return torch.stack([each if each.shape == shape else each.expand(shape) for each in views])

    if scores:
        return Probability.from_normal_score(stack("normal_score"))
    return Probability.from_logs(stack("log"), stack("log_complement"))


def unrotate(pair: Copula) -> tuple[Copula, tuple[bool, bool]]:
    """The copula under any rotations, and whether they reflect its first and its second argument."""
    first = second = False
    while type(pair) is RotatedCopula:
        first, second, pair = first != pair._reflects(0), second != pair._reflects(1), pair.base
    return pair, (first, second)


def family_of(copula: Copula) -> Hashable:
    """A key that is equal for copulas that differ in nothing but their parameters' values."""
    key: list[Hashable] = [type(copula)]
    derived = _derived_names(type(copula))
    for name, value in vars(copula).items():
        if name in copula._parameter_names:
            key.append((name, value.shape))
        elif name in copula._part_names:
            key.append(_family_of_parts(value))
        elif name not in derived:
            key.append((name, _identity(value)))
    return tuple(key)


def stack_copulas(copulas: Sequence[Copula], rank: int) -> Copula:
    """One copula for several of a family. Its batch shape is theirs, padded to ``rank`` axes, after a new axis."""
    first = copulas[0]
    if all(each is first for each in copulas):
        return first
    new = first._copy()
    new._batch_shape = torch.Size((len(copulas), *[1] * (rank - len(first.batch_shape)), *first.batch_shape))
    for name in first._parameter_names:
        values = torch.stack([getattr(each, name) for each in copulas])
        padding = rank + first.arg_constraints[name].event_dim + 1 - values.dim()
        new.__dict__[name] = values.view(len(copulas), *[1] * padding, *values.shape[1:])
    for name in first._part_names:
        new.__dict__[name] = _stack_parts([getattr(each, name) for each in copulas], rank)
    return new


def _stack_parts(parts: Sequence[Any], rank: int) -> Any:
    if isinstance(parts[0], Copula):
        return stack_copulas(parts, rank)
    return tuple(_stack_parts(each, rank) for each in zip(*parts, strict=True))


def _family_of_parts(parts: Any) -> Hashable:
    return family_of(parts) if isinstance(parts, Copula) else tuple(map(_family_of_parts, parts))


def _identity(value: Any) -> Hashable:
    if isinstance(value, _PLAIN):
        return value
    return tuple(map(_identity, value)) if isinstance(value, tuple) else id(value)


@functools.cache
def _derived_names(cls: type) -> frozenset[str]:
    """What a copy of a copula drops or rebuilds, and what its private methods never read."""
    cached = [name for name in dir(cls) if isinstance(getattr(cls, name, None), functools.cached_property)]
    return frozenset([*cached, "_validate_args", "_kind", "_event_shape", "_parameter_names", "_part_names"])
