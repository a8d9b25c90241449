"""The likelihood and the predictions of the exact process."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchcop.models.gaussian_process._kernel import Covariance
from torchcop.models.gaussian_process._library import cholesky

_STRIP = 192  # Rows of the kernel's matrix at a time. Strips stay in the cache, and skip nearly half of it.


def log_density(covariance: Covariance, x: Tensor, score: Tensor) -> Tensor:
    r""":math:`\log N(z; 0, R)` for normal scores :math:`z`, of shape ``(rows,)``."""
    variance = covariance.variance(x)
    normal = _Normal.apply(score * variance.sqrt(), variance, *_strips(covariance, x))
    return normal + (variance.log() - math.log(2 * math.pi)).sum() / 2


class Conditional:
    """The process given the normal scores at ``x``."""

    def __init__(self, covariance: Covariance, x: Tensor, score: Tensor) -> None:
        self.covariance, self.x = covariance, x
        with torch.no_grad():
            variance = covariance.variance(x)
            self.root = _factor(variance, _strips(covariance, x))
            self.white = _whiten(self.root, (score * variance.sqrt()).unsqueeze(-1)).squeeze(-1)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each new row's normal score."""
        variance, along = self.covariance.variance(x), _whiten(self.root, self.covariance.between(self.x, x))
        # Only rounding can take what is left under the noise.
        left = (variance - along.square().sum(0)).maximum(self.covariance.noise)
        return self.white @ along * variance.rsqrt(), (left / variance).sqrt()

    def sample(self, x: Tensor, count: int) -> Tensor:
        """Joint draws of the new rows' normal scores, of shape ``(count, rows)``."""
        variance, along = self.covariance.variance(x), _whiten(self.root, self.covariance.between(self.x, x))
        matrix = self.covariance.between(x).diagonal_scatter(variance).addmm_(along.T, along, alpha=-1)
        return (self.white @ along + x.new_empty(count, len(x)).normal_() @ cholesky(matrix).T) * variance.rsqrt()


class _Normal(torch.autograd.Function):
    r"""The log density of :math:`N(0, C)`, without its constant.

    Its gradient in :math:`C` is :math:`(aa' - C^{-1}) / 2` with :math:`a = C^{-1}w`, which costs far less than
    differentiating the factorisation.
    """

    @staticmethod
    def forward(context: Any, value: Tensor, variance: Tensor, *strips: Tensor) -> Tensor:
        root = _factor(variance, strips)
        white = _whiten(root, value.unsqueeze(-1))
        context.save_for_backward(root, white)
        return -white.square().sum() / 2 - root.diagonal().log().sum()

    @staticmethod
    @once_differentiable
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, ...]:
        root, white = context.saved_tensors
        solved = torch.linalg.solve_triangular(root.mT, white, upper=True).squeeze(-1)
        # The inverse comes in column order, and is its own transpose.
        slope = torch.cholesky_inverse(root).mT.addr_(solved, solved, beta=-1).mul_(outer)
        diagonal = slope.diagonal() / 2
        slope.triu_(1)
        return -outer * solved, diagonal, *(slope[at : at + _STRIP, at:] for at in range(0, len(root), _STRIP))


def _strips(covariance: Covariance, x: Tensor) -> list[Tensor]:
    return [covariance.between(x[at : at + _STRIP], x[at:]) for at in range(0, len(x), _STRIP)]


def _factor(variance: Tensor, strips: Any) -> Tensor:
    matrix = variance.new_zeros(len(variance), len(variance))
    for at, strip in zip(range(0, len(variance), _STRIP), strips, strict=True):
        matrix[at : at + _STRIP, at:] = strip
    matrix.diagonal().copy_(variance)
    return cholesky(matrix.mT)


def _whiten(root: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, columns, upper=False)
