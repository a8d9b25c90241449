"""Gaussian and t copulas whose correlations are equal within and between blocks of columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._dense import TOLERANCE, require
from torchcop.copulas._elliptical import EllipticalCopula
from torchcop.copulas._low_rank import Blocks
from torchcop.copulas.base import Copula


class BlockEquicorrelationCopula(EllipticalCopula):
    r"""A copula in which two columns' correlation depends only on their blocks (Creal and Tsay 2015, section 2.2.5).

    Correlations may be negative. With block sizes :math:`n_a`, the whole matrix is positive definite if each
    :math:`\rho_{aa} < 1` and the small matrix :math:`\sqrt{n_a n_b}\,\rho_{ab} + (1 - \rho_{aa})\,\delta_{ab}` is
    positive definite. For one block that is :math:`-1 / (n - 1) < \rho < 1`.

    Only ``correlation`` forms the whole matrix. With :math:`k` blocks, each row of a density or a draw costs
    :math:`O(d + k^2)`, and a conditional distribution :math:`O(dk^3)` once. The numerical methods are those of
    ``GaussianCopula`` and ``StudentTCopula``.

    Args:
        block_correlation: :math:`\rho_{ab}`, symmetric, of shape ``(..., blocks, blocks)``, or a number for one block.
            The diagonal holds the correlations within blocks, and is ignored for a block of one column.
        sizes: The number of columns in each block, if the blocks follow each other. A number for one block.
        df: Positive, finite degrees of freedom of shape ``(...)``, for a t copula. By default it is Gaussian.
        labels: Instead of ``sizes``, each column's block, counted from 0. They are read on the host.
    """

    arg_constraints = {"block_correlation": constraints.independent(constraints.real, 2), "df": constraints.positive}
    block_correlation: Tensor

    def __init__(
        self,
        block_correlation: Tensor | float,
        sizes: Sequence[int] | int | None = None,
        df: Tensor | float | None = None,
        *,
        labels: Sequence[int] | Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        matrix: Any = block_correlation
        if not np.shape(matrix):
            matrix = matrix[None, None] if isinstance(matrix, Tensor | np.ndarray) else [[matrix]]
        shape = tuple(np.shape(matrix))
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"block_correlation must have shape (..., blocks, blocks), not {shape}.")
        self.labels = _read_labels(sizes, labels, shape[-1])
        parameters = {"block_correlation": matrix} | ({} if df is None else {"df": df})
        super().__init__(len(self.labels), parameters, validate_args=validate_args)

    def _structure(self) -> Blocks:
        matrix = self.block_correlation
        return Blocks(
            matrix, self.labels.to(matrix.device), self.labels.bincount(minlength=matrix.shape[-1]).to(matrix)
        )

    def _select(self, columns: tuple[int, ...]) -> Copula:
        df, labels = getattr(self, "df", None), self.labels[list(columns)]
        return BlockEquicorrelationCopula(self.block_correlation, df=df, labels=labels, validate_args=False)

    def _validate_parameters(self) -> None:
        super()._validate_parameters()
        name, matrix, blocks = type(self).__name__, self.block_correlation, self._structure()
        require((matrix - matrix.mT).abs() <= TOLERANCE, matrix, f"{name} needs a symmetric block_correlation")
        require(blocks.own_variance > 0, 1 - blocks.own_variance, f"{name} needs correlations under 1 within blocks")
        if blocks.root_of_sums().isnan().any():
            raise ValueError(
                f"{name} needs a positive definite correlation matrix, but with sizes {blocks.sizes.long().tolist()}"
                " a correlation within blocks is too negative, or one between them too strong."
            )


def _read_labels(sizes: Any, labels: Any, blocks: int) -> Tensor:
    if (sizes is None) == (labels is None):
        raise ValueError("BlockEquicorrelationCopula needs exactly one of sizes and labels.")
    name, given = ("labels", labels) if sizes is None else ("sizes", sizes)
    values = np.atleast_1d(given.cpu().numpy() if isinstance(given, Tensor) else given)
    if values.ndim != 1 or values.dtype.kind not in "iu" or not values.size:
        raise ValueError(f"{name} must be a list of whole numbers, but got {given!r}.")
    if sizes is not None:
        if len(values) != blocks or values.min() < 1:
            raise ValueError(f"sizes must hold a positive number for each of {blocks} block(s), but got {given!r}.")
        values = np.repeat(np.arange(blocks), values)
    elif values.min() < 0 or values.max() >= blocks:
        raise ValueError(f"labels must be from 0 to {blocks - 1}, but run from {values.min()} to {values.max()}.")
    return torch.from_numpy(values.astype(np.int64))
