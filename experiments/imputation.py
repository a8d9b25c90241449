"""Imputation of hidden cells of the 2014 General Social Survey, beside the medians and IterativeImputer."""

import time

import numpy as np
import pandas as pd
from _common import read, run, show
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import torchcop as tc


def main(
    share: float = 0.1, repeats: int = 3, rows: int | None = None, columns: int | None = None, fit: dict | None = None
) -> None:
    """Hide a share of the observed cells, and divide each column's mean absolute error by that of its median.

    Args:
        share: Of the observed cells.
        repeats: The number of random masks.
        rows: How many to use. By default all.
        columns: Likewise.
        fit: Keywords of ``tc.fit``.
    """
    whole, results = read("gss_2014.csv").iloc[:rows, :columns], []
    for seed in range(repeats):
        hidden = whole.notna() & (np.random.default_rng(seed).random(whole.shape) < share)
        table, started = whole.mask(hidden), time.process_time()
        posterior = tc.fit(tc.models.Multivariate(), table, seed=seed, progress=False, **(fit or {}))
        filled = {"copula": posterior.impute(quantile=0.5)}
        seconds = time.process_time() - started
        iterative = IterativeImputer(random_state=seed, max_iter=30).fit_transform(table)
        filled["iterative"] = pd.DataFrame(iterative, table.index, table.columns)
        filled["iterative, rounded"] = filled["iterative"].round()
        baseline = (table.fillna(table.median()) - whole)[hidden].abs().mean()
        ratios = {name: ((each - whole)[hidden].abs().mean() / baseline).mean() for name, each in filled.items()}
        low, high = (posterior.impute(quantile=level, draws=100) for level in (0.05, 0.95))
        covered = ((low <= whole) & (whole <= high)).to_numpy()[hidden.to_numpy()].mean()
        results.append(
            ratios | {"90% coverage": covered, "by MCMC": float(posterior.method == "mcmc"), "seconds": seconds}
        )
    show(pd.DataFrame(results).agg(["mean", "min", "max"]))


if __name__ == "__main__":
    run(main)
