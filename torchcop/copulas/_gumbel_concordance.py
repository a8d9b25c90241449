"""Kendall's tau of a mixture of the Gumbel's four rotations, from two tabulated concordances.

A mixture's tau is the weighted sum, over pairs of components, of Nelsen's concordance function
:math:`Q(C_1, C_2) = 4 E_1[C_2(U, V)] - 1`. By symmetry, the rotations have only two that are not a tau already: of a
Gumbel copula with itself turned by 180 degrees, and with another that is turned by 90.
"""

import functools

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchcop.special.tanh_sinh import tanh_sinh

_TERMS = 20


def kendall_tau(tau_a: Tensor, delta_a: Tensor, tau_b: Tensor, delta_b: Tensor, weight: Tensor) -> Tensor:
    """Of ``GumbelMixtureCopula`` with these parameters."""
    opposite, across = (tau_a.new_tensor(each) for each in _series())
    first, second = _polynomials(tau_a), _polynomials(tau_b)

    def convex(tau: Tensor, delta: Tensor, polynomials: Tensor) -> Tensor:
        return torch.lerp(tau, polynomials @ opposite, 2 * delta * (1 - delta))

    within = weight.square() * convex(tau_a, delta_a, first) - (1 - weight).square() * convex(tau_b, delta_b, second)
    return within + 2 * weight * (1 - weight) * ((first @ across) * second).sum(-1)


def _polynomials(tau: Tensor) -> Tensor:
    """Chebyshev's, on [0, 1], along a new last axis."""
    terms = [torch.ones_like(tau), 2 * tau - 1]
    while len(terms) < _TERMS:
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    return torch.stack(terms, -1)


@functools.cache
def _series() -> tuple[np.ndarray, np.ndarray]:
    r"""The coefficients of the two concordances.

    A Gumbel pair is :math:`(-\log U, -\log V) = R (S^\alpha, (1 - S)^\alpha)` with :math:`\alpha = 1 - \tau`, a uniform
    :math:`S`, and :math:`R` of density :math:`e^{-r} (1 - \alpha + \alpha r)` (Genest and Rivest 1993).
    """
    nodes, log_weights = tanh_sinh(0.125, 2.7, torch.float64, torch.device("cpu"))
    unit, rest, weights = nodes.value.numpy(), nodes.complement().value.numpy(), log_weights.exp().numpy()
    points = chebyshev.chebpts1(_TERMS)
    powers = (1 - points) / 2
    opposite, across = np.empty(_TERMS), np.zeros((_TERMS, _TERMS))
    for at, power in enumerate(powers):
        shares = (unit[:, None] / 2) ** power, (1 - unit[:, None] / 2) ** power
        # A strong copula turned by 90 degrees has a ridge where u + v = 1, so the rule for e^-R has an end there.
        ridge = _ridge(*shares)
        level = np.concatenate([ridge * unit, 1 - (1 - ridge) * rest], 1).clip(1e-300, 1 - 1e-16)
        mass = weights[:, None] * np.concatenate([ridge * weights, (1 - ridge) * weights], 1)
        mass *= 1 - power - power * np.log(level)
        x, y = (-np.log(level) * share for share in shares)
        x_turned, y_turned = (-np.log(-np.expm1(-each)).clip(max=-1e-300) for each in (x, y))
        opposite[at] = 4 * (mass * _cdf(x_turned, y_turned, power)).sum() - 1
        # The concordance is antisymmetric, so the smoother of the two can always be the integrand.
        for other, weaker in enumerate(powers[:at]):
            across[at, other] = 1 - 2 * (mass * (_cdf(x_turned, y, weaker) + _cdf(y_turned, x, weaker))).sum()
    inverse = np.linalg.inv(chebyshev.chebvander(points, _TERMS - 1))
    return inverse @ opposite, inverse @ (across - across.T) @ inverse.T


def _cdf(x: np.ndarray, y: np.ndarray, power: float) -> np.ndarray:
    larger = np.maximum(x, y)
    return np.exp(-larger * (1 + (np.minimum(x, y) / larger) ** (1 / power)) ** power)


def _ridge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The ``t`` at which ``t ** first + t ** second`` is 1, by bisection."""
    level = np.full_like(first, 0.5)
    for halving in range(2, 42):
        level -= np.sign(level**first + level**second - 1) * 2.0**-halving
    return level
