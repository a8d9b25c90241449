"""The Clayton copula."""

from __future__ import annotations

import math
from typing import Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import _clayton_forms as forms
from torchcop.copulas import _plain
from torchcop.copulas._archimedean import ArchimedeanCopula, lower_tail, theta_from_tau
from torchcop.copulas.point import Point
from torchcop.special import Probability
from torchcop.special._ranges import known_within
from torchcop.special.loglog import power


class ClaytonCopula(ArchimedeanCopula):
    r"""Dependence in the lower tail: :math:`C(u) = (\sum_j u_j^{-\theta} - d + 1)^{-1/\theta}` (Clayton 1978).

    Kendall's tau is :math:`\theta / (\theta + 2)`, and the lower tail dependence :math:`2^{-1/\theta}`. Under a
    negative :math:`\theta` the density and the cdf are 0 wherever the bracket is not positive. Spearman's rho is by
    quadrature; all else is in closed form.

    Args:
        theta: At least 0, which is independence. In two dimensions, anything above -1. Its shape is the batch shape.
        dim: The number of columns.
    """

    arg_constraints = {"theta": constraints.greater_than(-1.0)}
    theta: Tensor

    def __init__(self, theta: Tensor | float, dim: int = 2, validate_args: bool | None = None) -> None:
        if dim != 2:
            self.arg_constraints = {"theta": constraints.nonnegative}
        super().__init__(dim, {"theta": theta}, validate_args)

    @classmethod
    def from_kendall_tau(cls, tau: Tensor | float, dim: int = 2, validate_args: bool | None = None) -> Self:
        """The copula whose pairs have this tau, in [0, 1), or in (-1, 1) in two dimensions."""
        return cls(theta_from_tau(cls, tau, lambda t: 2 * t / (1 - t), dim == 2, validate_args), dim, validate_args)

    def _log_density(self, u: Probability) -> Tensor:
        return forms.density_and_cdf(self.theta, u, self._may_be_negative())[0]

    def _plain_log_density(self, u: Point) -> Tensor | None:
        return self._by_kernel(_plain.clayton, u, "log")

    def _joint(self, u: Probability) -> Probability:
        return forms.density_and_cdf(self.theta, u, self._may_be_negative())[1]

    def _conditional_cdf(self, u: Probability, known: Probability, count: int) -> Probability:
        exponent = 1 + count * self.theta
        if not self._may_be_negative():
            return power(forms.ratio(self.theta, u, known), exponent)
        ratio, outside = forms.signed_ratio(self.theta, u, known, inverse=False)
        return power(ratio, exponent).with_ends(outside, torch.zeros_like(outside))

    def _conditional_quantile(self, w: Probability, known: Probability, count: int) -> Probability:
        ratio = power(w, 1 / (1 + count * self.theta))
        if not self._may_be_negative():
            return forms.inverse_ratio(self.theta, ratio, known)
        return forms.signed_ratio(self.theta, ratio, known, inverse=True)[0]

    def _rsample(self, shape: torch.Size) -> Point:
        draws = super()._rsample(shape)
        if not self._may_be_negative():
            return draws
        # Towards -1 the mass lies within rounding of the edge of the support. Round inwards, so draws have a density.
        log = draws[1].log
        step = (self.theta < 0) * (1 - log.detach()) * (8 * torch.finfo(log.dtype).eps)
        return Point.of(draws[0], Probability.from_log(log + torch.minimum(step, -log.detach() / 2)))

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        return self.theta / (self.theta + 2)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return lower_tail(self.theta), self._new(0)

    def _may_be_negative(self) -> bool:
        return self.dim == 2 and not known_within(self.theta, 0, math.inf)
