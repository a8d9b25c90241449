"""A vine column by column: the walk that samples it and conditions it."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link
from torchcop.copulas.point import Point
from torchcop.copulas.vine._graph import Graph, Plan, Slot
from torchcop.special import Probability


class VineLink(Link):
    """The column at ``position`` of a plan. Its cdf climbs a ladder of h-functions, and its quantile climbs down.

    Args:
        known: Those conditional cdfs of the earlier columns that this or a later one is conditioned on.
    """

    def __init__(
        self, graph: Graph, pairs: Sequence[Sequence[Copula]], plan: Plan, position: int, known: dict[Slot, Probability]
    ) -> None:
        self.graph, self.pairs, self.plan, self.position, self.known = graph, pairs, plan, position, known
        self.ladder = plan.ladders[position]
        self.rungs = [
            (pairs[tree][edge], known[graph.inputs[tree][edge][1 - side]], side) for tree, edge, side in self.ladder
        ]
        # The last value seen and its cdfs up the ladder. ``given`` mostly follows another method on the same value.
        self._climbed: list[Probability] = []
        self._with_gradient = torch.is_grad_enabled()

    def log_prob(self, u: Probability) -> Tensor:
        terms = [
            pair._log_prob(Point.of(other, own) if side else Point.of(own, other))
            for (pair, other, side), own in zip(self.rungs, self._climb(u, len(self.rungs) - 1), strict=False)
        ]
        return functools.reduce(torch.add, terms) if terms else torch.zeros(u.shape, dtype=u.dtype, device=u.device)

    def cdf(self, u: Probability) -> Probability:
        return self._climb(u, len(self.rungs))[-1]

    def quantile(self, w: Probability) -> Probability:
        values = [w]
        for pair, other, side in reversed(self.rungs):
            values.append(pair._h_inverse(values[-1], other, 1 - side))
        self._climbed, self._with_gradient = values[::-1], torch.is_grad_enabled()
        return values[-1]

    def given(self, u: Probability) -> Link:
        def needed(slot: Slot) -> bool:
            return self.plan.last_use.get(slot, 0) > self.position

        known = {slot: value for slot, value in self.known.items() if needed(slot)}
        known[Slot.of_column(self.plan.order[self.position])] = u
        for height, (slot, (pair, other, side)) in enumerate(zip(self.ladder, self.rungs, strict=True)):
            if needed(slot):
                known[slot] = self._climb(u, height + 1)[height + 1]
            if needed(opposite := Slot(slot.tree, slot.edge, 1 - side)):
                known[opposite] = pair._h(other, self._climb(u, height)[height], side).finite()
        return VineLink(self.graph, self.pairs, self.plan, self.position + 1, known)

    def _climb(self, u: Probability, height: int) -> list[Probability]:
        """``u`` and its cdfs given one, two and at least up to ``height`` of the earlier columns."""
        values = self._climbed
        if not values or values[0] is not u or self._with_gradient != torch.is_grad_enabled():
            values = self._climbed = [u]
            self._with_gradient = torch.is_grad_enabled()
        while len(values) <= height:
            pair, other, side = self.rungs[len(values) - 1]
            values.append(pair._h(values[-1], other, 1 - side).finite())
        return values
