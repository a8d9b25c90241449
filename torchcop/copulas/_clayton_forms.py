r"""Clayton's formulas, which the Joe-Clayton copula uses too. They are smooth in :math:`\theta` through 0."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchcop.copulas._hazard import orders
from torchcop.special import Probability, log1mexp
from torchcop.special._ranges import known_within, reach, tiny, weak
from torchcop.special.loglog import from_log, from_loglog, log_exprel, log_log1p_exp, loglog, row_logsumexp, row_sum


def density_and_cdf(theta: Tensor, u: Probability, signed: bool) -> tuple[Tensor, Probability]:
    """The log density and the cdf at ``u`` of shape ``(..., dim)``. ``signed`` allows for a negative ``theta``."""
    dim, each = u.shape[-1], theta.unsqueeze(-1)
    # Everything is relative to the least column, which takes out the terms that would overflow and then cancel.
    loglogs, order = loglog(u).sort(-1, descending=True)
    least, others = u.log.gather(-1, order).split([1, dim - 1], -1)
    spread = each * (least - others)
    log_excess = row_logsumexp(loglogs[..., 1:] + spread + log_exprel(each * others))
    outside = _is_outside(theta, log_excess) if signed else None
    log_drop = log_log1p_exp(log_excess if outside is None else log_excess.masked_fill(outside, -1.0), theta)
    drop = log_drop.exp()
    constant = row_sum(torch.log1p(each * orders(dim - 1, theta)))
    log_density = constant + row_sum(spread - others) - (1 + dim * theta) * drop
    cdf = from_log(
        least.squeeze(-1) - drop,
        lambda: row_logsumexp(torch.stack(torch.broadcast_tensors(loglogs[..., 0], log_drop), -1)),
    )
    if outside is None:
        return log_density, cdf
    return log_density.masked_fill(outside, -math.inf), cdf.with_ends(outside, torch.zeros_like(outside))


def ratio(theta: Tensor, u: Probability, known: Probability) -> Probability:
    r""":math:`C(u, v) / v` at a known :math:`v`, for :math:`\theta \ge 0`."""
    return _stretch(theta, u, theta * known.log)


def inverse_ratio(theta: Tensor, r: Probability, known: Probability) -> Probability:
    """The ``u`` whose :func:`ratio` is ``r``."""
    return _stretch(theta, r, -theta * known.log)


def signed_ratio(theta: Tensor, p: Probability, known: Probability, inverse: bool) -> tuple[Probability, Tensor]:
    """:func:`ratio` or its inverse for either sign. Also where the ratio is 0, in which places it is a stand-in."""
    shift, log_power = (-theta if inverse else theta) * known.log, -theta * p.log
    log_excess = loglog(p) + log_exprel(log_power) + shift
    # Here 1 + e^shift (p^-theta - 1) cancels, and is regrouped as (1 - e^shift) + e^shift p^-theta.
    regroup = (log_power < -0.5) & (shift > -0.5)
    size = torch.where(regroup, -theta, 1.0)
    first, second = size.log() + loglog(known) + log_exprel(shift), shift + log_power
    if inverse:
        outside, total = torch.zeros_like(regroup), torch.logaddexp(first, second)
    else:
        outside = torch.where(regroup, first >= second, _is_outside(theta, log_excess))
        total = second + log1mexp((first - second).masked_fill(outside | ~regroup, -1.0))
    regrouped = (total.masked_fill(outside | ~regroup, -1.0) / -size).log()
    plain = log_log1p_exp(log_excess.masked_fill(outside | regroup, -1.0), theta)
    return from_loglog(torch.where(regroup, regrouped, plain)), outside


def _stretch(theta: Tensor, p: Probability, shift: Tensor) -> Probability:
    r"""The :math:`r` with :math:`r^{-\theta} - 1 = e^{shift} (p^{-\theta} - 1)`."""
    log_power, limit = -theta * p.log, reach(shift)
    if (
        known_within(theta, weak(theta), math.inf)
        and known_within(shift, -limit, limit)
        and known_within(log_power, tiny(shift), limit)
    ):
        return Probability.from_log(torch.log1p(log_power.expm1() * shift.exp()) / -theta)
    return from_loglog(log_log1p_exp(loglog(p) + log_exprel(-log_power) + (log_power + shift), theta))


def _is_outside(theta: Tensor, log_excess: Tensor) -> Tensor:
    # The very product that log1p is given later, so that no rounding lets a -1 through.
    return theta * log_excess.clamp(max=reach(log_excess)).exp() <= -1
