"""Bayesian selection: families in which each pair of columns, or each edge of a vine, may be left out."""

from collections.abc import Mapping
from typing import Any

from torchcop.models._families import DenseFamily, Family, VineFamily, family_from_json
from torchcop.models._families.selection_base import SelectingFamily
from torchcop.models._families.selection_gaussian import CovarianceSelection, SemiPartialSelection
from torchcop.models._families.selection_vine import VineSelection


def with_selection(family: Family, prior: str = "semi_partial") -> SelectingFamily:
    """A Gaussian family under ``"semi_partial"`` or ``"covariance_selection"``; or a vine, which ignores ``prior``."""
    if isinstance(family, VineFamily):
        return VineSelection(family)
    kinds = {each.prior: each for each in (SemiPartialSelection, CovarianceSelection)}
    if family.name != "gaussian":
        raise ValueError(f"Selection is for the Gaussian copula and for vines, not for {family.name!r}.")
    if prior not in kinds:
        raise ValueError(f"With selection, prior must be {' or '.join(map(repr, kinds))}, not {prior!r}.")
    return kinds[prior](DenseFamily("gaussian", family.dim, "semi_partial"))


def selection_from_json(stored: Mapping[str, Any]) -> SelectingFamily:
    return with_selection(family_from_json(stored["family"]), stored["selection"])
