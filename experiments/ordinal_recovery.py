"""Whether MCMC recovers the correlations behind many ordinal columns, with intervals that cover them."""

import time

import pandas as pd
import torch
from _common import run, show
from _ordinal import above_diagonal, questionnaire

import torchcop as tc

MODELS: dict[str, dict] = {"default": {}, "lkj": {"prior": "lkj"}, "ranks": {"margins": "rank_likelihood"}}


def main(rows: int, columns: int, seeds: list[int], models: list[str], warmup: int, draws: int):
    """Print the error of the posterior means, the coverage of 90% intervals, and processor time on one thread.

    Args:
        rows: Of the table.
        columns: Likewise.
        seeds: One for each table that is simulated.
        models: Any of default, lkj (that prior) and ranks (the rank likelihood).
        warmup: Iterations of each chain that are dropped.
        draws: Those that are kept.
    """
    torch.set_num_threads(1)
    records = {}
    for seed in seeds:
        torch.manual_seed(seed)
        table, correlation = questionnaire(rows, columns)
        truth = above_diagonal(correlation)
        for name in models:
            model, started = tc.models.Multivariate(**MODELS[name]), time.process_time()
            posterior = tc.fit(model, table, method="mcmc", warmup=warmup, draws=draws, seed=seed, progress=False)
            drawn = above_diagonal(posterior.samples["correlation"]).flatten(0, 1)
            low, high = drawn.quantile(drawn.new_tensor([0.05, 0.95]), 0)
            records[name, seed] = {
                "coverage": float(((low < truth) & (truth < high)).double().mean()),
                "rms error": float((drawn.mean(0) - truth).square().mean().sqrt()),
                "posterior sd": float(drawn.var(0).mean().sqrt()),
                "slope on truth": float(drawn.mean(0) @ truth / (truth @ truth)),
                "least ESS": posterior.diagnostics["ess"],
                "R-hat": posterior.diagnostics["r_hat"],
                "seconds": time.process_time() - started,
            }
    show(pd.DataFrame.from_dict(records, "index").rename_axis(["model", "seed"]).sort_index())


if __name__ == "__main__":
    run(main)
