r"""A day's density of :math:`x`, integrated over its factors and its mixing variables.

With :math:`r_g = \zeta_g^{-1/2}`, unscaled loadings :math:`C_i` and :math:`q_i = 1 + \|C_i\|^2`, the vector with the
entries :math:`r_g a_i - b_i / r_g` is :math:`N(0, I + CC')`, where :math:`a_i = x_i \sqrt{q_i}` and
:math:`b_i = \gamma_i \sqrt{q_i}`. So a few sums over each group say all that the integrals need.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcop.special.bessel import log_bessel_k

TINY = 1e-200  # Added to a squared skewness. The density is smooth at zero, but a square root is not.
_NODES_BY_FACTORS = {1: 9, 2: 5, 3: 3, 4: 3}
_SCALE_NODES, _SCALE_STEP, _SCALE_BELOW = 16, 0.85, 9
_SCAN_NODES, _HALVINGS, _SCORE_NODES, _SCORE_STEP = 21, 7, 15, 0.85


class MixingPrior(NamedTuple):
    r"""The generalised inverse Gaussian law of :math:`\log \zeta`: :math:`\chi`, :math:`\psi` and the log constant."""

    inner: Tensor
    outer: Tensor
    log_mass: Tensor

    def log_prob(self, log_mixing: Tensor) -> Tensor:
        twice = self.inner * (log_mixing + (-log_mixing).exp()) + self.outer * (log_mixing.exp() - log_mixing)
        return -twice / 2 - self.log_mass


class Days(NamedTuple):
    r"""Sums over the observed series of each group: ``(..., time, groups)``, or ``(..., time, groups, factors)``.

    They describe :math:`\prod_g r_g^{n_g} \exp(-\sum_i (r_g a_i - b_i / r_g)^2 / 2 + \|v\|^2 / 2)`, in which
    :math:`v = \sum_g (r_g\, \mathrm{pull}_g - \mathrm{skew\_pull}_g / r_g)`.

    Attributes:
        count: :math:`n_g`.
        squares: Of :math:`a_i^2`.
        pull: Of :math:`L^{-1} C_i a_i`, where :math:`LL' = I + C'C`.
        cross: Of :math:`a_i b_i`. This and the next two are None without skewness.
        skew_squares: Of :math:`b_i^2`.
        skew_pull: Of :math:`L^{-1} C_i b_i`.
    """

    count: Tensor  # type: ignore[assignment]
    squares: Tensor
    pull: Tensor
    cross: Tensor | None = None
    skew_squares: Tensor | None = None
    skew_pull: Tensor | None = None

    def skewing(self) -> tuple[Tensor, Tensor, Tensor] | None:
        if self.cross is None or self.skew_squares is None or self.skew_pull is None:
            return None
        return self.cross, self.skew_squares, self.skew_pull

    def exponent_at(self, log_scale: Tensor) -> Tensor:
        r"""Each group's part of the exponent, without :math:`\|v\|^2 / 2`, at :math:`\log r`."""
        square = (2 * log_scale).exp()
        total = self.count * log_scale - self.squares * square / 2
        return total if (skewing := self.skewing()) is None else total + skewing[0] - skewing[1] / square / 2

    def pull_at(self, log_scale: Tensor) -> Tensor:
        """Each group's part of :math:`v`."""
        scale = log_scale.exp().unsqueeze(-1)
        return scale * self.pull if self.skew_pull is None else scale * self.pull - self.skew_pull / scale

    def pooled(self) -> tuple[Tensor, ...]:
        r""":math:`x'R^{-1}x` and, with skewness, :math:`x'R^{-1}\gamma` and :math:`\gamma'R^{-1}\gamma`."""
        pull = self.pull.sum(-2)
        distance = self.squares.sum(-1) - pull.square().sum(-1)
        if (skewing := self.skewing()) is None:
            return (distance,)
        cross, squares, skew_pull = skewing[0].sum(-1), skewing[1].sum(-1), skewing[2].sum(-2)
        return distance, cross - (pull * skew_pull).sum(-1), squares - skew_pull.square().sum(-1)


def log_scaled_gig_mass(order: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
    r""":math:`\sqrt{\chi\psi} + \log \int_0^\infty \zeta^{-v-1} e^{-(\chi/\zeta + \psi\zeta)/2} d\zeta`."""
    log_inner, log_outer = inner.log(), (outer + TINY).log()
    bessel = log_bessel_k(order, ((log_inner + log_outer) / 2).exp(), scaled=True)
    return math.log(2) + order / 2 * (log_outer - log_inner) + bessel


def shared(days: Days, prior: MixingPrior) -> Tensor:
    """For one mixing variable, in closed form."""
    inner, outer, log_mass = (each[..., 0] for each in prior)
    (distance, *skewing), order = days.pooled(), (inner - outer + days.count[..., 0]) / 2
    if not skewing:
        return order.lgamma() - order * ((inner + distance) / 2).log() - log_mass
    inner, outer = inner + distance, outer + skewing[1]
    return log_scaled_gig_mass(order, inner, outer) - (inner * (outer + TINY)).sqrt() + skewing[0] - log_mass


def independent(days: Days, prior: MixingPrior) -> Tensor:
    """For a mixing variable in each group. Given the factors, each is an integral of its own.

    The factors are nearly normal, and get a Gauss-Hermite rule about their mode.
    """
    scales = _Scales(days, MixingPrior(*(each.mT for each in prior)))
    with torch.no_grad():
        centre, root = scales.factor_mode()
        nodes, log_weights = (torch.as_tensor(each).to(centre) for each in _normal_rule(centre.shape[-1]))
        spread = torch.linalg.solve_triangular(root, torch.eye(root.shape[-1]).to(root), upper=False)
        factors = (centre.unsqueeze(-2) + nodes @ spread).movedim(-2, 0)
        log_weights = log_weights - root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
    terms = scales.log_integrals(factors).sum(-1) - factors.square().sum(-1) / 2
    return (terms + log_weights.movedim(-1, 0)).logsumexp(0)


def comonotone(days: Days, log_mixing: Callable[[Tensor], Tensor], reach: float) -> Tensor:
    """For mixing variables that share a normal score, by the trapezoid rule about its mode.

    Args:
        days: As elsewhere.
        log_mixing: Maps scores ``(..., 1, time)`` to ``(..., groups, time)``.
        reach: The largest size of the mode.
    """

    def exponent(scores: Tensor) -> Tensor:
        log_scale = -log_mixing(scores.unsqueeze(-2)).mT / 2
        common = days.pull_at(log_scale).sum(-2).square().sum(-1)
        return days.exponent_at(log_scale).sum(-1) + (common - scores.square()) / 2

    mode = torch.zeros_like(days.squares[..., 0])
    steps = torch.arange(_SCAN_NODES).to(mode).view(-1, *(1,) * mode.dim())

    def best(grid: Tensor) -> Tensor:
        return grid.gather(0, exponent(grid).nan_to_num(-math.inf).argmax(0, keepdim=True))[0]

    with torch.no_grad():
        # A scan finds the highest peak, halvings close in on its top, and parabolas measure its width.
        spacing = math.asinh(reach / 3) / (_SCAN_NODES // 2 + 1)
        mode = best(mode + 3 * (spacing * (steps - _SCAN_NODES // 2)).sinh())
        width = spacing * (9 + mode.square()).sqrt()
        for _ in range(_HALVINGS):
            width = width / 2
            mode = best(mode + width * (steps[:3] - 1))
        for _ in range(2):
            below, middle, above = exponent(mode + width * (steps[:3] - 1))
            width = width * (2 * middle - below - above).maximum(width.square() / 4).rsqrt()
    terms = exponent(mode + width * _SCORE_STEP * (steps[:_SCORE_NODES] - _SCORE_NODES // 2))
    return terms.logsumexp(0) + (width * (_SCORE_STEP / math.sqrt(2 * math.pi))).log()


class _Scales:
    r"""Each group's exponent in :math:`s = \log r`, given the whitened factors :math:`z`.

    It is :math:`m s - A r^2/2 - Q/(2r^2) + B r - D/r`, with :math:`B = z' \mathrm{pull}` and likewise :math:`D`.
    """

    def __init__(self, days: Days, prior: MixingPrior) -> None:
        self.days, self.skewing, self.prior = days, days.skewing(), prior
        self.power, self.inner = prior.inner - prior.outer + days.count, prior.inner + days.squares

    def factor_mode(self) -> tuple[Tensor, Tensor]:
        """By Newton's method, and the Cholesky factor of the curvature there."""
        days, pull = self.days, self.days.pull.sum(-2)
        factors = days.pull_at(self._uncorrelated().log()).sum(-2)
        for _ in range(6 if self.skewing is None else 12):
            scale, curvature = self._mode(factors)
            slope = along = scale.unsqueeze(-1) * days.pull
            if self.skewing is not None:
                cross, squares, skew_pull = self.skewing
                slope, along = (along + sign * skew_pull / scale.unsqueeze(-1) for sign in (-1, 1))
                # Gauss and Newton's curvature, which keeps the matrix below positive definite.
                curvature = curvature.maximum(days.squares * scale.square() + 2 * cross + squares / scale.square())
            precision = torch.eye(pull.shape[-1]).to(pull) - along.mT @ (along / curvature.unsqueeze(-1))
            root = torch.linalg.cholesky_ex(precision).L
            factors = factors + torch.cholesky_solve((slope.sum(-2) - factors).unsqueeze(-1), root)[..., 0]
        return factors, root

    def log_integrals(self, factors: Tensor) -> Tensor:
        """Of shape ``(..., time, groups)``, with the prior's constant."""
        constant = math.log(2) - self.prior.log_mass
        if self.skewing is None:
            # Laplace's method with its next term, which for B = 0 is Stirling's series.
            (scale, curvature), power = self._mode(factors), self.power
            third, fourth = 3 * curvature - 2 * power, 7 * curvature - 6 * power
            correction = (5 / 24 * third.square() / curvature - fourth / 8) / curvature.square()
            top = power * (scale.log() - 1.5) + curvature / 2
            return constant + top + (2 * math.pi / curvature).log() / 2 + correction
        outer, pull, skew_pull = self._terms(factors)
        with torch.no_grad():
            scale, curvature = self._mode(factors)
            step = _SCALE_STEP * curvature.rsqrt()
            offsets = torch.arange(_SCALE_NODES).to(step).view(-1, *(1,) * step.dim()) - _SCALE_BELOW
            log_scale = scale.log() + step * offsets
            scale = log_scale.exp()
        terms = (
            self.power * log_scale + scale * (pull - self.inner / 2 * scale) - (skew_pull + outer / 2 / scale) / scale
        )
        return constant + self.skewing[0] + terms.logsumexp(0) + step.log()

    def _uncorrelated(self) -> Tensor:
        """The mode of :math:`r` where the factors are zero."""
        outer = 0.0 if self.skewing is None else self.prior.outer + self.skewing[1]
        return ((self.power + (self.power.square() + 4 * self.inner * outer).sqrt()) / (2 * self.inner)).sqrt()

    def _terms(self, factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """:math:`Q`, :math:`B` and :math:`D`."""
        assert self.skewing is not None
        pull, skew_pull = ((each * factors.unsqueeze(-2)).sum(-1) for each in (self.days.pull, self.skewing[2]))
        return self.prior.outer + self.skewing[1], pull, skew_pull

    def _mode(self, factors: Tensor) -> tuple[Tensor, Tensor]:
        """The :math:`r` at which the exponent is largest, and its curvature in :math:`s` there."""
        if self.skewing is None:
            pull = (self.days.pull * factors.unsqueeze(-2)).sum(-1)
            scale = (pull + (pull.square() + 4 * self.inner * self.power).sqrt()) / (2 * self.inner)
            return scale, self.inner * scale.square() + self.power
        (outer, pull, skew_pull), scale = self._terms(factors), self._uncorrelated()
        for _ in range(6):
            up, down = self.inner * scale.square(), outer / scale.square()
            slope = self.power - up + down + pull * scale + skew_pull / scale
            curvature = (2 * (up + down) - pull * scale + skew_pull / scale).maximum((up + down) / 4)
            scale = scale * (slope / curvature).clamp(-0.7, 0.7).exp()
        return scale, curvature


def _normal_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes ``(count, dim)``, and log weights for a function that is nearly the standard normal density's kernel."""
    if dim in _NODES_BY_FACTORS:
        axis, weights = np.polynomial.hermite_e.hermegauss(_NODES_BY_FACTORS[dim])
        at = np.indices((len(axis),) * dim).reshape(dim, -1).T
        nodes, log_weights = axis[at], np.log(weights / weights.sum())[at].sum(-1)
    else:
        nodes, log_weights = math.sqrt(dim) * np.vstack([np.eye(dim), -np.eye(dim)]), -math.log(2 * dim)
    return nodes, log_weights + np.square(nodes).sum(-1) / 2
