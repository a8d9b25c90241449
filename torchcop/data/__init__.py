"""Checks and encodings that turn a user's table into tensors."""

from torchcop.data import limits
from torchcop.data.covariates import CovariateSchema
from torchcop.data.errors import DataError, DataWarning
from torchcop.data.prices import price_covariates
from torchcop.data.response import ResponseSchema
from torchcop.data.rows import check_same_rows
from torchcop.data.table import TableSchema

__all__ = [
    "CovariateSchema",
    "DataError",
    "DataWarning",
    "ResponseSchema",
    "TableSchema",
    "check_same_rows",
    "limits",
    "price_covariates",
]
