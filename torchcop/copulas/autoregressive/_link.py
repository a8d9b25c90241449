"""An autoregression value by value."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.copulas.markov_vine import MarkovLink
from torchcop.copulas.markov_vine._batches import pick
from torchcop.special import Probability

if TYPE_CHECKING:
    from torchcop.copulas.autoregressive.process import AutoregressiveProcess


class NormalLink(MarkovLink):
    r"""A ``MarkovLink`` that climbs its whole ladder at once.

    Under Gaussian pairs the normal scores :math:`b_h` of ``earlier`` are independent. Given the nearest :math:`k`, the
    next score has the sd :math:`s_k = \prod_{h \le k} \sqrt{1 - \rho_h^2}` and the mean
    :math:`\sum_{h \le k} \rho_h s_{h-1} b_h`.
    """

    process: AutoregressiveProcess

    def __init__(self, process: AutoregressiveProcess, column: int, earlier: Sequence[Probability]) -> None:
        self.process, self.column, self.earlier = process, column, list(earlier)
        self._rungs = process.rungs[column]

    def log_prob(self, u: Probability) -> Tensor:
        score, residual = u.normal_score, self._residual(u)
        return (score - residual) * (score + residual) / 2 - self._law[1].log()

    def cdf(self, u: Probability) -> Probability:
        return Probability.from_normal_score(self._residual(u))

    def quantile(self, w: Probability) -> Probability:
        return Probability.from_normal_score(torch.addcmul(*self._law, w.normal_score))

    def given(self, u: Probability) -> NormalLink:
        column = (self.column + 1) % self.process.series
        count = min(len(self.earlier), self.process.order * self.process.series + column - 1)
        if not count:
            return NormalLink(self.process, column, [u])
        partial, residual, weight, scale = (each[..., :count] for each in self._rungs)
        backward = self._backward[..., :count]
        terms = weight * backward
        forward = (u.normal_score.unsqueeze(-1) - terms.cumsum(-1) + terms) / scale
        backward = torch.addcmul(backward, partial, forward, value=-1) / residual
        return NormalLink(self.process, column, [u, *map(Probability.from_normal_score, backward.unbind(-1))])

    def pick(self, index: Tensor) -> NormalLink:
        return NormalLink(self.process, self.column, [pick(each, index) for each in self.earlier])

    def _residual(self, u: Probability) -> Tensor:
        mean, scale = self._law
        return (u.normal_score - mean) / scale

    @functools.cached_property
    def _backward(self) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*(each.normal_score for each in self.earlier)), -1)

    @functools.cached_property
    def _law(self) -> tuple[Tensor, Tensor]:
        """The mean and the sd of the next normal score."""
        count, rungs = len(self.earlier), self._rungs
        mean = (rungs.weight[..., :count] * self._backward).sum(-1) if count else rungs.scale.new_zeros(())
        return mean, rungs.scale[..., count]
