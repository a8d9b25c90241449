"""The move of a series' latent values given the parameters."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import MarkovProcess
from torchcop.special.truncated import truncated_normal

# The shares of proposals that ignore the neighbours, and that keep much closer to them than the regression does.
_BLIND, _CLOSE, _CLOSE_SCALE = 0.1, 0.1, 0.35


class CellSweep:
    """A Metropolis-Hastings step for every latent cell, in ``order + 1`` evaluations of the density for each series.

    A value enters the conditional densities of its own time and of the next ``order``. So the values of a series that
    are more than ``order`` times apart share no term, and are proposed together but accepted one by one.

    A proposal is a normal regression on the values within ``order`` times either side, truncated to the cell. Under
    Gaussian pairs that is close to the exact conditional. Some proposals are wider or narrower, for the pairs whose
    conditionals have a sharp peak on a broad base.

    Args:
        exact: Which cells ``(time, series)`` are not latent.
        order: The Markov order.
        like: A tensor of the scores' dtype and device.
    """

    def __init__(self, exact: Tensor, order: int, like: Tensor) -> None:
        self.order, (self.length, series) = order, exact.shape
        self.groups = [
            (column, first, latent)
            for column in range(series)
            for first in range(order + 1)
            if (latent := ~exact[first :: order + 1, column]).any()
        ]
        self.slopes, self.scales = like.new_zeros(series, series * (2 * order + 1)), like.new_ones(series)
        self._moments: Tensor | None = None

    def learn(self, scores: Tensor, memory: float) -> None:
        """Refit the regressions to scores ``(chain, time, series)``. Earlier ones keep the weight ``memory``."""
        windows = self._windows(scores).flatten(2).flatten(0, 1)
        identity = torch.eye(windows.shape[-1], dtype=scores.dtype, device=scores.device)
        moments = (windows.T @ windows + identity) / (len(windows) + 1)
        self._moments = moments if self._moments is None else moments.lerp(self._moments, memory)
        own = slice(self.order, None, 2 * self.order + 1)
        precision = torch.linalg.inv(self._moments)
        diagonal = precision.diagonal()[own]
        self.slopes, self.scales = identity[own] - precision[own] / diagonal.unsqueeze(-1), diagonal.rsqrt()

    def step(self, process: MarkovProcess, cells: Intervals, scores: Tensor) -> Tensor:
        """New scores ``(chain, time, series)``."""
        period, kind = self.order + 1, torch.rand_like(scores)
        heeded = (kind > _BLIND).to(scores.dtype)
        scales = torch.where(
            kind > _BLIND, torch.where(kind > 1 - _CLOSE, _CLOSE_SCALE * self.scales, self.scales), 1.0
        )
        noise, thresholds = torch.randn_like(scores), torch.rand_like(scores).log()
        lower, upper = cells.opened()
        terms, scores = process.log_conditionals(scores).sum(-1), scores.clone()
        for column, first, latent in self.groups:
            at = (..., slice(first, None, period), column)
            mean = self._windows(scores)[:, first::period].flatten(2) @ self.slopes[column] * heeded[at]
            old, scale = scores[at], scales[at]
            white = truncated_normal((lower[at] - mean) / scale, (upper[at] - mean) / scale, noise[at])[0]
            new = torch.where(latent, torch.addcmul(mean, scale, white), old)
            proposal = scores.clone()
            proposal[at] = new
            proposed = process.log_conditionals(proposal).sum(-1)
            # Row k of the padded terms holds those of the k-th proposal.
            change = pad(proposed - terms, (-first, (first - self.length) % period)).unflatten(-1, (-1, period)).sum(-1)
            correction = old.square() - new.square() + white.square() - ((old - mean) / scale).square()
            accepted = (thresholds[at] < change + correction / 2) & latent
            scores[at] = torch.where(accepted, new, old)
            reached = pad(accepted.repeat_interleave(period, -1), (first, 0))[:, : self.length]
            terms = torch.where(reached, proposed, terms)
        return scores

    def _windows(self, scores: Tensor) -> Tensor:
        """Of shape ``(chain, time, series, 2 order + 1)``, with zeros beyond the ends."""
        return pad(scores, (0, 0, self.order, self.order)).unfold(1, 2 * self.order + 1, 1)
