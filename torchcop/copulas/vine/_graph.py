"""How conditional probabilities flow through a vine's trees, and the orders in which its columns can be sampled."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple


class Edge(NamedTuple):
    """A pair copula's place in a vine. Its arguments are ``F(first | given)`` and ``F(second | given)``."""

    first: int
    second: int
    given: tuple[int, ...] = ()

    def __str__(self) -> str:
        given = f" | {', '.join(map(str, self.given))}" if self.given else ""
        return f"({self.first}, {self.second}{given})"


class Slot(NamedTuple):
    """Names a conditional cdf: that of one side of an edge, given its other side too. Tree -1 has the columns."""

    tree: int
    edge: int
    side: int

    @classmethod
    def of_column(cls, column: int) -> Slot:
        return cls(-1, column, 0)


class Plan(NamedTuple):
    """A walk through the columns in one order.

    Attributes:
        order: The columns.
        ladders: For each, its slots from tree 0 upwards, each given one more of the columns before it.
        last_use: For a slot, the position of the last column that is conditioned on it.
    """

    order: tuple[int, ...]
    ladders: tuple[tuple[Slot, ...], ...]
    last_use: dict[Slot, int]


class Graph:
    """Checks that trees form a regular vine, and wires each edge to its two arguments.

    Attributes:
        inputs: For each edge of each tree, the slots of its first and second argument.
    """

    def __init__(self, dim: int, trees: Sequence[Sequence[Edge]]) -> None:
        if len(trees) >= dim:
            raise ValueError(f"A vine on {dim} columns has at most {dim - 1} trees, not {len(trees)}.")
        self.dim, self.trees = dim, trees
        self.inputs: list[list[tuple[Slot, Slot]]] = []
        self._plans: dict[tuple[int, ...], Plan] = {}
        slots = {(column, frozenset[int]()): Slot.of_column(column) for column in range(dim)}
        for level, tree in enumerate(trees):
            self.inputs.append(self._wire(level, slots))
            slots = {
                (column, frozenset((*given, other))): Slot(level, index, side)
                for index, (first, second, given) in enumerate(tree)
                for side, (column, other) in enumerate([(first, second), (second, first)])
            }

    def order(self, preferred: Iterable[int], *first: Collection[int]) -> tuple[int, ...]:
        """A sampling order as near to ``preferred`` as can be, that has each set in ``first`` as early as it can be.

        A column can be sampled last if it is part of only one edge in each tree, and taking it away leaves a vine.
        Taking one away never stops another from going, so a greedy search from the end misses no order.
        """
        waiting = sorted(preferred, key=lambda column: [column not in group for group in first])
        members = [(edge.first, edge.second, *edge.given) for tree in self.trees for edge in tree]
        edges_at: list[set[int]] = [set() for _ in range(self.dim)]
        for index, columns in enumerate(members):
            for column in columns:
                edges_at[column].add(index)
        backwards = []
        while waiting:
            trees = min(len(self.trees), len(waiting) - 1)
            place = next(place for place in reversed(range(len(waiting))) if len(edges_at[waiting[place]]) == trees)
            backwards.append(waiting.pop(place))
            for index in tuple(edges_at[backwards[-1]]):
                for column in members[index]:
                    edges_at[column].remove(index)
        return tuple(reversed(backwards))

    def plan(self, order: tuple[int, ...]) -> Plan:
        if order not in self._plans:
            if self.order(order) != order:
                raise ValueError(f"This vine cannot be sampled in the order {order}.")
            position = {column: place for place, column in enumerate(order)}
            ladders: list[list[Slot]] = [[] for _ in order]
            last_use: dict[Slot, int] = {}
            for level, tree in enumerate(self.trees):
                for index, edge in enumerate(tree):
                    side = int(position[edge.second] > position[edge.first])
                    place, known = position[edge.second if side else edge.first], self.inputs[level][index][1 - side]
                    ladders[place].append(Slot(level, index, side))
                    last_use[known] = max(last_use.get(known, 0), place)
            self._plans[order] = Plan(order, tuple(map(tuple, ladders)), last_use)
        return self._plans[order]

    def _wire(self, level: int, slots: dict[tuple[int, frozenset[int]], Slot]) -> list[tuple[Slot, Slot]]:
        tree, expected = self.trees[level], self.dim - 1 - level
        if len(tree) != expected:
            raise ValueError(f"Tree {level} of a vine on {self.dim} columns needs {expected} edge(s), not {len(tree)}.")
        inputs, leader = [], list(range(expected + 1))
        for edge in tree:
            columns, name = (edge.first, edge.second, *edge.given), f"The edge {edge} of tree {level}"
            if min(columns) < 0 or max(columns) >= self.dim:
                raise ValueError(f"{name} names a column outside 0 to {self.dim - 1}.")
            if len(set(columns)) < len(columns):
                raise ValueError(f"{name} names a column twice.")
            if len(edge.given) != level:
                raise ValueError(f"{name} must be given {level} column(s), not {len(edge.given)}.")
            given = frozenset(edge.given)
            for column in columns[:2]:
                if (column, given) not in slots:
                    raise ValueError(
                        f"{name} breaks the proximity condition: no edge of tree {level - 1} pairs column {column} "
                        f"with one of {list(edge.given)}, given the rest of those."
                    )
            inputs.append((slots[edge.first, given], slots[edge.second, given]))
            one, other = (find_leader(leader, slot.edge) for slot in inputs[-1])
            if one == other:
                raise ValueError(f"{name} repeats an edge or closes a cycle, so the edges are not a tree.")
            leader[other] = one
        return inputs


def find_leader(leader: list[int], node: int) -> int:
    """The node that stands for all those joined to this one so far."""
    while leader[node] != node:
        leader[node] = leader[leader[node]]
        node = leader[node]
    return node
