"""The Gaussian copula."""

from __future__ import annotations

from torch import Tensor

from torchcop.copulas._dense import MATRIX_CONSTRAINTS, DenseCopula, rho_from_kendall_tau
from torchcop.copulas.base import Copula


class GaussianCopula(DenseCopula):
    r"""The copula of a multivariate normal distribution (Smith 2023, section 3.1.1).

    With normal scores :math:`z_j = \Phi^{-1}(u_j)`, the density is
    :math:`|R|^{-1/2} \exp(-z'(R^{-1} - I) z / 2)`. Give exactly one of the three forms of :math:`R`. The others can be
    read as attributes.

    Only ``cdf`` is numerical. In two dimensions it is a quadrature with a relative error of about 1e-12 times
    :math:`\max(1, |\log C|)`. Above two it is a fixed quasi-Monte Carlo rule, whose error up to ten dimensions
    is about 1e-4, or 0.2% of the value.

    Args:
        correlation: :math:`R`, positive definite with a unit diagonal, of shape ``(..., dim, dim)``.
        scale_tril: Its lower Cholesky factor. This is never multiplied out, so :math:`R` may be nearly singular.
        rho: The correlation of a pair, strictly between -1 and 1, of shape ``(...)``.
    """

    arg_constraints = MATRIX_CONSTRAINTS

    def __init__(
        self,
        correlation: Tensor | None = None,
        scale_tril: Tensor | None = None,
        *,
        rho: Tensor | float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__({}, correlation, scale_tril, rho, validate_args)

    @classmethod
    def from_kendall_tau(cls, tau: Tensor | float, validate_args: bool | None = None) -> GaussianCopula:
        r"""The pair with :math:`\rho = \sin(\pi\tau/2)`, for ``tau`` strictly between -1 and 1."""
        return cls(rho=rho_from_kendall_tau(tau, validate_args), validate_args=validate_args)

    def _select(self, columns: tuple[int, ...]) -> Copula:
        return GaussianCopula(scale_tril=self._factor(columns), validate_args=False)
