"""The stationary Markov D-vine as a copula of a given length."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from torchcop.copulas._parameters import broadcast
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link
from torchcop.copulas.independence import IndependenceCopula
from torchcop.copulas.markov_vine._batches import join, rearrange
from torchcop.copulas.markov_vine._edges import Edge, edges, order_of
from torchcop.copulas.markov_vine.process import MarkovProcess
from torchcop.copulas.point import Point
from torchcop.copulas.vine._stacking import family_of
from torchcop.copulas.vine.copula import VineCopula
from torchcop.special import Probability, ndtr
from torchcop.special.probability import move_inside

_FEW_DRAWS = 64


class MarkovVineCopula(Copula):
    r"""The copula of ``length`` times of stationary Markov series (Loaiza-Maya and Smith 2019, equations 4 and 10).

    It is the D-vine on the values in order of time, whose pair copulas depend only on the two series and the lag, and
    are independent past the order. Column ``t * series + i`` is series ``i`` at time ``t``, so a table of shape
    ``(length, series)`` enters as ``table.flatten(-2)``. The density and the Rosenblatt transform take time linear in
    the length, with no loop over it. Conditioning, the cdf and the measures are those of ``VineCopula``.

    Args:
        pairs: Bivariate copulas, whose first argument is the earlier value. One series has one for each lag.
            :math:`r` series of order :math:`p` have :math:`r (r - 1) / 2 + p r^2`, in the order of ``edges``.
        length: The number of times.
        series: The number of series.

    Attributes:
        order: The Markov order, which follows from the number of pairs.
        edges: For each pair, ``(lag, first, second)``: it joins series ``first`` to series ``second``, ``lag`` times
            later, given all the values between them. They are sorted, and at lag 0 ``first < second``.
    """

    pairs: tuple[Copula, ...]

    def __init__(
        self, pairs: Sequence[Copula], length: int, series: int = 1, validate_args: bool | None = None
    ) -> None:
        for name, value in (("length", length), ("series", series)):
            if not isinstance(value, Integral) or value < 1:
                raise ValueError(f"{name} must be a whole number, 1 or more, not {value!r}.")
        if not isinstance(pairs, Sequence):
            raise ValueError(f"pairs must be a list of bivariate copulas, such as one for each lag, not {pairs!r}.")
        for place, pair in enumerate(pairs):
            if not isinstance(pair, Copula) or pair.dim != 2:
                raise ValueError(f"pairs[{place}] must be a bivariate copula, not {pair!r}.")
        self.length, self.series, self.order = int(length), int(series), order_of(len(pairs), int(series))
        super().__init__(self.length * self.series, parts={"pairs": tuple(pairs)}, validate_args=validate_args)

    @property
    def edges(self) -> tuple[Edge, ...]:
        return edges(self.order, self.series)

    def __repr__(self) -> str:
        lines = [f"  {edge}: {pair!r}\n" for edge, pair in zip(self.edges, self.pairs, strict=True)]
        return f"MarkovVineCopula(length={self.length}, series={self.series},\n{''.join(lines)})"

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape + (dim,)``. A few long ones are made in blocks of time."""
        shape = (*sample_shape, *self.batch_shape)
        if math.prod(shape) > _FEW_DRAWS:
            return super().sample(tuple(sample_shape))
        shares = torch.randn(*shape, self.length, self.series, dtype=self._dtype(), device=self._device())
        return move_inside(ndtr(self._to(shares.dtype, shares.device)._process().generate(shares))).flatten(-2)

    def _log_prob(self, u: Point) -> Tensor:
        return self._process().log_conditionals(self._table(u)).sum((-2, -1))

    def _rosenblatt(self, u: Point) -> Point:
        return Point(rearrange(lambda values: values.flatten(-2), self._process().rosenblatt(self._table(u))))

    def _log_cdf(self, u: Point) -> Tensor:
        return u[0].log if self.dim == 1 else self._vine(self.dim)._log_cdf(u)

    def _order(self, first: Sequence[int] = ()) -> tuple[int, ...]:
        if set(first) == set(range(len(first))):
            return tuple(range(self.dim))
        return self._vine(self.dim)._order(first)

    def _chain(self, order: tuple[int, ...]) -> Link:
        return self._process().link() if order == tuple(range(self.dim)) else self._vine(self.dim)._chain(order)

    def _select(self, columns: tuple[int, ...]) -> Copula:
        vine, shifted = self._around(columns)
        return vine._select(shifted)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        vine, shifted = self._around((i, j))
        return vine._kendall_tau(*shifted)

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        vine, shifted = self._around((i, j))
        return vine._spearman_rho(*shifted)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        vine, shifted = self._around((i, j))
        return vine._tail_dependence(*shifted)

    def _process(self) -> MarkovProcess:
        runs = itertools.groupby(self.pairs, lambda pair: (family_of(pair), pair.batch_shape))
        return MarkovProcess([join(list(run)) for _, run in runs], self.series)

    def _table(self, u: Point) -> Probability:
        # An independent pair passes its arguments on as they are, so they must have the whole batch shape already.
        shape = (*broadcast(u.batch_shape, self.batch_shape), self.dim)
        return rearrange(lambda values: values.expand(shape).unflatten(-1, (self.length, self.series)), u.whole)

    def _around(self, columns: tuple[int, ...]) -> tuple[VineCopula, tuple[int, ...]]:
        """By stationarity, the shortest vine that holds some columns, and their places in it."""
        shifted = tuple(each - min(columns) // self.series * self.series for each in columns)
        return self._vine(max(shifted) + 1), shifted

    def _vine(self, dim: int) -> VineCopula:
        """The first ``dim`` columns as a general vine."""
        known, series, none = dict(zip(self.edges, self.pairs, strict=True)), self.series, IndependenceCopula()

        def pair(i: int, j: int) -> Copula:
            return known.get(Edge(j // series - i // series, i % series, j % series), none)

        heights = range(1, min(dim, (self.order + 1) * series))
        trees = [[pair(i, i + height) for i in range(dim - height)] for height in heights]
        return VineCopula.d_vine(trees, validate_args=False)._to(self._dtype(), self._device())
