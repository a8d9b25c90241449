"""The default regression against the linear basis on a few hundred rows with a weak signal."""

import warnings

import numpy as np
import pandas as pd
from _common import in_processes, run, show

import torchcop as tc

ROWS = 300


def simulate(kind: str, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Ten covariates, which explain at most 15% of the variance of a skewed response's logarithm."""
    x = random.normal(size=(ROWS + 5000, 10))
    signal = {
        "no signal": 0 * x[:, 0],
        "sparse linear": x[:, :3] @ [0.3, -0.2, 0.15],
        "dense linear": x.sum(1) * 0.12,
        "nonlinear": 0.25 * x[:, 0] + 0.45 * np.sin(2 * x[:, 1]),
    }[kind]
    return np.exp((signal + random.normal(size=len(x))) / 2), x


def load(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    if kind != "diabetes":
        return simulate(kind, random)
    from sklearn.datasets import load_diabetes

    x, y = load_diabetes(return_X_y=True)
    order = random.permutation(len(y))
    return y[order], x[order]


def compare(kind: str, seed: int, steps: int | None) -> dict:
    y, x = load(kind, seed)
    warnings.simplefilter("ignore", tc.FallbackWarning)
    shared = {"seed": seed, "progress": False, "steps": steps}
    default = tc.fit(tc.models.Regression(), y[:ROWS], x[:ROWS], **shared)
    linear = tc.fit(tc.models.Regression("linear"), y[:ROWS], x[:ROWS], method="mcmc", draws=250, warmup=150, **shared)
    ours, theirs = (float(each.log_score(y[ROWS:], x[ROWS:]).mean()) for each in (default, linear))
    return {"data": kind, "default": ours, "linear": theirs, "gain": ours - theirs}


def main(data: list[str], repeats: int, first_seed: int, workers: int, steps: int | None = None):
    """Print mean held-out log scores. Higher is better.

    Args:
        data: The kinds of table.
        repeats: Tables, or random splits, of each kind.
        first_seed: The seed of the first.
        workers: The number of processes.
        steps: A limit on the steps of SVI, for a quick run.
    """
    jobs = [(kind, first_seed + repeat, steps) for kind in data for repeat in range(repeats)]
    results = pd.DataFrame(in_processes(compare, jobs, workers)).groupby("data", sort=False)
    show(results.mean().assign(gain_se=results["gain"].sem()), 4)


if __name__ == "__main__":
    run(main)
