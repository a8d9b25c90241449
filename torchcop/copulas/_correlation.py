"""The linear algebra of correlation matrices, at the cost that each kind of structure allows."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

Order = Sequence[int] | Tensor | None


class Root:
    """A correlation matrix's Cholesky factor :math:`L`, as a recursion over its columns.

    Given the columns before it, column ``j`` has the mean ``mean(state, j)`` and the standard deviation
    ``scale[..., j]``. The state starts at zero, and grows by ``gains[j]`` times that column's standardised residual.
    """

    scale: Tensor

    @functools.cached_property
    def scales(self) -> Sequence[Tensor]:
        return self.scale.unbind(-1)

    @property
    def gains(self) -> Sequence[Tensor]:
        raise NotImplementedError

    def mean(self, state: Tensor, column: int) -> Tensor:
        raise NotImplementedError

    def whiten(self, x: Tensor) -> Tensor:
        """:math:`L^{-1} x`."""
        raise NotImplementedError

    def colour(self, residuals: Tensor) -> Tensor:
        """:math:`L e`."""
        raise NotImplementedError


class Structure:
    """A batch of correlation matrices :math:`R`. Vectors have shape ``(..., dim)`` and broadcast with it."""

    noise_size: int

    def dense(self) -> Tensor:
        raise NotImplementedError

    def quadratic(self, x: Tensor) -> tuple[Tensor, Tensor]:
        r""":math:`x' R^{-1} x` and :math:`\frac12 \log \det R`."""
        raise NotImplementedError

    def mix(self, noise: Tensor) -> Tensor:
        """:math:`A e`, for ``noise_size`` entries of noise and some :math:`A` with :math:`AA' = R`."""
        raise NotImplementedError

    def root(self, order: Order = None) -> Root:
        """The Cholesky factor of the matrix with its columns in this order, or in each of a tensor of orders."""
        raise NotImplementedError

    def pair(self) -> Pair:
        """The same matrix, if it has two columns."""
        return Pair(self.dense()[..., 1, 0], self.root().scale[..., 1])


class Pair(Structure):
    r"""Two columns. ``residual`` is :math:`\sqrt{1 - \rho^2}`, which may be known better than ``rho`` can tell."""

    noise_size = 2

    def __init__(self, rho: Tensor, residual: Tensor | None = None) -> None:
        if residual is None:
            variance = (1.0 - rho) * (1.0 + rho)
            # A correlation just short of 1 rounds to it when it meets float32 data.
            residual = variance.masked_fill(variance == 0.0, torch.finfo(rho.dtype).eps / 2).sqrt()
        self.rho, self.residual = rho, residual

    def dense(self) -> Tensor:
        one = torch.ones_like(self.rho)
        return torch.stack([one, self.rho, self.rho, one], -1).unflatten(-1, (2, 2))

    def quadratic(self, x: Tensor) -> tuple[Tensor, Tensor]:
        first, second = x.unbind(-1)
        rest = torch.addcmul(second, first, self.rho, value=-1) / self.residual
        return torch.addcmul(rest * rest, first, first), self.residual.log()

    def root(self, order: Order = None) -> Triangle:
        entries = [torch.ones_like(self.rho), torch.zeros_like(self.rho), self.rho, self.residual]
        return Triangle(torch.stack(entries, -1).unflatten(-1, (2, 2)))

    def pair(self) -> Pair:
        return self


class Triangle(Structure, Root):
    """Any correlation matrix, held as its Cholesky factor."""

    def __init__(self, factor: Tensor) -> None:
        self.factor, self.scale, self.noise_size = factor, factor.diagonal(dim1=-2, dim2=-1), factor.shape[-1]

    def dense(self) -> Tensor:
        return self.factor @ self.factor.mT

    def quadratic(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.whiten(x).square().sum(-1), self.scale.log().sum(-1)

    def mix(self, noise: Tensor) -> Tensor:
        return self.colour(noise)

    def root(self, order: Order = None) -> Triangle:
        """``order`` may leave columns out."""
        if order is None:
            return self
        if not isinstance(order, Tensor) and tuple(order) == tuple(range(len(order))):
            return Triangle(self.factor[..., : len(order), : len(order)])
        # Rotating the rows back into a triangle keeps the small pivots, which multiplying them out would lose.
        upper = torch.linalg.qr(reorder(self.factor, order).mT).R
        return Triangle(upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2))

    @functools.cached_property
    def gains(self) -> Sequence[Tensor]:
        return self.factor.unbind(-1)

    def mean(self, state: Tensor, column: int) -> Tensor:
        return state[..., column]

    def whiten(self, x: Tensor) -> Tensor:
        return solve_lower(self.factor, x)

    def colour(self, residuals: Tensor) -> Tensor:
        return times(self.factor, residuals)


def reorder(matrix: Tensor, order: Order) -> Tensor:
    """The rows of a matrix in this order. A tensor of orders broadcasts with the matrix's batch."""
    if not isinstance(order, Tensor):
        return matrix if order is None else matrix[..., list(order), :]
    matrix, index = torch.broadcast_tensors(matrix, order.unsqueeze(-1))
    return matrix.gather(-2, index)


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """Matrices times vectors, without copying a matrix for each vector that it meets."""
    return x @ matrix.mT if matrix.dim() == 2 else torch.einsum("...ij,...j->...i", matrix, x)


def solve_lower(factor: Tensor, x: Tensor) -> Tensor:
    """Lower triangular matrices into vectors, likewise."""
    if factor.dim() == 2:
        rows = x.reshape(x.shape[:-1].numel(), x.shape[-1])
        return torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False).reshape(x.shape)
    if x.shape[:-1].numel() <= factor.shape[:-2].numel():
        return torch.linalg.solve_triangular(factor, x.unsqueeze(-1), upper=False).squeeze(-1)
    return times(torch.linalg.solve_triangular(factor, identity_like(factor), upper=False), x)


def cholesky(matrix: Tensor) -> Tensor:
    """The factor, worked out in float64 and with no wait for the host. NaN if there is none."""
    factor, failure = torch.linalg.cholesky_ex(matrix.double())
    return factor.masked_fill(failure[..., None, None] != 0, torch.nan).to(matrix.dtype)


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
