"""The standard normal cdf, its logarithm and the inverse of that, exact in value and slope far into the tails."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcop.special._host import known_to_hold

_SQRT_HALF = math.sqrt(0.5)


def ndtr(z: Tensor) -> Tensor:
    r"""Elementwise :math:`\Phi(z)`. torch's own goes through ``1 + erf``, which is 0 below about -8.3."""
    return 0.5 * torch.erfc(-_SQRT_HALF * z)


def ndtri(p: Tensor) -> Tensor:
    r"""Elementwise :math:`\Phi^{-1}(p)`. Many float64 values on the CPU take half the time of torch's own."""
    many = p.numel() > 4096 and p.dtype == torch.float64 and p.device.type == "cpu" and not p.requires_grad
    if not many or torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return torch.special.ndtri(p)
    # erfinv is vectorised, but 2p - 1 loses digits in the tails, so those are done again.
    flat = p.reshape(-1)
    centred = (2 * flat).sub_(1)
    tails = (centred.abs() > 1 - 2**-6).nonzero().squeeze(-1)
    return centred.erfinv_().mul_(math.sqrt(2)).index_copy_(0, tails, torch.special.ndtri(flat[tails])).view(p.shape)


def log_ndtr(z: Tensor) -> Tensor:
    r"""Elementwise :math:`\log \Phi(z)`. The value is torch's; torch's slope cancels for large negative ``z``."""
    return _LogNdtr.apply(z) if z.requires_grad else torch.special.log_ndtr(z)


def lower_normal_score(log: Tensor) -> Tensor:
    r"""Elementwise :math:`z` with :math:`\log \Phi(z)` equal to ``log``, for ``log`` up to about :math:`\log(1/2)`."""
    return _LowerNormalScore.apply(log)


def _mills_ratio(z: Tensor) -> Tensor:
    r""":math:`\Phi(z) / \phi(z)`."""
    return math.sqrt(math.pi / 2) * torch.special.erfcx(-_SQRT_HALF * z)


class _LogNdtr(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor) -> Tensor:
        return torch.special.log_ndtr(z)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (z,) = ctx.saved_tensors
        # Above the limit the slope underflows, and the ratio's overflow would put NaN in a second derivative.
        flat = (z > math.sqrt(2 * math.log(torch.finfo(z.dtype).max) - 10)) | (z == -math.inf)
        return (gradient / _mills_ratio(z.masked_fill(flat, 0.0))).masked_fill(flat, 0.0)


class _LowerNormalScore(torch.autograd.Function):
    @staticmethod
    def forward(log: Tensor) -> Tensor:
        score = torch.special.ndtri(log.exp())
        underflows = (log < math.log(torch.finfo(log.dtype).tiny)) & (log > -math.inf)
        if known_to_hold(~underflows):
            return score
        # Newton's method from the leading terms of log Phi(z) = -z^2 / 2 - log(-z sqrt(2 pi)) + O(1 / z^2).
        far = -math.sqrt(2) * (-log - 0.5 * ((-log).log() + math.log(4 * math.pi))).sqrt()
        for _ in range(2):
            ratio = _mills_ratio(far)
            far = far - (ratio.log() - 0.5 * math.log(2 * math.pi) - 0.5 * far * far - log) * ratio
        return torch.where(underflows, far, score)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (score,) = ctx.saved_tensors
        infinite = score.isinf()
        return (gradient * _mills_ratio(score.masked_fill(infinite, 0.0))).masked_fill(infinite, 0.0)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], log: Tensor) -> tuple[Tensor, int]:
        return _LowerNormalScore.apply(log), in_dims[0]
