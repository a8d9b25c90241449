"""Dependence measures of a bivariate copula that has no formula for them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.copulas.point import Point
from torchcop.special import Probability

if TYPE_CHECKING:
    from torchcop.copulas.base import Copula


def kendall_tau(copula: Copula) -> Tensor:
    r""":math:`4 E[C(U, V)] - 1`."""
    u, v, weight = _rule(copula)
    return 4 * (weight * copula._log_cdf(Point.of(u, v)).exp()).sum((0, 1)) - 1


def spearman_rho(copula: Copula) -> Tensor:
    r""":math:`12 E[UV] - 3`."""
    u, v, weight = _rule(copula)
    return 12 * (weight * (u.value - 0.5) * (v.value - 0.5)).sum((0, 1))


def tail_dependence(copula: Copula) -> tuple[Tensor, Tensor]:
    """The slope of ``C(u, u)`` at each end of the diagonal, taken at a distance of 1e-100 (1e-30 in float32)."""
    near = Probability.from_log(copula._new(math.log(1e-100 if copula._dtype() == torch.float64 else 1e-30)))
    far = near.complement()
    lower = copula._h(near, near, 0).value + copula._h(near, near, 1).value
    return lower, copula._h(far, far, 0).complement().value + copula._h(far, far, 1).complement().value


def _rule(copula: Copula) -> tuple[Probability, Probability, Tensor]:
    """A trapezoid rule in the normal scores of the Rosenblatt transform, where strong dependence makes no ridge."""
    score = torch.linspace(-6.3, 6.3, 85, dtype=copula._dtype(), device=copula._device())
    score = score.view(-1, *[1] * len(copula.batch_shape))
    weight, u = (-score.square() / 2).softmax(0), Probability.from_normal_score(score[:, None])
    return u, copula._h_inverse(Probability.from_normal_score(score[None]), u, 0), weight[:, None] * weight
