"""A copula as a chain of univariate conditional distributions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.copulas.point import Point
from torchcop.special import Probability, find_root

if TYPE_CHECKING:
    from torchcop.copulas.base import Copula


class Link:
    """The distribution of one column of a copula, given the columns before it in some order.

    The Rosenblatt transform, conditioning, box probabilities and mixtures are all written on this one interface.
    Arguments broadcast with the copula's batch and with the values given so far, and may have more dimensions.
    """

    def log_prob(self, u: Probability) -> Tensor:
        raise NotImplementedError

    def cdf(self, u: Probability) -> Probability:
        raise NotImplementedError

    def quantile(self, w: Probability) -> Probability:
        """The inverse of :meth:`cdf`. By default, by Newton's method on the scale of log odds."""
        target = w.log - w.log_complement

        def residual(odds: Tensor) -> tuple[Tensor, Tensor]:
            u = from_log_odds(odds)
            p = self.cdf(u)
            log_slope = self.log_prob(u) + u.log + u.log_complement - p.log - p.log_complement
            return p.log - p.log_complement - target, log_slope.exp()

        reach = 1500 + 2 * target.detach().abs()
        return from_log_odds(find_root(residual, -reach, reach, start=target, max_iterations=70))

    def given(self, u: Probability) -> Link:
        """The next column's distribution, once this one is known to be ``u``. Never called on the last column."""
        raise NotImplementedError


class UniformLink(Link):
    """A column that depends on nothing, as the first of every chain does. Subclasses say what follows it."""

    def log_prob(self, u: Probability) -> Tensor:
        return torch.zeros(u.shape, dtype=u.dtype, device=u.device)

    def cdf(self, u: Probability) -> Probability:
        return u

    def quantile(self, w: Probability) -> Probability:
        return w

    def given(self, u: Probability) -> Link:
        return self


class PairChain(UniformLink):
    """The chain of a bivariate copula that starts at the column ``first``, from its h-functions."""

    def __init__(self, copula: Copula, first: int) -> None:
        self.copula, self.first = copula, first

    def given(self, u: Probability) -> Link:
        return SecondLink(self.copula, self.first, u)


class SecondLink(Link):
    """A bivariate copula's other column, given that its column ``first`` is ``known``."""

    def __init__(self, copula: Copula, first: int, known: Probability) -> None:
        self.copula, self.first, self.known = copula, first, known

    def log_prob(self, u: Probability) -> Tensor:
        return self.copula._log_prob(Point.of(u, self.known) if self.first else Point.of(self.known, u))

    def cdf(self, u: Probability) -> Probability:
        return self.copula._h(u, self.known, self.first)

    def quantile(self, w: Probability) -> Probability:
        return self.copula._h_inverse(w, self.known, self.first)


def from_log_odds(odds: Tensor) -> Probability:
    return Probability.from_logs(torch.nn.functional.logsigmoid(odds), torch.nn.functional.logsigmoid(-odds))
