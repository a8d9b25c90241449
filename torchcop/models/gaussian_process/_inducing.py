r"""The likelihood and the predictions with inducing points, a block of rows at a time.

The kernel's matrix becomes :math:`K_{nm} K_{mm}^{-1} K_{mn}` off its diagonal, and keeps its diagonal (Snelson and
Ghahramani 2006). That is again a covariance, so the model is still a copula and its likelihood a true one.
"""

import math

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchcop.models.gaussian_process._kernel import Covariance
from torchcop.models.gaussian_process._library import cholesky

_BLOCK = 2**19  # Entries of the kernel's matrix in a block.
_MOST_KEPT = 8  # Blocks whose intermediate results may be kept for the gradient. More are computed again.
_JITTER = 1e-9
_CANDIDATES = 3072


@torch.no_grad()
def choose(covariance: Covariance, x: Tensor, most: int) -> Tensor:
    """Some of the first rows, each drawn by its variance given those before. Fewer than ``most`` if none is left."""
    x = x[: max(_CANDIDATES, 2 * most)]
    matrix = torch.cat([covariance.between(block, x) for block in x.split(max(_BLOCK // len(x), 1))])
    variance = covariance.variance(x)
    left, factor = matrix.diagonal().clone(), matrix.new_zeros(min(most, len(x)), len(x))
    chosen: list[int] = []
    for step in range(len(factor)):
        weights = (left / variance - _JITTER).clamp(min=0)
        if not weights.any():
            break
        chosen.append(at := int(torch.multinomial(weights, 1)))
        factor[step] = (matrix[at] - factor[:step, at] @ factor[:step]) / left[at].sqrt()
        left -= factor[step].square()
    return x[chosen or [0]]


class Conditional:
    """The process given the normal scores at ``x``. It keeps nothing whose size grows with their number.

    Attributes:
        log_density: Of those scores.
    """

    def __init__(self, covariance: Covariance, x: Tensor, score: Tensor, points: Tensor) -> None:
        self.covariance, self.points = covariance, points
        matrix = covariance.between(points)
        self.prior_root = cholesky(matrix + torch.diag(_JITTER * (matrix.diagonal() + covariance.noise)))
        size = max(_BLOCK // len(points), 256)
        again = torch.is_grad_enabled() and len(x) > _MOST_KEPT * size
        precision = torch.eye(len(points), dtype=x.dtype, device=x.device)
        shift, total = x.new_zeros(len(points)), x.new_zeros(())
        for block in zip(x.split(size), score.split(size), strict=True):
            sums = checkpoint(self._sums, *block, use_reentrant=False) if again else self._sums(*block)
            precision, shift, total = precision + sums[0], shift + sums[1], total + sums[2]
        self.root = cholesky(precision)
        self.white = torch.linalg.solve_triangular(self.root, shift.unsqueeze(-1), upper=False).squeeze(-1)
        self.log_density = total + self.white.square().sum() / 2 - self.root.diagonal().log().sum()

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each new row's normal score."""
        shared, own, variance = self._parts(x)
        along = torch.linalg.solve_triangular(self.root, shared, upper=False)
        return self.white @ along * variance.rsqrt(), ((own + along.square().sum(0)) / variance).sqrt()

    def sample(self, x: Tensor, count: int) -> Tensor:
        """Joint draws of the new rows' normal scores, of shape ``(count, rows)``."""
        white, draws = self.white + x.new_empty(count, len(self.white)).normal_(), []
        for block in x.split(max(_BLOCK // len(self.points), 1)):
            shared, own, variance = self._parts(block)
            centre = white @ torch.linalg.solve_triangular(self.root, shared, upper=False)
            draws.append((centre + own.sqrt() * torch.randn_like(centre)) * variance.rsqrt())
        return torch.cat(draws, -1)

    def unexplained(self, x: Tensor) -> float:
        """The mean share of a row's own variance that is there only for want of inducing points."""
        return float((1 - self.covariance.noise / self._parts(x)[1]).mean())

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows' loadings ``(points, rows)`` on the whitened inducing values, the variance left, and the whole."""
        variance = self.covariance.variance(x)
        shared = torch.linalg.solve_triangular(self.prior_root, self.covariance.between(x, self.points).T, upper=False)
        # Only rounding can take what is left under the noise.
        return shared, (variance - shared.square().sum(0)).maximum(self.covariance.noise), variance

    def _sums(self, x: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shared, own, variance = self._parts(x)
        weighted, value = shared * own.rsqrt(), score * (variance / own).sqrt()
        return (
            weighted @ weighted.T,
            weighted @ value,
            -(value.square() + (2 * math.pi * own / variance).log()).sum() / 2,
        )
