"""What all Gaussian and t copulas share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcop.copulas._correlation import Pair, Structure
from torchcop.copulas._elliptical_cdf import log_pair_cdf
from torchcop.copulas._laws import Forecast, History, Normal, Student
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link, PairChain, UniformLink, from_log_odds
from torchcop.copulas.point import Point
from torchcop.special import Probability


class derived:
    """A property that a parameter of the same name hides. It is never cached, so it serves many backward passes."""

    def __init__(self, function: Callable[[Any], Tensor]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else self.function(instance)


class EllipticalCopula(Copula):
    """A t copula if it has a parameter ``df``, and a Gaussian one if not. A family gives the matrix's structure."""

    df: Tensor

    @derived
    def correlation(self) -> Tensor:
        """The correlation matrix, of shape ``batch_shape + (dim, dim)``."""
        return self._to(self._dtype(), self._device())._structure().dense().expand(*self.batch_shape, -1, -1)

    def _structure(self) -> Structure:
        raise NotImplementedError

    def _law_and_structure(self) -> tuple[Normal | Student, Structure]:
        if "df" not in self._parameter_names:
            return Normal(self._dtype(), self._device()), self._structure()
        wide = self._to(torch.float64, self._device())
        return Student(wide.df, self._dtype()), wide._structure()

    def _log_prob(self, u: Point) -> Tensor:
        law, structure = self._law_and_structure()
        return law.log_density(u, structure)

    def _rsample(self, shape: torch.Size) -> Point:
        law, structure = self._law_and_structure()
        return law.draw(shape, structure)

    def _chain(self, order: tuple[int, ...]) -> Link:
        if self.dim == 2:
            return PairChain(self, order[0])
        law, structure = self._law_and_structure()
        return _FirstLink(History(law, structure.root(order)))

    def _rosenblatt(self, u: Point) -> Point:
        if self.dim == 2:
            return Point.of(u[0], self._h(u[1], u[0], 0))
        law, structure = self._law_and_structure()
        return law.rosenblatt(u, structure.root())

    def _inverse_rosenblatt(self, w: Point) -> Point:
        if self.dim == 2:
            return Point.of(w[0], self._h_inverse(w[1], w[0], 0))
        law, structure = self._law_and_structure()
        return law.inverse_rosenblatt(w, structure.root())

    def _h(self, u: Probability, known: Probability, given: int) -> Probability:
        law, forecast = self._other_column(known)
        return law.probability(law.standardise(law.score(u), forecast), 1)

    def _h_inverse(self, w: Probability, known: Probability, given: int) -> Probability:
        law, forecast = self._other_column(known)
        return law.probability(law.restore(law.score(w, 1), forecast))

    def _other_column(self, known: Probability) -> tuple[Normal | Student, Forecast]:
        law, structure = self._law_and_structure()
        pair, (weight, log_spread) = structure.pair(), law.absorb(law.score(known))
        return law, Forecast(pair.rho * weight, pair.residual, log_spread)

    def _log_cdf(self, u: Point) -> Tensor:
        if self.dim == 2:
            return self._log_pair_cdf(u)
        # With each point's tightest bounds first, the nodes fall where the mass is (Genz's ordering).
        log, log_complement = u.log, u.log_complement
        order = (log - log_complement).argsort(-1)
        law, structure = self._law_and_structure()
        ordered = _Ordered(self, History(law, structure.root(order)))
        return ordered._log_cdf(Point(Probability.from_logs(log.gather(-1, order), log_complement.gather(-1, order))))

    def _log_pair_cdf(self, u: Point) -> Tensor:
        wide = self._to(torch.float64, self._device())
        law, structure = wide._law_and_structure()
        odds = [each.log.double() - each.log_complement.double() for each in u]
        result = log_pair_cdf(law, structure.pair(), *(from_log_odds(each.detach()) for each in odds))
        if any(each.requires_grad for each in odds):
            # The integral has a kink where u + v = 1, so slopes in the point come from the h-functions, along a step of
            # length zero. Taking them at its middle makes second derivatives right too.
            first, second = (from_log_odds((each + each.detach()) / 2) for each in odds)
            change = torch.zeros_like(result)
            for column, (own, other) in enumerate([(first, second), (second, first)]):
                log_slope = wide._h(other, own, column).log + own.log + own.log_complement - result
                change = change + (odds[column] - odds[column].detach()) * log_slope.exp()
            result = result + change.log1p()
        return result.to(self._dtype())

    def _pair(self, i: int, j: int) -> Pair:
        copula = self if self.dim == 2 else self._select((i, j))
        assert isinstance(copula, EllipticalCopula)
        return copula._structure().pair()

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        pair = self._pair(i, j)
        return 2 / math.pi * torch.atan2(pair.rho, pair.residual)

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        if "df" in self._parameter_names:
            return super()._spearman_rho(i, j)
        return 6 / math.pi * (self._pair(i, j).rho / 2).asin()

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return self._in_opposite_corners(self._pair(i, j))

    def _corner_dependence(self) -> tuple[Tensor, Tensor]:
        pair = self._pair(0, 1)
        return self._in_opposite_corners(Pair(-pair.rho, pair.residual))

    def _in_opposite_corners(self, pair: Pair) -> tuple[Tensor, Tensor]:
        if "df" not in self._parameter_names:
            return self._new(0), self._new(0)
        # The root of (1 - rho) / (1 + rho), in a form that cancels at neither end.
        ratio = (-(pair.rho / pair.residual).asinh()).exp()
        both = 2 * Student(self.df, self._dtype()).probability(-ratio.asinh(), 1).value
        return both, both


class _Ordered(Copula):
    """An elliptical copula whose columns each point has put in its own order, which is then the only one it has."""

    def __init__(self, copula: Copula, history: History) -> None:
        super().__init__(copula.dim, parts={"copula": copula}, validate_args=False)
        self.history = history

    def _chain(self, order: tuple[int, ...]) -> Link:
        return _FirstLink(self.history)


class _FirstLink(UniformLink):
    def __init__(self, history: History) -> None:
        self.history = history

    def given(self, u: Probability) -> Link:
        return _LaterLink(self.history.after(self.history.law.score(u)))


class _LaterLink(Link):
    def __init__(self, history: History) -> None:
        self.history, self.law, self.forecast = history, history.law, history.forecast()

    def log_prob(self, u: Probability) -> Tensor:
        return self.law.log_ratio(self.law.score(u), self.forecast, self.history.known)

    def cdf(self, u: Probability) -> Probability:
        return self.law.probability(self._residual(u), self.history.known)

    def quantile(self, w: Probability) -> Probability:
        return self.law.probability(self.law.restore(self.law.score(w, self.history.known), self.forecast))

    def given(self, u: Probability) -> Link:
        return _LaterLink(self.history.after(self._residual(u)))

    def _residual(self, u: Probability) -> Tensor:
        return self.law.standardise(self.law.score(u), self.forecast)
