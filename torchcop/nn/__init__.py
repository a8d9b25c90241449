"""Modules that turn features into a distribution, and the bases that make features."""

from torchcop.nn.copula_head import CopulaHead
from torchcop.nn.regression_head import RegressionHead

__all__ = ["CopulaHead", "RegressionHead"]
