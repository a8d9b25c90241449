"""The cdf and quantile function of the standard Student t distribution."""

import torch
from torch import Tensor

from torchcop.special._tails import cast, in_float64
from torchcop.special.beta import incomplete_beta, inverse_incomplete_beta
from torchcop.special.logspace import LOG_HALF, log_beta
from torchcop.special.probability import Probability

# The incomplete beta function sees only log |t|, so it has no slope at 0. Where |F(t) - 1/2| is under this bound, two
# terms of the Taylor series take over (the bound shrinks with the degrees of freedom below 1).
_CENTRE = 1e-4


def student_t_cdf(df: Tensor, t: Tensor) -> Probability:
    r""":math:`F_\nu(t)`, from :math:`P(|T| > |t|) = I_x(\nu/2, 1/2)` with :math:`x = \nu / (\nu + t^2)`.

    Exact in both tails, and differentiable in both arguments.

    Args:
        df: Positive, finite :math:`\nu`.
        t: Finite points, which broadcast with ``df``.
    """
    dtype, (df, t) = in_float64(df, t)
    peak, curvature, bound = _near_zero(df)
    central = peak * t.abs() < bound
    upper = t > 0
    size = torch.where(upper, t, -t)

    near = torch.where(central, size, 0.0)
    log_near = (0.5 - peak * near * (1 - curvature * near.square())).log()
    far = torch.where(central, 1.0, size)
    log_far = incomplete_beta(df / 2, df.new_full((), 0.5), df.log() - 2 * far.log()).log + LOG_HALF
    return cast(Probability.from_tail(torch.where(central, log_near, log_far), upper), dtype)


def student_t_quantile(df: Tensor, p: Probability) -> Tensor:
    r""":math:`F_\nu^{-1}(p)`, in the broadcast shape of ``df`` and ``p`` and differentiable in both."""
    log_tail, upper = p.smaller_tail()
    dtype, (df, log_tail) = in_float64(df, log_tail)
    peak, curvature, bound = _near_zero(df)
    offset = -0.5 * torch.expm1(log_tail - LOG_HALF)
    central = offset < bound

    near = torch.where(central, offset, 0.0) / peak
    near = near * (1 + curvature * near.square())

    log_tail = torch.where(central, -1.0, log_tail)
    with torch.no_grad():
        # log(1 + t^2 / df) is close to z^2 / (df - 1/2), for the normal score z.
        exponent = Probability.from_log(log_tail).normal_score.square() / torch.maximum(df - 0.5, df / 2)
        start = -torch.expm1(exponent).log()
    logit = inverse_incomplete_beta(df / 2, df.new_full((), 0.5), Probability.from_log(log_tail - LOG_HALF), start)
    size = torch.where(central, near, ((df.log() - logit).masked_fill(central, 0.0) / 2).exp())
    return torch.where(upper, size, -size).to(dtype)


def _near_zero(df: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``peak`` and ``curvature`` in ``F(t) = 1/2 + peak t (1 - curvature t^2)``, and the bound on its use."""
    peak = (-log_beta(df / 2, df.new_full((), 0.5))).exp() / df.sqrt()
    return peak, (1 + 1 / df) / 6, _CENTRE * df.detach().clamp(max=1)
