"""A vine tree by tree: the pass that gives its density and its Rosenblatt transform."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Sequence

import torch
from torch import Tensor

from torchcop.copulas.base import Copula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.independence import IndependenceCopula
from torchcop.copulas.point import Point
from torchcop.copulas.student_t import StudentTCopula
from torchcop.copulas.vine._graph import Graph, Slot
from torchcop.copulas.vine._stacking import Row, Stack, family_of, stack_copulas, stack_rows, unrotate
from torchcop.copulas.vine._student import student_terms
from torchcop.special import Probability

_FEW_ROWS = 2048  # Up to here, a call to torch costs the CPU about as much as its arithmetic.


def sweep(
    graph: Graph, pairs: Sequence[Sequence[Copula]], u: Point, shape: torch.Size, results: Sequence[Slot] | None = None
) -> tuple[list[Tensor], list[Probability]]:
    """Pass the columns up through the trees, computing only the h-functions that something reads.

    Args:
        graph: The vine's wiring.
        pairs: Its pair copulas.
        u: The points.
        shape: The batch shape of the points and the pairs together.
        results: The conditional cdfs wanted, or None for the density.

    Returns:
        Terms that add up to the log density, if it was asked for, and the ``results``.
    """
    rows = math.prod(shape) if u.device.type == "cpu" else 0
    values = {Slot.of_column(column): Row(each) for column, each in enumerate(u)}
    kept, terms = set(results or ()), []
    for level, tree in enumerate(pairs):
        needed = kept.union(*graph.inputs[level + 1]) if level + 1 < len(pairs) else kept
        groups: dict[Hashable, list[_Task]] = {}
        for index, pair in enumerate(tree):
            task = _Task(pair, [values[slot] for slot in graph.inputs[level][index]], level, index)
            groups.setdefault(family_of(task.pair) if rows <= _FEW_ROWS else index, []).append(task)
        values = {slot: value for slot, value in values.items() if slot in kept}
        for tasks in groups.values():
            terms += _run(tasks, needed, results is None, shape, values)
    return terms, [values[slot].get() for slot in results or ()]


class _Task:
    """One edge, with its rotation moved from the pair to the arguments so that it can join the rest of its family."""

    def __init__(self, pair: Copula, arguments: list[Row], level: int, index: int) -> None:
        self.pair, self.reflected = unrotate(pair)
        self.arguments = [each.reflect(flag) for each, flag in zip(arguments, self.reflected, strict=True)]
        self.slots = Slot(level, index, 0), Slot(level, index, 1)


def _run(
    tasks: list[_Task], needed: Collection[Slot], density: bool, shape: torch.Size, values: dict[Slot, Row]
) -> list[Tensor]:
    """Evaluate edges of one family. Puts their h-functions in ``values``, and returns their terms of the density."""
    pair = tasks[0].pair
    terms: list[Tensor] = []
    sides = [side for side in (0, 1) if any(task.slots[side] in needed for task in tasks)]
    if isinstance(pair, IndependenceCopula):
        outputs = [[task.arguments[side] for task in tasks] for side in sides]
    elif len(tasks) == 1:
        terms, cdfs = evaluate(pair, Point.of(*(each.get() for each in tasks[0].arguments)), sides, density)
        outputs = [[Row(each)] for each in cdfs]
    else:
        scores = isinstance(pair, GaussianCopula)
        point = Point.of(*(stack_rows([task.arguments[side] for task in tasks], shape, scores) for side in (0, 1)))
        terms, cdfs = evaluate(stack_copulas([task.pair for task in tasks], len(shape)), point, sides, density)
        terms, outputs = [each.sum(0) for each in terms], [Stack(each).rows() for each in cdfs]
    for side, rows in zip(sides, outputs, strict=True):
        for task, row in zip(tasks, rows, strict=True):
            values[task.slots[side]] = row.reflect(task.reflected[side])
    return terms


def evaluate(pair: Copula, u: Point, sides: list[int], density: bool) -> tuple[list[Tensor], list[Probability]]:
    """A pair's log density, alone in a list if it is asked for, and the cdf of each of ``sides`` given the other."""
    together = getattr(pair, "_log_prob_and_h", None)
    if type(pair) is StudentTCopula and sides and (shared := student_terms(pair, u, sides, density)):
        terms, cdfs = shared
    elif density and together:
        log_prob, cdfs = together(u, [1 - side for side in sides])
        terms = [log_prob]
    else:
        terms, cdfs = (
            [pair._log_prob(u)] if density else [],
            [pair._h(u[side], u[1 - side], 1 - side) for side in sides],
        )
    # Outside a pair's support an h-function is exactly 0 or 1, which the next tree would turn from -inf into NaN.
    return terms, [each.finite() for each in cdfs]
