"""What the tests of Gaussian and t copulas share: free parameterisations, and references in mpmath."""

import functools
import itertools

import mpmath
import torch
from scipy import special

LEVELS = [1e-300, 1e-100, 1e-15, 1e-3, 0.3, 0.5, 0.50001, 0.9, 1 - 1e-8, 1 - 1e-15]
PAIRS = list(itertools.combinations_with_replacement(LEVELS, 2))


def factor_from(free):
    """The Cholesky factor of a 3 by 3 correlation matrix, from three free numbers."""
    one, zero = torch.ones_like(free[..., 0]), torch.zeros_like(free[..., 0])
    rows = torch.stack([one, zero, zero, free[..., 0], one, zero, free[..., 1], free[..., 2], one], -1)
    rows = rows.unflatten(-1, (3, 3))
    return rows / rows.square().sum(-1, keepdim=True).sqrt()


def correlation_from(free):
    return factor_from(free) @ factor_from(free).mT


def t_tail(df, x):
    """P(T > |x|)."""
    df = mpmath.mpf(df)
    return mpmath.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2


def log_margin_density(df, x):
    if df is None:
        return -x * x / 2 - mpmath.log(2 * mpmath.pi) / 2
    df = mpmath.mpf(df)
    return -(df + 1) / 2 * mpmath.log1p(x * x / df) - mpmath.log(mpmath.beta(df / 2, 0.5) * mpmath.sqrt(df))


def margin_cdf(df, x):
    if df is None:
        return mpmath.ncdf(x)
    return t_tail(df, x) if x < 0 else 1 - t_tail(df, x)


@functools.cache
def quantile(df, u):
    """The t quantile, or the normal one if ``df`` is None, by Newton's method on the logarithm of its size."""
    with mpmath.workdps(50):
        tail = min(mpmath.mpf(u), 1 - mpmath.mpf(u))
        if tail == 0.5:
            return mpmath.mpf(0)
        size = mpmath.mpf(-special.ndtri(float(tail)))
        for _ in range(200):
            reached = margin_cdf(df, -size)
            step = mpmath.log(reached / tail) * reached / (size * mpmath.exp(log_margin_density(df, size)))
            size *= mpmath.exp(step)
            if abs(step) < 1e-25:
                return size if u > 0.5 else -size
    raise ArithmeticError(f"No quantile for {df} and {u}.")


@mpmath.workdps(50)
def log_density(df, correlation, u):
    x, matrix, dim = mpmath.matrix([quantile(df, each) for each in u]), mpmath.matrix(correlation), len(u)
    quadratic = (x.T * (matrix**-1 * x))[0]
    if df is None:
        joint = -quadratic / 2 - dim * mpmath.log(2 * mpmath.pi) / 2
    else:
        half = mpmath.mpf(df) / 2
        joint = mpmath.loggamma(half + dim / 2) - mpmath.loggamma(half) - dim * mpmath.log(df * mpmath.pi) / 2
        joint -= (half + dim / 2) * mpmath.log1p(quadratic / df)
    return float(joint - mpmath.log(mpmath.det(matrix)) / 2 - sum(log_margin_density(df, each) for each in x))


def h_function(df, rho, x, known):
    """The cdf at the quantile ``x`` of one column, given the quantile of the other."""
    variance = 1 - mpmath.mpf(rho) ** 2
    if df is None:
        return mpmath.ncdf((x - rho * known) / mpmath.sqrt(variance))
    df = mpmath.mpf(df)
    return margin_cdf(df + 1, (x - rho * known) / mpmath.sqrt(variance * (df + known**2) / (df + 1)))


@mpmath.workdps(25)
def log_cdf(df, rho, u, v):
    """The h-function integrated over the first column, on the scale of the distance under asinh of its quantile."""
    x, y = quantile(df, u), quantile(df, v)
    top = mpmath.asinh(x)

    def integrand(distance):
        known = mpmath.sinh(top - distance)
        return mpmath.exp(log_margin_density(df, known)) * mpmath.cosh(top - distance) * h_function(df, rho, y, known)

    breaks = [0, 1e-4, 1e-3, 0.01, 0.04, 0.15, 0.5, 1, 2, 4] + ([] if df is None else [10, 30, 30 + 50 / df])
    scale = integrand(0)
    return float(mpmath.log(scale * mpmath.quad(lambda s: integrand(s) / scale, breaks, method="gauss-legendre")))


def assert_agrees(actual, expected, bound):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    assert float(((actual - expected).abs() / expected.abs().clamp(min=1)).max()) <= bound
