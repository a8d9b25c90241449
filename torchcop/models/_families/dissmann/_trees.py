"""The data as they pass up through a vine's trees, and the choice of each tree's edges."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import kendalltau
from torch import Tensor

from torchcop.copulas.point import Point
from torchcop.copulas.vine import Edge
from torchcop.copulas.vine._graph import find_leader
from torchcop.copulas.vine._sweep import evaluate
from torchcop.models._families._names import make_pair
from torchcop.models._families.dissmann._newton import Arguments
from torchcop.models._families.dissmann._pairs import Pair, by_family
from torchcop.special import Probability


class Conditionals:
    """The normal scores of the conditional cdfs that the next tree may join.

    Args:
        scores: The columns', of shape ``(rows, dim)``.
        rows: How many of the first rows Kendall's tau is taken from.
    """

    def __init__(self, scores: Tensor, rows: int) -> None:
        self.rows, self._like = rows, scores
        self._scores = {(column, frozenset[int]()): each for column, each in enumerate(scores.mT.contiguous())}
        self._nodes = [frozenset([column]) for column in range(scores.shape[-1])]

    def strongest_tree(self) -> list[Edge]:
        """Of the trees that the proximity condition allows, the one with the greatest sum of absolute taus."""
        links, edges = [], []
        for (i, one), (j, other) in itertools.combinations(enumerate(self._nodes), 2):
            if len(one - other) == 1:
                first, second = sorted(one ^ other)
                links.append((i, j))
                edges.append(Edge(first, second, tuple(sorted(one & other))))
        if len(edges) < len(self._nodes):
            return edges
        leaders, tree = list(range(len(self._nodes))), []
        for at in self.tau(edges).abs().argsort(descending=True, stable=True).tolist():
            i, j = (find_leader(leaders, node) for node in links[at])
            if i != j:
                leaders[j] = i
                tree.append(edges[at])
        return sorted(tree)

    def tau(self, edges: Sequence[Edge]) -> Tensor:
        """Sample Kendall's tau of each edge's arguments, and 0 where one is constant."""
        samples = ([each[: self.rows].cpu().numpy() for each in self._of(edge)] for edge in edges)
        taus = [kendalltau(*each).statistic if self.rows > 1 else 0.0 for each in samples]
        return self._like.new_tensor(np.nan_to_num(taus))

    def arguments(self, edges: Sequence[Edge]) -> Arguments:
        sides = [Probability.from_normal_score(torch.stack(each)) for each in zip(*map(self._of, edges), strict=True)]
        for each in sides:
            # Derived now, these views are kept by every selection of edges.
            _ = each.value, each.log, each.log_complement, each.complement().value
        return Arguments(*sides)

    def climb(self, edges: Sequence[Edge], arguments: Arguments, pairs: Sequence[Pair]) -> None:
        """Move up through a fitted tree."""
        firsts, seconds = (each.normal_score.clone() for each in arguments)
        for name, chosen, free in by_family(pairs):
            copula, point = make_pair(name).copula(free.unsqueeze(-2)), Point.of(*arguments.of(chosen))
            firsts[chosen], seconds[chosen] = (each.normal_score for each in evaluate(copula, point, [0, 1], False)[1])
        self._nodes, self._scores = [frozenset((first, second, *given)) for first, second, given in edges], {}
        for edge, node, *results in zip(edges, self._nodes, firsts, seconds, strict=True):
            for column, result in zip((edge.first, edge.second), results, strict=True):
                self._scores[column, node - {column}] = result

    def _of(self, edge: Edge) -> tuple[Tensor, Tensor]:
        return self._scores[edge.first, frozenset(edge.given)], self._scores[edge.second, frozenset(edge.given)]


def log_densities(pairs: Sequence[Pair], arguments: Arguments) -> Tensor:
    """Of each edge's copula at its arguments: shape ``(edges, rows)``."""
    result = torch.zeros_like(arguments.first.normal_score)
    for name, edges, free in by_family(pairs):
        result[edges] = make_pair(name).copula(free.unsqueeze(-2))._log_prob(Point.of(*arguments.of(edges)))
    return result
