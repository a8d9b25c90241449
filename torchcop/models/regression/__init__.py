"""The regression copula."""

from torchcop.models.regression.model import Regression

__all__ = ["Regression"]
