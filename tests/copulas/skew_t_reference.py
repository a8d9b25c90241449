"""Skew t densities from dense formulas, mpmath and adaptive quadrature. Nothing here uses torchcop."""

import itertools
import math

import mpmath
import numpy as np
from scipy import integrate, special


def log_t(x, scale, df):
    """The log density of a multivariate t distribution, and the quadratic form."""
    dim, form = len(x), x @ np.linalg.solve(scale, x)
    constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)
    return constant - np.linalg.slogdet(scale)[1] / 2 - (df + dim) / 2 * math.log1p(form / df), form


def t_density(x, df):
    return (1 + x * x / df) ** (-(df + 1) / 2) / (math.sqrt(df) * special.beta(df / 2, 0.5))


def tail(density, x, sign):
    """The integral from x to infinity on the side of ``sign``."""
    cuts = math.asinh(x) + sign * np.array([0, 0.01, 0.1, 0.5, 2, 6, 20, 90])
    pieces = (
        integrate.quad(lambda s: density(math.sinh(s)) * math.cosh(s), a, b, epsabs=0, epsrel=1e-12, full_output=1)[0]
        for a, b in itertools.pairwise(cuts)
    )
    return sign * sum(pieces)


def t_orthant(limits, scale, df):
    """By integrating over the first column, given which the others have a t distribution again."""
    first = limits[0] / math.sqrt(scale[0, 0])
    slope = scale[1:, 0] / math.sqrt(scale[0, 0])
    rest = scale[1:, 1:] - np.outer(slope, slope)

    def given(x):
        shrunk = (limits[1:] - slope * x) * math.sqrt((df + 1) / (df + x * x))
        if len(rest) == 1:
            return special.stdtr(df + 1, shrunk[0] / math.sqrt(rest[0, 0]))
        return t_orthant(shrunk, rest, df + 1)

    if len(rest) > 1:
        return integrate.quad(lambda x: t_density(x, df) * given(x), -np.inf, first, epsabs=0, epsrel=1e-5)[0]
    return tail(lambda x: t_density(x, df) * given(x), first, -1)


def hidden_margin(x, df, skewness):
    y = x / math.hypot(1, skewness)
    slant = special.stdtr(df + 1, skewness * y * math.sqrt((df + 1) / (df + y * y)))
    return 2 * t_density(y, df) * slant / math.hypot(1, skewness)


def hyperbolic_margin(x, df, skewness):
    order, radius = (df + 1) / 2, math.sqrt(df + x * x)
    size = abs(skewness) * radius
    excess = -abs(skewness) * df / (radius + abs(x)) if skewness * x > 0 else skewness * x - size
    series = math.sqrt(math.pi / (2 * size)) * (1 + (4 * order**2 - 1) / (8 * size))
    log_bessel = order * math.log(size) + math.log(special.kve(order, size) if size < 1e8 else series)
    log_kernel = -order * math.log1p(x * x / df) - math.log(df * math.pi) / 2 - math.lgamma(df / 2)
    return math.exp(log_kernel + log_bessel + excess + (1 - order) * math.log(2))


def azzalini(x, df, skewness, correlation):
    scale, dim = correlation + np.outer(skewness, skewness), len(x)
    log_density, form = log_t(x, scale, df)
    slope = np.linalg.solve(scale, skewness)
    limit = slope @ x * math.sqrt((df + dim) / (df + form) / (1 - slope @ skewness))
    return math.log(2) + log_density + math.log(special.stdtr(df + dim, limit))


def sahu(x, df, skewness, correlation):
    scale, dim = correlation + np.diag(skewness**2), len(x)
    log_density, form = log_t(x, scale, df)
    slope = np.diag(skewness) @ np.linalg.inv(scale)
    limits = slope @ x * math.sqrt((df + dim) / (df + form))
    return dim * math.log(2) + log_density + math.log(t_orthant(limits, np.eye(dim) - slope * skewness, df + dim))


def hyperbolic(x, df, skewness, correlation):
    with mpmath.workdps(50):
        point, gamma, inverse = mpmath.matrix(x), mpmath.matrix(skewness), mpmath.matrix(correlation) ** -1
        order = mpmath.mpf(df + len(x)) / 2
        size = mpmath.sqrt((df + (point.T * inverse * point)[0]) * (gamma.T * inverse * gamma)[0])
        factor = 2 ** (1 - order) * size**order * mpmath.besselk(order, size) / mpmath.gamma(order)
        return log_t(x, correlation, df)[0] + float(mpmath.log(factor) + (gamma.T * inverse * point)[0])
