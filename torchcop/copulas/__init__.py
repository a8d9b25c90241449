"""Distributions on the unit cube."""

from torchcop.copulas.base import Copula
from torchcop.copulas.conditional import ApproximationWarning
from torchcop.copulas.independence import IndependenceCopula
from torchcop.copulas.regression import RegressionCopula

__all__ = ["ApproximationWarning", "Copula", "IndependenceCopula", "RegressionCopula"]
