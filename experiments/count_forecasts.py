"""One-step log scores of held-out monthly counts, beside independent counts and count autoregressions."""

import time
from typing import Any

import numpy as np
import pandas as pd
import torch
from _common import read, run, show
from scipy import optimize, stats

import torchcop as tc

CRIMES = ["murder", "attempted_murder", "manslaughter"]
SERIES = {
    "polio": ("us_polio_monthly.csv", ["cases"]),
    **{name: ("nsw_homicide_monthly.csv", [name]) for name in CRIMES},
    "homicide": ("nsw_homicide_monthly.csv", CRIMES),
}


def autoregression(table: pd.DataFrame, rows: int, order: int, overdispersed: bool = False) -> np.ndarray:
    """The log scores after ``rows``. Each series' log mean is linear in log(1 + count) of all series at each lag."""
    lagged = [np.log1p(table.shift(lag)) for lag in range(1, order + 1)]
    design, scores = np.column_stack([np.ones(len(table)), *lagged]), []

    def log_mass(free: np.ndarray, counts: np.ndarray, times: slice) -> np.ndarray:
        mean, size = np.exp(design[times] @ free[: design.shape[1]]), np.exp(free[-1])
        if overdispersed:
            return stats.nbinom.logpmf(counts[times], size, size / (size + mean))
        return stats.poisson.logpmf(counts[times], mean)

    for counts in table.to_numpy().T:
        start = np.r_[np.log(counts[:rows].mean()), np.zeros(design.shape[1] - 1 + overdispersed)]
        best = optimize.minimize(lambda *given: -log_mass(*given).mean(), start, (counts, slice(order, rows)))
        if not best.success:
            raise RuntimeError(f"An autoregression's likelihood was not maximised: {best.message}")
        scores.append(log_mass(best.x, counts, slice(rows, None)))
    return np.sum(scores, 0)


def main(orders: dict[str, int], margins: dict[str, dict[str, Any]], held_out: float = 0.25) -> None:
    """Fit every model once on the first rows, and score each later row given all before it. Higher is better.

    Args:
        orders: The series to score, and the order of their copulas and autoregressions.
        margins: A copula is fitted with each, by these keywords of ``tc.fit``.
        held_out: The share of the rows, from the end.
    """
    for name, order in orders.items():
        table = read(SERIES[name][0]).set_index("date")[SERIES[name][1]]
        rows, seconds = round((1 - held_out) * len(table)), {}
        scores = {
            "independent Poisson": autoregression(table, rows, 0),
            "independent negative binomial": autoregression(table, rows, 0, overdispersed=True),
            "Poisson autoregression": autoregression(table, rows, order),
            "negative binomial autoregression": autoregression(table, rows, order, overdispersed=True),
        }
        for margin, fit in margins.items():
            started = time.process_time()
            model = tc.models.MarkovVine(order, margins=margin)
            posterior = tc.fit(model, table[:rows], progress=False, **fit)
            label = f"copula, {margin} margins ({posterior.method})"
            seconds[label], scores[label] = time.process_time() - started, posterior.log_score(table[rows:]).numpy()
            later = torch.tensor(table[rows:].to_numpy(float))
            alone = (each.log_prob(later[:, at]) for at, each in enumerate(posterior.margins().values()))
            scores[f"its {margin} margins alone"] = sum(alone).numpy()
        gains = pd.DataFrame(scores).sub(scores["Poisson autoregression"], axis=0)
        print(f"\n{name}: order {order}, {rows} rows fitted, {len(table) - rows} held out")
        print(f"mean counts {table[:rows].mean().round(1).tolist()}, then {table[rows:].mean().round(1).tolist()}")
        columns = {"mean log score": pd.DataFrame(scores).mean(), "gain": gains.mean(), "its se": gains.sem()}
        show(pd.DataFrame(columns).assign(seconds=pd.Series(seconds)))


if __name__ == "__main__":
    run(main)
