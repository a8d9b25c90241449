"""The base class of copulas."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import _measures
from torchcop.copulas._boxes import Interval, log_box
from torchcop.copulas._parameters import as_given, broadcast, join_kinds, known_strictly_inside
from torchcop.copulas.chain import Link, PairChain, SecondLink
from torchcop.copulas.point import Point
from torchcop.margins._precision import FullPrecision
from torchcop.special import Probability
from torchcop.special._ranges import known_within
from torchcop.special.probability import move_inside

if TYPE_CHECKING:
    from torchcop.copulas.conditional import ConditionalCopula

_BLOCK = 2**15  # Rows whose temporaries fit in a processor's cache.


class Copula(FullPrecision, TorchDistribution):
    """A distribution on the unit cube with uniform margins. Its event shape is ``(dim,)``.

    The public methods check and cast their input, and call a method with a leading underscore on a copy whose
    parameters have the input's dtype and device. A family defines ``_log_prob``, and either ``_h`` if it is bivariate
    or ``_chain``. Every other method then has a numerical default, which a closed form should replace.

    Parameters are kept in the shapes given, so that a shared one is worked on once. Private methods may return anything
    that broadcasts to the right shape.

    Args:
        dim: The number of columns.
        parameters: Tensors, arrays or Python numbers, with the names and event dimensions of ``arg_constraints``.
        parts: Copulas that this one is made of, alone or in nested tuples. Both kinds become attributes.
        validate_args: Whether to check parameters and values, here and in the parts. It reads them on the host.
    """

    arg_constraints: dict[str, Any] = {}
    support: Any = constraints.independent(constraints.unit_interval, 1)
    has_rsample = True
    _kind: tuple[torch.dtype, torch.device] | None
    # What was given, if some of it had to be cast. Each call casts it afresh, since an optimiser may have changed it.
    _originals: Mapping[str, Any] = {}
    _widens_parameters = False
    # Whether all that depends on the batch is in parameters without event dimensions, so that slicing them is enough.
    _splits_by_row = False
    _block_entries = 2 * _BLOCK

    def __init__(
        self,
        dim: int,
        parameters: Mapping[str, Any] | None = None,
        parts: Mapping[str, Any] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(dim, int | np.integer) or dim < 1:
            raise ValueError(f"dim must be a positive whole number, not {dim!r}.")
        parameters, parts = parameters or {}, parts or {}
        self._parameter_names, self._part_names = tuple(parameters), tuple(parts)
        self.__dict__.update(parts)
        inner = list(self._parts())
        values = {name: as_given(each) for name, each in parameters.items()}
        kinds = [(each.dtype, each.device) for each in values.values() if isinstance(each, Tensor)]
        # None while every parameter is a Python number. They are then float64, until an input says otherwise.
        self._kind = join_kinds(kinds + [each._kind for each in inner if each._kind is not None])
        dtype, device = self._kind or (torch.float64, torch.device("cpu"))
        shapes = [each.batch_shape for each in inner]
        for name, each in values.items():
            value, event_dim = torch.as_tensor(each, dtype=dtype, device=device), self.arg_constraints[name].event_dim
            if value.dim() < event_dim:
                raise ValueError(f"{name} needs at least {event_dim} dimension(s), but has shape {tuple(value.shape)}.")
            self.__dict__[name] = value
            shapes.append(value.shape[: value.dim() - event_dim])
        if self._kind is not None:
            tensors = {name: each for name, each in values.items() if isinstance(each, Tensor)}
            stale = any(each is not getattr(self, name) for name, each in tensors.items())
            if stale or any(each._originals or each._kind not in (None, self._kind) for each in inner):
                self._originals = {**tensors, **parts}
            self.__dict__.update({name: _each(part, lambda c: c._to(dtype, device)) for name, part in parts.items()})
        super().__init__(broadcast(*shapes), torch.Size((int(dim),)), validate_args=False)
        self._validate_args = Copula._validate_args if validate_args is None else validate_args
        if self._validate_args:
            self._validate_parameters()

    @property
    def dim(self) -> int:
        return self._event_shape[0]

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density at ``value``, of shape ``(..., dim)``. Without validation it is -inf outside the cube."""
        copula, u, outside = self._admit(value)
        result = copula._in_blocks(lambda part, rows: part._log_prob(Point(Probability(rows))), u)
        result = _expand(result, broadcast(u.shape[:-1], self._batch_shape))
        return result if outside is None else result.masked_fill(outside.any(-1), -math.inf)

    def cdf(self, value: Tensor) -> Tensor:
        """The probability that every column is at most its entry of ``value``, of shape ``(..., dim)``."""
        copula, u, outside = self._admit(value)
        u = u if outside is None else torch.where(outside, (torch.as_tensor(as_given(value)) > 1).to(u), u)
        result = copula._log_cdf(Point(Probability(u))).exp()
        # On a face the answer is known, and should not carry the rounding of the nearest point inside.
        least, on_face = u.amin(-1), (u == 0).any(-1) | ((u < 1).sum(-1) <= 1)
        return _expand(torch.where(on_face, least, result), broadcast(u.shape[:-1], self._batch_shape))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws strictly inside the cube, of shape ``sample_shape + batch_shape + (dim,)``, with unbiased gradients."""
        copula, shape = self._to(self._dtype(), self._device()), torch.Size((*sample_shape, *self._batch_shape))
        if self._batch_shape or shape.numel() <= 2 * _BLOCK or self._device().type != "cpu":
            return _expand(move_inside(copula._rsample(shape).value), shape + self._event_shape)
        sizes = [min(_BLOCK, shape.numel() - done) for done in range(0, shape.numel(), _BLOCK)]
        return torch.cat([move_inside(copula._rsample(torch.Size((size,))).value) for size in sizes]).view(*shape, -1)

    def rosenblatt(self, u: Tensor) -> Tensor:
        """Each column's cdf given the columns before it, which maps draws to independent uniforms."""
        return self._transform("_rosenblatt", u)

    def inverse_rosenblatt(self, w: Tensor) -> Tensor:
        """The inverse of :meth:`rosenblatt`, which maps independent uniforms to draws."""
        return self._transform("_inverse_rosenblatt", w)

    def condition(self, values: Mapping[int, Tensor | float], *, particles: int = 256) -> ConditionalCopula:
        """The distribution of the other columns, in their order, given ``{column: value}``.

        Where that has no exact form, each draw is picked by importance weight from ``particles`` proposals.
        """
        from torchcop.copulas.conditional import ConditionalCopula

        return ConditionalCopula(self, values, particles)

    def kendall_tau(self, i: int = 0, j: int = 1) -> Tensor:
        """Kendall's tau of two columns, in the batch shape."""
        return self._measure(lambda copula, i, j: (copula._kendall_tau(i, j),), i, j)[0]

    def spearman_rho(self, i: int = 0, j: int = 1) -> Tensor:
        """Spearman's rho of two columns, in the batch shape."""
        return self._measure(lambda copula, i, j: (copula._spearman_rho(i, j),), i, j)[0]

    def tail_dependence(self, i: int = 0, j: int = 1) -> tuple[Tensor, Tensor]:
        """The lower and the upper tail dependence of two columns, each in the batch shape."""
        lower, upper = self._measure(lambda copula, i, j: copula._tail_dependence(i, j), i, j, count=2)
        return lower, upper

    @property
    def mean(self) -> Tensor:
        return self._new(0.5).expand(self._batch_shape + self._event_shape)

    @property
    def variance(self) -> Tensor:
        return self._new(1 / 12).expand(self._batch_shape + self._event_shape)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        if broadcast(self._batch_shape, torch.Size(batch_shape)) != tuple(batch_shape):
            raise ValueError(f"The batch shape {tuple(self._batch_shape)} does not expand to {tuple(batch_shape)}.")
        new = self._copy()
        new._batch_shape = torch.Size(batch_shape)
        return new

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in (*self._part_names, *self._parameter_names)}
        shown = [f"{name}={_show(value)}" for name, value in values.items()]
        return f"{type(self).__name__}({', '.join([*shown, f'dim={self.dim}'])})"

    # What a family defines

    def _log_prob(self, u: Point) -> Tensor:
        raise NotImplementedError

    def _log_cdf(self, u: Point) -> Tensor:
        return log_box(self, {column: Interval(None, each) for column, each in enumerate(u)})

    def _order(self, first: Sequence[int] = ()) -> tuple[int, ...]:
        """An order of the columns that :meth:`_chain` takes. It starts with ``first``, in some order, if any can."""
        return (*first, *sorted(set(range(self.dim)) - set(first)))

    def _chain(self, order: tuple[int, ...]) -> Link:
        """The link of the column ``order[0]``, from which the others follow."""
        if self.dim != 2 or type(self)._h is Copula._h:
            raise NotImplementedError(f"{type(self).__name__} does not define its conditional distributions.")
        return PairChain(self, order[0])

    def _h(self, u: Probability, known: Probability, given: int) -> Probability:
        """In two dimensions: the cdf at ``u`` of the other column, when the column ``given`` is ``known``."""
        return self._chain((given, 1 - given)).given(known).cdf(u)

    def _h_inverse(self, w: Probability, known: Probability, given: int) -> Probability:
        """The inverse of :meth:`_h` in its first argument."""
        link = self._chain((given, 1 - given)).given(known)
        return Link.quantile(link, w) if isinstance(link, SecondLink) else link.quantile(w)

    def _rosenblatt(self, u: Point) -> Point:
        return self._walk(u, inverse=False)

    def _inverse_rosenblatt(self, w: Point) -> Point:
        return self._walk(w, inverse=True)

    def _rsample(self, shape: torch.Size) -> Point:
        """Draws with the batch shape ``shape``, which ends with the copula's own."""
        columns = torch.rand((self.dim, *shape), dtype=self._dtype(), device=self._device())
        return self._inverse_rosenblatt(Point.of(*(Probability(column) for column in columns)))

    def _select(self, columns: tuple[int, ...]) -> Copula:
        """The copula of two or more distinct columns, in the order given. ``NotImplementedError`` if there is none."""
        if columns != tuple(range(self.dim)):
            raise NotImplementedError(f"{type(self).__name__} has no closed form for the columns {columns}.")
        return self

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        """For ``i < j``, as are the next two."""
        return _measures.kendall_tau(self) if self.dim == 2 else self._select((i, j))._kendall_tau(0, 1)

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        return _measures.spearman_rho(self) if self.dim == 2 else self._select((i, j))._spearman_rho(0, 1)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return _measures.tail_dependence(self) if self.dim == 2 else self._select((i, j))._tail_dependence(0, 1)

    def _validate_parameters(self) -> None:
        for name in self._parameter_names:
            value, constraint = getattr(self, name), self.arg_constraints[name]
            if known_strictly_inside(value, constraint):
                continue
            valid = constraint.check(value)
            if not (valid.all() and value.isfinite().all()):
                bad = value[~valid] if not valid.all() else value[~value.isfinite()]
                raise ValueError(
                    f"{type(self).__name__} needs a finite {name} in {constraint}, but got {bad[0].detach()}."
                )
        for part in self._parts():
            part._validate_parameters()

    # What a family may use

    def _dtype(self) -> torch.dtype:
        return torch.get_default_dtype() if self._kind is None else self._kind[0]

    def _device(self) -> torch.device:
        return torch.get_default_device() if self._kind is None else self._kind[1]

    def _new(self, number: float) -> Tensor:
        return torch.full((), number, dtype=self._dtype(), device=self._device())

    def _to(self, dtype: torch.dtype, device: torch.device) -> Self:
        """This copula with its parameters, and those of its parts, cast and moved."""
        if self._kind == (dtype, device) and not self._originals:
            return self
        new = self._copy()
        new.__dict__.update(new.__dict__.pop("_originals", {}))
        new._kind = dtype, device
        new.__dict__.update({name: getattr(new, name).to(device, dtype) for name in self._parameter_names})
        new.__dict__.update(
            {name: _each(getattr(new, name), lambda c: c._to(dtype, device)) for name in self._part_names}
        )
        return new

    def _meet(self, *tensors: Tensor | Probability | Point) -> Self:
        """This copula in the dtype and on the device that it shares with some data."""
        dtype = functools.reduce(torch.promote_types, [each.dtype for each in tensors], torch.float32)
        dtype = dtype if self._kind is None else torch.promote_types(dtype, self._kind[0])
        device = tensors[0].device
        return self._to(dtype, self._device() if self._kind is not None and device.type == "cpu" else device)

    def _copy(self) -> Self:
        """A shallow copy, without what ``functools.cached_property`` derived from the parameters."""
        new, cls = object.__new__(type(self)), type(self)
        kept = (*self._parameter_names, *self._part_names)
        for name, value in vars(self).items():
            if name in kept or not isinstance(getattr(cls, name, None), functools.cached_property):
                new.__dict__[name] = value
        return new

    def _parts(self) -> Iterator[Copula]:
        for name in self._part_names:
            yield from _flatten(getattr(self, name))

    def _in_blocks(self, function: Callable[[Self, Tensor], Tensor], u: Tensor) -> Tensor:
        """``function(self, u)``. On the CPU, many rows go a cache-sized block at a time."""
        size = max(self._block_entries // self.dim, 256)
        if u.numel() <= 2 * size * self.dim or u.device.type != "cpu":
            return function(self, u)
        if self._batch_shape:
            if not self._splits_by_row or u.dim() != 2 or self._batch_shape != u.shape[:1]:
                return function(self, u)
            return _gather(map(function, self._split(size), u.split(size)), len(u))
        table = u.reshape(-1, self.dim)
        result = _gather((function(self, rows) for rows in table.split(size)), len(table))
        return result.view(u.shape[:-1] + result.shape[1:])

    def _split(self, size: int) -> list[Self]:
        """A batch of one dimension, as copulas of ``size`` rows each."""
        (rows,) = self._batch_shape
        parts = [self._copy() for _ in range(0, rows, size)]
        for index, part in enumerate(parts):
            part._batch_shape = torch.Size((min(size, rows - index * size),))
        for name in self._parameter_names:
            if getattr(self, name).numel() > 1:
                for part, piece in zip(parts, getattr(self, name).split(size), strict=True):
                    part.__dict__[name] = piece
        return parts

    def _admit(self, value: Any) -> tuple[Self, Tensor, Tensor | None]:
        """The cast copula; the cast input, with 1/2 for its entries outside the cube; and which those are, if any."""
        if not isinstance(value := as_given(value), Tensor):
            value = torch.tensor(value, dtype=torch.float64 if self._kind is None else self._dtype())
        if value.shape[-1:] != self._event_shape:
            raise ValueError(f"{type(self).__name__} takes shape (..., {self.dim}), but got {tuple(value.shape)}.")
        copula = self._meet(value)
        u = value.to(copula._device(), copula._dtype())
        if not u.numel() or known_within(u, 0, 1):
            return copula, u, None
        if self._validate_args and u.device.type != "meta" and not ((u >= 0) & (u <= 1)).all():
            at = tuple((~((u >= 0) & (u <= 1))).nonzero()[0].tolist())
            raise ValueError(f"The value {u[at].item():g} at index {at} is outside the support of a copula, [0, 1].")
        outside = (u < 0) | (u > 1)
        return copula, u.masked_fill(outside, 0.5), outside

    def _transform(self, method: str, value: Tensor) -> Tensor:
        copula, u, outside = self._admit(value)
        result = copula._in_blocks(lambda part, rows: getattr(part, method)(Point(Probability(rows))).value, u)
        result = _expand(result, broadcast(u.shape[:-1], self._batch_shape) + self._event_shape)
        return result if outside is None else result.masked_fill(outside.any(-1, keepdim=True), math.nan)

    def _walk(self, point: Point, inverse: bool) -> Point:
        order, results = self._order(), {}
        link = self._chain(order)
        for column in order:
            results[column] = link.quantile(point[column]) if inverse else link.cdf(point[column])
            if column != order[-1]:
                link = link.given(results[column] if inverse else point[column])
        return Point.of(*(results[column] for column in range(self.dim)))

    def _measure(self, function: Callable[..., tuple[Tensor, ...]], i: int, j: int, count: int = 1) -> list[Tensor]:
        i, j = sorted((self._column(i), self._column(j)))
        # These are cheap, and their formulas cancel in float32.
        values = (self._new(1),) * count if i == j else function(self._to(torch.float64, self._device()), i, j)
        return [_expand(value.to(self._dtype()), self._batch_shape) for value in values]

    def _column(self, index: int) -> int:
        if not isinstance(index, int | np.integer) or not -self.dim <= index < self.dim:
            raise ValueError(f"{type(self).__name__} has the columns 0 to {self.dim - 1}, so there is no {index!r}.")
        return int(index) % self.dim


def _gather(blocks: Iterator[Tensor], rows: int) -> Tensor:
    """``torch.cat``. Without a graph, each block is copied while it is in the cache, and the next reuses its memory."""
    first = next(blocks)
    if first.requires_grad:
        return torch.cat([first, *blocks])
    result = first.new_empty((rows, *first.shape[1:]))
    for start, block in zip(range(0, rows, len(first)), itertools.chain([first], blocks), strict=True):
        result[start : start + len(first)] = block
    return result


def _expand(tensor: Tensor, shape: torch.Size) -> Tensor:
    return tensor if tensor.shape == shape else tensor.expand(shape)


def _each(parts: Any, function: Callable[[Copula], Copula]) -> Any:
    return function(parts) if isinstance(parts, Copula) else tuple(_each(part, function) for part in parts)


def _flatten(parts: Any) -> Iterator[Copula]:
    if isinstance(parts, Copula):
        yield parts
    elif isinstance(parts, list | tuple):
        for part in parts:
            yield from _flatten(part)
    else:
        raise TypeError(f"Expected a copula, but got {parts!r}.")


def _show(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"{value.item():g}" if value.numel() == 1 and not value.is_meta else f"<shape {tuple(value.shape)}>"
    return repr(value)
