"""Which pairs of columns a regular vine joins, and given which others."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchcop.copulas.vine._graph import Edge, Graph


class VineStructure:
    """The trees of a regular vine (Bedford and Cooke 2002), over columns numbered from 0.

    Tree 0 joins the columns. Each later tree joins edges of the tree before, and only those that share a node there,
    which is the proximity condition. Printing a structure lists its edges.

    Args:
        trees: For each tree, its edges as ``(first, second, given)``, or ``(first, second)`` in tree 0. ``first`` is
            the pair copula's first argument. Tree ``t`` has ``dim - 1 - t`` edges, each given ``t`` columns. Fewer than
            ``dim - 1`` trees make a truncated vine.
        order: The order in which the Rosenblatt transform takes the columns. By default the highest column that can
            be is last, and so on backwards.

    Attributes:
        dim: The number of columns.
        trees: A tuple of :class:`Edge` for each tree, in the order that a vine's pair copulas follow.
        order: As above.
    """

    def __init__(self, trees: Iterable[Iterable[Sequence[Any]]], order: Iterable[int] | None = None) -> None:
        self.trees = tuple(tuple(_edge(edge) for edge in tree) for tree in trees)
        wanted = None if order is None else _permutation(order)
        if not self.trees and wanted is None:
            raise ValueError("A structure with no trees needs an order, to tell how many columns it has.")
        self.dim = len(self.trees[0]) + 1 if wanted is None else len(wanted)
        self._graph = Graph(self.dim, self.trees)
        self.order = self._graph.order(wanted or range(self.dim))
        if wanted is not None and self.order != wanted:
            raise ValueError(
                f"This vine cannot be sampled in the order {wanted}. The nearest that can is {self.order}."
            )

    @classmethod
    def d_vine(cls, order: int | Iterable[int], trees: int | None = None) -> VineStructure:
        """A path: edge ``e`` of tree ``t`` joins ``order[e]``, its first argument, to ``order[e + t + 1]``.

        Args:
            order: The columns along the path, or their number.
            trees: How many trees to keep; by default all.
        """
        path = _permutation(order)
        edges = [
            [(path[e], path[e + t + 1], path[e + 1 : e + t + 1]) for e in range(len(path) - 1 - t)]
            for t in range(_count(trees, len(path) - 1))
        ]
        return cls(edges, path)

    @classmethod
    def c_vine(cls, order: int | Iterable[int], trees: int | None = None) -> VineStructure:
        """Stars: edge ``e`` of tree ``t`` joins the root ``order[t]``, its first argument, to ``order[t + e + 1]``.

        Args:
            order: The columns from the first tree's root onwards, or their number.
            trees: How many trees to keep; by default all.
        """
        roots = _permutation(order)
        edges = [[(roots[t], leaf, roots[:t]) for leaf in roots[t + 1 :]] for t in range(_count(trees, len(roots) - 1))]
        return cls(edges, roots)

    @classmethod
    def from_matrix(cls, matrix: Any) -> VineStructure:
        """From an R-vine matrix ``M`` as pyvinecopulib writes it, in which the columns are numbered from 1.

        Edge ``e`` of tree ``t`` has the first argument ``M[dim - 1 - e, e]``, the second ``M[t, e]``, and is given
        ``M[:t, e]``. Entries under the anti-diagonal are 0, as are the rows of truncated trees. The trees, the pairs'
        arguments and the Rosenblatt transform then all agree with pyvinecopulib's.
        """
        array = np.asarray(matrix.tolist() if hasattr(matrix, "tolist") else matrix)
        if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
            raise ValueError(f"An R-vine matrix is square, but this has shape {array.shape}.")
        dim = len(array)
        if not np.isin(array, np.arange(dim + 1)).all():
            raise ValueError(f"An R-vine matrix of this size holds only the whole numbers 0 to {dim}.")
        flipped = array[:, ::-1]
        if np.tril(flipped, -1).any() or sorted(flipped.diagonal()) != list(range(1, dim + 1)):
            raise ValueError(f"An R-vine matrix has the numbers 1 to {dim} on its anti-diagonal, and zeros under it.")
        rows = (array.astype(int) - 1).tolist()
        count = max((t + 1 for t in range(dim - 1) if array[t, : dim - 1 - t].any()), default=0)
        diagonal = [rows[dim - 1 - e][e] for e in range(dim)]
        edges = [
            [(diagonal[e], rows[t][e], [row[e] for row in rows[:t]]) for e in range(dim - 1 - t)] for t in range(count)
        ]
        try:
            return cls(edges, reversed(diagonal))
        except ValueError as error:
            raise ValueError(f"This is no R-vine matrix. With its numbers lowered by 1: {error}") from None

    @property
    def edges(self) -> list[Edge]:
        """Every edge, tree by tree."""
        return [edge for tree in self.trees for edge in tree]

    def truncate(self, trees: int) -> VineStructure:
        """The structure of the first ``trees`` trees."""
        count = _count(trees, len(self.trees))
        return self if count == len(self.trees) else VineStructure(self.trees[:count], self.order)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, VineStructure) and (self.trees, self.order) == (other.trees, other.order)

    def __hash__(self) -> int:
        return hash((self.trees, self.order))

    def __repr__(self) -> str:
        return f"VineStructure({[[tuple(edge) for edge in tree] for tree in self.trees]}, order={self.order})"

    def __str__(self) -> str:
        lines = [f"tree {index}: {'  '.join(map(str, tree))}" for index, tree in enumerate(self.trees)]
        return "\n".join([f"A vine on {self.dim} columns, with edges (first argument, second | given):", *lines])


def _edge(edge: Sequence[Any]) -> Edge:
    try:
        first, second, given = (edge[0], edge[1], ()) if len(edge) == 2 else edge
        return Edge(operator.index(first), operator.index(second), tuple(sorted(map(operator.index, given))))
    except (TypeError, ValueError):
        raise ValueError(f"An edge is (first, second, given): two columns and a list of them. Got {edge!r}.") from None


def _permutation(order: int | Iterable[int]) -> tuple[int, ...]:
    try:
        columns = tuple(map(operator.index, order if isinstance(order, Iterable) else range(order)))
    except TypeError:
        columns = ()
    if not columns or sorted(columns) != list(range(len(columns))):
        raise ValueError(f"order must hold each of the columns 0 to dim - 1 once, not {columns or order!r}.")
    return columns


def _count(trees: int | None, most: int) -> int:
    if trees is not None and not (isinstance(trees, int | np.integer) and 0 <= trees <= most):
        raise ValueError(f"The number of trees must be from 0 to {most}, not {trees!r}.")
    return most if trees is None else int(trees)
