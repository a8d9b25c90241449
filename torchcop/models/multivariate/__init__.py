"""A copula model of a table whose rows are independent."""

from torchcop.models.multivariate.model import Multivariate

__all__ = ["Multivariate"]
