"""The Gaussian factor copula."""

from __future__ import annotations

import numpy as np
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._elliptical import EllipticalCopula
from torchcop.copulas._low_rank import Factors
from torchcop.copulas.base import Copula


class FactorGaussianCopula(EllipticalCopula):
    r"""The copula of :math:`\Lambda f + e`, for standard normal factors and noise (Creal and Tsay 2015, section 2.1).

    Columns :math:`i` and :math:`j` have the correlation :math:`\lambda_i'\lambda_j / \sqrt{q_i q_j}`, where
    :math:`q_i = 1 + \|\lambda_i\|^2`. Only ``correlation`` forms that matrix. With :math:`k` factors, each row of a
    density or a draw costs :math:`O(dk)`, and each set of loadings :math:`O(dk^2)` more for a density and
    :math:`O(dk^3)` for a conditional distribution. ``cdf`` is numerical, as in ``GaussianCopula``.

    Args:
        loadings: :math:`\Lambda`, any real numbers, of shape ``(..., dim, factors)``.
    """

    arg_constraints = {"loadings": constraints.independent(constraints.real, 2)}
    loadings: Tensor

    def __init__(self, loadings: Tensor, validate_args: bool | None = None) -> None:
        super().__init__(count_columns(loadings), {"loadings": loadings}, validate_args=validate_args)

    def _structure(self) -> Factors:
        return Factors(self.loadings)

    def _select(self, columns: tuple[int, ...]) -> Copula:
        return FactorGaussianCopula(self.loadings[..., list(columns), :], validate_args=False)


def count_columns(loadings: Tensor) -> int:
    shape = tuple(np.shape(loadings))
    if len(shape) < 2:
        raise ValueError(f"loadings must have shape (..., dim, factors), not {shape}. One factor is shape (dim, 1).")
    return shape[-2]
