"""Two ways to describe a row's latent cells by shares that are standard normal but for a weight."""

from typing import Protocol

import torch
from torch import Tensor

from torchcop.copulas import Copula
from torchcop.copulas._boxes import Interval, conditional_cell
from torchcop.copulas.latent import Intervals, log_density
from torchcop.copulas.latent._orders import arrange, invert, plan
from torchcop.copulas.latent._steps import Walker
from torchcop.special import Probability
from torchcop.special._host import known_to_hold
from torchcop.special.truncated import truncated_share


class Placement(Protocol):
    """Shares and scores have the shape ``(..., rows, columns)``, and log weights ``(..., rows)``."""

    def place(self, copula: Copula, cells: Intervals, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The scores and the weights, whose mean over standard normal shares is a row's likelihood."""

    def weigh(self, copula: Copula, cells: Intervals, shares: Tensor) -> Tensor:
        """The weights alone."""

    def locate(self, copula: Copula, cells: Intervals, scores: Tensor) -> Tensor:
        """The shares."""


class Marginal:
    """Shares of each cell's own interval. With these held fixed, the copula's parameters see complete data."""

    def place(self, copula: Copula, cells: Intervals, shares: Tensor) -> tuple[Tensor, Tensor]:
        scores, log_width = cells.place(shares)
        return scores, log_density(copula, scores) + log_width.sum(-1)

    def weigh(self, copula: Copula, cells: Intervals, shares: Tensor) -> Tensor:
        return self.place(copula, cells, shares)[1]

    def locate(self, copula: Copula, cells: Intervals, scores: Tensor) -> Tensor:
        return cells.locate(scores)


class Sequential:
    """Shares of each cell's conditional probability given those before it, as in Smith and Khaled's (2012) proposal.

    The latent values then follow the parameters, which so see little more than the observed data.

    Args:
        copula: One of the family.
        cells: The rows' cells, whose masks settle the order.
    """

    def __init__(self, copula: Copula, cells: Intervals) -> None:
        groups = plan(copula, cells)
        # One pass in the order that suits most rows costs less than a pass for each group.
        self.order = max(groups, key=lambda group: 0 if group.rows is None else len(group.rows)).order

    def place(self, copula: Copula, cells: Intervals, shares: Tensor) -> tuple[Tensor, Tensor]:
        scores, weights = Walker(copula, self.order, copula.dim)(self._arranged(cells), arrange(shares, self.order))
        return arrange(torch.stack(torch.broadcast_tensors(*scores), -1), invert(self.order)), weights

    def weigh(self, copula: Copula, cells: Intervals, shares: Tensor) -> Tensor:
        walker = Walker(copula, self.order, copula.dim)
        return walker(self._arranged(cells), arrange(shares, self.order), place=False)[1]

    def locate(self, copula: Copula, cells: Intervals, scores: Tensor) -> Tensor:
        walker, cells, scores = (
            Walker(copula, self.order, copula.dim),
            self._arranged(cells),
            arrange(scores, self.order),
        )
        lower, upper = cells.opened()
        if walker.factor is not None:
            residuals = _solve(walker.factor, scores)
            low, high = (residuals + (end - scores) / walker.factor.diagonal(0, -2, -1) for end in (lower, upper))
            return arrange(truncated_share(low, high, residuals).masked_fill(cells.exact, 0.0), invert(self.order))
        link, shares = walker._first_link(), torch.zeros_like(scores)
        for at in range(copula.dim):
            point, *bounds = (Probability.from_normal_score(each[..., at]) for each in (scores, lower, upper))
            if not known_to_hold(cells.exact[..., at]):
                start, end, _ = conditional_cell(link, Interval(bounds[0], bounds[1]))
                assert start is not None
                shares[..., at] = truncated_share(start.normal_score, end.normal_score, link.cdf(point).normal_score)
            if at + 1 < copula.dim:
                link = link.given(point)
        return arrange(shares.masked_fill(cells.exact, 0.0), invert(self.order))

    def _arranged(self, cells: Intervals) -> Intervals:
        return Intervals(*(arrange(each, self.order) for each in cells))


def _solve(factor: Tensor, scores: Tensor) -> Tensor:
    """The standardised residuals, for a factor ``(chain, rows or 1, d, d)``."""
    if factor.shape[-3] == 1:
        return torch.linalg.solve_triangular(factor.squeeze(-3), scores.mT, upper=False).mT
    return torch.linalg.solve_triangular(factor, scores.unsqueeze(-1), upper=False).squeeze(-1)
