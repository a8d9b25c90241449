"""The law of a stochastic volatility model's next value, given the filter's state. The series are the last axis."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcop.models._volatility._filter import Dynamics, nodes_of
from torchcop.special import Probability, find_root
from torchcop.special.hyperbolic import scaled_asinh

_CELLS = 2**15
_SD_KNOTS, _SCORE_KNOTS, _MOST_SCORE = 16, 65, 8.0
_MOST_ARC, _MOST_SOLVED = 320.0, 256


class Predictive:
    r"""The law of :math:`e^{sz/2} x` for an error :math:`x`, where :math:`z` is standard normal on the filter's nodes.

    It is a finite mixture, whose density and cdf agree exactly. Arguments have the shape ``(..., series)``.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.errors = dynamics.errors()
        # No state is surer than the least, and only a wild shock leaves one less sure than the stationary law.
        self._least = (dynamics.innovation_sd * (1 - dynamics.leverage.square()).sqrt()).log() - 1e-6
        self._spacing = ((1.2 * dynamics.stationary()[1]).log() - self._least) / (_SD_KNOTS - 1)

    def log_prob(self, x: Tensor, sd: Tensor) -> Tensor:
        return in_parts(self._log_prob, x, sd)

    def scores(self, x: Tensor, sd: Tensor) -> Tensor:
        """The normal scores of the cdf."""
        return in_parts(self._scores, x, sd)

    def quantile(self, scores: Tensor, sd: Tensor, count: int) -> Tensor:
        """The inverse of :meth:`scores`. If a series is to have a ``count`` of them that repays it, from a table."""
        return in_parts(self._interpolate if count > _MOST_SOLVED else self._solve, scores, sd).sinh()

    def _log_prob(self, x: Tensor, sd: Tensor) -> Tensor:
        nodes, log_weights = nodes_of(self.errors, x)
        log_shrink = -nodes * sd / 2
        return (self.errors.log_prob(x * log_shrink.exp()) + log_shrink + log_weights).logsumexp(0)

    def _scores(self, x: Tensor, sd: Tensor) -> Tensor:
        nodes, log_weights = nodes_of(self.errors, x)
        each = self.errors.probability(x * (-nodes * sd / 2).exp())
        # The errors' median is near zero, so this tail is never near 1.
        tail = (torch.where(x > 0, each.log_complement, each.log) + log_weights).logsumexp(0)
        return Probability.from_tail(tail, x > 0).normal_score

    def _solve(self, scores: Tensor, sd: Tensor) -> Tensor:
        """The quantiles' inverse hyperbolic sines. A mixture's quantile lies between those of its parts."""
        error, nodes = self.errors.quantile(Probability.from_normal_score(scores)), nodes_of(self.errors, sd)[0]
        ends = scaled_asinh(error, nodes[[0, -1]] * sd / 2).clamp(-_MOST_ARC, _MOST_ARC)
        return find_root(
            lambda arc: self._scores(arc.sinh(), sd).asinh() - scores.asinh(),
            *ends.aminmax(dim=0),
            start=error.asinh(),
            tolerance=1e-10,
        )

    def _interpolate(self, scores: Tensor, sd: Tensor) -> Tensor:
        """Bicubic in the score and the log of the sd. What the table does not cover is solved for."""
        across = (sd.log() - self._least) / self._spacing
        along = (scores / _MOST_SCORE + 1) * ((_SCORE_KNOTS - 1) / 2)
        (row, row_weights), (column, column_weights) = _cubic(across, _SD_KNOTS), _cubic(along, _SCORE_KNOTS)
        series = torch.arange(sd.shape[-1], device=sd.device)
        corner, arcs = (series * _SD_KNOTS + row) * _SCORE_KNOTS + column, torch.zeros_like(scores)
        for i, row_weight in enumerate(row_weights):
            line = torch.zeros_like(scores)
            for j, weight in enumerate(column_weights):
                line.addcmul_(self._table[i * _SCORE_KNOTS + j :].take(corner), weight)
            arcs.addcmul_(line, row_weight)
        outside = (scores.abs() > _MOST_SCORE) | (across < 0) | (across > _SD_KNOTS - 1)
        if outside.any():
            # Each series brings its own such rows to the front.
            rows = outside.int().topk(int(outside.sum(0).max()), 0).indices
            solved = self._solve(scores.gather(0, rows), sd.gather(0, rows))
            arcs = torch.where(outside, arcs.scatter(0, rows, solved), arcs)
        return arcs

    @functools.cached_property
    def _table(self) -> Tensor:
        """Flattened from ``(series, sd, score)``."""
        sd = (self._least + self._spacing * torch.arange(_SD_KNOTS).to(self._least).view(-1, 1, 1)).exp()
        scores = torch.linspace(-_MOST_SCORE, _MOST_SCORE, _SCORE_KNOTS, dtype=sd.dtype, device=sd.device)
        return in_parts(self._solve, scores.unsqueeze(-1), sd).permute(2, 0, 1).flatten()


def in_parts(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """Apply a function of ``(rows, series)`` to a few rows at a time, since it adds an axis of nodes to them."""
    arguments = torch.broadcast_tensors(*arguments)
    shape = arguments[0].shape
    parts = (each.reshape(-1, shape[-1]).split(math.ceil(_CELLS / shape[-1])) for each in arguments)
    result = torch.cat([function(*each) for each in zip(*parts, strict=True)], -2)
    return result.view(*result.shape[:-2], *shape)


def _cubic(place: Tensor, knots: int) -> tuple[Tensor, list[Tensor]]:
    """The first of four neighbouring knots, and their Lagrange weights."""
    first = (place.floor() - 1).nan_to_num().clamp(0, knots - 4)
    a, b, c, d = (place - first - at for at in range(4))
    left, right = a * b, c * d
    return first.long(), [b * right / -6, a * right / 2, left * d / -2, left * c / 6]
