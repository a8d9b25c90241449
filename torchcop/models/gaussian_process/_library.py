"""GPyTorch and linear_operator, imported on first use."""

import functools
import random
import warnings
from typing import Any

from torch import Tensor


class NoFactorError(FloatingPointError):
    """A covariance matrix is not finite, or not positive definite."""


@functools.cache
def gpytorch() -> Any:
    # The import adds warning filters, and what it brings in may draw from Python's generator.
    state = random.getstate()
    with warnings.catch_warnings():
        import gpytorch
    random.setstate(state)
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
