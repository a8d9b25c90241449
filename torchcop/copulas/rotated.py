"""Rotations of a copula."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcop.copulas import _measures
from torchcop.copulas._archimedean import ArchimedeanCopula
from torchcop.copulas._quadrant import log_quadrant
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link
from torchcop.copulas.point import Point
from torchcop.special import Probability
from torchcop.special._host import known_to_hold

_LEAST_SHARE = 2.0**-6  # Of its largest term, that a difference must keep to be trusted.
_MOST_SUMMED = 8  # Columns up to which a sum over a box's corners is cheaper than an integral.


class RotatedCopula(Copula):
    r"""A copula with some of its columns reflected, which moves its tail dependence to other corners.

    The density is :math:`c(1-u, v)` at 90 degrees, :math:`c(1-u, 1-v)` at 180 and :math:`c(u, 1-v)` at 270. A
    reflection swaps :math:`\log u` with :math:`\log(1-u)`, so every corner is as exact as it is in ``base``.

    A pair's cdf is a difference such as :math:`v - C(1-u, v)`. Where that would lose more than six bits, it is a
    quadrature of the h-function instead, with a relative error under 1e-9 for a smooth density. In more dimensions it
    is a quasi-Monte Carlo estimate, whose error is relative too. For an Archimedean ``base`` of up to 8 columns it is
    the exact sum over the box's corners, wherever four digits of that survive.

    Args:
        base: The copula to rotate.
        degrees: 0, 90, 180 or 270. A copula that is not bivariate takes 0, or 180, which reflects every column.
    """

    base: Copula

    def __init__(self, base: Copula, degrees: int, validate_args: bool | None = None) -> None:
        if not isinstance(base, Copula):
            raise ValueError(f"base must be a copula, not {base!r}.")
        if degrees not in (0, 90, 180, 270):
            raise ValueError(f"degrees must be 0, 90, 180 or 270, not {degrees!r}.")
        if degrees in (90, 270) and base.dim != 2:
            raise ValueError(f"A rotation by {degrees} degrees needs 2 columns, but base has {base.dim}.")
        self.degrees = int(degrees)
        super().__init__(base.dim, parts={"base": base}, validate_args=validate_args)

    def __repr__(self) -> str:
        return f"RotatedCopula({self.base!r}, degrees={self.degrees})"

    def _reflects(self, column: int) -> bool:
        return self.degrees == 180 or self.degrees == (270 if column else 90)

    def _reflect(self, u: Probability, column: int) -> Probability:
        return u.complement() if self._reflects(column) else u

    def _rotate(self, u: Point) -> Point:
        if self.degrees == 0:
            return u
        if self.dim > 2:
            return Point(u.whole.complement())
        return Point.of(*(self._reflect(each, column) for column, each in enumerate(u)))

    def _log_prob(self, u: Point) -> Tensor:
        return self.base._log_prob(self._rotate(u))

    def _log_cdf(self, u: Point) -> Tensor:
        if self.degrees == 0:
            return self.base._log_cdf(u)
        if self.dim != 2:
            summable = isinstance(self.base, ArchimedeanCopula) and self.dim <= _MOST_SUMMED
            return self._log_cdf_by_corners(u) if summable else super()._log_cdf(u)
        first, second = u
        log_base = self.base._log_cdf(self._rotate(u))
        if self.degrees == 180:
            log_scale, share = self._new(0), first.value - second.complement().value + log_base.exp()
        else:
            log_scale = (second if self.degrees == 90 else first).log
            share = -torch.expm1(log_base - log_scale)
        cancels = share < _LEAST_SHARE
        plain = log_scale + share.masked_fill(cancels, 1.0).log()
        if known_to_hold(~cancels):
            return plain
        if self.batch_shape or plain.device.type != "cpu":
            return torch.where(cancels, log_quadrant(self, first, second), plain)
        # Under one set of parameters, the CPU can pick out the rows that need the integral.
        rows = u.whole[cancels]
        return plain.masked_scatter(cancels, log_quadrant(self, rows[..., 0], rows[..., 1]))

    def _log_cdf_by_corners(self, u: Point) -> Tensor:
        """Inclusion and exclusion: the base's cdf at each corner of the box from ``1 - u`` to 1, with its sign."""
        shape = torch.broadcast_shapes(u.batch_shape, self.batch_shape)
        corners = torch.arange(2**self.dim, device=u.device).view(-1, *[1] * len(shape), 1)
        at_one = (corners >> torch.arange(self.dim, device=u.device)) % 2 == 0
        ends = Probability.from_logs(torch.where(at_one, 0.0, u.log_complement), torch.where(at_one, -math.inf, u.log))
        signs = 1 - 2 * ((~at_one).sum(-1) % 2)
        total = (signs * self.base._log_cdf(Point(ends.finite())).exp()).sum(0)
        cancels = total < 1e4 * 2**self.dim * torch.finfo(total.dtype).eps
        plain = total.masked_fill(cancels, 1.0).log()
        return plain if known_to_hold(~cancels) else torch.where(cancels, super()._log_cdf(u), plain)

    def _order(self, first: Sequence[int] = ()) -> tuple[int, ...]:
        return self.base._order(first)

    def _chain(self, order: tuple[int, ...]) -> Link:
        return _ReflectedLink(self.base._chain(order), self, order, 0)

    def _h(self, u: Probability, known: Probability, given: int) -> Probability:
        other = 1 - given
        return self._reflect(self.base._h(self._reflect(u, other), self._reflect(known, given), given), other)

    def _h_inverse(self, w: Probability, known: Probability, given: int) -> Probability:
        other = 1 - given
        return self._reflect(self.base._h_inverse(self._reflect(w, other), self._reflect(known, given), given), other)

    def _rosenblatt(self, u: Point) -> Point:
        return self._rotate(self.base._rosenblatt(self._rotate(u)))

    def _inverse_rosenblatt(self, w: Point) -> Point:
        return self._rotate(self.base._inverse_rosenblatt(self._rotate(w)))

    def _rsample(self, shape: torch.Size) -> Point:
        return self._rotate(self.base._rsample(shape))

    def _select(self, columns: tuple[int, ...]) -> Copula:
        degrees = self.degrees if columns[0] == 0 else -self.degrees % 360
        return RotatedCopula(self.base._select(columns), degrees, validate_args=False)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        tau = self.base._kendall_tau(i, j)
        return -tau if self.degrees % 180 else tau

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        rho = self.base._spearman_rho(i, j)
        return -rho if self.degrees % 180 else rho

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        near, far = _measures.corner_dependence(self.base) if self.degrees % 180 else self.base._tail_dependence(i, j)
        return (far, near) if self._reflects(0) else (near, far)

    def _corner_dependence(self) -> tuple[Tensor, Tensor]:
        near, far = self.base._tail_dependence(0, 1) if self.degrees % 180 else _measures.corner_dependence(self.base)
        return (far, near) if self._reflects(0) else (near, far)


class _ReflectedLink(Link):
    """The link of the column ``order[position]`` of a rotated copula, from the same link of its base."""

    def __init__(self, link: Link, copula: RotatedCopula, order: tuple[int, ...], position: int) -> None:
        self.link, self.copula, self.order, self.position = link, copula, order, position

    def log_prob(self, u: Probability) -> Tensor:
        return self.link.log_prob(self._reflect(u))

    def cdf(self, u: Probability) -> Probability:
        return self._reflect(self.link.cdf(self._reflect(u)))

    def quantile(self, w: Probability) -> Probability:
        return self._reflect(self.link.quantile(self._reflect(w)))

    def given(self, u: Probability) -> Link:
        return _ReflectedLink(self.link.given(self._reflect(u)), self.copula, self.order, self.position + 1)

    def _reflect(self, u: Probability) -> Probability:
        return self.copula._reflect(u, self.order[self.position])
