"""Checks and encodings that turn a user's table into tensors."""

from torchcop.data.errors import DataError, DataWarning

__all__ = ["DataError", "DataWarning"]
