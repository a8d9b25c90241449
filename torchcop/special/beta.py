"""The regularised incomplete beta function and its inverse, on the scale of the argument's logit."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcop.special._tails import cast, finite_target, in_float64, invert_tails, log_tail_integral
from torchcop.special.logspace import log_beta
from torchcop.special.probability import Probability


def incomplete_beta(a: Tensor, b: Tensor, logit_x: Tensor) -> Probability:
    r""":math:`I_x(a, b) = \int_0^x t^{a-1} (1-t)^{b-1} dt / B(a, b)`, exact in both tails.

    Differentiable in all three arguments, which are broadcast.

    Args:
        a: Positive shapes.
        b: Positive shapes.
        logit_x: Finite :math:`\log(x / (1 - x))`, which unlike :math:`x` resolves both ends of the interval.
    """
    dtype, (a, b, logit_x) = in_float64(a, b, logit_x)
    return cast(_evaluate(a, b, log_beta(a, b), logit_x)[0], dtype)


def inverse_incomplete_beta(a: Tensor, b: Tensor, p: Probability, start: Tensor | None = None) -> Tensor:
    r"""The logit of the :math:`x` with :math:`I_x(a, b) = p`, in the broadcast shape of the arguments.

    ``start`` is a guess at the result. Only give one that is close, since it is allowed fewer iterations.
    """
    dtype, (a, b, _) = in_float64(a, b, p.log)
    p, restore_ends = finite_target(p)
    log_norm = log_beta(a, b)
    max_iterations = 30 if start is None else 10
    with torch.no_grad():
        # The density of the logit y lies under both exp(a y) / B and exp(-b y) / B.
        low = (p.log + a.log() + log_norm) / a
        high = -(p.log_complement + b.log() + log_norm) / b
        if start is None:
            start = (a / b).log() + p.normal_score * (1 / a + 1 / b).sqrt()
        tolerance = 4e-15 * (1 / torch.minimum(a, b) + torch.minimum(a, b).sqrt())
    root = invert_tails(lambda y: _evaluate(a, b, log_norm, y), p, low, high, start, tolerance, max_iterations)
    return restore_ends(root).to(dtype)


def _evaluate(a: Tensor, b: Tensor, log_norm: Tensor, logit: Tensor) -> tuple[Probability, Tensor]:
    """The cdf and the log density of the logit of a beta variable."""
    # An upper tail is the lower tail of 1 - x, with the shapes swapped.
    upper = logit > ((a + 1) / (b + 1)).log()
    a, b, logit = torch.where(upper, b, a), torch.where(upper, a, b), torch.where(upper, -logit, logit)
    log_x, log_rest = logsigmoid(logit), logsigmoid(-logit)
    log_density = a * log_x + b * log_rest - log_norm

    # The tail is density / a + I(a + 1, b). The second term falls fast even when a is tiny. Its exponent is written
    # in the smaller of x and 1 - x, or it would cancel.
    mirrored = logit > 0
    shape, total = torch.where(mirrored, b, a + 1), a + b + 1
    small = torch.where(mirrored, log_rest, log_x).exp()
    slope, curvature = shape - total * small, total * small * (1 - small)
    log_integral = log_tail_integral(_exponent, mirrored, slope, curvature, shape, total, small)
    log_ratio = torch.log1p((a + b) * (log_x + log_integral).exp()) - a.log()
    return Probability.from_tail(log_density + log_ratio, upper), log_density


def _exponent(s: Tensor, shape: Tensor, total: Tensor, small: Tensor) -> Tensor:
    return torch.addcmul(shape * s, total, torch.log1p(small * torch.expm1(s)), value=-1)
