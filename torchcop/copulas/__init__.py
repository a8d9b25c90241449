"""Distributions on the unit cube."""

from torchcop.copulas.regression import RegressionCopula

__all__ = ["RegressionCopula"]
