"""The Student t copula."""

from __future__ import annotations

from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._dense import MATRIX_CONSTRAINTS, DenseCopula, rho_from_kendall_tau
from torchcop.copulas.base import Copula


class StudentTCopula(DenseCopula):
    r"""The copula of a multivariate t distribution (Smith 2023, section 3.1.2).

    With :math:`x_j = T_\nu^{-1}(u_j)`, the density in :math:`d` dimensions is

    .. math::
        \frac{\Gamma(\frac{\nu+d}2) \Gamma(\frac\nu2)^{d-1}}{\Gamma(\frac{\nu+1}2)^d |R|^{1/2}}
        \frac{\prod_j (1 + x_j^2/\nu)^{(\nu+1)/2}}{(1 + x'R^{-1}x/\nu)^{(\nu+d)/2}}.

    It is worked out in float64 on a scale where :math:`x_j` may exceed the largest float, as it does for small
    :math:`\nu`. Draws are a closed-form function of :math:`\nu` and of noise that does not depend on it.

    ``cdf`` is numerical, as in ``GaussianCopula``, with an error of about 5e-4 in ten dimensions. ``spearman_rho`` is a
    quadrature, good to 1e-9.

    Args:
        df: :math:`\nu`, positive and finite, of shape ``(...)``.
        correlation: :math:`R`, positive definite with a unit diagonal, of shape ``(..., dim, dim)``.
        scale_tril: Its lower Cholesky factor, instead. This is never multiplied out.
        rho: The correlation of a pair, instead: strictly between -1 and 1, of shape ``(...)``.
    """

    arg_constraints = {"df": constraints.positive, **MATRIX_CONSTRAINTS}

    def __init__(
        self,
        df: Tensor | float,
        correlation: Tensor | None = None,
        scale_tril: Tensor | None = None,
        *,
        rho: Tensor | float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__({"df": df}, correlation, scale_tril, rho, validate_args)

    @classmethod
    def from_kendall_tau(
        cls, tau: Tensor | float, df: Tensor | float, validate_args: bool | None = None
    ) -> StudentTCopula:
        r"""The pair with :math:`\rho = \sin(\pi\tau/2)`, for ``tau`` strictly between -1 and 1."""
        return cls(df, rho=rho_from_kendall_tau(tau, validate_args), validate_args=validate_args)

    def _select(self, columns: tuple[int, ...]) -> Copula:
        return StudentTCopula(self.df, scale_tril=self._factor(columns), validate_args=False)
