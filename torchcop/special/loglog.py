r"""Arithmetic on :math:`\log(-\log p)`, the one number that resolves both tails of a probability.

Powers and products of probabilities are sums on this scale. Where a function tends to its argument, it is evaluated at
a clamped argument and the excess is added back. That is exact to rounding, and much cheaper than ``torch.where``.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from torchcop.special._ranges import known_within, reach, tiny, weak
from torchcop.special.logspace import log1mexp
from torchcop.special.probability import Probability

_LINEAR = 40.0  # exp(-40) is lost when added to 1, and its square is still a float32.
_SERIES = 0.25


def log_softplus(x: Tensor) -> Tensor:
    r""":math:`\log \log(1 + e^x)`."""
    return softplus(x.clamp(min=-_LINEAR), threshold=_LINEAR).log() - _shortfall(x)


def log_expm1_exp(x: Tensor) -> Tensor:
    r""":math:`\log(\exp(e^x) - 1)`, the inverse of :func:`log_softplus`."""
    inner = x.clamp(min=-_LINEAR).exp()
    return inner + torch.expm1(-inner).neg().log() - _shortfall(x)


def log1mexp_exp(x: Tensor) -> Tensor:
    r""":math:`\log(1 - \exp(-e^x))`."""
    return log1mexp(-x.clamp(-_LINEAR, _LINEAR).exp()) - _shortfall(x)


def log_exprel(x: Tensor) -> Tensor:
    r""":math:`\log((e^x - 1) / x)`, smooth through 0."""
    size = x.abs()
    away = size.clamp(min=_SERIES)
    far = x.clamp(min=0) + (torch.expm1(-away) / -away).log()
    return torch.where(size < _SERIES, _log_exprel_series(x), far)


def log1p_exp(x: Tensor, factor: Tensor) -> Tensor:
    r""":math:`\log(1 + c e^x)`, with the right slope in the factor :math:`c` at 0, where its logarithm has none."""
    return torch.log1p(factor * x.clamp(max=reach(x)).exp()) + (x - reach(x)).relu() * (factor > 0).to(x.dtype)


def log_add_exp(base: Tensor, x: Tensor, factor: Tensor) -> Tensor:
    r""":math:`\log(e^b + c e^x)` for a factor :math:`c \ge 0`, likewise."""
    top = torch.maximum(base.detach(), x.detach() + factor.detach().abs().log())
    return top + ((base - top).exp() + factor * (x - top).clamp(max=reach(x)).exp()).log()


def log_log1p_exp(x: Tensor, factor: Tensor) -> Tensor:
    r""":math:`\log(\log(1 + c e^x) / c)` for a factor of either sign with :math:`c e^x > -1`. At 0 it is :math:`x`."""
    if known_within(factor, weak(x), math.inf):
        log_factor = factor.log()
        return log_softplus(x + log_factor) - log_factor
    total = log1p_exp(x, factor)
    small = total.abs() < _SERIES
    far = (total.masked_fill(small, 1.0) / torch.where(small, 1.0, factor)).log()
    return torch.where(small, x - _log_exprel_series(total), far)


def loglog(p: Probability) -> Tensor:
    r""":math:`\log(-\log p)`, also where :math:`\log p` has underflowed."""
    if known_within(p.log, -math.inf, -tiny(p.log)):
        return p.log.neg().log()
    near_one = p.log_complement < -_LINEAR
    return torch.where(near_one, p.log_complement, p.log.masked_fill(near_one, -1.0).neg().log())


def from_loglog(x: Tensor) -> Probability:
    """The inverse of :func:`loglog`."""
    return from_log(-x.exp(), lambda: x)


def from_log(log: Tensor, fallback: Callable[[], Tensor]) -> Probability:
    """From a logarithm that may have underflowed, in which case ``fallback`` is asked for the :func:`loglog`."""
    if known_within(log, -math.inf, -tiny(log)):
        return Probability.from_log(log)
    return Probability.from_logs(log, log1mexp_exp(fallback()))


def log_odds(p: Probability) -> Tensor:
    r""":math:`\log(p / (1 - p))`."""
    return p.log - p.log_complement


def from_log_odds(odds: Tensor) -> Probability:
    """The inverse of :func:`log_odds`."""
    return from_log(logsigmoid(odds), lambda: log_softplus(-odds))


def power(p: Probability, exponent: Tensor) -> Probability:
    """``p`` to a positive power."""
    return from_log(exponent * p.log, lambda: exponent.log() + loglog(p))


def product(p: Probability) -> Probability:
    """The product over the last axis."""
    return from_log(row_sum(p.log), lambda: row_logsumexp(loglog(p)))


def row_sum(x: Tensor) -> Tensor:
    """``x.sum(-1)``, which on the CPU takes twenty times as long over two columns as adding them does."""
    return torch.add(*x.unbind(-1)) if x.shape[-1] == 2 else x.sum(-1)


def row_logsumexp(x: Tensor) -> Tensor:
    """``x.logsumexp(-1)``, likewise."""
    if x.shape[-1] == 1:
        return x.squeeze(-1)
    if x.shape[-1] > 2:
        return x.logsumexp(-1)
    # The second derivative of torch.logaddexp is NaN when its arguments are far apart.
    top = torch.maximum(*x.detach().unbind(-1))
    first, second = x.unbind(-1)
    return top + ((first - top).exp() + (second - top).exp()).log()


def _shortfall(x: Tensor) -> Tensor:
    # Not the clamped x less x, whose slopes of 1 and -1 would wipe out a small one beside them.
    return (-_LINEAR - x).relu()


def _log_exprel_series(x: Tensor) -> Tensor:
    x = x.clamp(-_SERIES, _SERIES)
    s = x.square()
    return x / 2 + s * (1 / 24 + s * (-1 / 2880 + s * (1 / 181440 + s * (-1 / 9676800 + s / 479001600))))
