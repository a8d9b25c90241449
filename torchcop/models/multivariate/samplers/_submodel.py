"""The Gaussian that one quadratic log density gives to each subset of its coordinates."""

from __future__ import annotations

import math

import torch
from torch import Tensor


class Quadratic:
    """A log density with this ``gradient`` at ``point``, and the negative Hessian ``precision``, dense or diagonal.

    A coordinate that is left out is taken to be zero if ``nested``, and otherwise to leave the others as at ``point``.
    """

    def __init__(self, precision: Tensor, point: Tensor, gradient: Tensor, nested: bool) -> None:
        self.precision, self.dense = precision, precision.dim() == 2
        self.diagonal = precision.diagonal() if self.dense else precision
        self.origin = torch.zeros_like(point) if nested else point
        self.slope = gradient + self.times(point - self.origin)

    def times(self, vector: Tensor) -> Tensor:
        return vector @ self.precision if self.dense else vector * self.precision

    def given(self, active: Tensor) -> Submodel:
        return Submodel(self, active)


class Submodel:
    """For each chain, the Gaussian of its ``active`` coordinates ``(chain, n)``. Results are zero in the others."""

    def __init__(self, quadratic: Quadratic, active: Tensor) -> None:
        self.quadratic, self.active = quadratic, active
        if not quadratic.dense:
            self._half_log_determinant = (quadratic.diagonal.log() * active).sum(-1) / 2
            return
        # A sparse model's matrix is small. Off the CPU, finding its size would cost more than that saves.
        size = max(int(active.sum(-1).max()), 1) if active.is_cpu else active.shape[-1]
        self._index = (~active).byte().argsort(dim=-1, stable=True)[:, :size]
        self._used = active.gather(-1, self._index)
        block = quadratic.precision[self._index[:, :, None], self._index[:, None, :]]
        identity = torch.eye(size, dtype=block.dtype, device=block.device)
        self._factor = torch.linalg.cholesky_ex(
            block.where(self._used[:, :, None] & self._used[:, None, :], identity)
        ).L
        self._half_log_determinant = self._factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def push(self, white: Tensor) -> Tensor:
        """From a step in standard deviations to one in position."""
        return self._solve(white, transposed=True)

    def pull(self, gradient: Tensor) -> Tensor:
        """The transpose of :meth:`push`."""
        return self._solve(gradient, transposed=False)

    def place(self, white: Tensor) -> Tensor:
        """The position with these standardised values."""
        return self.quadratic.origin * self.active + self.push(white + self.pull(self.quadratic.slope.expand_as(white)))

    def whiten(self, position: Tensor) -> Tensor:
        """The inverse of :meth:`place`."""
        quadratic = self.quadratic
        return self.pull(quadratic.times((position - quadratic.origin) * self.active) - quadratic.slope)

    def log_density(self, white: Tensor) -> Tensor:
        """Of the position that :meth:`place` gives."""
        return self._half_log_determinant - ((white.square() + math.log(2 * math.pi)) * self.active).sum(-1) / 2

    def gains(self, position: Tensor, gradient: Tensor) -> Tensor:
        """For each coordinate, the log of the quadratic's integral with it in over that with it at zero.

        The quadratic is taken to have this ``gradient`` at ``position``.
        """
        quadratic = self.quadratic
        step = self.push(self.pull(gradient))
        inside, outside = 1 / quadratic.diagonal, quadratic.diagonal
        if quadratic.dense:
            variances = torch.cholesky_inverse(self._factor).diagonal(dim1=-2, dim2=-1)
            inside = torch.ones_like(position).scatter(-1, self._index, variances)
            rows = quadratic.precision[self._index] * self._used.unsqueeze(-1)
            outside = outside - torch.linalg.solve_triangular(self._factor, rows, upper=False).square().sum(-2)
        variance = torch.where(self.active, inside, 1 / outside)
        mean = torch.where(self.active, position + step, variance * (gradient - quadratic.times(step)))
        return (mean.square() / variance + (2 * math.pi * variance).log()) / 2

    def _solve(self, vector: Tensor, transposed: bool) -> Tensor:
        if not self.quadratic.dense:
            return vector.where(self.active, 0.0) * self.quadratic.diagonal.rsqrt()
        own = vector.gather(-1, self._index).where(self._used, 0.0).unsqueeze(-1)
        solved = torch.linalg.solve_triangular(self._factor.mT if transposed else self._factor, own, upper=transposed)
        return torch.zeros_like(vector).scatter(-1, self._index, solved.squeeze(-1))
