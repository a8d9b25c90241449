"""Carrying values and probabilities through the monotone transforms of a ``TransformedDistribution``."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.distributions import transforms
from torch.nn.functional import logsigmoid

from torchcop.special import Probability


def monotone_steps(parts: Iterable[transforms.Transform]) -> list[transforms.Transform]:
    """The transforms in the order they apply, with compositions opened. One that is not monotone is an error."""
    steps = []
    for part in parts:
        if isinstance(part, transforms.ComposeTransform):
            steps += monotone_steps(part.parts)
        elif part.bijective and part.domain.event_dim == 0 and _has_sign(part):
            steps.append(part)
        else:
            raise NotImplementedError(
                f"A margin needs monotone scalar transforms, but {type(part).__name__} is no bijection with a `sign`."
            )
    return steps


def _has_sign(transform: transforms.Transform) -> bool:
    try:
        return transform.sign is not None
    except NotImplementedError:
        return False


def apply(transform: transforms.Transform, x: Tensor) -> Tensor:
    """``transform(x)``, without the clipping of torch's sigmoid and its inverse, and with safe gradients for powers."""
    if isinstance(transform, transforms.SigmoidTransform):
        return logsigmoid(x).exp()
    if isinstance(transform.inv, transforms.SigmoidTransform):
        return x.log() - torch.log1p(-x)
    if isinstance(transform, transforms.PowerTransform):
        return _power(x, transform.exponent.to(x.dtype))
    if isinstance(transform.inv, transforms.PowerTransform):
        return _power(x, 1 / transform.inv.exponent.to(x.dtype))
    return transform(x)


def _power(x: Tensor, exponent: Tensor) -> Tensor:
    # The slope of pow overflows long before its value does, and an overflowed value makes every gradient NaN.
    plain = x.detach().pow(exponent.detach())
    extreme = (plain == 0) | plain.isinf()
    return torch.where(extreme, plain, (exponent * torch.where(extreme, 1.0, x).log()).exp())


def orient(transform: transforms.Transform, p: Probability) -> Probability:
    """``p`` where the transform increases, and its complement where it decreases."""
    sign = transform.sign
    if not isinstance(sign, Tensor):
        return p if sign > 0 else p.complement()
    return Probability.from_logs(
        torch.where(sign > 0, p.log, p.log_complement), torch.where(sign > 0, p.log_complement, p.log)
    )
