"""The regular vine copula."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Self

import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas import _measures
from torchcop.copulas._boxes import Interval, log_box
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link
from torchcop.copulas.independence import IndependenceCopula
from torchcop.copulas.point import Point
from torchcop.copulas.vine._chain import VineLink
from torchcop.copulas.vine._graph import Slot
from torchcop.copulas.vine._summary import tabulate
from torchcop.copulas.vine._sweep import sweep
from torchcop.copulas.vine.structure import VineStructure

_BLOCK = 2**15  # Rows whose temporaries, for one edge, fit in a processor's cache.
_CDF_NODES = 2**13


class VineCopula(Copula):
    r"""A copula made of bivariate ones, one on each edge of a regular vine (Aas et al. 2009; Dissmann et al. 2013).

    .. math::
        c(u) = \prod_{(a, b \mid D)} c_{ab \mid D}\big(F(u_a \mid u_D), F(u_b \mid u_D)\big)

    Pairs need not be exchangeable: ``print(structure)`` shows which column is each one's first argument. The Rosenblatt
    transform takes the columns in ``structure.order``, and leaves each result in its column's position.

    ``condition`` is exact if the given columns form a vine of their own within this one: any one column, a run of
    neighbours in a D-vine, the first roots of a C-vine with any one more column. Otherwise it uses importance weights.

    The measures of two columns that tree 0 joins are their pair's. For other columns they are deterministic quasi-Monte
    Carlo estimates, good to about 1e-3. The cdf is one too, good to about 1e-4.

    Args:
        structure: The trees.
        pairs: For each tree, a list of bivariate copulas in the order of ``structure.trees``, whose batch shapes
            broadcast. With fewer lists than trees the vine is truncated: the remaining pairs are independent.
    """

    pairs: tuple[tuple[Copula, ...], ...]

    def __init__(
        self, structure: VineStructure, pairs: Sequence[Sequence[Copula]], validate_args: bool | None = None
    ) -> None:
        if not isinstance(structure, VineStructure):
            raise ValueError(f"structure must be a VineStructure, not {type(structure).__name__}.")
        trees = _as_trees(pairs)
        if len(trees) > len(structure.trees):
            raise ValueError(f"pairs has {len(trees)} trees, but the structure has only {len(structure.trees)}.")
        for level, (tree, edges) in enumerate(zip(trees, structure.trees, strict=False)):
            if len(tree) != len(edges):
                raise ValueError(
                    f"Tree {level} has {len(edges)} edge(s), but pairs[{level}] has {len(tree)} copula(s)."
                )
            for index, pair in enumerate(tree):
                if not isinstance(pair, Copula) or pair.dim != 2:
                    raise ValueError(f"pairs[{level}][{index}] must be a bivariate copula, not {pair!r}.")
        self.structure = structure.truncate(len(trees))
        super().__init__(structure.dim, parts={"pairs": trees}, validate_args=validate_args)

    @classmethod
    def d_vine(
        cls, pairs: Sequence[Sequence[Copula]], order: Iterable[int] | None = None, validate_args: bool | None = None
    ) -> VineCopula:
        """A D-vine: ``pairs[t][e]`` joins ``order[e]``, its first argument, to ``order[e + t + 1]``."""
        return cls(VineStructure.d_vine(*_extent(pairs, order)), pairs, validate_args)

    @classmethod
    def c_vine(
        cls, pairs: Sequence[Sequence[Copula]], order: Iterable[int] | None = None, validate_args: bool | None = None
    ) -> VineCopula:
        """A C-vine: ``pairs[t][e]`` joins the root ``order[t]``, its first argument, to ``order[t + e + 1]``."""
        return cls(VineStructure.c_vine(*_extent(pairs, order)), pairs, validate_args)

    def truncate(self, trees: int) -> VineCopula:
        """The vine of the first ``trees`` trees, with independence in place of the later pairs."""
        new = self._copy()
        new.structure, new.pairs = self.structure.truncate(trees), self.pairs[:trees]
        return new

    def summary(self, names: Iterable[Hashable] | None = None) -> pd.DataFrame:
        """A row for each edge: its tree and columns, and its pair's family, parameters, tau and tail dependence.

        Args:
            names: The columns' names. By default, their numbers.
        """
        labels = list(range(self.dim) if names is None else names)
        if len(labels) != self.dim:
            raise ValueError(f"names needs one name for each of the {self.dim} columns, but is {labels}.")
        if self.batch_shape:
            raise ValueError(f"summary describes one vine, but this is a batch of shape {tuple(self.batch_shape)}.")
        return tabulate(self.structure, self.pairs, labels)

    def __repr__(self) -> str:
        pairs = [pair for tree in self.pairs for pair in tree]
        lines = [f"  {edge}: {pair!r}\n" for edge, pair in zip(self.structure.edges, pairs, strict=True)]
        return f"VineCopula(dim={self.dim},\n{''.join(lines)})"

    def _log_prob(self, u: Point) -> Tensor:
        terms, _ = sweep(self.structure._graph, self.pairs, u, self._shape_with(u))
        return functools.reduce(torch.add, terms) if terms else IndependenceCopula(self.dim)._log_prob(u)

    def _log_cdf(self, u: Point) -> Tensor:
        if self.dim != 2 or not self.pairs:
            return log_box(self, {column: Interval(None, each) for column, each in enumerate(u)}, _CDF_NODES)
        (edge,) = self.structure.edges
        return self.pairs[0][0]._log_cdf(Point.of(u[edge.first], u[edge.second]))

    def _order(self, first: Sequence[int] = ()) -> tuple[int, ...]:
        return self.structure._graph.order(self.structure.order, set(first)) if first else self.structure.order

    def _chain(self, order: tuple[int, ...]) -> Link:
        graph = self.structure._graph
        return VineLink(graph, self.pairs, graph.plan(order), 0, {})

    def _rosenblatt(self, u: Point) -> Point:
        graph = self.structure._graph
        order, ladders, _ = graph.plan(self.structure.order)
        tops = [ladder[-1] if ladder else Slot.of_column(at) for at, ladder in sorted(zip(order, ladders, strict=True))]
        return Point.of(*sweep(graph, self.pairs, u, self._shape_with(u), tops)[1])

    def _select(self, columns: tuple[int, ...]) -> Copula:
        order = self._order(columns)[: len(columns)]
        if set(order) != set(columns):
            raise NotImplementedError(f"The columns {columns} do not form a vine of their own.")
        place = {column: index for index, column in enumerate(columns)}
        edges, pairs = [], []
        for tree, copulas in zip(self.structure.trees[: len(columns) - 1], self.pairs, strict=False):
            kept = [index for index, edge in enumerate(tree) if place.keys() >= {edge.first, edge.second, *edge.given}]
            edges.append([(place[a], place[b], [place[c] for c in given]) for a, b, given in (tree[i] for i in kept)])
            pairs.append([copulas[index] for index in kept])
        vine = VineCopula(VineStructure(edges, [place[column] for column in order]), pairs, validate_args=False)
        return vine._to(self._dtype(), self._device())

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        pair = self._pair_of(i, j)
        return _measures.chain_kendall_tau(self, self._route(i, j), j) if pair is None else pair._kendall_tau(0, 1)

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        pair = self._pair_of(i, j)
        return _measures.chain_spearman_rho(self, self._route(i, j), j) if pair is None else pair._spearman_rho(0, 1)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        pair = self._pair_of(i, j)
        if pair is None:
            return _measures.chain_tail_dependence(self, self._route(i, j), self._route(j, i))
        return pair._tail_dependence(0, 1)

    def _pair_of(self, i: int, j: int) -> Copula | None:
        """The copula of two columns, up to the order of its arguments, if the vine holds it."""
        if not self.pairs:
            return IndependenceCopula()._to(self._dtype(), self._device())
        joined = zip(self.structure.trees[0], self.pairs[0], strict=True)
        return next((pair for edge, pair in joined if {edge.first, edge.second} == {i, j}), None)

    def _route(self, start: int, end: int) -> tuple[int, ...]:
        """A sampling order that begins at one column, and reaches another by way of as few others as can be."""
        graph = self.structure._graph
        near = graph.order(self.structure.order, {start, end})
        between = near[: max(near.index(start), near.index(end)) + 1]
        return graph.order(near, {start}, set(between) - {end}, {end})

    def _in_blocks(self, function: Callable[[Self, Tensor], Tensor], u: Tensor) -> Tensor:
        # An edge works on two columns however many the vine has, so blocks need not shrink with the dimension.
        if self.batch_shape or u.numel() <= 2 * _BLOCK * self.dim or u.device.type != "cpu":
            return function(self, u)
        result = torch.cat([function(self, rows) for rows in u.reshape(-1, self.dim).split(_BLOCK)])
        return result.view(u.shape[:-1] + result.shape[1:])

    def _shape_with(self, u: Point) -> torch.Size:
        return torch.broadcast_shapes(u.batch_shape, self.batch_shape) if self.batch_shape else u.batch_shape


def _as_trees(pairs: Sequence[Sequence[Copula]]) -> tuple[tuple[Copula, ...], ...]:
    if not isinstance(pairs, Sequence) or not all(isinstance(tree, Sequence) for tree in pairs):
        raise ValueError("pairs must hold a list of copulas for each tree, such as [[c01, c12], [c02]].")
    return tuple(map(tuple, pairs))


def _extent(pairs: Sequence[Sequence[Copula]], order: Iterable[int] | None) -> tuple[int | Iterable[int], int]:
    """The order or the number of columns, and the number of trees."""
    trees = _as_trees(pairs)
    if order is None and not trees:
        raise ValueError("A vine with no pairs needs an order, to tell how many columns it has.")
    return len(trees[0]) + 1 if order is None else order, len(trees)
