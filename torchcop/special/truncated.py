"""The standard normal on an interval, exact however far out the interval lies. Either end may be infinite."""

import math

import torch
from torch import Tensor

from torchcop.special._host import known_to_hold
from torchcop.special.logspace import log1mexp
from torchcop.special.normal import log_ndtr, ndtr, ndtri
from torchcop.special.probability import Probability


def log_normal_mass(lower: Tensor, upper: Tensor) -> Tensor:
    r"""Elementwise :math:`\log(\Phi(b) - \Phi(a))` for :math:`a < b`."""
    far, near, _ = _reflect(lower, upper)
    mass = ndtr(near) - ndtr(far)
    return mass.log() if _is_plain(mass) else _log_mass(far, near)


def truncated_normal(lower: Tensor, upper: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    r"""The :math:`z` with :math:`\Phi(z) = \Phi(a) + \Phi(s) (\Phi(b) - \Phi(a))`, and :func:`log_normal_mass`.

    For a standard normal ``share`` :math:`s` that is a reparameterised draw of the truncated normal.
    """
    far, near, sign = _reflect(lower, upper)
    share, start = sign * share, ndtr(far)
    mass = ndtr(near) - start
    below, above = torch.addcmul(start, mass, ndtr(share)), torch.addcmul(ndtr(-near), mass, ndtr(-share))
    tail = torch.minimum(below, above)
    if _is_plain(mass) and _is_plain(tail):
        return torch.where(below < above, sign, -sign) * ndtri(tail), mass.log()
    log_mass = _log_mass(far, near)
    below = torch.logaddexp(log_ndtr(far), log_mass + log_ndtr(share))
    above = torch.logaddexp(log_ndtr(-near), log_mass + log_ndtr(-share))
    return sign * Probability.from_logs(below, above).normal_score, log_mass


def truncated_share(lower: Tensor, upper: Tensor, score: Tensor) -> Tensor:
    """The inverse of :func:`truncated_normal` in its share. A score that has rounded onto an end gives about 8 sd."""
    whole = log_normal_mass(lower, upper)
    least = math.log(torch.finfo(whole.dtype).eps)
    parts = (log_normal_mass(lower, score) - whole, log_normal_mass(score, upper) - whole)
    return Probability.from_logs(*(each.nan_to_num(least, neginf=least) for each in parts)).normal_score


def standardise_end(end: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
    """``(end - mean) / scale``, where an infinite end passes no gradient, rather than NaN."""
    if not (scale.requires_grad and torch.is_grad_enabled()):
        return (end - mean) / scale
    infinite = end.isinf()
    return torch.where(infinite, end.detach(), (end.masked_fill(infinite, 0.0) - mean) / scale)


def _reflect(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The interval or its mirror image, whichever lies further left, where the cdf keeps its digits; and the sign."""
    right = lower > -upper
    return torch.where(right, -upper, lower), torch.where(right, -lower, upper), 1 - 2 * right.to(lower.dtype)


def _is_plain(probability: Tensor) -> bool:
    """Whether logarithms can be skipped. They cost five times as much."""
    return known_to_hold(probability > torch.finfo(probability.dtype).tiny ** 0.5)


def _log_mass(far: Tensor, near: Tensor) -> Tensor:
    larger = log_ndtr(near)
    return larger + log1mexp(log_ndtr(far) - larger)
