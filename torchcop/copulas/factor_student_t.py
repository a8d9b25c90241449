"""The Student t factor copula."""

from __future__ import annotations

from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._elliptical import EllipticalCopula
from torchcop.copulas._low_rank import Factors
from torchcop.copulas.base import Copula
from torchcop.copulas.factor_gaussian import count_columns


class FactorStudentTCopula(EllipticalCopula):
    r"""The copula of :math:`(\Lambda f + e) / \sqrt{\chi^2_\nu / \nu}` (Creal and Tsay 2015, section 2.2).

    It is the ``StudentTCopula`` with the correlation matrix of ``FactorGaussianCopula``, and has the accuracy of the
    first at the cost of the second, which is linear in the dimension.

    Args:
        df: :math:`\nu`, positive and finite, of shape ``(...)``.
        loadings: :math:`\Lambda`, any real numbers, of shape ``(..., dim, factors)``.
    """

    arg_constraints = {"df": constraints.positive, "loadings": constraints.independent(constraints.real, 2)}
    loadings: Tensor

    def __init__(self, df: Tensor | float, loadings: Tensor, validate_args: bool | None = None) -> None:
        super().__init__(count_columns(loadings), {"df": df, "loadings": loadings}, validate_args=validate_args)

    def _structure(self) -> Factors:
        return Factors(self.loadings)

    def _select(self, columns: tuple[int, ...]) -> Copula:
        return FactorStudentTCopula(self.df, self.loadings[..., list(columns), :], validate_args=False)
