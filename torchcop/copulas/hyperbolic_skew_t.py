"""The skew t copula of the generalised hyperbolic family."""

import math

import torch
from torch import Tensor

from torchcop.copulas._auxiliary import Density
from torchcop.copulas._correlation import times
from torchcop.copulas._normal_mixture import log_determinant, log_t_density
from torchcop.copulas._skew_t import SkewTCopula
from torchcop.margins._tabulation import LARGEST
from torchcop.special import incomplete_gamma, ndtr
from torchcop.special.bessel import log_bessel_k


class HyperbolicSkewTCopula(SkewTCopula):
    r"""The copula of :math:`X = \gamma W + \sqrt{W} Z`, in which the mixing variable itself does the skewing.

    Here :math:`Z \sim N(0, R)` and :math:`1 / W \sim \Gamma(\nu/2, \nu/2)` (Demarta and McNeil 2005; Creal and Tsay
    2015, section 2.2.3). With :math:`r = (\nu + d)/2` and :math:`a^2 = (\nu + x' R^{-1} x) \, \gamma' R^{-1} \gamma`,
    the density of :math:`X` is

    .. math:: t_d(x; R, \nu) \, \frac{2^{1 - r} a^r K_r(a)}{\Gamma(r)} \, e^{\gamma' R^{-1} x}.

    Zero skewness gives the t copula. Otherwise one tail of a column is heavier than a t's and the other is exponential,
    so two columns skewed the same way have tail dependence 1 on that side and 0 on the other. The margins are tabulated
    in every call, and the log density is right to 1e-5 for ``u`` from 1e-8 to 1 - 1e-8, or to nine digits where it is
    under -10,000.

    The cdf is a quasi-Monte Carlo estimate, right to about 1e-4. Conditional distributions are tabulated for each row.
    Kendall's tau and Spearman's rho are quadratures, right to about 1e-6 unless dependence is extreme.

    Args:
        df: Positive :math:`\nu`, of shape ``(...)``.
        skewness: Real :math:`\gamma`, of shape ``(..., dim)``.
        correlation: :math:`R`, of shape ``(..., dim, dim)``. It is the correlation of :math:`Z`, not of :math:`X`.
        scale_tril: Its Cholesky factor, instead.
        rho: Its one entry, for two columns, instead.
    """

    _peak = None

    @property
    def _latents(self) -> int:
        return 1

    @staticmethod
    def _density_of(df: Tensor, skewness: Tensor, inverse_tril: Tensor) -> Density:
        dim, direction = skewness.shape[-1], times(inverse_tril, skewness)
        # The density is smooth at zero skewness, but the length of a vector is not.
        length = (direction.square().sum(-1) + 1e-300).sqrt()
        unit, order = direction / length.unsqueeze(-1), (df + dim) / 2
        constant = log_determinant(inverse_tril) + (1 - order) * math.log(2) - order.lgamma()

        def density(x: Tensor) -> Tensor:
            z = times(inverse_tril, x)
            distance, along, tilt = z.square().sum(-1), (z * unit).sum(-1), (z * direction).sum(-1)
            radius = (df + distance).sqrt()
            size, heavy = length * radius, tilt > 1
            # In the heavy tail the tilt and the Bessel function's decay are huge and nearly equal.
            across = (z - along.unsqueeze(-1) * unit).square().sum(-1)
            excess = torch.where(heavy, -length * ((df + across) / (radius + along.abs())), tilt - size)
            bessel = order * size.log() + log_bessel_k(order, size, scaled=True)
            return constant + log_t_density(df, distance, dim) + bessel + excess

        return density

    def _skewing(self, scores: Tensor, scale: Tensor) -> Tensor:
        return scale.square().clamp(max=LARGEST)

    def _skew_covariance(self) -> Tensor:
        return 2 / self.df[..., None, None] * self.skewness.unsqueeze(-1) * self.skewness.unsqueeze(-2)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        # With one column skewed towards the tail and one not, it is E[min(1, Z^df / m); Z > 0], m = E[Z^df; Z > 0].
        df, first, second = self.df, self.skewness[..., i], self.skewness[..., j]
        log_root = ((df / 2 - 1) * math.log(2) + ((df + 1) / 2).lgamma() - math.log(math.pi) / 2) / df
        one_skewed = ndtr(-log_root.exp()) + incomplete_gamma((df + 1) / 2, 2 * log_root - math.log(2)).value
        neither = self._t_pair(df, i, j).tail_dependence()[0]

        def upper(least: Tensor, most: Tensor) -> Tensor:
            return torch.where(least == 0, torch.where(most == 0, neither, one_skewed), (least > 0).to(df))

        least, most = torch.minimum(first, second), torch.maximum(first, second)
        return upper(-most, -least), upper(least, most)
