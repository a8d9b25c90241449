"""Regular vines: copulas built from a sequence of trees of pair copulas."""

from torchcop.copulas.vine.copula import VineCopula
from torchcop.copulas.vine.structure import Edge, VineStructure

__all__ = ["Edge", "VineCopula", "VineStructure"]
