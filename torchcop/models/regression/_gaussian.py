"""The Gaussian posterior of the coefficients given the scales."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor


class System(NamedTuple):
    r"""The normal equations for :math:`u = \beta / \lambda`, which stay well conditioned as a scale goes to zero.

    Attributes:
        scale: :math:`\lambda`.
        matrix: :math:`I + \Lambda B'WB \Lambda`.
        vector: :math:`\Lambda B'W S^{-1} z`.
        log_density: That of the scores at :math:`\beta = 0`.
        active: If not all, the features that ``matrix`` and ``vector`` keep, which include all that are in.
    """

    scale: Tensor
    matrix: Tensor
    vector: Tensor
    log_density: Tensor
    active: Tensor | None

    def log_likelihood(self) -> Tensor:
        r"""The log density of the scores with :math:`\beta` integrated out."""
        return self.log_density + _Evidence.apply(self.matrix, self.vector)

    def solve(self) -> "Conditional":
        root, centre, log_root = _factorise(self.matrix, self.vector)
        log_likelihood = self.log_density + centre.square().sum(-1) / 2 - log_root
        return Conditional(self.scale, root, centre, log_root, log_likelihood, self.active)


class Conditional(NamedTuple):
    r""":math:`\beta = \lambda \odot L^{-\top}(c + e)` for standard normal :math:`e`, where :math:`LL'` is the matrix.

    ``log_root`` is :math:`\log\det L`, and is infinite where the factorisation failed.
    """

    scale: Tensor
    root: Tensor
    centre: Tensor
    log_root: Tensor
    log_likelihood: Tensor
    active: Tensor | None

    def white(self, noise: Tensor | None = None) -> Tensor:
        r""":math:`\beta / \lambda` at :math:`e`, by default its mean. For a feature that is out, it is :math:`e`."""
        if self.active is None:
            return self._back(self.centre if noise is None else self.centre + noise)
        noise = torch.zeros_like(self.scale) if noise is None else noise.expand_as(self.scale)
        return noise.scatter(-1, self.active, self._back(self.centre + noise.gather(-1, self.active)))

    def beta(self, noise: Tensor | None = None) -> Tensor:
        return self.scale * self.white(noise)

    def standard_deviations(self) -> tuple[Tensor, Tensor]:
        """Of each coefficient: given the others, and with them integrated out."""
        marginal = torch.cholesky_inverse(self.root).diagonal(dim1=-2, dim2=-1).sqrt()
        return self.scale / self.root.norm(dim=-1), self.scale * marginal

    def _back(self, vector: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.mT, vector.unsqueeze(-1), upper=True).squeeze(-1)


def _factorise(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    root, failed = torch.linalg.cholesky_ex(matrix)
    centre = torch.linalg.solve_triangular(root, vector.unsqueeze(-1), upper=False).squeeze(-1)
    log_root = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return root, centre.masked_fill(failed.unsqueeze(-1) > 0, 0.0), log_root.masked_fill(failed > 0, math.inf)


class _Evidence(torch.autograd.Function):
    r""":math:`(v'M^{-1}v - \log\det M) / 2`. One inverse gives its gradient, sooner than autograd's rule."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, vector: Tensor) -> Tensor:
        root, centre, log_root = _factorise(matrix, vector)
        ctx.save_for_backward(root, centre)
        return centre.square().sum(-1) / 2 - log_root

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        root, centre = ctx.saved_tensors
        # A failed factorisation may leave a zero on the diagonal, which the inverse refuses.
        root.diagonal(dim1=-2, dim2=-1).data.nan_to_num_(1.0).clamp_(min=1e-8)
        mean = torch.linalg.solve_triangular(root.mT, centre.unsqueeze(-1), upper=True)
        second_moment = torch.cholesky_inverse(root).addcmul_(mean, mean.mT)
        return second_moment.mul_(-gradient[..., None, None] / 2), mean.squeeze(-1) * gradient.unsqueeze(-1)
