"""A stationary Gaussian autoregression with unit variances, as a process of any length."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.copulas._correlation import Pair, identity_like
from torchcop.copulas.autoregressive._link import NormalLink
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.markov_vine import MarkovLink, MarkovProcess, edges
from torchcop.special import Probability


class Rungs(NamedTuple):
    """How a series depends on the values before it, along a last axis that starts at the nearest. See ``NormalLink``.

    ``scale`` has one entry more, and starts at 1.
    """

    partial: Tensor
    residual: Tensor
    weight: Tensor
    scale: Tensor


class AutoregressiveProcess(MarkovProcess):
    r"""The Markov D-vine with Gaussian pairs, which is a Gaussian VAR (Smith 2023, sections 4.2.4 and 5.2).

    Any partial autocorrelations between -1 and 1 give a stationary process. The Levinson-Durbin recursion turns them
    into the inverse Cholesky factor of the correlation matrix of ``order + 1`` times. After that, the density of a
    table is one matrix product, and a draw is a scan.

    Args:
        partials: For each of ``edges``, the correlation of its two values given those between them, ``(..., edges)``.
        series: The number of series.
    """

    def __init__(self, partials: Tensor, series: int = 1) -> None:
        super().__init__([GaussianCopula(rho=partials, validate_args=False)], series)
        self.partials, self._past = partials, self.order * series

    def log_conditionals(self, scores: Tensor | Probability) -> Tensor:
        scores = self._scores(scores)
        residuals, log_precision = self.whiten(scores), self._whitening.diagonal(dim1=-2, dim2=-1).log()
        times = torch.arange(scores.shape[-2], device=scores.device).clamp(max=self.order)
        normaliser = log_precision.unflatten(-1, (-1, self.series)).index_select(-2, times)
        return torch.addcmul(normaliser, scores - residuals, scores + residuals, value=0.5)

    def rosenblatt(self, scores: Tensor | Probability) -> Probability:
        return Probability.from_normal_score(self.whiten(self._scores(scores)))

    def whiten(self, scores: Tensor) -> Tensor:
        """Each value's standardised residual given all those before it. Both have shape ``(..., time, series)``."""
        line, past = scores.flatten(-2), self._past
        first = min(line.shape[-1], past)
        head = (line[..., None, :first] @ self._whitening[..., :first, :first].mT).squeeze(-2)
        head = head.unflatten(-1, (-1, self.series))
        if line.shape[-1] <= past:
            return head
        windows = line.unfold(-1, past + self.series, self.series)
        return torch.cat([head, windows @ self._whitening[..., past:, :].mT], -2)

    def colour(self, residuals: Tensor) -> Tensor:
        """The inverse of :meth:`whiten`."""
        line, past, factor = residuals.flatten(-2), self._past, self._factor
        first = min(line.shape[-1], past)
        head = (line[..., None, :first] @ factor[..., :first, :first].mT).squeeze(-2).unflatten(-1, (-1, self.series))
        if line.shape[-1] <= past:
            return head
        # The state is the whitened window of the last times. Its transition is a contraction, so squaring it is stable,
        # as squaring a companion matrix is not.
        step = self._whitening[..., :past, :past] @ factor[..., self.series :, :]
        noise = residuals[..., self.order :, :]
        shocks = noise[..., :-1, :] @ step[..., past:].mT
        start = line[..., None, :past].expand(*shocks.shape[:-2], 1, past)
        states = _scan(step[..., :past], torch.cat([start, shocks], -2))
        return torch.cat([head, states @ factor[..., past:, :past].mT + noise @ factor[..., past:, past:].mT], -2)

    def generate(self, shares: Tensor) -> Tensor:
        return self.colour(shares)

    def link(self, window: Tensor | None = None) -> NormalLink:
        earlier = [] if window is None or not window.shape[-2] else super().link(window).earlier
        return NormalLink(self, 0, earlier)

    def follow(self, link: MarkovLink, shares: Tensor) -> Tensor:
        return super().follow(NormalLink(self, link.column, link.earlier), shares)

    def widen(self) -> AutoregressiveProcess:
        return AutoregressiveProcess(self.partials.unsqueeze(-2), self.series)

    def regression(self) -> tuple[Tensor, Tensor]:
        """The coefficients ``(..., order, series, series)``, and the innovations' covariance matrix."""
        newest = self._whitening[..., self._past :, :]
        root = torch.linalg.solve_triangular(newest[..., self._past :], identity_like(newest.mT), upper=False)
        coefficients = -(root @ newest[..., : self._past]).unflatten(-1, (self.order, self.series))
        return coefficients.transpose(-3, -2).flip(-3), root @ root.mT

    def autocorrelations(self, lags: int) -> Tensor:
        """``(..., lags + 1, series, series)``: entry ``[h, i, j]`` joins series ``i`` to series ``j``, ``h`` later."""
        # A value at the first time is made of that time's residuals alone, so only their echoes count.
        impulses = pad(self._factor[..., : self.series, None, : self.series], (0, 0, 0, lags))
        return self.colour(impulses.movedim(-3, 0)).movedim(0, -2)

    @functools.cached_property
    def rungs(self) -> list[Rungs]:
        """For each series."""
        partial = self._by_reach
        residual = Pair(partial).residual
        scale = pad(residual.cumprod(-1), (1, 0), value=1.0)
        parts = (each.unbind(-2) for each in (partial, residual, partial * scale[..., :-1], scale))
        return list(map(Rungs, *parts))

    @functools.cached_property
    def _by_reach(self) -> Tensor:
        """``[..., i, h - 1]`` joins series ``i`` to the value ``h`` places before it. It is zero past the order."""
        return pad(self.partials, (0, 1))[..., _places(self.order, self.series, self.partials.device)]

    @functools.cached_property
    def _whitening(self) -> Tensor:
        """The inverse Cholesky factor of ``order + 1`` times: the vine's h-functions, applied to unit vectors."""
        partial = self._by_reach.mT.tile(self.order + 1).unsqueeze(-1)
        stretch, size = 1 / Pair(partial).residual, partial.shape[-2]
        forward = backward = torch.eye(size, dtype=partial.dtype, device=partial.device)
        rows = [forward[0].expand(*self.batch_shape, -1)]
        for height, own in enumerate(torch.stack([stretch, partial * stretch]).unbind(-3), 1):
            keep, remove = own[..., height:, :].unbind(0)
            later, earlier = forward[..., 1:, :], backward[..., :-1, :]
            forward = torch.addcmul(keep * later, remove, earlier, value=-1)
            backward = torch.addcmul(keep * earlier, remove, later, value=-1)
            rows.append(forward[..., 0, :])
        return torch.stack(rows, -2)

    @functools.cached_property
    def _factor(self) -> Tensor:
        return torch.linalg.solve_triangular(self._whitening, identity_like(self._whitening), upper=False)

    def _scores(self, table: Tensor | Probability) -> Tensor:
        if len(table.shape) < 2 or table.shape[-1] != self.series:
            raise ValueError(f"A table needs the shape (..., time, {self.series}), not {tuple(table.shape)}.")
        return table.normal_score if isinstance(table, Probability) else table


def _scan(matrix: Tensor, shocks: Tensor) -> Tensor:
    """:math:`x_t = A x_{t-1} + b_t` from :math:`x_1 = b_1`, for shocks ``(..., time, size)``, by halving the length."""
    if (length := shocks.shape[-2]) < 2:
        return shocks
    even, odd = pad(shocks, (0, 0, 0, length % 2)).unflatten(-2, (-1, 2)).unbind(-2)
    odd = _scan(matrix @ matrix, odd + even @ matrix.mT)
    even = even + pad(odd[..., :-1, :], (0, 0, 1, 0)) @ matrix.mT
    return torch.stack([even, odd], -2).flatten(-3, -2)[..., :length, :]


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)
def _places(order: int, series: int, device: torch.device) -> Tensor:
    every = edges(order, series)
    table = [[len(every)] * ((order + 1) * series - 1) for _ in range(series)]
    for place, (lag, first, second) in enumerate(every):
        table[second][lag * series + second - first - 1] = place
    return torch.tensor(table, device=device)
