"""The pass through the trees."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcop.copulas import VineStructure
from torchcop.copulas.latent import Intervals, log_likelihood
from torchcop.models._families._names import make_pair
from torchcop.models._families.dissmann._completion import Completions
from torchcop.models._families.dissmann._estimating import equations, solve_with_latent_cells
from torchcop.models._families.dissmann._pairs import Pair, choose_pairs
from torchcop.models._families.dissmann._trees import Conditionals, log_densities
from torchcop.models._families.scalar import ROTATABLE
from torchcop.models._families.vine import VineFamily, name_edges

CANDIDATES = ("independence", "gaussian", "student_t", "clayton", "gumbel", "frank", "joe")
_RESELECTIONS, _MOVES = 2, 8
_INTEGRATION_WORK = 4e6  # Nodes times rows times edges.

_Candidates = list[list[list[str]]]  # For each edge of each tree.


class VineFit(NamedTuple):
    """A stepwise fit.

    Attributes:
        family: The structure and the pair families.
        free: The estimate, of shape ``(family.size,)``.
        log_likelihood: The copula's there. With latent cells it is a quasi-Monte Carlo estimate.
        covariance: Of ``free``: the inverse of each edge's own observed information, less what latent cells hide. It
            treats the margins, the selection and the trees under an edge as known.
    """

    family: VineFamily
    free: Tensor
    log_likelihood: float
    covariance: Tensor


@torch.no_grad()
def fit_vine(
    intervals: Intervals,
    *,
    pair: str | Sequence[str] | Sequence[Sequence[str]] | None = None,
    structure: VineStructure | None = None,
    truncation: int | None = None,
    criterion: str = "aic",
) -> VineFit:
    """Fit each tree's pair copulas to the conditional cdfs that the trees under it give. The work is in float64.

    Latent cells are drawn from torch's generator, and the structure is then selected on one completion of the table.

    Args:
        intervals: The cells, of shape ``(rows, dim)``.
        pair: One name for every edge; a list of names for each tree's edges; or a list of candidates, in which a name
            stands for its rotations too. By default, ``CANDIDATES``. With candidates the truncation is selected too.
        structure: By default each tree is the one with the greatest sum of absolute Kendall's taus.
        truncation: The most trees.
        criterion: ``"aic"`` or ``"bic"``.
    """
    (rows, dim), dtype = intervals.exact.shape, intervals.lower.dtype
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic', not {criterion!r}.")
    candidates, selects = _read_candidates(pair, structure, truncation, dim)
    penalty = 1.0 if criterion == "aic" else math.log(rows) / 2
    intervals = intervals._replace(lower=intervals.lower.double(), upper=intervals.upper.double())
    table = Completions(intervals, sum(map(len, candidates)))

    structure, pairs = _fit_trees(table, candidates, structure, penalty)
    for _ in range(_RESELECTIONS if table.latent and selects else 0):
        family, free = _assemble(structure, pairs)
        table.move(family.copula(free), _MOVES)
        structure, pairs = _fit_trees(table, candidates, structure, penalty, pairs)
    if selects:
        gains = list(itertools.accumulate(sum(each.gain for each in tree) for tree in pairs))
        pairs = pairs[: gains.index(max(gains)) + 1]

    family, free = _assemble(structure, pairs)
    if table.latent and family.size:
        free, covariance = solve_with_latent_cells(family, free, table)
    else:
        covariance = equations(family, free, table).covariance()
    affordable = _INTEGRATION_WORK / max(table.latent * len(family.families), 1)
    value = log_likelihood(family.copula(free), intervals, 2 ** min(max(int(math.log2(affordable)), 4), 8)).sum()
    return VineFit(family, free.to(dtype), float(value), covariance.to(dtype))


def _fit_trees(
    table: Completions,
    candidates: _Candidates,
    structure: VineStructure | None,
    penalty: float,
    drawn_under: list[list[Pair]] | None = None,
) -> tuple[VineStructure, list[list[Pair]]]:
    data, trees, pairs = Conditionals(table.scores(), table.rows), [], []
    for level, names in enumerate(candidates):
        trees.append(data.strongest_tree() if structure is None else list(structure.trees[level]))
        arguments = data.arguments(trees[-1])
        total = table.observed(log_densities(drawn_under[level], arguments)) if drawn_under else table.expected
        pairs.append(choose_pairs(names, arguments, data.tau(trees[-1]), table.rows, total, penalty))
        if level + 1 < len(candidates):
            data.climb(trees[-1], arguments, pairs[-1])
    return structure or VineStructure(trees), pairs


def _assemble(structure: VineStructure, pairs: list[list[Pair]]) -> tuple[VineFamily, Tensor]:
    family = VineFamily(structure, [[each.name for each in tree] for tree in pairs])
    return family, torch.cat([each.free for tree in pairs for each in tree])


def _read_candidates(
    pair: Any, structure: VineStructure | None, truncation: int | None, dim: int
) -> tuple[_Candidates, bool]:
    """The candidates, and whether they are to be selected from rather than used as they are."""
    if structure is not None and structure.dim != dim:
        raise ValueError(f"structure joins {structure.dim} columns, but the data have {dim}.")
    if truncation is not None and truncation < 1:
        raise ValueError(f"truncation must be 1 or more, not {truncation}.")
    trees = dim - 1 if structure is None else len(structure.trees)
    if not trees:
        raise ValueError("A vine needs two or more columns, and at least one tree.")
    pair = CANDIDATES if pair is None else [[pair]] * trees if isinstance(pair, str) else pair
    selects = bool(pair) and all(isinstance(each, str) for each in pair)
    if selects:
        turns = {name: ("", "_180", "_90", "_270") if name in ROTATABLE else ("",) for name in pair}
        names = list(dict.fromkeys(make_pair(name + turn).name for name in pair for turn in turns[name]))
        candidates = [[names] * (dim - 1 - level) for level in range(trees)]
    else:
        named = name_edges(pair, dim, trees)
        if structure is None and any(len(set(tree)) > 1 for tree in named):
            raise ValueError(
                "To name a pair copula for each edge, give the structure too: its edges are not yet known."
            )
        candidates = [[[name] for name in tree] for tree in named]
    return candidates[:truncation], selects
