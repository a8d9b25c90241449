"""What the three skew t copulas share."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._auxiliary import Density
from torchcop.copulas._auxiliary_margins import AuxiliaryMargins
from torchcop.copulas._correlation import cholesky
from torchcop.copulas._normal_mixture import NormalMixtureCopula, mixing_scale
from torchcop.copulas.student_t import StudentTCopula
from torchcop.margins._tabulation import Tabulation
from torchcop.margins.interpolated import InterpolatedMargin


class SkewTCopula(NormalMixtureCopula):
    """A normal mixture with one ``df`` and a ``skewness`` for each column, whose margins are tabulated.

    The table is made afresh in each call, so it follows parameters that change in place. Its quantiles stop at 1e140 in
    size, and a point beyond that has the density found there.
    """

    arg_constraints = {"df": constraints.positive, "skewness": constraints.real_vector}
    df: Tensor
    skewness: Tensor
    # The place and width of a margin's sharpest part, or None if they must be searched for.
    _peak: tuple[float, float] | None = (0.0, 1.0)

    def __init__(
        self,
        df: Tensor | float,
        skewness: Any,
        correlation: Tensor | None = None,
        scale_tril: Tensor | None = None,
        *,
        rho: Tensor | float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__({"df": df, "skewness": skewness}, correlation, scale_tril, rho, validate_args)
        if self.skewness.shape[-1] != self.dim:
            shape = tuple(self.skewness.shape)
            raise ValueError(f"skewness needs one entry for each of the {self.dim} columns, but has shape {shape}.")

    @staticmethod
    def _density_of(df: Tensor, skewness: Tensor, inverse_tril: Tensor) -> Density:
        """The log density in any number of dimensions, given the inverse of the correlation's Cholesky factor."""
        raise NotImplementedError

    def _log_density(self, columns: tuple[int, ...]) -> Density:
        return self._density_of(self.df, self.skewness[..., list(columns)], self._inverse_tril(columns))

    def _margins(self) -> AuxiliaryMargins:
        df, skewness = self.df.unsqueeze(-1), self.skewness.unsqueeze(-1)
        density = self._density_of(df, skewness, df.new_ones(1, 1))
        zeros = torch.zeros_like(df + self.skewness)
        table = Tabulation(lambda x: density(x.unsqueeze(-1)), constraints.real, zeros, (12, 4, 3), self._peak)
        return AuxiliaryMargins(InterpolatedMargin._of_table(table), self.dim)

    def _with_columns(self, columns: tuple[int, ...], scale_tril: Tensor) -> SkewTCopula:
        return type(self)(self.df, self.skewness[..., list(columns)], scale_tril=scale_tril, validate_args=False)

    def _mixing(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        scale = mixing_scale(self.df, scores[..., 0]).unsqueeze(-1)
        return self.skewness * self._skewing(scores[..., 1:], scale), scale

    def _skewing(self, scores: Tensor, scale: Tensor) -> Tensor:
        """What multiplies the skewness, from the other latent normal scores and the noise's scale."""
        raise NotImplementedError

    def _stand_in(self) -> StudentTCopula:
        factor = self.noise._factor()
        root = cholesky(factor @ factor.mT + self._skew_covariance())
        return StudentTCopula(self.df, scale_tril=root / root.norm(dim=-1, keepdim=True), validate_args=False)

    def _skew_covariance(self) -> Tensor:
        """Roughly what the skewing adds to :math:`R`."""
        raise NotImplementedError

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return self._diagonal_slopes(i, j, -(200 * self.df).clamp(max=600))
