"""The skew t copula of Sahu, Dey and Branco."""

import math

import torch
from torch import Tensor

from torchcop.copulas._auxiliary import Density
from torchcop.copulas._correlation import times
from torchcop.copulas._normal_mixture import half_normal, log_determinant, log_t_density
from torchcop.copulas._skew_t import SkewTCopula
from torchcop.special.orthant import log_t_orthant


class SahuSkewTCopula(SkewTCopula):
    r"""The copula of :math:`X = (D |Q| + Z) / \sqrt{V}`, in which each column is skewed by its own hidden normal.

    Here :math:`D = \mathrm{diag}(\delta)`, :math:`Q \sim N(0, I)`, :math:`Z \sim N(0, R)` and
    :math:`V \sim \Gamma(\nu/2, \nu/2)` (Sahu, Dey and Branco 2003; Smith 2023, section 3.2.2). With
    :math:`\Omega = R + D^2` and :math:`S = x' \Omega^{-1} x`, the density of :math:`X` is

    .. math:: 2^d \, t_d(x; \Omega, \nu) \, T_d\left(D \Omega^{-1} x \sqrt{\frac{\nu + d}{\nu + S}};
        I - D \Omega^{-1} D, \nu + d\right),

    where :math:`T_d` is a multivariate t cdf. Zero skewness gives the t copula. In two dimensions the log density is
    right to 1e-5 for ``u`` from 1e-8 to 1 - 1e-8. In more, :math:`T_d` is an estimate from 1024 fixed quasi-Monte Carlo
    points, and the log density's error is at most about 1e-3 up to ten dimensions at moderate skewness.

    The cdf is a quasi-Monte Carlo estimate, right to about 1e-4. Conditional distributions are tabulated for each row.
    Kendall's tau and Spearman's rho are quadratures, right to about 1e-6 unless dependence is extreme.

    Args:
        df: Positive :math:`\nu`, of shape ``(...)``.
        skewness: Real :math:`\delta`, of shape ``(..., dim)``.
        correlation: :math:`R`, of shape ``(..., dim, dim)``. It is the correlation of :math:`Z`, not of :math:`X`.
        scale_tril: Its Cholesky factor, instead.
        rho: Its one entry, for two columns, instead.
    """

    @property
    def _latents(self) -> int:
        return 1 + self.dim

    @staticmethod
    def _density_of(df: Tensor, skewness: Tensor, inverse_tril: Tensor) -> Density:
        dim, loadings = skewness.shape[-1], inverse_tril * skewness.unsqueeze(-2)
        identity = torch.eye(dim, dtype=df.dtype, device=df.device)
        # Factoring the precision of Q given X with its order reversed gives the Cholesky factor of its inverse.
        upper = torch.linalg.cholesky_ex((identity + loadings.mT @ loadings).flip(-1, -2)).L.flip(-1, -2)
        hidden_tril = torch.linalg.solve_triangular(upper.mT, identity, upper=False)
        regression = hidden_tril @ hidden_tril.mT @ loadings.mT
        constant = dim * math.log(2) + log_determinant(inverse_tril) + log_determinant(hidden_tril)

        def density(x: Tensor) -> Tensor:
            z = times(inverse_tril, x)
            hidden = times(regression, z)
            distance = (z - times(loadings, hidden)).square().sum(-1) + hidden.square().sum(-1)
            limits = hidden * ((df + dim).sqrt() / (df + distance).sqrt()).unsqueeze(-1)
            return constant + log_t_density(df, distance, dim) + log_t_orthant(df + dim, limits, hidden_tril)

        return density

    def _skewing(self, scores: Tensor, scale: Tensor) -> Tensor:
        return half_normal(scores) * scale

    def _skew_covariance(self) -> Tensor:
        return (1 - 2 / math.pi) * self.skewness.square().diag_embed()
