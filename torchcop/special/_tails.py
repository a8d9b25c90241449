r"""What the incomplete gamma and beta functions share: a tail integral, and its inversion.

The logarithm of a gamma variable and the logit of a beta variable have log-concave densities. Going outwards from a
point beyond the mode, the density falls at least exponentially, so one fixed quadrature rule serves every shape. Unlike
a continued fraction, it has the same cost for all arguments, needs no test of convergence, and is a handful of tensor
operations that autograd can differentiate in the shapes to any order.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchcop.special.probability import Probability
from torchcop.special.roots import find_root

_NODES = 36
# The integral stops where the integrand has fallen to exp(-_DEPTH), which is under float64's resolution.
_DEPTH = 37.0
# A block of this many points times the nodes fits in a CPU's cache. Other devices prefer few, large operations.
_CPU_BLOCK, _DEVICE_BLOCK = 2**11, 2**18


def in_float64(*tensors: Tensor) -> tuple[torch.dtype, list[Tensor]]:
    """The dtype that the result should have, and the arguments in float64.

    The logarithm of a gamma or beta density is a difference of terms as large as its shapes, which float32 cannot bear.
    """
    dimensioned = [tensor for tensor in tensors if tensor.dim()] or tensors
    dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in dimensioned))
    return dtype, [tensor.double() for tensor in tensors]


def cast(p: Probability, dtype: torch.dtype) -> Probability:
    """The same probability in another dtype."""
    return Probability.from_logs(p.log.to(dtype), p.log_complement.to(dtype))


def log_tail_integral(
    exponent: Callable[..., Tensor], forward: Tensor, slope: Tensor, curvature: Tensor, *parameters: Tensor
) -> Tensor:
    r""":math:`\log \int e^{g(s)} |ds|` from 0 to plus or minus infinity, by Gauss-Legendre quadrature.

    Args:
        exponent: ``exponent(s, *parameters)`` is :math:`g(s)`, concave and falling from :math:`g(0) = 0`.
        forward: Where the integral runs towards plus infinity.
        slope: :math:`g'(0)`, of either sign.
        curvature: :math:`-g''(0)`.
        parameters: Tensors that broadcast with the three above.
    """
    with torch.no_grad():
        # Solve g = -_DEPTH for a parabola, then refine twice, taking -g for a power of s.
        end = 2 * _DEPTH / (slope.abs() + torch.hypot(slope, (2 * _DEPTH * curvature).sqrt()))
        end = torch.where(forward, end, -end)
        for _ in range(2):
            reached = exponent(end, *parameters)
            power = (exponent(1.1 * end, *parameters) / reached).log() / math.log(1.1)
            end = end * ((-_DEPTH / reached).log() / power).exp()
    nodes, weights = _legendre_rule(end.device)
    block = _CPU_BLOCK if end.device.type == "cpu" else _DEVICE_BLOCK
    columns = (tensor.reshape(-1, 1).split(block) for tensor in torch.broadcast_tensors(end, *parameters))
    sums = [exponent(length * nodes, *rest).exp() @ weights for length, *rest in zip(*columns, strict=True)]
    return (torch.cat(sums).reshape(end.shape) * end.abs()).log()


@functools.cache
def _legendre_rule(device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1], copied to each device once."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    # A tensor made in inference mode could not join a graph later.
    with torch.inference_mode(False):
        return torch.tensor((nodes + 1) / 2, device=device), torch.tensor(weights / 2, device=device)


def finite_target(p: Probability) -> tuple[Probability, Callable[[Tensor], Tensor]]:
    """``p`` in float64 with 1/2 in place of 0 and 1, and a function that puts infinite roots in those places."""
    log_tail, upper = p.smaller_tail()
    at_end = log_tail == -math.inf

    def restore_ends(root: Tensor) -> Tensor:
        return root.masked_fill(at_end & upper, math.inf).masked_fill(at_end & ~upper, -math.inf)

    return Probability.from_tail(log_tail.double().masked_fill(at_end, -math.log(2)), upper), restore_ends


def invert_tails(
    evaluate: Callable[[Tensor], tuple[Probability, Tensor]],
    p: Probability,
    low: Tensor,
    high: Tensor,
    start: Tensor,
    tolerance: Tensor,
    max_iterations: int,
) -> Tensor:
    """The point at which ``evaluate``, which gives a cdf and its log density, reaches ``p``.

    Newton's method runs on the logarithm of the smaller tail, which is concave and so cannot make it cycle.
    ``tolerance`` is the error in the point that the rounding of ``evaluate`` causes.
    """
    target, upper = p.smaller_tail()

    def residual(x: Tensor) -> tuple[Tensor, Tensor]:
        reached, log_density = evaluate(x)
        log_tail = torch.where(upper, reached.log_complement, reached.log)
        return torch.where(upper, target - log_tail, log_tail - target), (log_density - log_tail).exp()

    # The bounds are tight far out, where rounding could put the root just beyond them.
    return find_root(
        residual,
        low - 0.1,
        high + 0.1,
        start=start.clamp(low, high),
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
