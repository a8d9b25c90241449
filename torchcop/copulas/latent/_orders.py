"""The order in which each row's cells are best conditioned on: points, then intervals, then missing cells."""

from typing import NamedTuple

from torch import Tensor

from torchcop.copulas._archimedean import ArchimedeanCopula
from torchcop.copulas._elliptical import EllipticalCopula
from torchcop.copulas._normal_mixture import NormalMixtureCopula
from torchcop.copulas.base import Copula
from torchcop.copulas.latent.intervals import Intervals
from torchcop.special._host import known_to_hold

Order = tuple[int, ...] | Tensor
_MOST_GROUPS = 16


class Group(NamedTuple):
    """Rows, or None for all, and their order: one for all of them, or a tensor ``(rows, columns)``."""

    rows: Tensor | None
    order: Order


def plan(copula: Copula, intervals: Intervals) -> list[Group]:
    """Any order is valid. A poor one only makes the weights of a sequential draw more variable."""
    rank = (~intervals.exact).long() + intervals.missing
    if rank.is_cpu and known_to_hold(rank == rank[:1]):
        return [Group(None, _order(copula, rank[0]))]
    if isinstance(copula, EllipticalCopula | ArchimedeanCopula | NormalMixtureCopula):
        return [Group(None, rank.argsort(dim=-1, stable=True))]
    if not rank.is_cpu:
        return [Group(None, copula._order())]
    if not shares_parameters(copula):
        return [Group(None, _order(copula, rank.amax(0)))]
    patterns, which = rank.unique(dim=0, return_inverse=True)
    orders = [_order(copula, each) for each in patterns]
    distinct = list(dict.fromkeys(orders))
    if len(distinct) > _MOST_GROUPS:
        return [Group(None, _order(copula, rank.amax(0)))]
    which = which.new_tensor([distinct.index(each) for each in orders])[which]
    return [Group((which == at).nonzero()[:, 0], order) for at, order in enumerate(distinct)]


def shares_parameters(copula: Copula) -> bool:
    """Whether all rows have the same copula."""
    return copula.batch_shape[-1:].numel() == 1


def arrange(values: Tensor, order: Order) -> Tensor:
    """Each row of ``(..., rows, columns)`` in its order."""
    return values.gather(-1, order.expand_as(values)) if isinstance(order, Tensor) else values[..., list(order)]


def invert(order: Order) -> Order:
    return order.argsort(-1) if isinstance(order, Tensor) else tuple(sorted(range(len(order)), key=order.__getitem__))


def _order(copula: Copula, rank: Tensor) -> tuple[int, ...]:
    kinds = rank.tolist()
    points, others = ([column for column, each in enumerate(kinds) if each == kind] for kind in (0, 1))

    def integrals(order: tuple[int, ...]) -> int:
        last = max((at for at, column in enumerate(order) if kinds[column] < 2), default=0)
        return sum(kinds[column] > 0 for column in order[:last])

    return min((copula._order(points), copula._order(points + others)), key=integrals)
