"""The margin of the auxiliary series, which is a mixture over the state's stationary law."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.inference.path_guide import LOG_ROOT_TWO_PI
from torchcop.margins import probability, quantile
from torchcop.special import Probability, ndtr

_SIDE = 64  # Knots on each side of the centre.
_DEPTH = 24.0  # The knots reach a tail probability of about exp(-_DEPTH), or less.


class AuxiliaryMargin(NamedTuple):
    r"""The map from a normal score :math:`s` to :math:`z = F_Z^{-1}(\Phi(s))`, tabulated for a batch of parameters.

    Smith (2023, appendix A) interpolates the quantile and the log density separately, on an even grid. Here one
    monotone rational quadratic spline (Gregory and Delbourgo 1982) gives :math:`\operatorname{asinh}((z - m) / c)`
    against :math:`s`, and goes on in a straight line past its ends, which suits heavy tails. The density is
    :math:`\phi(s) / z'(s)`, so the density of the data integrates to one whatever the spline's error.

    Gradients flow through the scores and slopes at the knots. Where the knots lie hardly matters, and has none.

    Attributes:
        centre: :math:`m`, of shape ``(..., 1)``.
        scale: :math:`c`, likewise.
        scores: The knots' normal scores ``(..., knots)``.
        heights: The spline's values there.
        slopes: Its slopes there.
    """

    centre: Tensor
    scale: Tensor
    scores: Tensor
    heights: Tensor
    slopes: Tensor

    @classmethod
    def of_mixture(cls, weights: Tensor, parts: Distribution) -> AuxiliaryMargin:
        """From ``weights`` that sum to one, and distributions of batch shape ``(..., parts)``."""
        with torch.no_grad():
            reach = _reach(weights)
            at = reach.new_zeros(parts.batch_shape) + torch.zeros_like(reach)
            levels = Probability.from_normal_score(torch.stack([at - reach, at, at + 1, at + reach]))
            low, middle, above, high = quantile(parts, levels)
            centre = (weights * middle).sum(-1, keepdim=True)
            scale = (weights * torch.hypot(middle - centre, above - middle).log()).sum(-1, keepdim=True).exp()
            ends = (((each - centre) / scale).asinh() for each in (low.amin(-1, True), high.amax(-1, True)))
            heights = torch.cat([next(ends) * _steps(scale).flip(0), next(ends) * _steps(scale)], -1)
            knots = (centre + scale * heights.sinh()).movedim(-1, 0).unsqueeze(-1)
        left, right = (probability(parts, each) for each in knots.chunk(2))
        lower, upper = (torch.special.ndtri((weights * each.value).sum(-1)) for each in (left, right.complement()))
        scores = torch.cat([lower, -upper]).movedim(0, -1)
        density = (weights * parts.log_prob(knots).exp()).sum(-1).movedim(0, -1)
        slopes = (-scores.square() / 2 - LOG_ROOT_TWO_PI).exp() / (density * (scale * heights.cosh()))
        return cls(centre, scale, scores, heights, slopes)

    @classmethod
    def of_centred_normals(cls, weights: Tensor, sds: Tensor) -> AuxiliaryMargin:
        """The same for ``weights`` ``(parts,)`` and normals about zero, at half the cost."""
        with torch.no_grad():
            scale = (sds.log() @ weights).exp().unsqueeze(-1)
            heights = ((sds * _reach(weights)).amax(-1, keepdim=True) / scale).asinh() * _steps(scale)
        inverse = sds.reciprocal().unsqueeze(-2)
        standard = (-scale * heights.sinh()).unsqueeze(-1) * inverse
        scores = -torch.special.ndtri(ndtr(standard) @ weights)
        density = ((-0.5 * standard.square()).exp() * inverse) @ weights
        slopes = (-scores.square() / 2).exp() / (density * (scale * heights.cosh()))
        scores, heights = (torch.cat([-each.flip(-1), each], -1) for each in (scores, heights))
        return cls(torch.zeros_like(scale), scale, scores, heights, torch.cat([slopes.flip(-1), slopes], -1))

    def value(self, score: Tensor) -> tuple[Tensor, Tensor]:
        r""":math:`z` and :math:`\log f_Z(z)` at finite normal scores ``(..., n)``."""
        (start, low, first), (end, high, last) = self._piece(self.scores, score)
        inside, width, rise = score.clamp(start.detach(), end.detach()), end - start, high - low
        along, chord = (inside - start) / width, rise / width
        bulge, square = along * (1 - along), along.square()
        below = torch.addcmul(chord, first + last - 2 * chord, bulge)
        slope = (chord / below).square() * (last * square + 2 * chord * bulge + first * (1 - along).square())
        height = low + rise * torch.addcmul(chord * square, first, bulge) / below + slope * (score - inside)
        log_density = (-0.5 * score.square() - LOG_ROOT_TWO_PI) - (self.scale * slope * height.cosh()).log()
        return torch.addcmul(self.centre, self.scale, height.sinh()), log_density

    def score(self, value: Tensor) -> Tensor:
        """The inverse of :meth:`value`."""
        height = ((value - self.centre) / self.scale).asinh()
        (start, low, first), (end, high, last) = self._piece(self.heights, height)
        inside, chord = height.clamp(low, high), (high - low) / (end - start)
        share, bend = (inside - low) / (high - low), first + last - 2 * chord
        linear = first - share * bend
        root = (linear.square() + 4 * (chord - linear) * chord * share).clamp(min=0).sqrt()
        beyond = (height - inside) / torch.where(height < low, first, last)
        return start + (end - start) * 2 * chord * share / (linear + root) + beyond

    def _piece(self, knots: Tensor, at: Tensor) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        """The score, height and slope at each end of the piece that holds a point."""
        batch = torch.broadcast_shapes(knots.shape[:-1], at.shape[:-1])
        inner, at = (each.detach().expand(*batch, -1).contiguous() for each in (knots[..., 1:-1], at))
        index = torch.searchsorted(inner, at)
        tables = [each.expand(*batch, -1) for each in (self.scores, self.heights, self.slopes)]
        left, right = (tuple(table.gather(-1, end) for table in tables) for end in (index, index + 1))
        return left, right


def _reach(weights: Tensor) -> Tensor:
    """For each part, the normal score past which it adds nothing of note to the tail."""
    return (2 * (weights.log() + _DEPTH)).clamp(min=0).sqrt()


def _steps(like: Tensor) -> Tensor:
    return torch.linspace(1 / (2 * _SIDE - 1), 1, _SIDE, dtype=like.dtype, device=like.device)
