"""Hyperbolic functions of float64 numbers whose hyperbolic sine would overflow."""

import math

import torch
from torch import Tensor

from torchcop.special._ranges import known_within

# Beyond this, sinh and cosh are both exp / 2 to within rounding.
_STRAIGHT = 20.0
# Up to here the squares of sinh can be summed and scaled with no risk of overflow.
_SAFE = 200.0


def is_moderate(y: Tensor) -> bool:
    """Whether :math:`e^{|y|}` is known to be far from overflow everywhere."""
    return known_within(y, -_SAFE, _SAFE)


def split_sinh(y: Tensor) -> tuple[Tensor, Tensor]:
    r"""Finite :math:`m` and :math:`s \ge 0` with :math:`\sinh y = m e^s`. If no :math:`s` is needed it is a scalar."""
    if is_moderate(y):
        return y.sinh(), y.new_zeros(())
    inner = y.clamp(-_STRAIGHT, _STRAIGHT)
    return inner.sinh(), (y - inner).abs()


def log_cosh(y: Tensor) -> Tensor:
    r"""Elementwise :math:`\log \cosh y`, exact in relative terms near 0 too."""
    mantissa, exponent = split_sinh(y)
    return torch.add(exponent, mantissa.square().log1p(), alpha=0.5)


def scaled_asinh(mantissa: Tensor, exponent: Tensor) -> Tensor:
    r"""Elementwise :math:`\mathrm{asinh}(m e^s)`, which undoes :func:`split_sinh`."""
    if is_moderate(exponent):
        result = _asinh(mantissa * exponent.exp())
        if is_moderate(result):
            return result
    large = mantissa.detach().abs().log() + exponent.detach() > _STRAIGHT
    far = torch.where(large, mantissa, 1.0).abs().log() + exponent + math.log(2)
    # Only a mantissa of zero can be small under a larger exponent than this.
    near = (torch.where(large, 0.0, mantissa) * exponent.clamp(max=700).exp()).asinh()
    return torch.where(large, far * mantissa.sign(), near)


def _asinh(x: Tensor) -> Tensor:
    """For ``x`` whose square is finite. torch's own is not vectorised, but has the simpler gradient."""
    if x.requires_grad:
        return x.asinh()
    square = x * x
    return x.abs().addcdiv_(square, (square + 1).sqrt_().add_(1)).log1p_().copysign_(x)
