"""Pair copulas in mpmath, from their cdfs' closed forms, for the tests of rotations, mixtures and vines."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath as mp

DIGITS = 700  # Enough for 1 - 1e-300, and for differences that cancel as much again.
LEVELS = [1e-300, 1e-20, 1e-4, 0.3, 0.8, 1 - 1e-6, 1 - 1e-15]


class Pair(NamedTuple):
    """Each is a function of (u, v). ``by_first`` is dC/du, the cdf of v given u."""

    cdf: Callable
    density: Callable
    by_first: Callable
    by_second: Callable


def clayton(theta):
    t = mp.mpf(theta)

    def total(u, v):
        return u**-t + v**-t - 1

    def by_first(u, v):
        return u ** (-t - 1) * total(u, v) ** (-1 / t - 1)

    return Pair(
        lambda u, v: total(u, v) ** (-1 / t),
        lambda u, v: (1 + t) * (u * v) ** (-t - 1) * total(u, v) ** (-1 / t - 2),
        by_first,
        lambda u, v: by_first(v, u),
    )


def gumbel(theta):
    t = mp.mpf(theta)

    def norm(u, v):
        return ((-mp.log(u)) ** t + (-mp.log(v)) ** t) ** (1 / t)

    def by_first(u, v):
        a = norm(u, v)
        return mp.exp(-a) / u * (-mp.log(u) / a) ** (t - 1)

    def density(u, v):
        a = norm(u, v)
        return mp.exp(-a) / (u * v) * (mp.log(u) * mp.log(v)) ** (t - 1) * a ** (1 - 2 * t) * (a + t - 1)

    return Pair(lambda u, v: mp.exp(-norm(u, v)), density, by_first, lambda u, v: by_first(v, u))


def rotated(pair, degrees):
    if degrees == 0:
        return pair
    if degrees == 180:
        return rotated(rotated(pair, 90), 270)
    if degrees == 90:
        return Pair(
            lambda u, v: v - pair.cdf(1 - u, v),
            lambda u, v: pair.density(1 - u, v),
            lambda u, v: pair.by_first(1 - u, v),
            lambda u, v: 1 - pair.by_second(1 - u, v),
        )
    return Pair(
        lambda u, v: u - pair.cdf(u, 1 - v),
        lambda u, v: pair.density(u, 1 - v),
        lambda u, v: 1 - pair.by_first(u, 1 - v),
        lambda u, v: pair.by_second(u, 1 - v),
    )


def mixture(pairs, weights):
    def mixed(functions):
        return lambda u, v: mp.fsum(w * each(u, v) for w, each in zip(weights, functions, strict=True) if w)

    return Pair(*map(mixed, zip(*pairs, strict=True)))


def gumbel_mixture(*parameters):
    tau_a, delta_a, tau_b, delta_b, w = map(mp.mpf, parameters)
    a, b = gumbel(1 / (1 - tau_a)), gumbel(1 / (1 - tau_b))
    weights = [w * delta_a, w * (1 - delta_a), (1 - w) * delta_b, (1 - w) * (1 - delta_b)]
    return mixture([a, rotated(a, 180), rotated(b, 90), rotated(b, 270)], weights)


def d_vine_density(pairs, u):
    """By the recursion on F(earlier | between) and F(later | between)."""
    earlier, later, density = u[:-1], u[1:], 1
    for tree in pairs:
        edges = list(zip(tree, earlier, later, strict=True))
        density *= mp.fprod(pair.density(a, b) for pair, a, b in edges)
        earlier = [pair.by_second(a, b) for pair, a, b in edges[:-1]]
        later = [pair.by_first(a, b) for pair, a, b in edges[1:]]
    return density


def logs(function, points, digits=DIGITS):
    with mp.workdps(digits):
        return [float(mp.log(function(*map(mp.mpf, point)))) for point in points]
