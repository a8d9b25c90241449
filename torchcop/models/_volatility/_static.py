"""Margins that do not change with time."""

import functools

import torch
from torch import Tensor

from torchcop.models._table.distributions import Ranks
from torchcop.models._volatility._block import Block
from torchcop.special import Probability
from torchcop.special.probability import move_inside


class UniformBlock(Block):
    """For values that are probabilities already."""

    def cells(self, start: int, free: Tensor | None = None) -> tuple[Tensor, Tensor]:
        scores = Probability(self.values[:, start:].nan_to_num(0.5)).normal_score
        return scores, torch.zeros_like(scores)

    def quantile(self, scores: Tensor, start: int, free: Tensor | None = None) -> Tensor:
        return move_inside(Probability.from_normal_score(scores).value)


class RankBlock(Block):
    """Average ranks among a series' observed training values, over their number plus one."""

    def cells(self, start: int, free: Tensor | None = None) -> tuple[Tensor, Tensor]:
        pairs = zip(self._ranks, self.values[:, start:].nan_to_num(0.0), strict=True)
        scores = torch.stack([ranks.probability(values).normal_score for ranks, values in pairs])
        return scores, torch.zeros_like(scores)

    def quantile(self, scores: Tensor, start: int, free: Tensor | None = None) -> Tensor:
        pairs = zip(self._ranks, scores.unbind(-2), strict=True)
        return torch.stack([ranks.quantile(Probability.from_normal_score(each)) for ranks, each in pairs], -2)

    @functools.cached_property
    def _ranks(self) -> list[Ranks]:
        margins = []
        for series in self.values[:, : int(self.learnt["rows"])]:
            values, counts = series[~series.isnan()].unique(return_counts=True)
            rows = counts.sum().to(values)
            margins.append(Ranks(values, counts / rows, rows))
        return margins
