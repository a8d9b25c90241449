"""One pass along a copula's conditional distributions, through cells that are already in order."""

import torch
from torch import Tensor

from torchcop.copulas._boxes import Interval, conditional_cell, log_width, point_in
from torchcop.copulas._correlation import cholesky, times
from torchcop.copulas._elliptical import EllipticalCopula, _FirstLink
from torchcop.copulas._laws import History
from torchcop.copulas._normal_mixture import NormalMixtureCopula
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link
from torchcop.copulas.latent._orders import Order, arrange, invert, shares_parameters
from torchcop.copulas.latent.intervals import Intervals
from torchcop.copulas.point import Point
from torchcop.special import Probability
from torchcop.special._host import known_to_hold
from torchcop.special.truncated import standardise_end, truncated_normal

_LARGEST_DENSE = 200
_BLOCK = 8


def log_density(copula: Copula, scores: Tensor) -> Tensor:
    """The copula's log density at normal scores ``(..., rows, columns)``."""
    result = copula._meet(scores)._log_prob(Point(Probability.from_normal_score(scores)))
    return result.expand(torch.broadcast_shapes(scores.shape[:-1], copula.batch_shape))


class Walker:
    """Walks a copula's first ``length`` columns in an order.

    Calling it with ordered cells and shares gives each column's normal score, and each row's log weight. With
    ``place=False`` the last column gets no score, which saves a quantile.

    A family that must tabulate each conditional distribution is walked along a stand-in, and the weights make up the
    difference. They need every column.
    """

    def __init__(self, copula: Copula, order: Order, length: int) -> None:
        self.target = copula if isinstance(copula, NormalMixtureCopula) else None
        if self.target is not None:
            copula, length = self.target._stand_in(), copula.dim
        self.copula, self.order, self.length = copula, order, length
        self.factor = _factor(copula, order, length) if is_gaussian(copula) else None

    def __call__(self, cells: Intervals, shares: Tensor, place: bool = True) -> tuple[list[Tensor], Tensor]:
        columns = zip(*(each.unbind(-1) for each in (cells.lower, *cells.opened(), cells.exact, shares)), strict=False)
        steps = list(columns)[: self.length]
        if self.target is None:
            return self._by_links(steps, place) if self.factor is None else _by_factor(self.factor, steps)
        scores, weight = self._by_links(steps, place=True)
        point = arrange(torch.stack(torch.broadcast_tensors(*scores), -1), invert(self.order))
        return scores, weight + log_density(self.target, point) - log_density(self.copula, point)

    def _by_links(self, steps: list[tuple[Tensor, ...]], place: bool) -> tuple[list[Tensor], Tensor]:
        link, total, scores = self._first_link(), self.copula._new(0), []
        for at, (point, lower, upper, exact, share) in enumerate(steps, 1):
            if known_to_hold(exact):
                score, known = point, Probability.from_normal_score(point)
                total = total + link.log_prob(known)
            else:
                cell = conditional_cell(
                    link, Interval(Probability.from_normal_score(lower), Probability.from_normal_score(upper))
                )
                term, mixed = log_width(cell), not known_to_hold(~exact)
                if mixed:
                    density = link.log_prob(Probability.from_normal_score(point.masked_fill(~exact, 0.0)))
                    term = torch.where(exact, density, term)
                total = total + term
                if at == len(steps) and not place:
                    break
                known = link.quantile(point_in(cell, Probability.from_normal_score(share)))
                score = known.normal_score
                if mixed:
                    score = torch.where(exact, point, score)
                    known = Probability.from_normal_score(score)
            scores.append(score)
            if at < len(steps):
                link = link.given(known)
        return scores, total

    def _first_link(self) -> Link:
        copula, order = self.copula, self.order
        if not isinstance(order, Tensor):
            return copula._chain(order)
        if isinstance(copula, EllipticalCopula) and copula.dim > 2:
            law, structure = copula._law_and_structure()
            return _FirstLink(History(law, structure.root(order)))
        # The other copulas that get an order for each row are exchangeable.
        return copula._chain(tuple(range(copula.dim)))


def is_gaussian(copula: Copula) -> bool:
    """Whether the copula is Gaussian, and small enough for its matrix to be formed."""
    return isinstance(copula, EllipticalCopula) and "df" not in copula._parameter_names and copula.dim <= _LARGEST_DENSE


def _factor(copula: Copula, order: Order, length: int) -> Tensor:
    """The Cholesky factor of the ordered columns' correlations: ``(..., rows or 1, length, length)``."""
    assert isinstance(copula, EllipticalCopula)
    matrix = copula._structure().dense()
    if not isinstance(order, Tensor):
        return cholesky(matrix[..., list(order[:length]), :][..., list(order[:length])])
    orders, which = order[:, :length], None
    if orders.is_cpu and shares_parameters(copula):
        orders, which = orders.unique(dim=0, return_inverse=True)
    entries, index = matrix.flatten(-2), (orders[:, :, None] * copula.dim + orders[:, None, :]).flatten(-2)
    shape = torch.broadcast_shapes(entries.shape[:-1], index.shape[:-1])
    factor = cholesky(entries.expand(*shape, -1).gather(-1, index.expand(*shape, -1)).unflatten(-1, (length, length)))
    return factor if which is None else factor.index_select(-3, which)


def _by_factor(factor: Tensor, steps: list[tuple[Tensor, ...]]) -> tuple[list[Tensor], Tensor]:
    """A Gaussian copula never leaves the normal scale. Earlier blocks of columns act through one matrix product."""
    total, scores, residuals = factor.new_zeros(()), [], []  # type: Tensor, list[Tensor], list[Tensor]
    for start in range(0, len(steps), _BLOCK):
        rows = factor[..., start : start + _BLOCK, :]
        means = factor.new_zeros(rows.shape[-2])
        if start:
            means = times(rows[..., :start], torch.stack(torch.broadcast_tensors(*residuals), -1))
        gains = rows[..., start : start + _BLOCK].unbind(-1)
        for at, (point, lower, upper, exact, share) in enumerate(steps[start : start + _BLOCK]):
            mean, scale = means[..., at], gains[at][..., at]
            all_exact, none_exact = known_to_hold(exact), known_to_hold(~exact)
            if not none_exact:
                point = point.masked_fill(~exact, 0.0)
                residual = (point - mean) / scale
                term, score = (point.square() - residual.square()) / 2 - scale.log(), point
            if not all_exact:
                low, high = (standardise_end(end, mean, scale) for end in (lower, upper))
                drawn, log_mass = truncated_normal(low, high, share)
                if none_exact:
                    residual, term, score = drawn, log_mass, mean + scale * drawn
                else:
                    residual, term = torch.where(exact, residual, drawn), torch.where(exact, term, log_mass)
                    score = torch.where(exact, point, mean + scale * drawn)
            total, means = total + term, torch.addcmul(means, gains[at], residual.unsqueeze(-1))
            scores.append(score)
            residuals.append(residual)
    return scores, total
