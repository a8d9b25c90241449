"""The skew t copula of Azzalini and Capitanio."""

import math

from torch import Tensor

from torchcop.copulas._auxiliary import Density
from torchcop.copulas._correlation import times
from torchcop.copulas._normal_mixture import half_normal, log_determinant, log_t_density
from torchcop.copulas._skew_t import SkewTCopula
from torchcop.special import student_t_cdf


class AzzaliniSkewTCopula(SkewTCopula):
    r"""The copula of :math:`X = (\lambda |Q| + Z) / \sqrt{V}`, in which one hidden normal skews every column.

    Here :math:`Q \sim N(0, 1)`, :math:`Z \sim N(0, R)` and :math:`V \sim \Gamma(\nu/2, \nu/2)` (Azzalini and Capitanio
    2003). With :math:`\Omega = R + \lambda \lambda'`, :math:`S = x' \Omega^{-1} x` and
    :math:`g = \lambda' R^{-1} \lambda`, the density of :math:`X` is

    .. math:: 2 \, t_d(x; \Omega, \nu) \, T_{\nu + d}\left(\frac{\lambda' R^{-1} x}{\sqrt{1 + g}}
        \sqrt{\frac{\nu + d}{\nu + S}}\right).

    A skewness :math:`\delta` in (-1, 1), as other authors use, is :math:`\lambda / \sqrt{1 + \lambda^2}`. Zero gives
    the t copula. The margins are tabulated in every call, and the log density is right to 1e-5 for ``u`` from 1e-8 to
    1 - 1e-8.

    The cdf is a quasi-Monte Carlo estimate, right to about 1e-4. Conditional distributions are tabulated for each row.
    Kendall's tau and Spearman's rho are quadratures, right to about 1e-6 unless dependence is extreme.

    Args:
        df: Positive :math:`\nu`, of shape ``(...)``.
        skewness: Real :math:`\lambda`, of shape ``(..., dim)``.
        correlation: :math:`R`, of shape ``(..., dim, dim)``. It is the correlation of :math:`Z`, not of :math:`X`.
        scale_tril: Its Cholesky factor, instead.
        rho: Its one entry, for two columns, instead.
    """

    @property
    def _latents(self) -> int:
        return 2

    @staticmethod
    def _density_of(df: Tensor, skewness: Tensor, inverse_tril: Tensor) -> Density:
        dim, direction = skewness.shape[-1], times(inverse_tril, skewness)
        precision = 1 + direction.square().sum(-1)
        constant = math.log(2) + log_determinant(inverse_tril) - precision.log() / 2

        def density(x: Tensor) -> Tensor:
            z = times(inverse_tril, x)
            hidden = (z * direction).sum(-1) / precision
            # A sum of squares, where Woodbury's formula would be a difference.
            distance = (z - hidden.unsqueeze(-1) * direction).square().sum(-1) + hidden.square()
            limit = hidden * (precision * (df + dim)).sqrt() / (df + distance).sqrt()
            return constant + log_t_density(df, distance, dim) + student_t_cdf(df + dim, limit).log

        return density

    def _skewing(self, scores: Tensor, scale: Tensor) -> Tensor:
        return half_normal(scores) * scale

    def _skew_covariance(self) -> Tensor:
        return (1 - 2 / math.pi) * self.skewness.unsqueeze(-1) * self.skewness.unsqueeze(-2)
