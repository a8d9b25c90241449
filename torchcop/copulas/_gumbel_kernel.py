"""The mixture of the Gumbel's four rotations by plain formulas, with slopes written by hand.

This is the inner loop of a Markov vine. Like the kernels of ``_plain``, it serves the CPU, and gives None outside the
range where it is as accurate as the careful formulas, which also supply derivatives beyond the first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcop.copulas._mixture_chain import with_rank
from torchcop.copulas._parameters import broadcast
from torchcop.copulas._plain import is_plain_autograd
from torchcop.special._ranges import known_within

_LEAST_LOG, _LEAST_RESULT = -100.0, 1e-100
_FARTHEST_ODDS, _LONGEST_STEP, _SETTLED, _ITERATIONS = 90.0, 8.0, 1e-8, 80
_PIECE = 6144  # Points whose temporaries fit in a processor's cache.

Careful = Callable[..., Sequence[Tensor]]


def applies(*inputs: Tensor) -> bool:
    return all(each.is_cpu and each.dtype == torch.float64 for each in inputs) and is_plain_autograd(*inputs)


def evaluate(careful: Careful, density: bool, given: Sequence[int], *inputs: Tensor) -> Sequence[Tensor]:
    """The log density if asked for, and then both logarithms of the h-function for each column in ``given``.

    ``inputs`` are both logarithms of each column, and then the five parameters. ``careful`` maps them to the same.
    """

    def piece(*inputs: Tensor) -> Sequence[Tensor]:
        with torch.no_grad():
            rank = max(each.dim() for each in inputs)
            x, y = _minus_logs(inputs[:2], rank), _minus_logs(inputs[2:4], rank)
            if x is None or y is None:
                terms = None
            else:
                terms = _Terms(x.unsqueeze(1), y.unsqueeze(0), *_rotations(inputs[4:], rank))
            results = None if terms is None else terms.results(density, given)
        if results is None:
            return careful(*inputs)
        if torch.is_grad_enabled() and any(each.requires_grad for each in inputs):
            return _WithSlopes.apply((results, terms, density, given, careful), *inputs)
        return results

    return _in_pieces(piece, inputs)


@torch.no_grad()
def invert(careful: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """The log odds of the second column at which its cdf given the first has the log odds ``inputs[0]``.

    The other inputs are both logarithms of the first column, and the five parameters.
    """

    def piece(*inputs: Tensor) -> Sequence[Tensor]:
        shape = broadcast(*(each.shape for each in inputs))
        x, root = _minus_logs(inputs[1:3], len(shape)), None
        if x is not None and known_within(inputs[0], -_FARTHEST_ODDS, _FARTHEST_ODDS):
            parts = (x.unsqueeze(1), *_rotations(inputs[3:], len(shape)))
            flat = [each.expand(*each.shape[:2], *shape).reshape(*each.shape[:2], -1) for each in parts]
            root = _search(inputs[0].expand(shape).reshape(-1), *flat)
        return [careful(*inputs) if root is None else root.view(shape)]

    return _in_pieces(piece, inputs)[0]


class _Terms:
    r"""The rotations along two first axes: whether the first column is reflected, and whether the second is.

    With :math:`x = -\log u`, :math:`y = -\log v`, :math:`A = (x^\theta + y^\theta)^{1/\theta}` and
    :math:`k = \theta - 1`, a Gumbel copula has

    .. math::
        -\log h(v \mid u) = (A - x) + k \log(A / x), \qquad c = h(v \mid u) \, h(u \mid v) \, e^A (1 + k / A).
    """

    def __init__(self, x: Tensor, y: Tensor, theta: Tensor, weights: Tensor) -> None:
        self.x, self.y, self.theta, self.excess, self.weights = x, y, theta, theta - 1, weights
        self.log_ratio, larger = y.log() - x.log(), torch.maximum(x, y)
        # Each term is what the larger of x and y gives, plus what the norm adds to that, so nothing cancels.
        self.lift = (self.log_ratio.abs() * -theta).exp_().log1p_().div_(theta)
        rise = self.lift.expm1().mul_(larger)
        self.norm = rise + larger
        self.gaps = (rise + (larger - x), rise.add_(larger - y))
        self.log_gaps = (self.lift + self.log_ratio.relu(), self.lift - self.log_ratio.clamp(max=0))
        self.hs: dict[int, Tensor] = {}
        self.shortfalls: dict[int, Tensor] = {}  # h - 1
        self.tails: dict[int, Tensor] = {}

    def results(self, density: bool, given: Sequence[int]) -> list[Tensor] | None:
        self.compute(density, given)
        sums = [self.density] if density else []
        if not all(known_within(each, _LEAST_RESULT, 1 / _LEAST_RESULT) for each in (*sums, *self.tails.values())):
            return None
        # The logarithm of the larger tail comes from the smaller.
        logs = [(self.tails[column].flip(0) / self.tails[column]).log1p_().neg_() for column in given]
        return [*(each.log() for each in sums), *(log for both in logs for log in both.unbind(0))]

    def compute(self, density: bool, given: Sequence[int]) -> None:
        """The mixture's ``density``, and its ``tails``: the cdf given a column and its complement, stacked."""
        for column in (0, 1) if density else given:
            log_h = torch.addcmul(self.gaps[column], self.excess, self.log_gaps[column]).neg_()
            if column in given:
                self.shortfalls[column] = log_h.expm1()
            self.hs[column] = log_h.exp_()
        for column in given:
            inside, outside = (self._mix(each[column], column) for each in (self.hs, self.shortfalls))
            self.tails[column] = inside.sub_(outside.flip(0))
        if density:
            self.densities = self.norm.exp().mul_(self.hs[0]).mul_(self.hs[1])
            self.densities.mul_((self.excess / self.norm).add_(1))
            self.density = torch.add(*self._mix(self.densities, 0).unbind(0))

    def slopes(self, in_density: Tensor | None, in_logs: dict[int, Sequence[Tensor]]) -> tuple[Tensor, ...]:
        """From the slopes in the results, those in minus ``x``, minus ``y``, ``theta`` and the weights."""
        total = self.norm + self.excess
        in_weights = torch.zeros_like(total) if in_density is None else self.densities * (in_density / self.density)
        in_log_density = in_weights * self.weights
        in_log_h = [in_log_density, in_log_density]
        for column, (in_log, in_log_complement) in in_logs.items():
            lower, upper = self.tails[column].unbind(0)
            in_lower = in_log / lower - in_log_complement / upper
            signed = torch.stack([in_lower, -in_lower])
            spread = (signed * self.tails[column].flip(0)).unsqueeze(column)
            h = self.hs[column]
            in_weights.addcmul_(h, spread).addcmul_(self.shortfalls[column], spread.flip(1 - column), value=-1)
            in_log_h[column] = (h * signed.unsqueeze(column)).mul_(self.weights).add_(in_log_density)
        # The shares of x and of y in the norm's sum.
        odds = self.log_ratio * self.theta
        second, first = odds.sigmoid(), odds.neg_().sigmoid_()
        direct = in_log_density / total
        in_norm = torch.addcmul(in_log_density * self.norm, direct, self.excess, value=-1)
        across = (in_log_h[0] * second).addcmul_(in_log_h[1], first, value=-1).mul_(total)
        in_x = (in_log_h[0] * self.gaps[0]).addcmul_(first, in_norm, value=-1).sub_(across)
        in_y = (in_log_h[1] * self.gaps[1]).addcmul_(second, in_norm, value=-1).add_(across)
        in_log_norm = in_norm.addcmul_(in_log_h[0] + in_log_h[1], total, value=-1)
        entropy = first.mul_(self.log_gaps[0]).addcmul_(second, self.log_gaps[1]).div_(self.theta)
        for own, log_gap in (*zip(in_log_h, self.log_gaps, strict=True), (in_log_norm, entropy)):
            direct.addcmul_(own, log_gap, value=-1)
        return (
            torch.add(*in_x.unbind(1)).div_(self.x.squeeze(1)),
            torch.add(*in_y.unbind(0)).div_(self.y.squeeze(0)),
            direct.sum_to_size(self.theta.shape),
            in_weights.sum_to_size(self.weights.shape),
        )

    def _mix(self, terms: Tensor, axis: int) -> Tensor:
        (first, second), (one, other) = terms.unbind(axis), self.weights.unbind(axis)
        return (first * one).addcmul_(second, other)


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, known: tuple[Any, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
        results, ctx.terms, ctx.density, ctx.given, ctx.careful = known
        ctx.save_for_backward(*inputs)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        needed, inputs = ctx.needs_input_grad[1:], ctx.saved_tensors
        if torch.is_grad_enabled():
            # Views, so that these are partial derivatives even if one input was computed from another.
            inputs = [each.view_as(each) for each in inputs]
            wanted = [each for need, each in zip(needed, inputs, strict=True) if need]
            found = torch.autograd.grad(ctx.careful(*inputs), wanted, gradients, create_graph=True)
            rest = iter(found)
            return None, *(next(rest) if need else None for need in needed)
        logs = gradients[ctx.density :]
        in_logs = {column: logs[2 * at : 2 * at + 2] for at, column in enumerate(ctx.given)}
        in_x, in_y, in_theta, in_weights = ctx.terms.slopes(gradients[0] if ctx.density else None, in_logs)
        _, delta_a, _, delta_b, weight = inputs[4:]
        (a, b270, b90, a180), taus = in_weights.flatten(0, 1), (in_theta * ctx.terms.theta.square()).flatten(0, 1)
        in_parameters = (
            taus[0] + taus[3],
            (a - a180) * weight,
            taus[1] + taus[2],
            (b90 - b270) * (1 - weight),
            torch.lerp(a180, a, delta_a) - torch.lerp(b270, b90, delta_b),
        )
        slopes = (*in_x.unbind(0), *in_y.unbind(0), *in_parameters)
        return None, *(slope if need else None for need, slope in zip(needed, slopes, strict=True))


def _search(target: Tensor, x: Tensor, theta: Tensor, weights: Tensor) -> Tensor | None:
    """Newton's method on the scale of log odds, within a bracket. Points leave the batch as they settle."""
    root, places, odds = torch.empty_like(target), torch.arange(len(target)), target
    low, high = (torch.full_like(target, sign * (_FARTHEST_ODDS + 5)) for sign in (-1, 1))
    last = torch.full_like(target, 4 * _LONGEST_STEP)
    for _ in range(_ITERATIONS):
        y = torch.stack([-odds, odds]).exp_().log1p_()
        terms = _Terms(x, y.unsqueeze(0), theta, weights)
        terms.compute(True, (0,))
        lower, upper = terms.tails[0].unbind(0)
        miss = (lower / upper).log_().sub_(target)
        step = (y[0] + y[1]).exp_().mul_(miss).mul_(lower * upper).div_(terms.density)
        size, proposal = step.abs(), odds - step
        settled = size < _SETTLED
        count = int(settled.sum())
        if count == len(odds):
            root.index_copy_(0, places, proposal)
            return root if known_within(root, -_FARTHEST_ODDS, _FARTHEST_ODDS) else None
        above = miss > 0
        low, high = torch.where(above, low, odds), torch.where(above, odds, high)
        # A step that is not half the one before may be cycling between the plateaus of a mixture.
        trusted = (proposal > low) & (proposal < high) & (size < last) | settled
        moved = torch.where(trusted, proposal, (low + high) / 2).sub_(odds).clamp_(-_LONGEST_STEP, _LONGEST_STEP)
        odds, last = odds + moved, torch.where(trusted, size / 2, high - low)
        if 4 * count > len(odds) > 64:
            root.index_copy_(0, places, odds)
            kept = settled.logical_not_().nonzero().squeeze(-1)
            state = (places, odds, last, low, high, target, x, theta, weights)
            places, odds, last, low, high, target, x, theta, weights = (each[..., kept] for each in state)
    return None


def _minus_logs(logs: tuple[Tensor, ...], rank: int) -> Tensor | None:
    both = torch.stack(logs).neg_()
    return with_rank(both, rank + 1) if known_within(both, _LEAST_RESULT, -_LEAST_LOG) else None


def _rotations(parameters: Sequence[Tensor], rank: int) -> tuple[Tensor, Tensor]:
    """Each rotation's theta and weight, of shape ``(2, 2, ...)``."""
    tau_a, delta_a, tau_b, delta_b, weight = torch.broadcast_tensors(*parameters)
    rest = 1 - weight
    theta = torch.stack([tau_a, tau_b, tau_b, tau_a]).neg_().add_(1).reciprocal_()
    weights = torch.stack([weight * delta_a, rest * (1 - delta_b), rest * delta_b, weight * (1 - delta_a)])
    shape = (2, 2, *[1] * (rank - weight.dim()), *weight.shape)
    return theta.view(shape), weights.view(shape)


def _in_pieces(function: Careful, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    """``function(*inputs)``, on tensors that broadcast, a cache-sized slice of their first long axis at a time."""
    shape = broadcast(*(each.shape for each in inputs))
    if shape.numel() <= 2 * _PIECE:
        return function(*inputs)
    axis = next(at for at, size in enumerate(shape) if size > 1) - len(shape)
    size = max(_PIECE * shape[axis] // shape.numel(), 1)
    count = -(-shape[axis] // size)
    cut = [
        each.split(size, axis) if each.dim() >= -axis and each.shape[axis] > 1 else [each] * count for each in inputs
    ]
    parts = [_in_pieces(function, own) for own in zip(*cut, strict=True)]
    return [torch.cat(each, axis) for each in zip(*parts, strict=True)]
