"""The regularised incomplete gamma function and its inverse, on the scale of the argument's logarithm."""

import torch
from torch import Tensor

from torchcop.special._tails import cast, finite_target, in_float64, invert_tails, log_tail_integral
from torchcop.special.probability import Probability


def incomplete_gamma(a: Tensor, log_x: Tensor) -> Probability:
    r""":math:`P(a, x) = \int_0^x t^{a-1} e^{-t} dt / \Gamma(a)`, exact in both tails.

    Differentiable in both arguments.

    Args:
        a: Positive shapes.
        log_x: Finite :math:`\log x`, which broadcasts with ``a``.
    """
    dtype, (a, log_x) = in_float64(a, log_x)
    return cast(_evaluate(a, log_x)[0], dtype)


def inverse_incomplete_gamma(a: Tensor, p: Probability) -> Tensor:
    r""":math:`\log x` such that :math:`P(a, x) = p`, in the broadcast shape of ``a`` and ``p``."""
    dtype, (a, _) = in_float64(a, p.log)
    p, restore_ends = finite_target(p)
    with torch.no_grad():
        # P(a, x) < x^a / Gamma(a + 1), and Chernoff's bound on the upper tail.
        low = (p.log + (a + 1).lgamma()) / a
        high = (a + (-2 * a * p.log_complement).sqrt() - p.log_complement).log()
        # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
        start = a.log() + 3 * (1 - 1 / (9 * a) + p.normal_score / (3 * a.sqrt())).clamp(min=0).log()
        tolerance = 4e-15 * (1 / a + a.sqrt())
    root = invert_tails(lambda log_x: _evaluate(a, log_x), p, low, high, start, tolerance, max_iterations=16)
    return restore_ends(root).to(dtype)


def _evaluate(a: Tensor, log_x: Tensor) -> tuple[Probability, Tensor]:
    """The cdf and the log density of the logarithm of a gamma variable."""
    x = log_x.exp()
    log_density = a * log_x - x - a.lgamma()
    # The lower tail is density / a + P(a + 1, x). The second term falls fast even when a is tiny.
    upper = x > a + 1
    shape = torch.where(upper, a, a + 1)
    log_integral = log_tail_integral(_exponent, upper, shape - x, x, shape, x)
    log_ratio = torch.where(upper, log_integral, torch.log1p((log_x + log_integral).exp()) - a.log())
    return Probability.from_tail(log_density + log_ratio, upper), log_density


def _exponent(s: Tensor, shape: Tensor, x: Tensor) -> Tensor:
    return torch.addcmul(shape * s, x, torch.expm1(s), value=-1)
