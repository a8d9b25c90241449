"""A copula as the last layer of a network."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, normalize, softplus

from torchcop import copulas
from torchcop.copulas import Copula
from torchcop.margins._precision import full_precision, widen


class _Family(NamedTuple):
    """How many free numbers a family takes, given the dimension and the factors, and the copula that they make."""

    size: Callable[[int, int], int]
    build: Callable[[Tensor, int], Copula]
    bivariate: bool = False


def _positive(free: Tensor) -> Tensor:
    # Softplus grows only linearly, so that a large feature gives a strong dependence rather than an overflow.
    return softplus(free) + torch.finfo(free.dtype).eps


def _degrees_of_freedom(free: Tensor) -> Tensor:
    return 1 + 10 * _positive(free[..., -1])


def _unit(free: Tensor) -> Tensor:
    """Into (0, 1), approaching the ends only as fast as a power, so that they are not reached by rounding."""
    return 0.5 + free.atan() / torch.pi * (1 - 4 * torch.finfo(free.dtype).eps)


def _scale_tril(free: Tensor, dim: int) -> Tensor:
    """Rows of a unit lower triangular matrix, scaled to unit length: the Cholesky factor of a correlation matrix."""
    rows, columns = torch.tril_indices(dim, dim, -1, device=free.device)
    identity = torch.eye(dim, dtype=free.dtype, device=free.device).flatten().expand(*free.shape[:-1], -1)
    filled = identity.index_copy(-1, rows * dim + columns, free[..., : len(rows)])
    return normalize(filled.unflatten(-1, (dim, dim)), dim=-1)


def _loadings(free: Tensor, dim: int) -> Tensor:
    loadings = free.unflatten(-1, (dim, -1))
    # Zero loadings are a saddle point, so the start is moved off it.
    start = torch.ones(loadings.shape[-2:], dtype=free.dtype, device=free.device).tril()
    return loadings + 0.3 * start


def _gumbel_mixture(free: Tensor, dim: int) -> Copula:
    tau_a, delta_a, tau_b, delta_b, weight = _unit(free).unbind(-1)
    return copulas.GumbelMixtureCopula(0.99 * tau_a, delta_a, 0.99 * tau_b, delta_b, weight)


def _pairs(dim: int) -> int:
    return dim * (dim - 1) // 2


def _skewed(kind: Callable[..., Copula]) -> _Family:
    def build(free: Tensor, dim: int) -> Copula:
        return kind(_degrees_of_freedom(free), free[..., -1 - dim : -1], scale_tril=_scale_tril(free, dim))

    return _Family(lambda dim, _: _pairs(dim) + dim + 1, build)


_FAMILIES = {
    "gaussian": _Family(
        lambda dim, _: _pairs(dim), lambda free, dim: copulas.GaussianCopula(None, _scale_tril(free, dim))
    ),
    "student_t": _Family(
        lambda dim, _: _pairs(dim) + 1,
        lambda free, dim: copulas.StudentTCopula(_degrees_of_freedom(free), None, _scale_tril(free, dim)),
    ),
    "factor_gaussian": _Family(
        lambda dim, factors: dim * factors, lambda free, dim: copulas.FactorGaussianCopula(_loadings(free, dim))
    ),
    "factor_student_t": _Family(
        lambda dim, factors: dim * factors + 1,
        lambda free, dim: copulas.FactorStudentTCopula(_degrees_of_freedom(free), _loadings(free[..., :-1], dim)),
    ),
    # Negative Clayton is left out: its support moves with its parameter, so one row could make the loss infinite.
    "clayton": _Family(lambda *_: 1, lambda free, dim: copulas.ClaytonCopula(_positive(free[..., 0]), dim)),
    "gumbel": _Family(lambda *_: 1, lambda free, dim: copulas.GumbelCopula(1 + _positive(free[..., 0]), dim)),
    "joe": _Family(lambda *_: 1, lambda free, dim: copulas.JoeCopula(1 + _positive(free[..., 0]), dim)),
    "frank": _Family(
        lambda *_: 1,
        lambda free, dim: copulas.FrankCopula(3 * (free[..., 0] if dim == 2 else _positive(free[..., 0])), dim),
    ),
    "bb1": _Family(
        lambda *_: 2, lambda free, _: copulas.BB1Copula(_positive(free[..., 0]), 1 + _positive(free[..., 1])), True
    ),
    "joe_clayton": _Family(
        lambda *_: 2,
        lambda free, _: copulas.JoeClaytonCopula(1 + _positive(free[..., 0]), _positive(free[..., 1])),
        True,
    ),
    "gumbel_mixture": _Family(lambda *_: 5, _gumbel_mixture, True),
    "sahu_skew_t": _skewed(copulas.SahuSkewTCopula),
    "azzalini_skew_t": _skewed(copulas.AzzaliniSkewTCopula),
    "hyperbolic_skew_t": _skewed(copulas.HyperbolicSkewTCopula),
}


class CopulaHead(nn.Module):
    """Turns features into a copula, with parameters of its own for each row::

        loss = -head(network(x)).log_prob(u).mean()

    A linear layer gives free numbers, and links map any values of them into the family's valid range.

    Args:
        in_features: The number of features.
        copula: ``"gaussian"``, ``"student_t"``, ``"factor_gaussian"``, ``"factor_student_t"``, ``"clayton"``,
            ``"gumbel"``, ``"frank"``, ``"joe"``, ``"sahu_skew_t"``, ``"azzalini_skew_t"`` or ``"hyperbolic_skew_t"``;
            or in two dimensions ``"bb1"``, ``"joe_clayton"`` or ``"gumbel_mixture"``.
        dim: The number of columns.
        factors: The number of factors of a factor copula.
    """

    def __init__(self, in_features: int, copula: str = "gaussian", dim: int = 2, *, factors: int = 1) -> None:
        super().__init__()
        if copula not in _FAMILIES:
            raise ValueError(f"copula must be one of {', '.join(map(repr, _FAMILIES))}, not {copula!r}.")
        if dim < 2 or (_FAMILIES[copula].bivariate and dim != 2):
            allowed = "2" if _FAMILIES[copula].bivariate else "2 or more"
            raise ValueError(f"dim must be {allowed} for the {copula} copula, not {dim}.")
        if factors < 1:
            raise ValueError(f"factors must be 1 or more, not {factors}.")
        self.in_features, self.copula, self.dim = in_features, copula, dim
        self.linear = nn.Linear(in_features, _FAMILIES[copula].size(dim, factors))
        # Every row starts with nearly the same, weak dependence.
        with torch.no_grad():
            self.linear.weight.mul_(0.1)
            self.linear.bias.zero_()

    @full_precision
    def forward(self, features: Tensor) -> Copula:
        """The copula, with batch shape ``(...)`` for features of shape ``(..., in_features)``."""
        if features.shape[-1:] != (self.in_features,):
            raise ValueError(f"The head takes {self.in_features} features, but got shape {tuple(features.shape)}.")
        weight = widen(self.linear.weight)
        free = (
            self.linear(features) if weight is self.linear.weight else linear(features, weight, widen(self.linear.bias))
        )
        return _FAMILIES[self.copula].build(free, self.dim)

    def extra_repr(self) -> str:
        return f"copula={self.copula!r}, dim={self.dim}"
