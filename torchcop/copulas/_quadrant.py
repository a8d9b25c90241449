"""The cdf of a bivariate copula as an integral of its h-functions, with a small relative error in every corner."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.special import Probability
from torchcop.special._host import known_to_hold
from torchcop.special.mixing import log_mix
from torchcop.special.tanh_sinh import tanh_sinh

if TYPE_CHECKING:
    from torchcop.copulas.base import Copula

_AT_ONCE = 2**17  # Evaluations of an h-function in one call.


def log_quadrant(copula: Copula, u: Probability, v: Probability) -> Tensor:
    r""":math:`\log C(u, v)`, from :math:`C(u, v) = \int_0^u h(v \mid s) \, ds` with 153 nodes.

    Strong dependence gives the integrand a step on one of the square's diagonals. No diagonal crosses the path if
    :math:`u \le v` and :math:`u + v \le 1`. So the integral runs along the shorter side, and past the anti-diagonal it
    is taken over the opposite quadrant: :math:`C(u, v) = (u + v - 1) + P(U > u, V > v)`, where nothing cancels.
    """
    # Both logarithms are compared, because either pair may have rounded to zero.
    opposite = (u.log > v.log_complement) | (u.log_complement < v.log)
    u, v = _flip_where(opposite, u), _flip_where(opposite, v)
    second_is_shorter = v.log < u.log
    short, long = _where(second_is_shorter, v, u), _where(second_is_shorter, u, v)

    shape = torch.broadcast_shapes(opposite.shape, copula.batch_shape)
    nodes, log_weights = tanh_sinh(1 / 24, 19 / 6, u.dtype, u.device)
    spread, size, sums = [None] * len(shape), max(_AT_ONCE // max(shape.numel(), 1), 1), []
    for start in range(0, len(log_weights), size):
        index = (slice(start, start + size), *spread)
        known = _flip_where(opposite, Probability.from_log(nodes.log[index] + short.log))
        h = _conditional(copula, _flip_where(opposite, long), known, second_is_shorter)
        sums.append(log_mix(log_weights[index].exp(), torch.where(opposite, h.log_complement, h.log)))
    integral = short.log + log_mix(log_weights.new_ones(1), torch.stack(sums))

    # u + v - 1 is what the shorter side leaves of the longer side's complement. The slope of a difference that is
    # exactly zero is kept by giving it as a weight.
    excess = -torch.expm1(short.log - long.log_complement).where(opposite, 0.0).expand(shape)
    weights = torch.stack([torch.ones_like(excess), excess.clamp(min=0)])
    return log_mix(weights, torch.stack([integral.expand(shape), long.log_complement.expand(shape)]))


def _conditional(copula: Copula, u: Probability, known: Probability, second_is_known: Tensor) -> Probability:
    if known_to_hold(second_is_known):
        return copula._h(u, known, 1)
    if known_to_hold(~second_is_known):
        return copula._h(u, known, 0)
    return _where(second_is_known, copula._h(u, known, 1), copula._h(u, known, 0))


def _where(condition: Tensor, p: Probability, q: Probability) -> Probability:
    return Probability.from_logs(
        torch.where(condition, p.log, q.log), torch.where(condition, p.log_complement, q.log_complement)
    )


def _flip_where(condition: Tensor, p: Probability) -> Probability:
    return _where(condition, p.complement(), p)
