r"""The cdf and quantile function of the standard Student t distribution.

Both go through the *arc* :math:`y = \mathrm{asinh}(t / \sqrt\nu)`, which has the density
:math:`\cosh(y)^{-\nu} / B(\nu/2, 1/2)` and is an ordinary float even where :math:`t` overflows. On the CPU the maps
between arcs and log odds are read from tables, at a relative error under 2e-13, for :math:`\nu` from 0.25 to 1e6 and
every probability that a float can hold. Elsewhere they come from the incomplete beta function.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcop.special._odd_table import tabulated
from torchcop.special._tails import in_float64
from torchcop.special.beta import incomplete_beta, inverse_incomplete_beta
from torchcop.special.hyperbolic import scaled_asinh, split_sinh
from torchcop.special.logspace import log_beta
from torchcop.special.probability import Probability

# The incomplete beta function sees only log |t|, so it has no slope at 0. Where the log odds are under this bound, two
# terms of the Taylor series take over (the bound shrinks with the degrees of freedom below 1).
_CENTRE = 2e-4


def student_t_cdf(df: Tensor, t: Tensor) -> Probability:
    r""":math:`F_\nu(t)`, exact in both tails and differentiable in both arguments.

    Args:
        df: Positive, finite :math:`\nu`.
        t: Finite points, which broadcast with ``df``.
    """
    dtype, (df, t) = in_float64(df, t)
    return arc_cdf(df, scaled_asinh(t, -df.log() / 2), dtype)


def student_t_quantile(df: Tensor, p: Probability) -> Tensor:
    r""":math:`F_\nu^{-1}(p)`, in the broadcast shape of ``df`` and ``p`` and differentiable in both."""
    dtype, (df, log, log_complement) = in_float64(df, p.log, p.log_complement)
    return (df.sqrt() * arc_quantile(df, log - log_complement).sinh()).to(dtype)


def arc_cdf(df: Tensor, arc: Tensor, dtype: torch.dtype) -> Probability:
    r""":math:`F_\nu(\sqrt\nu \sinh y)` in ``dtype``, from float64 ``df`` and arcs :math:`y`."""
    odds = tabulated(_exact_log_odds, df, arc * df.sqrt())
    # Both logarithms from one. Unlike abs, a constant sign leaves every derivative right at 0.
    size = odds * odds.new_ones(()).copysign(odds.detach())
    larger = (-size).exp().log1p().neg()
    log, log_complement = larger.add(odds - size, alpha=0.5), larger.sub(odds + size, alpha=0.5)
    return Probability.from_logs(log.to(dtype), log_complement.to(dtype))


def arc_quantile(df: Tensor, log_odds: Tensor) -> Tensor:
    r"""The arc at which the cdf :math:`p` has these :math:`\log(p / (1 - p))`. All three are float64."""
    return tabulated(_exact_arc, df, log_odds)


def _exact_log_odds(df: Tensor, stretched: Tensor) -> Tensor:
    r"""From :math:`P(|T| > |t|) = I_x(\nu/2, 1/2)` with :math:`x = \cosh(y)^{-2}`, at ``stretched`` = y sqrt(df)."""
    arc = stretched / df.sqrt()
    slope, bend, bound = _near_zero(df)
    central = slope * arc.abs() < bound
    near = slope * torch.where(central, arc, 0.0)
    near = near * (1 - bend * near.square())

    mantissa, exponent = split_sinh(torch.where(central, 1.0, arc).abs())
    beyond = incomplete_beta(df / 2, df.new_full((), 0.5), -2 * (mantissa.log() + exponent))
    return torch.where(central, near, arc.sign() * (beyond.log_complement.exp().log1p() - beyond.log))


def _exact_arc(df: Tensor, log_odds: Tensor) -> Tensor:
    slope, bend, bound = _near_zero(df)
    central, infinite = log_odds.abs() < bound, log_odds.isinf()
    near = torch.where(central, log_odds, 0.0)
    near = near * (1 + bend * near.square()) / slope

    size = torch.where(central | infinite, 1.0, log_odds).abs()
    log_tail = logsigmoid(-size)
    with torch.no_grad():
        # log(1 + t^2 / df) is close to z^2 / (df - 1/2), for the normal score z.
        exponent = Probability.from_log(log_tail).normal_score.square() / torch.maximum(df - 0.5, df / 2)
        start = -torch.expm1(exponent).log()
    beyond = Probability.from_logs(log_tail + math.log(2), (size / 2).tanh().log())
    logit = inverse_incomplete_beta(df / 2, df.new_full((), 0.5), beyond, start)
    far = scaled_asinh(log_odds.detach().sign(), -logit / 2)
    return torch.where(central, near, torch.where(infinite, log_odds.detach(), far))


def _near_zero(df: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``slope`` and ``bend`` in the log odds ``w (1 - bend w^2)``, where ``w = slope y``, and the bound on its use."""
    slope = 4 * (-log_beta(df / 2, df.new_full((), 0.5))).exp()
    return slope, df / (6 * slope.square()) - 1 / 12, _CENTRE * df.detach().clamp(max=1)
