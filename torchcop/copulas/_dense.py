"""Gaussian and t copulas with a free correlation matrix, given in any of three forms."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._correlation import Pair, Triangle, cholesky
from torchcop.copulas._elliptical import EllipticalCopula, derived
from torchcop.copulas._parameters import as_given

# How far a matrix may be from symmetry or a unit diagonal: above float32's rounding, and gradcheck's steps.
TOLERANCE = 1e-5
MATRIX_CONSTRAINTS = {
    "correlation": constraints.positive_definite,
    "scale_tril": constraints.corr_cholesky,
    "rho": constraints.interval(-1.0, 1.0),
}


class DenseCopula(EllipticalCopula):
    """Of ``correlation``, ``scale_tril`` and ``rho``, the one that was given is kept and the others are derived."""

    def __init__(
        self, others: dict[str, Any], correlation: Any, scale_tril: Any, rho: Any, validate_args: bool | None
    ) -> None:
        forms = {"correlation": correlation, "scale_tril": scale_tril, "rho": rho}
        given = {name: as_given(value) for name, value in forms.items() if value is not None}
        if len(given) != 1:
            got = " and ".join(given) or "none"
            raise ValueError(f"{type(self).__name__} needs exactly one of {', '.join(forms)}, but got {got}.")
        ((self._form, value),) = given.items()
        shape = (2, 2) if rho is not None else tuple(np.shape(value))
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"{self._form} must be a square matrix, but has shape {shape}. For a pair, pass rho=.")
        super().__init__(shape[-1], others | given, validate_args=validate_args)

    @derived
    def scale_tril(self) -> Tensor:
        """The Cholesky factor of the correlation matrix, of shape ``batch_shape + (dim, dim)``."""
        return self._to(self._dtype(), self._device())._factor().expand(*self.batch_shape, -1, -1)

    @derived
    def rho(self) -> Tensor:
        """The correlation of a pair, in the batch shape."""
        if self.dim != 2:
            raise AttributeError(f"Only a pair has a rho, and this copula has {self.dim} columns. Use correlation.")
        return self._to(self._dtype(), self._device())._structure().pair().rho.expand(self.batch_shape)

    def _structure(self) -> Pair | Triangle:
        if self._form == "rho":
            return Pair(self.rho)
        if self._form == "scale_tril":
            factor = self.scale_tril
            return Pair(factor[..., 1, 0], factor[..., 1, 1]) if self.dim == 2 else Triangle(factor.tril())
        matrix = self.correlation
        return Pair((matrix[..., 1, 0] + matrix[..., 0, 1]) / 2) if self.dim == 2 else Triangle(cholesky(matrix))

    def _factor(self, columns: tuple[int, ...] | None = None) -> Tensor:
        return self._structure().root(columns).factor

    def _in_blocks(self, function: Callable[[Self, Tensor], Tensor], u: Tensor) -> Tensor:
        # A large matrix would be factored again for every block.
        return function(self, u) if self._form == "correlation" and self.dim > 64 else super()._in_blocks(function, u)

    def _validate_parameters(self) -> None:
        name, value = type(self).__name__, getattr(self, self._form).detach()
        if "df" in self._parameter_names:
            require((self.df > 0) & (self.df < math.inf), self.df, f"{name} needs a finite df above 0")
        if self._form == "rho":
            require(value.abs() < 1, value, f"{name} needs a rho strictly between -1 and 1")
            return
        require(value.isfinite(), value, f"{name} needs a finite {self._form}")
        diagonal = value.diagonal(dim1=-2, dim2=-1)
        if self._form == "scale_tril":
            lengths = value.norm(dim=-1)
            require(value.triu(1).abs() <= TOLERANCE, value, f"{name} needs zeros above the diagonal of scale_tril")
            require(diagonal > 0, diagonal, f"{name} needs a positive diagonal in scale_tril")
            require((lengths - 1).abs() <= TOLERANCE, lengths, f"{name} needs rows of length 1 in scale_tril")
            return
        require((diagonal - 1).abs() <= TOLERANCE, diagonal, f"{name} needs ones on the diagonal of correlation")
        require(
            (value - value.mT).abs() <= TOLERANCE, value, f"{name} needs each correlation to equal its mirror image"
        )
        if cholesky(value).isnan().any():
            least = torch.linalg.eigvalsh(value.double()).min()
            raise ValueError(f"{name} needs a positive definite correlation, but got an eigenvalue of {least:g}.")


def require(valid: Tensor, value: Tensor, need: str) -> None:
    """Raise a ``ValueError`` that shows the first entry of ``value`` that is not ``valid``."""
    if not valid.all():
        raise ValueError(f"{need}, but got {value.detach()[~valid][0].item():g}.")


def rho_from_kendall_tau(tau: Any, validate_args: bool | None) -> Any:
    r""":math:`\sin(\pi\tau/2)`, as a tensor, an array or Python numbers, like ``tau``."""
    if DenseCopula._validate_args if validate_args is None else validate_args:
        value = torch.as_tensor(tau, dtype=torch.float64)
        require(value.abs() < 1, value, "Kendall's tau must be strictly between -1 and 1")
    # The sine rounds to 1 well before tau does.
    if isinstance(tau, Tensor | np.ndarray):
        rho = (math.pi / 2 * torch.as_tensor(tau)).sin()
        most = 1 - torch.finfo(rho.dtype).eps / 2
        return rho + (rho.clamp(-most, most) - rho).detach()
    return np.sin(np.pi / 2 * np.asarray(tau, dtype=float)).clip(-1 + 2.0**-53, 1 - 2.0**-53).tolist()
