"""The move of a series' latent values given the parameters."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import MarkovProcess
from torchcop.special.truncated import truncated_normal

# The shares of proposals that ignore the neighbours, and that keep much closer to them than the regression does.
_BLIND, _CLOSE, _CLOSE_SCALE = 0.1, 0.2, 0.35
_SPANS = (3, 6, 12, 24)


class CellSweep:
    """A Metropolis-Hastings step for every latent cell, in ``order + 1`` evaluations of the density for each series.

    A value enters the conditional densities of its own time and of the next ``order``. So the values of a series that
    are more than ``order`` times apart share no term, and are proposed together but accepted one by one.

    A proposal is a normal regression on the values within ``order`` times either side, truncated to the cell. Under
    Gaussian pairs that is close to the exact conditional. Some proposals are wider or narrower, for the pairs whose
    conditionals have a sharp peak on a broad base.

    Under strong dependence, and across a long gap, single steps shift a series' level only slowly. So a sweep ends with
    one more evaluation, which moves whole blocks of time.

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
        return self._shift(process, cells, scores, terms)

    def _shift(self, process: MarkovProcess, cells: Intervals, scores: Tensor, terms: Tensor) -> Tensor:
        """Add an arch of random height to the shares of each block of one series. ``order`` times between them stay."""
        column, span = self.groups[_choose(len(self.groups))][0], _SPANS[_choose(len(_SPANS))]
        period = span + self.order
        offset = _choose(period)
        times = torch.arange(offset, offset + self.length, device=scores.device)
        block, within = times // period, (times % period).to(scores.dtype)
        arch = torch.where(within < span, (torch.pi * (within + 1) / (span + 1)).sin(), 0.0)
        noise = scores.new_empty(len(scores), (offset + self.length - 1) // period + 1).normal_()
        # A series strays from a straight line by the root of the span, but its shares have an sd of about one at most.
        heights = noise * (1.5 * self.scales[column] * span**0.5).clamp(max=1) * 0.3 ** torch.rand_like(noise)
        own, old = Intervals(*(each[..., column] for each in cells)), scores[..., column]
        shares, shift = own.locate(old), (heights[:, block] * arch).masked_fill(own.exact, 0.0)
        proposal = scores.clone()
        proposal[..., column] = torch.where(shift == 0, old, own.place(shares + shift)[0])
        change = process.log_conditionals(proposal).sum(-1) - terms - shift * (shares + shift / 2)
        accepted = torch.rand_like(noise).log() < torch.zeros_like(noise).index_add_(1, block, change)
        return torch.where(accepted[:, block, None], proposal, scores)

    def _windows(self, scores: Tensor) -> Tensor:
        """Of shape ``(chain, time, series, 2 order + 1)``, with zeros beyond the ends."""
        return pad(scores, (0, 0, self.order, self.order)).unfold(1, 2 * self.order + 1, 1)


def _choose(count: int) -> int:
    return int(torch.randint(count, (), device="cpu"))
