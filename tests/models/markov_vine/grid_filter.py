"""The likelihood and posterior of a discrete series of order 1, by a filter on a fine grid. It uses no library code.

The line of normal scores is cut into short pieces, among whose ends are those of every cell. The series is then a
hidden Markov chain, and the error falls with the square of the pieces' length.

A series is given by its cells' ends as normal scores, ``lower`` and ``upper``. A missing value is the whole line.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats

_REACH = 5.5


def _gaussian(later, earlier, tau):
    rho = np.sin(np.pi / 2 * tau)
    return special.ndtr((later - rho * earlier) / np.sqrt(1 - rho**2))


def _clayton(later, earlier, tau):
    theta = 2 * tau / (1 - tau)
    x, y = -theta * special.log_ndtr(earlier), -theta * special.log_ndtr(later)
    return np.exp(-(1 + 1 / theta) * np.logaddexp(0, y + np.log(-np.expm1(-y)) - x))


def _gumbel(later, earlier, tau):
    theta, x, y = 1 / (1 - tau), -special.log_ndtr(earlier), -special.log_ndtr(later)
    lift = np.logaddexp(0, theta * np.log(y / x)) / theta
    return np.exp(-x * np.expm1(lift) - (theta - 1) * lift)


# The cdf of a normal score given the one before it.
CONDITIONALS = {"gaussian": _gaussian, "clayton": _clayton, "gumbel": _gumbel}


class Moments(NamedTuple):
    mean: float
    sd: float
    kurtosis: float


def log_likelihood(pair, tau, lower, upper, pieces=250):
    """The log probability of the cells when the pair copula has this Kendall's tau."""
    lower, upper = (np.asarray(each, dtype=float).ravel() for each in (lower, upper))
    if not (lower < upper).all():
        raise ValueError("Every cell must be an interval.")
    cuts = np.unique(np.concatenate([np.linspace(-_REACH, _REACH, pieces + 1), lower, upper]))
    cuts = cuts[np.isfinite(cuts)]
    middles = np.concatenate([cuts[:1] - 0.1, (cuts[1:] + cuts[:-1]) / 2, cuts[-1:] + 0.1])
    moves = np.diff(CONDITIONALS[pair](cuts, middles[:, None], tau), prepend=0, append=1).clip(0)
    cells = list(map(slice, np.searchsorted(middles, lower), np.searchsorted(middles, upper)))
    state, total = np.diff(special.ndtr(cuts), prepend=0, append=1)[cells[0]], 0.0
    for before, cell in itertools.pairwise(cells):
        if not (mass := state.sum()):
            return -np.inf
        state, total = state / mass @ moves[before, cell], total + np.log(mass)
    return total + np.log(state.sum()) if state.any() else -np.inf


def posterior(pair, lower, upper, points=40, pieces=250):
    """The ``Moments`` of ``"kendall_tau"``, and of ``"rho"`` or ``"theta"``, under the model's prior.

    That prior is uniform in a Gaussian pair's rho, and in the others' tau. A first pass finds where the mass is.
    """
    low, high = -1.0 if pair == "gaussian" else 0.0, 1.0
    for count in (20, points):
        width = (high - low) / count
        taus = low + width * (np.arange(count) + 0.5)
        logs = np.array([log_likelihood(pair, tau, lower, upper, pieces) for tau in taus])
        logs += np.log(np.cos(np.pi / 2 * taus)) if pair == "gaussian" else 0
        held = taus[logs > logs.max() - 12]
        low, high = max(held[0] - width, low), min(held[-1] + width, high)
    weights = special.softmax(logs)

    def moments(values):
        centred = values - weights @ values
        variance = weights @ centred**2
        return Moments(float(weights @ values), float(variance**0.5), float(weights @ centred**4 / variance**2))

    if pair == "gaussian":
        return {"kendall_tau": moments(taus), "rho": moments(np.sin(np.pi / 2 * taus))}
    return {"kendall_tau": moments(taus), "theta": moments((2 * taus if pair == "clayton" else 1) / (1 - taus))}


def simulate(pair, tau, margin, length, seed=0):
    """A series with a frozen SciPy ``margin``, as floats."""
    noise = np.random.default_rng(seed).normal(size=length)
    if pair == "gaussian":
        rho = np.sin(np.pi / 2 * tau)
        noise[1:] *= np.sqrt(1 - rho**2)
        return margin.ppf(stats.norm.cdf(signal.lfilter([1], [1, -rho], noise)))
    grid = np.linspace(-7, 7, 1401)
    for time in range(1, length):
        noise[time] = np.interp(special.ndtr(noise[time]), CONDITIONALS[pair](grid, noise[time - 1], tau), grid)
    return margin.ppf(stats.norm.cdf(noise))
