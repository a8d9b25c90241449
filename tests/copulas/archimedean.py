"""The Archimedean copulas from their textbook formulas in mpmath, with enough digits to outlast any cancellation."""

import functools

import mpmath as mp

from torchcop.copulas.bb1 import BB1Copula
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.frank import FrankCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.joe import JoeCopula
from torchcop.copulas.joe_clayton import JoeClaytonCopula

# Each family's inverse generator and generator.
GENERATORS = {
    ClaytonCopula: lambda a: (lambda u: (u**-a - 1) / a, lambda t: (1 + a * t) ** (-1 / a) if a * t > -1 else 0),
    GumbelCopula: lambda a: (lambda u: (-mp.log(u)) ** a, lambda t: mp.exp(-(t ** (1 / a)))),
    FrankCopula: lambda a: (
        lambda u: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)),
        lambda t: -mp.log1p(mp.expm1(-a) * mp.exp(-t)) / a,
    ),
    JoeCopula: lambda a: (lambda u: -mp.log1p(-((1 - u) ** a)), lambda t: -mp.expm1(log1mexp(t) / a)),
    BB1Copula: lambda a, b: (lambda u: (u**-a - 1) ** b, lambda t: (1 + t ** (1 / b)) ** (-1 / a)),
    JoeClaytonCopula: lambda a, b: (
        lambda u: mp.expm1(-b * mp.log1p(-((1 - u) ** a))),
        lambda t: -mp.expm1(log1mexp(mp.log1p(t) / b) / a),
    ),
}


def log1mexp(t):
    return mp.log(-mp.expm1(-t)) if t < 1 else mp.log1p(-mp.exp(-t))


def derivative(function, x, order, scale):
    """By a central difference. With hundreds of digits, a step of 1e-20 of the function's scale is as good as none."""
    step = scale * mp.mpf(10) ** -20
    terms = ((-1) ** k * mp.binomial(order, k) * function(x + (order / 2 - k) * step) for k in range(order + 1))
    return mp.fsum(terms) / step**order


class Exact:
    """Call its methods inside ``mpmath.workdps``."""

    def __init__(self, family, parameters):
        self.smooth_at_zero = family in (ClaytonCopula, FrankCopula)
        inverse, self.generator = GENERATORS[family](*map(mp.mpf, parameters))
        self.inverse = functools.cache(lambda u: inverse(mp.mpf(u)))
        self.slope = functools.cache(lambda u: derivative(inverse, mp.mpf(u), 1, min(mp.mpf(u), 1 - mp.mpf(u))))

    def cdf(self, *u):
        return self._generator_derivative(u, 0)

    def density(self, *u):
        return self._generator_derivative(u, len(u)) * mp.fprod(map(self.slope, u))

    def conditional_cdf(self, u, *known):
        return self._generator_derivative((*known, u), len(known)) / self._generator_derivative(known, len(known))

    def _generator_derivative(self, u, order):
        total = mp.fsum(map(self.inverse, u))
        # The distance over which the generator changes much, and that to its singularity at 0 if it has one.
        scale = abs(self.slope(min(u))) * min(u)
        return derivative(self.generator, total, order, scale if self.smooth_at_zero else min(total, scale))
