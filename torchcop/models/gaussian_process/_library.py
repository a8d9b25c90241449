"""GPyTorch and linear_operator, imported on first use."""

import functools
from typing import Any

from torch import Tensor

from torchcop._imports import clean_import


class NoFactorError(FloatingPointError):
    """A covariance matrix is not finite, or not positive definite."""


@functools.cache
def gpytorch() -> Any:
    with clean_import():
        import gpytorch
    return gpytorch


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor, from the lower triangle alone. GPyTorch warns if it has to add to the diagonal."""
    gpytorch()
    from linear_operator.utils.cholesky import psd_safe_cholesky
    from linear_operator.utils.errors import NanError, NotPSDError

    try:
        return psd_safe_cholesky(matrix)
    except (NanError, NotPSDError) as error:
        raise NoFactorError(f"The kernel's matrix is not finite and positive definite: {error}") from error
