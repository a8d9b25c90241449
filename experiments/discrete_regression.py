"""Held-out log masses of an ordinal score and of a count, beside the regressions that are standard for each."""

import time
from typing import Literal

import numpy as np
import pandas as pd
import statsmodels.api as sm
from _common import read, run, show
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import torchcop as tc


def load(name: str, split: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, with its response as "y", and which rows are for testing."""
    if name != "wine":
        table = sm.datasets.randhie.load_pandas().data.rename(columns={"mdvis": "y"})
        return table, fifth(name, table, split)
    table = read("uci_wine_quality_red.csv")
    is_test = table[f"test_{split:02d}"].to_numpy() == 1
    table = table.loc[:, ~table.columns.str.startswith("test_")]
    return table.assign(y=pd.Categorical(table["y"], ordered=True)), is_test


def fifth(name: str, table: pd.DataFrame, seed: int) -> np.ndarray:
    """A random fifth of the rows. A person has a row for each year, so "new_patients" keeps like rows together."""
    unit = np.arange(len(table))
    if name == "new_patients":
        unit = table.groupby(list(table.columns.drop("y"))).ngroup().to_numpy()
    return (np.random.default_rng(seed).permutation(unit.max() + 1) % 5 == 0)[unit]


def ordinal_logistic(train: pd.DataFrame, scored: pd.DataFrame) -> np.ndarray:
    x, new = train.drop(columns="y"), scored.drop(columns="y")
    x, new = (x - x.mean()) / x.std(), (new - x.mean()) / x.std()
    fitted = OrderedModel(train["y"], x, distr="logit").fit(method="bfgs", maxiter=1000, disp=False)
    return np.log(np.asarray(fitted.predict(new))[np.arange(len(new)), scored["y"].cat.codes])


def negative_binomial(train: pd.DataFrame, scored: pd.DataFrame) -> np.ndarray:
    x, new = (sm.add_constant(each.drop(columns="y"), has_constant="add") for each in (train, scored))
    fitted = sm.NegativeBinomial(train["y"], x).fit(method="newton", disp=False)
    size = 1 / fitted.params["alpha"]
    return stats.nbinom.logpmf(scored["y"], size, size / (size + fitted.predict(new)))


def main(splits: dict[str, int], fits: list[str], rows: Literal["validation", "test"], steps: int | None = None):
    """Score the regression copula with its default margin and prior.

    Args:
        splits: For "wine", "visits" and "new_patients", how many splits to run.
        fits: Each a basis and a method, such as "mlp auto".
        rows: "validation" scores a fifth of each split's training rows and never uses its test rows. Tune with that.
        steps: A limit on the steps of SVI, for a quick run.
    """
    results = []
    for name, split in ((name, split) for name, count in splits.items() for split in range(count)):
        table, is_scored = load(name, split)
        if rows == "validation":
            table = table[~is_scored]
            is_scored = fifth(name, table, split)
        train, scored = table[~is_scored], table[is_scored]
        standard = (ordinal_logistic if name == "wine" else negative_binomial)(train, scored).mean()
        for fit in fits:
            (basis, method), started = fit.split(), time.process_time()
            model, x = tc.models.Regression(basis), train.drop(columns="y")
            posterior = tc.fit(model, train["y"], x, method=method, seed=split, steps=steps, progress=False)
            seconds, ours = time.process_time() - started, float(posterior.log_score(scored["y"], scored).mean())
            covered = float(tc.evaluation.interval_coverage(posterior.predict(scored), scored["y"]))
            results.append(
                {"data": name, "fit": fit, "log_mass": ours, "peer": standard, "gain": ours - standard}
                | {"wins": ours > standard, "cover90": covered, "seconds": seconds}
            )
    groups = pd.DataFrame(results).groupby(["data", "fit"], sort=False)
    summary = groups.mean()
    summary.insert(3, "gain_se", groups["gain"].sem())
    show(summary, 4)


if __name__ == "__main__":
    run(main)
