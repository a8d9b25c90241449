"""Data augmentation for a time series, as one Pyro statement."""

from __future__ import annotations

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from torchcop.copulas._parameters import broadcast
from torchcop.copulas.latent import Intervals, LatentUniforms
from torchcop.copulas.markov_vine._link import MarkovLink
from torchcop.copulas.markov_vine.process import MarkovProcess
from torchcop.special import Probability


class LatentSeries(LatentUniforms):
    """``LatentUniforms`` for a table whose rows are the times of a Markov D-vine (Loaiza-Maya and Smith 2019, eq. 9).

    Args:
        process: Its batch shape is that of the parameters' draws, with no axis for the rows.
        intervals: Of shape ``(..., time, series)``.
    """

    def __init__(self, process: MarkovProcess, intervals: Intervals) -> None:
        if intervals.exact.shape[-1] != process.series:
            raise ValueError(f"The vine has {process.series} series, but the table has {intervals.exact.shape[-1]}.")
        self.process, self.intervals = process, intervals
        batch = broadcast(process.batch_shape, intervals.lower.shape[:-2])
        TorchDistribution.__init__(self, batch, intervals.exact.shape, validate_args=False)

    def log_copula(self, scores: Tensor) -> Tensor:
        return self.process.log_density(scores)

    def walk(self, shares: Tensor, start: MarkovLink | None = None) -> tuple[Tensor, Tensor]:
        """A sequential draw's normal scores, and its log weight of shape ``(..., 1)``: the series is one unit.

        This is the proposal of the paper's section 3.3. It goes value by value, so it suits short series and tests.
        The table follows on ``start``, if that is given.
        """
        cells, link, scores = self.intervals, start or self.process.link(), []
        shape = broadcast(self.batch_shape, shares.shape[:-2])
        total = shares.new_zeros(shape)
        columns = (each.flatten(-2).unbind(-1) for each in (cells.lower, cells.upper, shares))
        for exact, lower, upper, share in zip(cells.exact.flatten().tolist(), *columns, strict=True):
            if exact:
                value = Probability.from_normal_score(lower)
                term = link.log_prob(value)
            else:
                value, term = link.draw(lower, upper, share)
            total, link = total + term, link.given(value)
            scores.append(value.normal_score.expand(shape))
        return torch.stack(scores, -1).unflatten(-1, self.event_shape), total.unsqueeze(-1)
