"""Whether the horseshoe and spike and slab find the few covariates that matter, among many, under a skewed margin."""

import time

import numpy as np
import pandas as pd
from _common import run, show

import torchcop as tc


def simulate(seed: int, rows: int, covariates: int, signals: int, correlation: float) -> tuple[np.ndarray, ...]:
    """A lognormal response, of whose logarithm's variance ``signals`` equal effects explain half."""
    random = np.random.default_rng(seed)
    covariance = correlation ** np.abs(np.subtract.outer(np.arange(covariates), np.arange(covariates)))
    x = random.normal(size=(rows, covariates)) @ np.linalg.cholesky(covariance).T
    beta = np.zeros(covariates)
    beta[random.choice(covariates, signals, replace=False)] = random.choice([-1, 1], signals)
    latent = (x @ beta / np.sqrt(beta @ covariance @ beta) + random.normal(size=rows)) / np.sqrt(2)
    return np.exp(latent), x, beta != 0


def selected(posterior: tc.Posterior) -> np.ndarray:
    """Those with an inclusion probability over a half, or else whose 90% interval leaves out zero."""
    if "inclusion" in posterior.samples:
        return posterior.samples["inclusion"].mean((0, 1)).numpy() > 0.5
    low, high = np.quantile(posterior.samples["beta"].flatten(0, 1), [0.05, 0.95], axis=0)
    return low * high > 0


def main(
    fits: list[str], seeds: int, rows: int, covariates: int, signals: int, correlation: float, draws: int, warmup: int
):
    """Count the true and the false covariates that each fit selects.

    Args:
        fits: Each a prior and a method, such as "horseshoe mcmc".
        seeds: The number of data sets.
        rows: The rows of each.
        covariates: Its covariates.
        signals: How many of them matter.
        correlation: Between neighbouring covariates.
        draws: Of each chain.
        warmup: Of each chain.
    """
    results = []
    for seed in range(seeds):
        y, x, truth = simulate(seed, rows, covariates, signals, correlation)
        for prior, method in map(str.split, fits):
            started, model = time.process_time(), tc.models.Regression("linear", prior=prior)
            posterior = tc.fit(model, y, x, method=method, seed=seed, draws=draws, warmup=warmup, progress=False)
            chosen, figures = selected(posterior), posterior.diagnostics
            results.append(
                {"prior": prior, "method": method, "seed": seed}
                | {"found": (chosen & truth).sum(), "false": (chosen & ~truth).sum()}
                | {name: figures.get(name) for name in ("passed", "ess", "r_hat")}
                | {"seconds": time.process_time() - started}
            )
    show(pd.DataFrame(results).set_index(["prior", "method", "seed"]).sort_index())


if __name__ == "__main__":
    run(main)
