"""Copula families by name, as the models fit them."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchcop.models._families.base import Family

__all__ = ["NAMES", "PAIR_NAMES", "PRIORS", "Family", "family_from_json", "make_family"]

NAMES: tuple[str, ...] = ()
PAIR_NAMES: tuple[str, ...] = ()
PRIORS = ("lkj", "cholesky", "semi_partial", "inverse_wishart")


def make_family(
    name: str | Sequence[str], dim: int, *, prior: str = "lkj", factors: int = 1, groups: Sequence[int] | None = None
) -> Family:
    raise NotImplementedError


def family_from_json(stored: Mapping[str, Any]) -> Family:
    raise NotImplementedError
