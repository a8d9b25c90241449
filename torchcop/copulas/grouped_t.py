"""The grouped t copula."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas._auxiliary import Density
from torchcop.copulas._auxiliary_margins import AuxiliaryMargins
from torchcop.copulas._correlation import times
from torchcop.copulas._grouped_mixing import comonotone_integral, independent_integral
from torchcop.copulas._normal_mixture import NormalMixtureCopula, log_determinant, log_t_density, mixing_scale
from torchcop.copulas.student_t import StudentTCopula
from torchcop.margins._tabulation import LARGEST
from torchcop.margins.base import Margin
from torchcop.special import Probability, student_t_cdf, student_t_quantile


class GroupedTCopula(NormalMixtureCopula):
    r"""The copula of :math:`X_j = Z_j / \sqrt{V_{g(j)}}`, in which each group of columns has its own tail weight.

    Here :math:`Z \sim N(0, R)` and :math:`V_g \sim \Gamma(\nu_g/2, \nu_g/2)`, so the columns of one group have a t
    copula. If the :math:`V_g` are independent (Creal and Tsay 2015, section 2.2.2), columns of different groups have no
    tail dependence, and equal ``df`` do not give the t copula. If they are comonotone (Daul et al. 2003), they do.

    The density is an integral over the :math:`V_g`. Its logarithm is right to 1e-5 for ``u`` from 1e-8 to 1 - 1e-8,
    except with four or more independent groups: those take 2048 fixed quasi-Monte Carlo points, for an error of
    about 1e-3 with four groups and 1e-2 with fourteen.

    The cdf is a quasi-Monte Carlo estimate, right to about 1e-4. Conditional distributions are tabulated for each row.
    Kendall's tau and Spearman's rho are quadratures, right to about 1e-6 unless dependence is extreme.

    Args:
        df: Positive :math:`\nu`, of shape ``(..., number of groups)``.
        groups: For each column, its group's index into ``df``.
        correlation: :math:`R`, of shape ``(..., dim, dim)``. It is the correlation of :math:`Z`, not of :math:`X`.
        scale_tril: Its Cholesky factor, instead.
        rho: Its one entry, for two columns, instead.
        mixing: ``"independent"`` or ``"comonotone"``.
    """

    arg_constraints = {"df": constraints.independent(constraints.positive, 1)}
    df: Tensor

    def __init__(
        self,
        df: Any,
        groups: Sequence[int] | Tensor,
        correlation: Tensor | None = None,
        scale_tril: Tensor | None = None,
        *,
        rho: Tensor | float | None = None,
        mixing: str = "independent",
        validate_args: bool | None = None,
    ) -> None:
        if mixing not in ("independent", "comonotone"):
            raise ValueError(f'mixing must be "independent" or "comonotone", not {mixing!r}.')
        super().__init__({"df": df}, correlation, scale_tril, rho, validate_args)
        labels, count = np.asarray(groups.tolist() if isinstance(groups, Tensor) else groups), self.df.shape[-1]
        if labels.shape != (self.dim,) or labels.dtype.kind not in "iu":
            raise ValueError(f"groups needs one whole number for each of the {self.dim} columns, but is {groups!r}.")
        if labels.min() < 0 or labels.max() >= count:
            raise ValueError(f"df has {count} entries, so groups must be from 0 to {count - 1}, but is {groups!r}.")
        self.groups: tuple[int, ...] = tuple(labels.tolist())
        self.mixing = mixing

    @property
    def _latents(self) -> int:
        return self.df.shape[-1] if self.mixing == "independent" else 1

    def _margins(self) -> AuxiliaryMargins:
        return AuxiliaryMargins(_BoundedT(self.df[..., list(self.groups)]), self.dim)

    def _log_density(self, columns: tuple[int, ...]) -> Density:
        labels, inverse_tril = [self.groups[column] for column in columns], self._inverse_tril(columns)
        present, constant = sorted(set(labels)), log_determinant(inverse_tril)
        df = self.df[..., present]
        if len(present) == 1:
            return lambda x: constant + log_t_density(df[..., 0], times(inverse_tril, x).square().sum(-1), len(columns))
        members = torch.tensor([[label == group for label in labels] for group in present]).to(df)
        integral = (independent_integral if self.mixing == "independent" else comonotone_integral)(df, members.sum(-1))

        def density(x: Tensor) -> Tensor:
            parts = (x.unsqueeze(-2) * members) @ inverse_tril.mT
            return constant - len(columns) / 2 * math.log(2 * math.pi) + integral(parts @ parts.mT)

        return density

    def _mixing(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        return scores.new_zeros(()), mixing_scale(self.df, scores)[..., list(self.groups)]

    def _stand_in(self) -> StudentTCopula:
        return StudentTCopula(self.df.log().mean(-1).exp(), scale_tril=self.noise._factor(), validate_args=False)

    def _with_columns(self, columns: tuple[int, ...], scale_tril: Tensor) -> GroupedTCopula:
        groups = [self.groups[column] for column in columns]
        return GroupedTCopula(self.df, groups, scale_tril=scale_tril, mixing=self.mixing, validate_args=False)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        if self.groups[i] != self.groups[j]:
            return super()._kendall_tau(i, j)
        return self.noise._kendall_tau(i, j)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        first, second = self.df[..., self.groups[i]], self.df[..., self.groups[j]]
        if self.groups[i] == self.groups[j]:
            both = self._t_pair(first, i, j).tail_dependence()[0]
        elif self.mixing == "independent":
            both = self._new(0)
        else:
            both = self._diagonal_slopes(i, j, -(200 * torch.minimum(first, second)).clamp(max=600))[0]
        return both, both


class _BoundedT(Margin):
    """The standard t distribution, with quantiles that stop near ``LARGEST`` instead of overflowing."""

    def __init__(self, df: Tensor) -> None:
        self.df = df
        super().__init__(df.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return log_t_density(self.df, value.square(), 1)

    def probability(self, value: Tensor) -> Probability:
        return student_t_cdf(self.df, value)

    def quantile(self, p: Probability) -> Tensor:
        log_tail, upper = p.smaller_tail()
        floor = -math.log(LARGEST) * self.df - math.log(2)
        return student_t_quantile(self.df, Probability.from_tail(torch.maximum(log_tail, floor), upper))
