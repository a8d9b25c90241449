"""Choosing a pair copula for every edge of a tree at once."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.models._families._names import make_pair
from torchcop.models._families.dissmann._newton import Arguments, Search, Total
from torchcop.models._families.scalar import ROTATABLE, ROTATIONS

_ITERATIONS = 60
_CLEAR_SIGN = 2.0  # In standard errors of Kendall's tau.


class Pair(NamedTuple):
    """An edge's fitted copula. ``gain`` is its log likelihood over that of independence, less its penalty."""

    name: str
    free: Tensor
    gain: float = 0.0


def choose_pairs(
    candidates: Sequence[Sequence[str]], arguments: Arguments, tau: Tensor, rows: int, total: Total, penalty: float
) -> list[Pair]:
    """For each edge, the candidate with the highest log likelihood less ``penalty`` for each parameter.

    The candidates race: after each Newton step, those that cannot hope to pass the leader are dropped.

    Args:
        candidates: Names for each edge.
        arguments: The edges' data.
        tau: Their sample Kendall's taus.
        rows: The number of rows behind those.
        total: The log likelihood.
        penalty: As above.
    """
    signs = (tau.sign() * (tau.abs() * 1.5 * rows**0.5 > _CLEAR_SIGN)).tolist()
    candidates = [
        [name for name in names if _sign(name) * sign >= 0] or names
        for names, sign in zip(candidates, signs, strict=True)
    ]
    searches = []
    for name in dict.fromkeys(name for names in candidates for name in names):
        family, tried = make_pair(name), torch.tensor([name in names for names in candidates], device=tau.device)
        searches.append(Search(family, family.start_at(tau), tried, arguments, total))
    for _ in range(_ITERATIONS):
        for search in searches:
            search.advance()
        best, winners = torch.stack([each.value - penalty * each.family.size for each in searches]).max(0)
        for search in searches:
            search.active &= search.hope - penalty * search.family.size >= best
        if not any(each.active.any() for each in searches):
            break
    if not best.isfinite().all():
        raise ValueError(f"None of {list(candidates[int(best.argmin())])} has a finite likelihood on one of the edges.")
    gains = best - total(tau.new_zeros(arguments.first.shape), torch.arange(len(tau), device=tau.device))
    chosen = zip((searches[at] for at in winners.tolist()), gains.tolist(), strict=True)
    return [Pair(search.family.name, search.free[edge], gain) for edge, (search, gain) in enumerate(chosen)]


def by_family(pairs: Sequence[Pair]) -> list[tuple[str, Tensor, Tensor]]:
    """Each family that has parameters, with its edges and their free numbers ``(edges, size)``."""
    groups: dict[str, list[int]] = {}
    for edge, pair in enumerate(pairs):
        if len(pair.free):
            groups.setdefault(pair.name, []).append(edge)
    return [
        (name, torch.tensor(edges, device=pairs[0].free.device), torch.stack([pairs[edge].free for edge in edges]))
        for name, edges in groups.items()
    ]


def _sign(name: str) -> int:
    """Of the dependence that a family is limited to, or 0."""
    base, degrees = ROTATIONS.get(name, (name, 0))
    return 0 if base not in ROTATABLE else -1 if degrees % 180 else 1
