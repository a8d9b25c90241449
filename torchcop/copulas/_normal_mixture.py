"""Implicit copulas whose auxiliary vector is normal given a few latent variables."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchcop.copulas._auxiliary import AuxiliaryCopula
from torchcop.copulas._correlation import identity_like, times
from torchcop.copulas.base import Copula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.point import Point
from torchcop.copulas.student_t import StudentTCopula
from torchcop.margins._tabulation import LARGEST
from torchcop.special import Probability, inverse_incomplete_gamma, log_beta, log_ndtr
from torchcop.special._peaks import sobol_scores
from torchcop.special.orthant import log_normal_orthant_terms

_POINTS = 2**13


class NormalMixtureCopula(AuxiliaryCopula):
    r"""The copula of :math:`X = a + b \odot Z`, for :math:`Z \sim N(0, R)` and a random shift and scale.

    The copula of :math:`Z` is the part ``noise``, which keeps and checks :math:`R` in the form that it was given.
    """

    noise: GaussianCopula

    def __init__(
        self, parameters: dict[str, Any], correlation: Any, scale_tril: Any, rho: Any, validate_args: bool | None
    ) -> None:
        try:
            noise = GaussianCopula(correlation, scale_tril, rho=rho, validate_args=validate_args)
        except ValueError as error:
            raise ValueError(str(error).replace("GaussianCopula", type(self).__name__)) from None
        if noise.dim < 2:
            raise ValueError(f"{type(self).__name__} needs at least two columns.")
        super().__init__(noise.dim, parameters, {"noise": noise}, validate_args)

    @property
    def correlation(self) -> Tensor:
        """:math:`R`, of shape ``batch_shape + (dim, dim)``."""
        return self.noise.expand(self.batch_shape).correlation

    @property
    def scale_tril(self) -> Tensor:
        """The Cholesky factor of :math:`R`, of the same shape."""
        return self.noise.expand(self.batch_shape).scale_tril

    @property
    def rho(self) -> Tensor:
        """The one free entry of :math:`R` for a pair, in the batch shape."""
        return self.noise.expand(self.batch_shape).rho

    @property
    def _latents(self) -> int:
        """How many independent variables make the shift and the scale."""
        raise NotImplementedError

    def _mixing(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and the scale of each column, from the normal scores ``(..., latents)`` of those variables."""
        raise NotImplementedError

    def _stand_in(self) -> StudentTCopula:
        """A t copula much like this one, to propose from, since its conditional distributions need no tables."""
        raise NotImplementedError

    def _with_columns(self, columns: tuple[int, ...], scale_tril: Tensor) -> Copula:
        raise NotImplementedError

    def _select(self, columns: tuple[int, ...]) -> Copula:
        cast = self._to(self._dtype(), self._device())
        return cast._with_columns(columns, cast.noise._factor(columns))

    def _inverse_tril(self, columns: tuple[int, ...]) -> Tensor:
        factor = self.noise._factor(columns)
        return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)

    def _t_pair(self, df: Tensor, i: int, j: int) -> StudentTCopula:
        return StudentTCopula(df, scale_tril=self.noise._factor((i, j)), validate_args=False)

    def _draw(self, shape: torch.Size) -> Tensor:
        scores = torch.randn((*shape, self._latents + self.dim), dtype=torch.float64, device=self._device())
        shift, scale = self._mixing(scores[..., self.dim :])
        return shift + scale * times(self.noise._factor(), scores[..., : self.dim])

    def _log_box(self, u: Point) -> Tensor:
        """The mean of a normal probability over the latent variables, by quasi-Monte Carlo."""
        scores = sobol_scores(self._latents + self.dim - 1, _POINTS, self._device())
        # Stretched points reach the rare values of the latent variables that a point in a tail comes from.
        latent, stretch = scores[:, : self._latents], 1 + 1.5 / self._latents
        log_weights = ((1 - stretch**2) / 2 * latent.square().sum(-1)).log_softmax(0)
        x = self._margins().quantile(u)
        shift, scale = self._mixing(stretch * latent[(slice(None), *[None] * max(x.dim() - 1, len(self.batch_shape)))])
        limits = ((x - shift) / scale).clamp(-1e100, 1e100).movedim(0, -2)
        if self.dim == 2:
            # A pair's order is free, and the terms vary least with the tighter limit first.
            limits = torch.stack([torch.minimum(*limits.unbind(-1)), torch.maximum(*limits.unbind(-1))], -1)
        terms = log_normal_orthant_terms(limits, self.noise._factor(), log_ndtr(scores[:, self._latents :]))
        return (terms + log_weights).logsumexp(-1)


def mixing_scale(df: Tensor, score: Tensor) -> Tensor:
    r""":math:`1 / \sqrt{V}`, for the :math:`V \sim \Gamma(\nu/2, \nu/2)` that has this normal score."""
    log_gamma = inverse_incomplete_gamma(df / 2, Probability.from_normal_score(score))
    return (((df / 2).log() - log_gamma) / 2).clamp(max=math.log(LARGEST)).exp()


def half_normal(score: Tensor) -> Tensor:
    """The half-normal variable with this normal score. Unlike ``abs`` it is smooth, as quasi-Monte Carlo likes."""
    return -Probability.from_log(log_ndtr(-score) - math.log(2)).normal_score


def log_determinant(triangle: Tensor) -> Tensor:
    return triangle.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def log_t_density(df: Tensor, distance: Tensor, dim: int) -> Tensor:
    """Of a spherical t distribution, at the squared ``distance`` from its centre."""
    constant = math.lgamma(dim / 2) - log_beta(df / 2, df.new_full((), dim / 2)) - dim / 2 * (math.pi * df).log()
    return constant - (df + dim) / 2 * (distance / df).log1p()
