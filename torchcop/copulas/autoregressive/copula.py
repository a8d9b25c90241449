"""The copulas of a given length."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._correlation import Triangle, cholesky
from torchcop.copulas._dense import TOLERANCE, require
from torchcop.copulas._elliptical import EllipticalCopula
from torchcop.copulas._parameters import as_given
from torchcop.copulas.autoregressive._partials import companion, scalar_partials, vector_partials
from torchcop.copulas.autoregressive.process import AutoregressiveProcess
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.point import Point
from torchcop.special import Probability

_LARGEST_ROOT = 1 - 1e-12


class _Autoregression(EllipticalCopula):
    """A Gaussian copula that forms its correlation matrix only for the cdf, and to condition out of time's order."""

    coefficients: Tensor
    order: int
    series: int
    length: int

    def __init__(
        self, parameters: Mapping[str, Any], order: int, series: int, length: int, validate_args: bool | None
    ) -> None:
        if isinstance(length, bool) or not isinstance(length, Integral) or length < 1:
            raise ValueError(f"length must be a whole number, 1 or more, not {length!r}.")
        self.order, self.series, self.length = order, series, int(length)
        super().__init__(self.length * series, parameters, validate_args=validate_args)

    def _partials(self) -> Tensor:
        """In float64, of shape ``(..., edges)``."""
        raise NotImplementedError

    def _matrices(self) -> Tensor:
        """The coefficients, of shape ``(..., order, series, series)``."""
        return self.coefficients

    def _process(self) -> AutoregressiveProcess:
        return AutoregressiveProcess(self._partials().to(self._dtype()), self.series)

    def _log_prob(self, u: Point) -> Tensor:
        return self._process().log_density(u.normal_score.unflatten(-1, (self.length, self.series)))

    def _rosenblatt(self, u: Point) -> Point:
        return self._filter(self._process().whiten, u.normal_score)

    def _inverse_rosenblatt(self, w: Point) -> Point:
        return self._filter(self._process().colour, w.normal_score)

    def _rsample(self, shape: torch.Size) -> Point:
        noise = torch.randn(*shape, self.dim, dtype=self._dtype(), device=self._device())
        return self._filter(self._process().colour, noise)

    def _filter(self, function: Callable[[Tensor], Tensor], scores: Tensor) -> Point:
        table = function(scores.unflatten(-1, (self.length, self.series)))
        return Point(Probability.from_normal_score(table.flatten(-2)))

    def _order(self, first: Sequence[int] = ()) -> tuple[int, ...]:
        return super()._order(sorted(first) if set(first) == set(range(len(first))) else first)

    def _chain(self, order: tuple[int, ...]) -> Link:
        return self._process().link() if order == tuple(range(self.dim)) else super()._chain(order)

    def _structure(self) -> Triangle:
        process = self._process()
        units = torch.eye(self.dim, dtype=self._dtype(), device=self._device())
        columns = process.colour(units.view(self.dim, *[1] * len(process.batch_shape), self.length, self.series))
        return Triangle(columns.flatten(-2).movedim(0, -1))

    def _select(self, columns: tuple[int, ...]) -> Copula:
        lags = max(columns) // self.series - min(columns) // self.series
        table = AutoregressiveProcess(self._partials(), self.series).autocorrelations(lags)
        index = torch.tensor(columns, device=table.device)
        early, late = torch.minimum(index[:, None], index), torch.maximum(index[:, None], index)
        matrix = table[..., late // self.series - early // self.series, early % self.series, late % self.series]
        return GaussianCopula(scale_tril=cholesky(matrix).to(self._dtype()), validate_args=False)

    def _validate_parameters(self) -> None:
        name = type(self).__name__
        require(self.coefficients.isfinite(), self.coefficients, f"{name} needs finite coefficients")
        roots = torch.linalg.eigvals(companion(self._matrices().detach().double())).abs()
        if (roots > _LARGEST_ROOT).any() or not (self._partials().abs() < 1).all():
            raise ValueError(
                f"{name} needs stationary coefficients: every eigenvalue of their companion matrix must have a modulus "
                f"under 1, but the largest is {float(roots.max()):.6g}."
            )


class AutoregressiveCopula(_Autoregression):
    r"""The copula of a stationary Gaussian autoregression (Smith 2023, section 4.2.4).

    The latent series is :math:`z_t = \sum_{k=1}^p \phi_k z_{t-k} + e_t`, scaled to unit variance. The density, draws
    and both Rosenblatt transforms take time linear in the length, with no loop over it.

    Args:
        coefficients: :math:`\phi_1, \dots, \phi_p`, of shape ``(..., order)``. They must be stationary.
        length: The number of times, which is ``dim``.
    """

    arg_constraints = {"coefficients": constraints.real_vector}

    def __init__(self, coefficients: Tensor, length: int, validate_args: bool | None = None) -> None:
        shape = tuple(np.shape(coefficients := as_given(coefficients)))
        if not shape or not shape[-1]:
            raise ValueError(f"coefficients needs one entry for each lag, as in [0.5], but has shape {shape}.")
        super().__init__({"coefficients": coefficients}, shape[-1], 1, length, validate_args)

    def _partials(self) -> Tensor:
        return scalar_partials(self.coefficients.double())

    def _matrices(self) -> Tensor:
        return self.coefficients[..., None, None]


class VectorAutoregressiveCopula(_Autoregression):
    r"""The copula of a stationary Gaussian vector autoregression (Smith 2023, section 5.2).

    The latent series are :math:`z_t = \sum_{k=1}^p B_k z_{t-k} + e_t` with :math:`e_t \sim N(0, \Sigma)`, each scaled
    to unit variance. Column ``t * series + i`` is series ``i`` at time ``t``, so a table of shape ``(length, series)``
    enters as ``table.flatten(-2)``. The costs are those of ``AutoregressiveCopula``.

    Args:
        coefficients: :math:`B_1, \dots, B_p`, of shape ``(..., order, series, series)``. Entry ``[k - 1, i, j]`` is
            the weight of series ``j``, ``k`` times earlier, in series ``i``. They must be stationary.
        covariance: :math:`\Sigma`, positive definite, of shape ``(..., series, series)``.
        length: The number of times.
    """

    arg_constraints = {
        "coefficients": constraints.independent(constraints.real, 3),
        "covariance": constraints.positive_definite,
    }
    covariance: Tensor

    def __init__(
        self, coefficients: Tensor, covariance: Tensor, length: int, validate_args: bool | None = None
    ) -> None:
        parameters = {"coefficients": as_given(coefficients), "covariance": as_given(covariance)}
        shape, other = (tuple(np.shape(each)) for each in parameters.values())
        if len(shape) < 3 or shape[-1] != shape[-2] or 0 in shape[-3:]:
            raise ValueError(f"coefficients needs the shape (..., order, series, series), but has {shape}.")
        if other[-2:] != shape[-2:]:
            raise ValueError(f"For {shape[-1]} series, covariance's shape must end in {shape[-2:]}, but is {other}.")
        super().__init__(parameters, shape[-3], shape[-1], length, validate_args)

    def _partials(self) -> Tensor:
        return vector_partials(self.coefficients.double(), self.covariance.double())

    def _validate_parameters(self) -> None:
        name, matrix = type(self).__name__, self.covariance.detach()
        require(matrix.isfinite(), matrix, f"{name} needs a finite covariance")
        if cholesky((matrix + matrix.mT) / 2).isnan().any():
            least = torch.linalg.eigvalsh((matrix + matrix.mT).double() / 2).min()
            raise ValueError(f"{name} needs a positive definite covariance, but got an eigenvalue of {least:g}.")
        sd = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
        mirrored = (matrix - matrix.mT).abs() <= TOLERANCE * sd.unsqueeze(-1) * sd.unsqueeze(-2)
        require(mirrored, matrix, f"{name} needs each covariance to equal its mirror image")
        super()._validate_parameters()
