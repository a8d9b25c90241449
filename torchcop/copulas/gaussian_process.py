"""The implicit copula of a Gaussian process."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcop.copulas.gaussian import GaussianCopula
from torchcop.margins._precision import full_precision


class GaussianProcessCopula(GaussianCopula):
    r"""The distribution of the ranks of a noisy Gaussian process at :math:`n` locations (Smith 2023, section 6.2).

    It is the Gaussian copula with the correlation :math:`S(K + \sigma^2 I)S`, where :math:`K_{ij} = k(x_i, x_j)` and
    :math:`S_{ii} = (K_{ii} + \sigma^2)^{-1/2}`. The kernel need not be stationary. Gradients reach its parameters.

    Args:
        kernel: A GPyTorch kernel, or any function from ``x`` to :math:`K`.
        x: The locations, of shape ``(..., n, features)``.
        noise: The variance :math:`\sigma^2`, which broadcasts to ``(..., n)``.
    """

    @full_precision
    def __init__(
        self, kernel: Callable[[Tensor], Any], x: Tensor, noise: Tensor | float, validate_args: bool | None = None
    ) -> None:
        matrix = kernel(x).to_dense()
        noise = torch.as_tensor(noise, dtype=matrix.dtype, device=matrix.device)
        if (self._validate_args if validate_args is None else validate_args) and not (noise >= 0).all():
            raise ValueError(f"noise is a variance, so it must be 0 or more, but got {float(noise.min()):g}.")
        scale = (matrix.diagonal(dim1=-2, dim2=-1) + noise).rsqrt()
        diagonal = torch.eye(matrix.shape[-1], dtype=torch.bool, device=matrix.device)
        correlation = (matrix * scale.unsqueeze(-1) * scale.unsqueeze(-2)).masked_fill(diagonal, 1.0)
        super().__init__(correlation, validate_args=validate_args)
