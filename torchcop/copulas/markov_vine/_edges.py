"""Which pair copulas a stationary Markov D-vine has, and in which trees they lie.

The values stand in one line, time by time and within a time series by series. Tree ``k`` joins those ``k`` apart.
"""

import functools
from typing import NamedTuple


class Edge(NamedTuple):
    """Joins series ``first``, the pair's first argument, to series ``second`` at ``lag`` times later."""

    lag: int
    first: int
    second: int


@functools.cache
def edges(order: int, series: int) -> tuple[Edge, ...]:
    """The distinct edges, by lag, then by ``first``, then by ``second``."""
    every = (Edge(lag, i, j) for lag in range(order + 1) for i in range(series) for j in range(series))
    return tuple(edge for edge in every if edge.lag or edge.first < edge.second)


@functools.cache
def trees(order: int, series: int) -> tuple[tuple[int, ...], ...]:
    """For each tree, its places in :func:`edges`, by ``second``. The highest trees lack the first series."""
    found: list[list[int]] = [[] for _ in range((order + 1) * series - 1)]
    for place, edge in sorted(enumerate(edges(order, series)), key=lambda each: each[1].second):
        found[edge.lag * series + edge.second - edge.first - 1].append(place)
    return tuple(map(tuple, found))


def order_of(count: int, series: int) -> int:
    """The order at which ``series`` series have ``count`` pair copulas."""
    within = series * (series - 1) // 2
    order, rest = divmod(count - within, series**2)
    if rest or order < 1:
        counts = ", ".join(str(within + each * series**2) for each in (1, 2, 3))
        raise ValueError(f"{series} series take {counts}, ... pair copulas for the orders 1, 2, 3, ..., not {count}.")
    return order
