"""Stochastic volatility written plainly, in NumPy: a simulator, a bootstrap particle filter and a grid filter."""

import numpy as np
from scipy import special, stats

EQUITY = {
    "intercept": 0.05,
    "lag_1": -0.06,
    "lag_2": 0.04,
    "lag_3": 0.0,
    "level": 0.8,
    "persistence": 0.975,
    "innovation_variance": 0.04,
    "leverage": -0.5,
    "df": 9.0,
    "skewness": -0.25,
}
CREDIT = EQUITY | {"persistence": 0.94, "innovation_variance": 0.2, "leverage": 0.0, "df": 5.0, "skewness": 0.1}
GAUSSIAN = {name: EQUITY[name] for name in ("intercept", "level", "persistence", "innovation_variance")}


def _start(own, random, count):
    return own["level"] + np.sqrt(own["innovation_variance"] / (1 - own["persistence"] ** 2)) * random.normal(
        size=count
    )


def _mixing(own, random, count):
    """The errors' conditional mean and standard deviation."""
    if "df" not in own:
        return np.zeros(count), np.ones(count)
    delta = own["df"] / random.chisquare(own["df"], count)
    return own["skewness"] * (delta - own["df"] / (own["df"] - 2)), np.sqrt(delta)


def _advance(own, random, h, shock):
    rho = own.get("leverage", 0.0)
    noise = rho * shock + np.sqrt(1 - rho**2) * random.normal(size=len(h))
    return own["level"] + own["persistence"] * (h - own["level"]) + np.sqrt(own["innovation_variance"]) * noise


def simulate(own, rows, series, seed=0):
    """The values and their log variances, each (rows, series)."""
    random = np.random.default_rng(seed)
    y, h = np.zeros((rows + 3, series)), [_start(own, random, series)]
    for t in range(3, rows + 3):
        (shift, width), shock = _mixing(own, random, series), random.normal(size=series)
        centre = own["intercept"] + sum(own.get(f"lag_{k}", 0.0) * y[t - k] for k in (1, 2, 3))
        y[t] = centre + np.exp(h[-1] / 2) * (shift + width * shock)
        h.append(_advance(own, random, h[-1], shock))
    return y[3:], np.stack(h[:-1])


def particle_filter(own, y, particles, seed=0):
    """Each value's probability and log density given the earlier ones. An unknown lag counts as the median."""
    random = np.random.default_rng(seed)
    past = np.nan_to_num(np.r_[[np.nan] * 3, y], nan=np.nanmedian(y))
    h, result = _start(own, random, particles), np.full((2, len(y)), np.nan)
    for t, value in enumerate(y):
        if np.isnan(value):
            h = _advance(own, random, h, random.normal(size=particles))
            continue
        centre = own["intercept"] + sum(own.get(f"lag_{k}", 0.0) * past[t + 3 - k] for k in (1, 2, 3))
        shift, width = _mixing(own, random, particles)
        shock = ((value - centre) * np.exp(-h / 2) - shift) / width
        weights = np.exp(-(shock**2 + h) / 2) / (width * np.sqrt(2 * np.pi))
        result[:, t] = special.ndtr(shock).mean(), np.log(weights.mean())
        edges = (
            np.floor(particles * weights.cumsum() / weights.sum() + random.uniform()).astype(int).clip(max=particles)
        )
        kept = np.repeat(np.arange(particles), np.diff(edges, prepend=0))
        h = _advance(own, random, h[kept], shock[kept])
    return result


def grid_filter(own, y):
    """Each value's log density under Gaussian errors, on a grid that reaches where no particle would."""
    h, sd = own["level"] + np.arange(-6, 13, 0.05), np.sqrt(own["innovation_variance"])
    moves = stats.norm.pdf(h, own["level"] + own["persistence"] * (h[:, None] - own["level"]), sd)
    masses, result = stats.norm.pdf(h, own["level"], sd / np.sqrt(1 - own["persistence"] ** 2)), []
    for value in y:
        joint = masses / masses.sum() * stats.norm.pdf(value, own["intercept"], np.exp(h / 2))
        masses = joint @ moves
        result.append(np.log(joint.sum()))
    return np.array(result)


def uniformity(p):
    """The p-value of Kolmogorov and Smirnov's test."""
    return stats.kstest(np.ravel(p), "uniform").pvalue
