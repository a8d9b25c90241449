"""Bivariate log densities by their plain formulas, in place and with slopes written by hand.

On the CPU, time goes on transcendental functions, on temporaries, and in a small batch on the count of operations and
of nodes in the graph. A kernel here has the fewest of each. It gives None unless its input is in the range where it is
as accurate as its family's careful formula, which also supplies derivatives beyond the first.

A kernel takes one view of the two columns, already broadcast, and the parameters, shared ones as Python numbers. It
gives the log density and a function for its slopes: in the columns, if asked for, and in each parameter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchcop.special._ranges import known_within, reach, tiny, weak

Result = tuple[Tensor, Callable[[bool], tuple[Tensor | None, ...]]] | None
_LOG_2 = math.log(2)  # exp2 is a third faster than exp.


def evaluate(kernel: Callable[..., Result], careful: Callable[..., Tensor], *inputs: Tensor) -> Tensor | None:
    """``careful(first, second, *parameters)`` by way of ``kernel``, or None if that cannot stand in for it."""
    if not is_plain_autograd(*inputs):
        return None
    tracked = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
    first, second, *parameters = (each.detach() if each.requires_grad else each for each in inputs)
    shaped = [first, second, *(each for each in parameters if each.dim())]
    if any(each.shape != first.shape for each in shaped):
        first, second, *_ = torch.broadcast_tensors(*shaped)
    result = kernel(first, second, *(each if each.dim() else each.item() for each in parameters))
    if result is None:
        return None
    if not tracked:
        return result[0]
    slopes = result[1](inputs[0].requires_grad or inputs[1].requires_grad)
    return _WithSlopes.apply((result[0], slopes, careful), *inputs)


def is_plain_autograd(*inputs: Tensor) -> bool:
    """Whether nothing but a backward pass can ask for derivatives: no forward mode, ``torch.func`` or tracer."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    return all(unpack_dual(each).tangent is None for each in inputs)


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, known: tuple[Tensor, tuple[Tensor | None, ...], Callable], *inputs: Tensor) -> Tensor:
        value, slopes, ctx.careful = known
        ctx.save_for_backward(*inputs, *slopes)
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        needed, saved = ctx.needs_input_grad[1:], ctx.saved_tensors
        inputs, slopes = saved[: len(needed)], saved[len(needed) :]
        if not torch.is_grad_enabled():
            return None, *(gradient * slope if need else None for need, slope in zip(needed, slopes, strict=True))
        # Views, so that these are partial derivatives even if one input was computed from another.
        inputs = [each.view_as(each) for each in inputs]
        wanted = [each for need, each in zip(needed, inputs, strict=True) if need]
        found = iter(torch.autograd.grad(ctx.careful(*inputs), wanted, gradient, create_graph=True))
        return None, *(next(found) if need else None for need in needed)


def clayton(log_u: Tensor, log_v: Tensor, theta: Any) -> Result:
    if not _within(theta, weak(log_u), math.inf):
        return None
    rate = theta * (-1 / _LOG_2)
    p, q = log_u * rate, log_v * rate
    total = p + q
    if not known_within(total, 0, 2 * reach(total)):
        return None
    bracket = torch.add(p.exp2_(), q.exp2_()).sub_(1)
    log_bracket, inverse = bracket.log(), 1 / theta
    value = _add(total.mul_((1 + inverse) * _LOG_2), log_bracket, -2 - inverse).add_(_on(theta).log1p(theta))

    def slopes(in_columns: bool) -> tuple[Tensor | None, ...]:
        first, second = (each.div_(bracket).mul_(2 + inverse).sub_(1) for each in (p, q))
        in_theta = log_bracket.mul_(inverse * inverse).addcmul_(first, log_u).addcmul_(second, log_v)
        columns = [each.mul_(theta).sub_(1) if in_columns else None for each in (first, second)]
        return *columns, in_theta.add_(1 / (1 + theta))

    return value, slopes


def gumbel(log_u: Tensor, log_v: Tensor, theta: Any) -> Result:
    if not _within(theta, 1, math.inf):
        return None
    least, most = torch.minimum(log_u, log_v), torch.maximum(log_u, log_v)
    if not (known_within(most, -math.inf, -tiny(most)) and known_within(least, -1e4, 0)):
        return None
    inverse, excess = 1 / theta, theta - 1
    log_ratio = (most / least).log_()
    power = (log_ratio * (theta / _LOG_2)).exp2_()
    log_sum = (power + 1).log_()
    # Minus the norm of the two logarithms, which is the log cdf.
    log_cdf = (log_sum * (inverse / _LOG_2)).exp2_().mul_(least)
    shifted = log_cdf - excess
    value = (shifted / least).log_().sub_(most.add_(least).sub_(log_cdf))
    value = _add(_add(value, log_ratio, excess), log_sum, inverse - 2)

    def slopes(in_columns: bool) -> tuple[Tensor | None, ...]:
        larger = (power + 1).reciprocal_()
        smaller, reciprocal = power.mul_(larger), shifted.reciprocal_()
        in_log_norm = _add(log_cdf, reciprocal - 2, excess)
        log_norm_in_theta = _add(smaller * log_ratio, log_sum, -inverse).mul_(inverse)
        in_theta = _add(log_ratio.sub_(reciprocal), log_sum, -2 * inverse).addcmul_(in_log_norm, log_norm_in_theta)
        if not in_columns:
            return None, None, in_theta
        first_is_larger = log_u < log_v
        shares = torch.where(first_is_larger, larger, smaller), torch.where(first_is_larger, smaller, larger)
        pairs = zip(shares, (log_u, log_v), strict=True)
        return *(share.mul_(in_log_norm).add_(excess).div_(log).sub_(1) for share, log in pairs), in_theta

    return value, slopes


def frank(u: Tensor, v: Tensor, theta: Any) -> Result:
    if not _within(abs(theta), weak(u), reach(u)):
        return None
    rate, floor, height = theta * (-1 / _LOG_2), _on(theta).exp(-theta), -_on(theta).expm1(-theta)
    p, q = (u * rate).exp2_(), (v * rate).exp2_()
    both = p * q
    bracket = (p + q.sub_(both)).sub_(floor)
    value = (both / bracket).div_(bracket).mul_(theta * height).log_()

    def slopes(in_columns: bool) -> tuple[Tensor | None, ...]:
        twice = bracket.reciprocal_().mul_(2)
        first, second = p.sub_(both).mul_(twice).sub_(1), q.mul_(twice).sub_(1)
        in_theta = twice.mul_(-floor).addcmul_(first, u).addcmul_(second, v).add_(1 / theta + floor / height)
        return *(each.mul_(theta) if in_columns else None for each in (first, second)), in_theta

    return value, slopes


def joe_clayton(first: Tensor, second: Tensor, theta: Any, delta: Any) -> Result:
    """From the logarithms of ``1 - u`` and ``1 - v``. Below, p is ``1 - (1 - u)^theta`` and K its Clayton cdf."""
    if not (_within(theta, 1, math.inf) and _within(delta, weak(first), math.inf)):
        return None
    columns = torch.stack([first, second])
    scaled = columns * -theta
    if not known_within(scaled, tiny(scaled), reach(scaled)):
        return None
    odds_against = scaled.expm1_().reciprocal_()
    depths = odds_against.log1p()  # -log p
    powers = depths * delta
    if not known_within(powers, 0, reach(powers)):
        return None
    excess, depth, column_sum = (torch.add(*each.unbind()) for each in (powers.expm1_(), depths, columns))
    joint = excess.log1p().div_(delta)  # -log K
    odds = joint.expm1().reciprocal_()
    log_odds, inverse, last = odds.log(), 1 / theta, (odds * (theta - 1)).add_(theta * (1 + delta))
    value = _add(_add(last.log(), depth, 1 + delta), joint, -2 * delta - inverse)
    value = _add(_add(value, column_sum, theta - 1), log_odds, 1 - inverse)

    def slopes(in_columns: bool) -> tuple[Tensor | None, ...]:
        in_joint = (odds / last).mul_(1 - theta).add_(inverse - 1).mul_(odds + 1).sub_(2 * delta + inverse)
        shares = powers.add_(1).div_(excess.add_(1))
        in_delta = torch.add(*depths.mul_(shares).unbind()).sub_(joint).mul_(in_joint).div_(delta)
        in_delta = _add(in_delta.add_(depth).add_(joint, alpha=-2), last.reciprocal_(), theta)
        in_scaled = shares.mul_(in_joint).add_(1 + delta).mul_(odds_against)
        in_theta = torch.add(*columns.mul_(in_scaled).unbind()).addcmul_(odds.add_(1 + delta), last)
        in_theta = _add(in_theta.add_(column_sum), log_odds.add_(joint), inverse * inverse)
        return *(in_scaled.mul_(theta).add_(theta - 1) if in_columns else (None, None)), in_theta, in_delta

    return value, slopes


def rough_joe_clayton(u: Tensor, v: Tensor, theta: float, delta: float) -> tuple[Tensor, Tensor]:
    """The same from float64 values with log and exp alone, at half the cost. Also the rows that must be done again.

    Those are near an edge of the square, where ``1 - x`` has lost digits. The others are right to about 1e-11.
    """
    first, second = (1 - u).log_(), (1 - v).log_()
    value = first + second
    first, second = (each.mul_(theta / _LOG_2).exp2_().neg_().add_(1).log_() for each in (first, second))
    near_edge = value < math.log(1e-5)
    value.mul_(theta - 1).add_(first, alpha=-1 - delta).add_(second, alpha=-1 - delta)
    log_bracket = first.mul_(-delta / _LOG_2).exp2_().add_(second.mul_(-delta / _LOG_2).exp2_()).sub_(1).log_()
    joint = torch.mul(log_bracket, -1 / (delta * _LOG_2), out=second).exp2_()
    value.add_(log_bracket, alpha=-2 - 1 / delta)
    low, high = 5e-5 * (1 + delta), 1 - 5e-5 * (1 + 1 / delta)
    near_edge |= torch.sub(joint, (low + high) / 2, out=first).abs_() > (high - low) / 2
    rest = joint.neg_().add_(1)
    value.add_(torch.mul(rest, 1 + theta * delta, out=first).add_(theta - 1).log_())
    return value.add_(rest.log_(), alpha=1 / theta - 2), near_edge.nonzero().squeeze(-1)


def _add(total: Tensor, term: Tensor, factor: Any) -> Tensor:
    return total.addcmul_(term, factor) if isinstance(factor, Tensor) else total.add_(term, alpha=factor)


def _on(parameter: Any) -> Any:
    """The module whose functions take this parameter."""
    return torch if isinstance(parameter, Tensor) else math


def _within(parameter: Any, low: float, high: float) -> bool:
    return known_within(parameter, low, high) if isinstance(parameter, Tensor) else low <= parameter <= high
