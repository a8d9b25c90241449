"""Copula families by name, as the models fit them."""

from collections.abc import Mapping
from typing import Any

from torchcop.copulas import VineStructure
from torchcop.models._families._names import NAMES, PAIR_NAMES, PRIORS, make_family
from torchcop.models._families.base import Family
from torchcop.models._families.dense import DenseFamily
from torchcop.models._families.factor import FACTOR, FactorFamily
from torchcop.models._families.mixture import MixtureFamily
from torchcop.models._families.vine import VineFamily

__all__ = ["NAMES", "PAIR_NAMES", "PRIORS", "DenseFamily", "Family", "VineFamily", "family_from_json", "make_family"]


def family_from_json(stored: Mapping[str, Any]) -> Family:
    """The inverse of :meth:`Family.to_json`."""
    if "selection" in stored:
        from torchcop.models._families.selection import selection_from_json

        return selection_from_json(stored)
    if stored["name"] == "vine":
        return VineFamily(VineStructure(stored["trees"], stored["order"]), stored["pairs"])
    if stored["name"] == "mixture":
        return MixtureFamily([family_from_json(each) for each in stored["components"]])
    return FactorFamily(**stored) if stored["name"] in FACTOR else make_family(**stored)
