"""A Gaussian family for very many latent paths, whose parameters follow natural gradients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from torchcop.inference.path_guide import AutoregressivePaths

_PROBE, _LEAST_INFORMATION = 0.1, 0.1
_CURVATURE_RATE = 0.4  # Relative to the slope's, since a curvature is learnt from much noisier evidence.


class QuadraticSites(nn.Module):
    r""":math:`q(x \mid \theta) \propto p(x \mid \theta) \prod_t \exp(g_t (x_t - a_t) - d_t (x_t - a_t)^2 / 2)`.

    Each point's log likelihood is stood in for by a parabola, and the prior is exact. So the precision is tridiagonal
    and follows the parameters :math:`\theta`, for which the paths are as good as integrated out.

    The gradient that reaches the parabolas is the natural one: that of regressing the log likelihood's slope on the
    point (Salimans and Knowles 2013). Steps of about a quarter of it settle in a few dozen draws, however long and many
    the paths are. A curvature :math:`d` under zero counts as zero.

    Args:
        anchor: A first estimate of the paths, ``(paths, time)``.
        log_likelihood: Of such paths, as one number.
    """

    unit: Tensor

    def __init__(self, anchor: Tensor, log_likelihood: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        nudge = _PROBE * torch.randn_like(anchor).sign()
        above, below = (_gradient(log_likelihood, anchor + each) for each in (nudge, -nudge))
        seen = above != 0
        information = ((below - above) / (2 * nudge)).sum(-1, keepdim=True) / seen.sum(-1, keepdim=True).clamp(min=1)
        information = information.clamp(min=_LEAST_INFORMATION)
        self.register_buffer("unit", torch.stack([torch.ones_like(information), information.sqrt(), information]))
        self.points = nn.Parameter(torch.stack([anchor, (above + below) / 2, information * seen]) / self.unit)

    def forward(self, prior: AutoregressivePaths) -> dist.Delta:
        """A draw for each of the prior's batch, as the distribution of a guide's site."""
        anchor, slope, signed = self.points.detach() * self.unit
        curvature, offset = signed.clamp(min=0), prior.level - anchor
        factor, pull = prior.factor(curvature), torch.addcmul(slope, curvature, offset, value=-1)
        white, noise = factor.pull(pull), pull.new_empty(prior.shape()).normal_()
        centred = factor.push(white + noise)
        with torch.no_grad():
            spread = factor.push(noise)
        paths, zero = _NaturalGradient.apply(prior.level + centred, self.points, self.unit, spread)
        # The prior's density over the guide's is the guide's normalising constant over its parabolas.
        away = paths - anchor
        parabolas = away * torch.addcmul(slope, curvature, away, value=-0.5) - offset * (slope + pull) / 2
        twice = white.square().sum(-1) + prior.log_det() - factor.log_det()
        return _Draw(paths, prior, (twice / 2 - parabolas.sum(-1)).sum(-1) + zero)

    @torch.no_grad()
    def mirrored(self, prior: AutoregressivePaths) -> Tensor:
        """Two draws on a new first axis, on opposite sides of their mean."""
        anchor, slope, signed = self.points * self.unit
        factor = prior.factor(signed.clamp(min=0))
        mean = prior.level + factor.solve(slope - signed.clamp(min=0) * (prior.level - anchor))
        spread = factor.push(torch.randn_like(mean))
        return torch.stack([mean + spread, mean - spread])


class _Draw(dist.Delta):
    """Knows ``log_ratio``, of the prior's density to its own, so that an objective need evaluate neither."""

    def __init__(self, paths: Tensor, prior: AutoregressivePaths, log_ratio: Tensor) -> None:
        super().__init__(paths, event_dim=2, validate_args=False)
        self.prior, self.log_ratio = prior, log_ratio

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> _Draw:
        return _Draw(self.v.expand(*batch_shape, -1, -1), self.prior, self.log_ratio.expand(batch_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.prior.log_prob(value) - self.log_ratio


class _NaturalGradient(torch.autograd.Function):
    """Hands the paths on, and a zero to be added to each draw's bound, whose gradient tells that draw's weight.

    What comes back to the paths is that weight times the part of the likelihood's slope that the parabolas miss.
    """

    @staticmethod
    def forward(ctx: Any, paths: Tensor, points: Tensor, unit: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(paths, points, unit, spread)
        return paths.clone(), paths.new_zeros(paths.shape[:-2])

    @staticmethod
    def backward(ctx: Any, missed: Tensor, weight: Tensor) -> tuple[Tensor | None, ...]:
        paths, points, unit, spread = ctx.saved_tensors
        (anchor, _, signed), shape = points * unit, points.shape[1:]
        move = ((paths - spread - anchor) * weight[..., None, None]).sum_to_size(shape)
        variance = spread.square().reshape(-1, *shape).mean((0, 2)).unsqueeze(-1)
        bend = (missed * spread).sum_to_size(shape) / variance + signed.clamp(max=0) * weight.sum()
        tilt = torch.addcmul(missed.sum_to_size(shape), signed.clamp(min=0), move, value=-1)
        return missed, torch.stack([move, tilt, -_CURVATURE_RATE * bend]) / unit, None, None


def _gradient(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    with torch.enable_grad():
        at = at.detach().requires_grad_()
        return torch.autograd.grad(function(at), at)[0]
