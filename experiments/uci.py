"""The default regression on the 20 standard splits of five UCI data sets, beside the best published scores."""

import time
from typing import Literal

import pandas as pd
from _common import in_processes, read, run, show

import torchcop as tc

FILES = {
    "concrete": "uci_concrete.csv",
    "energy": "uci_energy.csv",
    "kin8nm": "uci_kin8nm.csv.gz",
    "power": "uci_power_plant.csv",
    "yacht": "uci_yacht.csv",
}
# The least of NGBoost (Duan et al. 2020), deep ensembles (Lakshminarayanan et al. 2017) and MC dropout (Gal and
# Ghahramani 2016, with the authors' later grid search).
PUBLISHED = {"concrete": 2.93, "energy": 0.60, "kin8nm": -1.20, "power": 2.79, "yacht": 0.20}


def score_split(name: str, split: int, rows: str, steps: int | None) -> dict:
    table = read(FILES[name])
    is_test = table[f"test_{split:02d}"] == 1
    table = table.loc[:, ~table.columns.str.startswith("test_")]
    train, scored = table[~is_test], table[is_test]
    if rows == "validation":
        scored = train.sample(frac=0.1, random_state=split)
        train = train.drop(scored.index)
    started = time.process_time()
    posterior = tc.fit(
        tc.models.Regression(), train.y, train.drop(columns="y"), seed=split, steps=steps, progress=False
    )
    seconds = time.process_time() - started
    prediction = posterior.predict(scored)
    return {
        "data": name,
        "nll": -float(prediction.log_prob(scored.y).mean()),
        "rmse": float(((prediction.mean.numpy() - scored.y) ** 2).mean() ** 0.5),
        "cover50": float(tc.evaluation.interval_coverage(prediction, scored.y, 0.5)),
        "cover90": float(tc.evaluation.interval_coverage(prediction, scored.y, 0.9)),
        "fell_back": posterior.method == "mcmc",
        "seconds": seconds,
    }


def main(data: list[str], splits: int, rows: Literal["validation", "test"], workers: int, steps: int | None = None):
    """Score the default configuration.

    Args:
        data: The data sets.
        splits: How many of the splits to run.
        rows: "validation" scores a tenth of each split's training rows and never uses its test rows. Tune with that.
        workers: The number of processes.
        steps: A limit on the steps of SVI, for a quick run.
    """
    jobs = [(name, split, rows, steps) for name in data for split in range(splits)]
    results = pd.DataFrame(in_processes(score_split, jobs, workers)).groupby("data")
    table = results.mean()
    table.insert(1, "nll_se", results["nll"].sem())
    table.insert(2, "published", pd.Series(PUBLISHED))
    show(table)


if __name__ == "__main__":
    run(main)
