"""A vine with a fixed structure, and a fixed family on each edge."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcop.copulas import Copula, VineCopula, VineStructure
from torchcop.inference.diagnostics import Samples
from torchcop.models._families._names import make_pair
from torchcop.models._families._start import rough_correlation, unit_diagonal
from torchcop.models._families.base import Family


class VineFamily(Family):
    """``free`` holds each edge's numbers in turn, tree by tree, and the edges' priors are independent.

    Each name in the report, such as ``theta``, ends in an axis over the edges that have that parameter. ``kendall_tau``
    is that of each edge's pair copula.

    Args:
        structure: The trees.
        pairs: For each tree, a name for each of its edges, or one name for all. Fewer trees make a truncated vine.

    Attributes:
        structure: The trees that are kept.
        pairs: A name for each edge of each of them.
        families: The pair family of each of ``structure.edges``.
        slices: Each edge's part of ``free``.
    """

    name = "vine"

    def __init__(self, structure: VineStructure, pairs: Sequence[str | Sequence[str]]) -> None:
        self.pairs = name_edges(pairs, structure.dim, len(structure.trees))
        self.structure, self.dim = structure.truncate(len(self.pairs)), structure.dim
        names = [name for tree in self.pairs for name in tree]
        self._kinds = {name: make_pair(name) for name in dict.fromkeys(names)}
        self.families = [self._kinds[name] for name in names]
        ends = [0, *itertools.accumulate(each.size for each in self.families)]
        self.slices, self.size = [slice(*each) for each in itertools.pairwise(ends)], ends[-1]
        # The edges of one family are transformed together.
        self._edges = {kind: [at for at, name in enumerate(names) if name == kind] for kind in self._kinds}
        self._by_family = [
            index for edges in self._edges.values() for at in edges for index in range(ends[at], ends[at + 1])
        ]
        own = {name: list(each.parameters(torch.zeros(each.size))) for name, each in self._kinds.items()}
        self._holders = {"kendall_tau": list(range(len(names)))}
        for at, name in enumerate(names):
            for parameter in own[name]:
                self._holders.setdefault(parameter, []).append(at)

    def log_prior(self, free: Tensor) -> Tensor:
        terms = (self._kinds[name].log_prior(part).sum(-1) for name, part in self._parts(free).items())
        return sum(terms, free.new_zeros(free.shape[:-1]))

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        return torch.cat([each.sample_prior(shape) for each in self.families], -1)

    def start(self, scores: Tensor) -> Tensor:
        """Each edge at the tau of its partial correlation. ``fit_vine`` gives a better start, for more work."""
        correlation, parts = rough_correlation(scores), []
        for (first, second, given), family in zip(self.structure.edges, self.families, strict=True):
            columns = [first, second, *given]
            partial = -unit_diagonal(torch.linalg.inv(correlation[columns][:, columns]))[0, 1]
            parts.append(family.start_at(2 / torch.pi * partial.asin()))
        return torch.cat(parts).to(scores.dtype)

    def report(self, free: Tensor) -> Samples:
        values: dict[str, dict[int, Tensor]] = {parameter: {} for parameter in self._holders}
        for name, part in self._parts(free).items():
            own = self._kinds[name].parameters(part) | {"kendall_tau": self._kinds[name].copula(part).kendall_tau()}
            for parameter, value in own.items():
                values[parameter].update(zip(self._edges[name], value.unbind(-1), strict=True))
        return {name: torch.stack([values[name][at] for at in edges], -1) for name, edges in self._holders.items()}

    def build(self, reported: Mapping[str, Tensor]) -> Copula:
        own: list[Samples] = [{} for _ in self.families]
        for parameter in self._holders.keys() - {"kendall_tau"}:
            for at, value in zip(self._holders[parameter], reported[parameter].unbind(-1), strict=True):
                own[at][parameter] = value
        return self.join([family.build(each) for family, each in zip(self.families, own, strict=True)])

    def copula(self, free: Tensor) -> Copula:
        vine = self.join(self.pair_copulas(free))
        return vine if self.size else vine._to(free.dtype, free.device).expand(free.shape[:-1])

    def pair_copulas(self, free: Tensor) -> list[Copula]:
        """The copula of each of ``structure.edges``."""
        pairs = {}
        for name, part in self._parts(free).items():
            family = self._kinds[name]
            values = {parameter: value.unbind(-1) for parameter, value in family.parameters(part).items()}
            for place, at in enumerate(self._edges[name]):
                pairs[at] = family.build({parameter: each[place] for parameter, each in values.items()})
        return [pairs[at] for at in range(len(pairs))]

    def join(self, pairs: Sequence[Copula]) -> VineCopula:
        """The vine with any copulas on ``structure.edges``."""
        each = iter(pairs)
        return VineCopula(self.structure, [[next(each) for _ in tree] for tree in self.pairs], validate_args=False)

    def edge_labels(self, names: Sequence[str]) -> list[str]:
        """Such as ``"a, c | b: gumbel"``, from the columns' names. The first named is the pair's first argument."""
        labels = []
        for (first, second, given), family in zip(self.structure.edges, self.families, strict=True):
            condition = f" | {', '.join(str(names[column]) for column in given)}" if given else ""
            labels.append(f"{names[first]}, {names[second]}{condition}: {family.name}")
        return labels

    def axes(self, names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        labels = self.edge_labels(names)
        return {
            parameter: {"edge" if len(edges) == len(labels) else f"{parameter}_edge": [labels[at] for at in edges]}
            for parameter, edges in self._holders.items()
        }

    def shown(self) -> dict[str, Tensor]:
        return {"kendall_tau": torch.tensor([each.size > 0 for each in self.families])}

    def to_json(self) -> dict[str, Any]:
        trees = [[[first, second, list(given)] for first, second, given in tree] for tree in self.structure.trees]
        return {"name": self.name, "trees": trees, "order": list(self.structure.order), "pairs": self.pairs}

    def _parts(self, free: Tensor) -> dict[str, Tensor]:
        """For each family, its edges' numbers, of shape ``(..., edges, size)``."""
        shapes = [(len(self._edges[name]), each.size) for name, each in self._kinds.items()]
        parts = free[..., self._by_family].split([edges * size for edges, size in shapes], -1)
        return {name: part.unflatten(-1, shape) for name, part, shape in zip(self._kinds, parts, shapes, strict=True)}


def name_edges(pairs: Sequence[str | Sequence[str]], dim: int, trees: int) -> list[list[str]]:
    """A name for each edge, from one or all of them for each tree, of which there may be up to ``trees``."""
    if isinstance(pairs, str) or not 1 <= len(pairs) <= trees:
        raise ValueError(f"The pair copulas need a list for each of 1 to {trees} tree(s), but are {pairs!r}.")
    named = []
    for level, tree in enumerate(pairs):
        names, count = [tree] if isinstance(tree, str) else list(tree), dim - 1 - level
        if len(names) not in (1, count):
            raise ValueError(f"Tree {level} has {count} edge(s), but {len(names)} pair copulas are named: {names}.")
        named.append(names * (count // len(names)))
    return named
