"""Kendall's tau and Spearman's rho of two columns of which one or both are discrete (Neslehova 2007)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcop.copulas._columns import Columns
from torchcop.copulas.base import Copula
from torchcop.copulas.point import Point
from torchcop.margins import Empirical
from torchcop.special import Probability

_MOST_CELLS = 2**20
_REACH = 7.0  # The normal score beyond which a support is cut off. It leaves out 1e-12 on each side.


class Grid:
    """The copula of the columns ``i <= j`` at the steps of their cdfs, or at quadrature nodes for a continuous one."""

    def __init__(self, copula: Copula, margins: Columns, i: int, j: int, batch_dims: int) -> None:
        self.discrete = margins.discrete[i], margins.discrete[j]
        (u, p), (v, q) = (_steps(copula, margins.select([column]), batch_dims) for column in (i, j))
        _check_size(len(u) * len(v))
        self.u, self.v, self.p, self.q = u[:, None], v[None], p[:, None], q[None]
        self.pair = None if i == j else copula._select((i, j))
        both = torch.stack(torch.broadcast_tensors(self.u, self.v), -1)
        self.cdf = both.amin(-1) if self.pair is None else self.pair.cdf(both)

    def kendall_tau(self) -> Tensor:
        if all(self.discrete):
            masses = self.cdf.diff(dim=0).diff(dim=1)
        else:
            assert self.pair is not None
            u, v = Probability(self.u), Probability(self.v)
            if self.discrete[0]:
                masses = _steps_of(self.pair._h(u, v, 1), self.u).diff(dim=0) * self.q
            else:
                masses = _steps_of(self.pair._h(v, u, 0), self.v).diff(dim=1) * self.p
        return 4 * (masses * self._corner_means()).sum((0, 1)) - 1

    def spearman_rho(self) -> Tensor:
        return 12 * (self.p * self.q * self._corner_means()).sum((0, 1)) - 3

    def _corner_means(self) -> Tensor:
        means = (self.cdf[1:] + self.cdf[:-1]) / 2 if self.discrete[0] else self.cdf
        return (means[:, 1:] + means[:, :-1]) / 2 if self.discrete[1] else means


def _check_size(cells: float) -> None:
    if not cells <= _MOST_CELLS:
        raise NotImplementedError(
            f"These columns take too many values to sum over: {cells:.3g} or more. If ties are rare, the measure is "
            "close to that of the joint distribution's .copula."
        )


def _steps_of(h: Probability, u: Tensor) -> Tensor:
    return torch.where((u == 0) | (u == 1), u, h.value)


def _steps(copula: Copula, margin: Columns, batch_dims: int) -> tuple[Tensor, Tensor]:
    """The values of a discrete cdf from 0 to 1 and the masses between them, or a continuous one's nodes and weights."""
    spread, like = (-1, *[1] * batch_dims), copula._new(0)
    if not margin.discrete[0]:
        score = torch.linspace(-_REACH, _REACH, 561, dtype=like.dtype, device=like.device).view(spread)
        return Probability.from_normal_score(score).value, (-score.square() / 2).softmax(0)
    if isinstance(margin.margins[0], Empirical):
        values = margin.margins[0].values
        values = (values[margin.indices[0] % len(values)] if margin.batched and values.dim() > 1 else values).unique()
    else:
        ends = margin.quantile(Point.of(Probability.from_normal_score(like.new_tensor([-_REACH, _REACH]).view(spread))))
        _check_size((ends.max() - ends.min()).item())
        values = torch.arange(ends.min().item(), ends.max().item() + 1, dtype=like.dtype, device=like.device)
    inner = margin.point(values.view(*spread, 1))[0].value
    steps = torch.cat([torch.zeros_like(inner[:1]), inner[:-1], torch.ones_like(inner[:1])])
    return steps, steps.diff(dim=0)
