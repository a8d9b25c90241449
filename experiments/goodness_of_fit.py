"""How often the test of fit rejects a right model and a wrong one, on fitted and on held-out rows."""

import sys
import warnings

import numpy as np
import pandas as pd
from _common import run, show
from scipy import signal, stats

import torchcop as tc
from torchcop.evaluation import goodness_of_fit

CASES = ("gaussian_kde", "gaussian", "counts_and_gaps", "ar1", "clayton", "student_t", "ar2")


def simulate(case: str, rows: int, random: np.random.Generator) -> pd.DataFrame:
    """A series, or three columns whose Kendall's taus are 0.5, made without the package."""
    if case in ("ar1", "ar2"):
        weights = [1, -0.6] if case == "ar1" else [1, -0.3, -0.4]
        return pd.DataFrame(np.exp(signal.lfilter([0.4], weights, random.normal(size=rows + 100))[100:]))
    normal = random.multivariate_normal(np.zeros(3), np.eye(3) + (1 - np.eye(3)) * 0.5**0.5, rows)
    if case == "clayton":
        u = (1 + random.exponential(size=(rows, 3)) / random.gamma(0.5, size=(rows, 1))) ** -0.5
    elif case == "student_t":
        u = stats.t.cdf(normal * np.sqrt(3 / random.chisquare(3, (rows, 1))), 3)
    else:
        u = stats.norm.cdf(normal)
    table = pd.DataFrame({"a": stats.norm.ppf(u[:, 0]), "b": stats.gamma.ppf(u[:, 1], 3), "c": stats.t.ppf(u[:, 2], 6)})
    if case == "counts_and_gaps":
        table["c"] = stats.poisson.ppf(u[:, 2], 1.5)
        table.loc[random.random(rows) < 0.1, "b"] = np.nan
    return table


def main(cases: tuple[str, ...] = CASES, repeats: int = 40, rows: int = 500, held_out: int = 250) -> None:
    """Fit a Gaussian copula, or an autoregression of order 1, which suits the first four cases.

    The margins are ranks, but for the counts and in the first case, whose kernel estimates take far longer.

    Args:
        cases: The true models.
        repeats: Data sets for each.
        rows: Fitted rows.
        held_out: Held-out rows.
    """
    results = {}
    for case in cases:
        p_values = []
        for seed in range(repeats):
            table = simulate(case, rows + held_out, np.random.default_rng(seed))
            margins = {"gaussian_kde": "auto", "counts_and_gaps": ["rank", "rank", "discrete"]}.get(case, "rank")
            model = (tc.models.Autoregressive if case.startswith("ar") else tc.models.Multivariate)(margins=margins)
            with warnings.catch_warnings(action="ignore", category=tc.FitWarning):
                posterior = tc.fit(model, table[:rows], method="mle", seed=seed, progress=False)
            p_values.append([goodness_of_fit(posterior, y, seed=seed).p_value for y in (None, table[rows:])])
        results[case] = (np.array(p_values) < 0.05).mean(0)
        print(case, results[case], file=sys.stderr, flush=True)
    print("The share of data sets rejected at 5%")
    show(pd.DataFrame(results, ["fitted rows", "held-out rows"]).T)


if __name__ == "__main__":
    run(main)
