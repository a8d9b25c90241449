"""An adaptive kernel density, stored as a spline so that its cost does not depend on the sample's size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcop.data import ResponseSchema
from torchcop.margins._kernel_fit import tabulate_kernel_estimate
from torchcop.margins.base import Margin
from torchcop.special import Probability


class KernelDensity(Margin):
    r"""An adaptive kernel estimate of a sample's distribution, on the whole real line.

    Gaussian kernels with the bandwidths of Abramson (1982) are placed on the data's own scale or, for skewed and
    heavy-tailed data, on an inverse hyperbolic sine scale. Cross-validation picks the scale and the overall bandwidth.

    The estimate is kept as its normal score :math:`z(y) = \Phi^{-1}(G(y))`, in a monotone rational quadratic spline
    (Gregory and Delbourgo 1982). The density is :math:`\phi(z) z'(y)` and the spline inverts in closed form, so
    density, cdf and quantile agree to rounding. At a distance :math:`d` past the last knot,
    :math:`z = z_n + a \log(1 + z'_n d / a)` with :math:`a = \max(|z_n|, 2)`. That tail starts like an exponential one
    and ends like a lognormal one: a new extreme is improbable but never absurd, and every moment is finite.

    Args:
        y: The sample, of shape ``(n,)``: a tensor, an array or a pandas Series.
        bandwidth: A factor on the chosen bandwidths. Above 1 is smoother.

    Raises:
        DataError: The sample is constant, or has a missing or infinite value.
    """

    knots: Tensor
    scores: Tensor
    slopes: Tensor

    def __init__(self, y: Any, *, bandwidth: float = 1.0, validate_args: bool | None = None) -> None:
        if not 0 < bandwidth < math.inf:
            raise ValueError(f"bandwidth must be a positive number, but is {bandwidth}.")
        sample = ResponseSchema.infer(y).encode(y)
        self.knots, self.scores, self.slopes = tabulate_kernel_estimate(sample, bandwidth)
        super().__init__(validate_args=validate_args)

    @classmethod
    def from_knots(cls, knots: Tensor, scores: Tensor, slopes: Tensor) -> KernelDensity:
        """From a spline: rising knots, rising normal scores and positive slopes, each of shape ``(knots,)``."""
        if not (knots.dim() == 1 and len(knots) > 1 and knots.shape == scores.shape == slopes.shape):
            raise ValueError("knots, scores and slopes must be vectors of one length, at least 2.")
        new = cls.__new__(cls)
        new.knots, new.scores, new.slopes = knots, scores, slopes
        Margin.__init__(new)
        return new

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> KernelDensity:
        new = self.from_knots(self.knots, self.scores, self.slopes)
        new._batch_shape, new._validate_args = torch.Size(batch_shape), self._validate_args
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        value = self._as_tensor(value)
        if self._validate_args:
            self._validate_sample(value)
        score, log_slope = self._score(value)
        return log_slope - (score.square() + math.log(2 * math.pi)) / 2

    def probability(self, value: Tensor) -> Probability:
        return Probability.from_normal_score(self._score(value)[0])

    def quantile(self, p: Probability) -> Tensor:
        score, knots, scores, slopes = self._align(p.normal_score)
        inside = score.clamp(scores[0], scores[-1])
        y0, width, z0, height, left, right = _segment(scores, inside, knots, scores, slopes)
        share = (inside - z0) / height
        # The root in [0, 1] of the segment's quadratic, in the form that does not cancel.
        linear = left - share * (left + right - 2)
        position = 2 * share / (linear + (linear.square() + 4 * share * (1 - linear)).sqrt())
        beyond, side, rate, slope = _tail(score, inside, scores, slopes)
        return y0 + width * position + side * rate / slope * torch.expm1(beyond / rate)

    @property
    def mean(self) -> Tensor:
        values, weights = self._quadrature()
        return (weights @ values).expand(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        values, weights = self._quadrature()
        return (weights @ (values - weights @ values).square()).expand(self.batch_shape)

    def __repr__(self) -> str:
        return f"KernelDensity({len(self.knots)} knots)"

    def _quadrature(self) -> tuple[Tensor, Tensor]:
        score = torch.linspace(-9, 9, 20_001, dtype=self.knots.dtype, device=self.knots.device)
        return self.expand(()).quantile(Probability.from_normal_score(score)), (-score.square() / 2).softmax(0)

    def _align(self, value: Tensor) -> list[Tensor]:
        """The value, broadcast to the batch, and the spline, all in the wider dtype and on the value's device."""
        dtype = torch.promote_types(value.dtype, self.knots.dtype)
        value = value.expand(torch.broadcast_shapes(value.shape, self.batch_shape))
        return [each.to(value.device, dtype) for each in (value, self.knots, self.scores, self.slopes)]

    def _score(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The normal score and the logarithm of its slope."""
        value, knots, scores, slopes = self._align(value)
        inside = value.clamp(knots[0], knots[-1])
        y0, width, z0, height, left, right = _segment(knots, inside, knots, scores, slopes)
        position = (inside - y0) / width
        rest = 1 - position
        divisor = 1 + (left + right - 2) * position * rest
        score = z0 + height * position * (position + left * rest) / divisor
        slope = height / width * (right * position.square() + (2 * position + left * rest) * rest) / divisor.square()
        beyond, side, rate, end_slope = _tail(value, inside, scores, slopes)
        stretch = torch.log1p(beyond * end_slope / rate)
        return score + side * rate * stretch, slope.log() - stretch


def _segment(edges: Tensor, value: Tensor, knots: Tensor, scores: Tensor, slopes: Tensor) -> tuple[Tensor, ...]:
    """For each value's segment: where it starts and how far it runs in y and in z, and its end slopes over its mean."""
    width, height = knots.diff(), scores.diff()
    columns = knots[:-1], width, scores[:-1], height, slopes[:-1] * width / height, slopes[1:] * width / height
    index = torch.bucketize(value.detach().contiguous(), edges[1:-1]).flatten()
    return tuple(column.index_select(0, index).view(value.shape) for column in columns)


def _tail(value: Tensor, inside: Tensor, scores: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The distance past the spline (zero within it), and that end's sign, tail constant and slope."""
    upper = value > inside
    side = upper.to(value.dtype) * 2 - 1
    rate = scores.abs().clamp(min=2)
    return (
        side * (value - inside),
        side,
        torch.where(upper, rate[-1], rate[0]),
        torch.where(upper, slopes[-1], slopes[0]),
    )
