"""Each latent family's posterior of a Gaussian AR(1) copula's correlation, beside the exact one, on discrete series."""

import itertools
import time
import warnings

import numpy as np
import pandas as pd
import torch
from _common import run, show
from scipy import signal, special, stats

import torchcop as tc
from torchcop.training._trainer import quiet_trainer

MARGINS = {"binary": stats.bernoulli(0.5), "counts": stats.poisson(1.0)}


def simulate(rho: float, margin: str, length: int, seed: int) -> np.ndarray:
    noise = np.random.default_rng(seed).normal(size=length)
    noise[1:] *= np.sqrt(1 - rho**2)
    return MARGINS[margin].ppf(stats.norm.cdf(signal.lfilter([1], [1, -rho], noise)))


def exact(y: np.ndarray, nodes: int = 60) -> tuple[float, float]:
    """Under a uniform prior and the empirical margin, by a filter with Gauss-Legendre nodes in each cell."""
    codes, counts = np.unique(y, return_inverse=True, return_counts=True)[1:]
    ends = special.ndtri(np.append(0, counts.cumsum()) / len(y)).clip(-6, 6)
    points, weights = np.polynomial.legendre.leggauss(nodes)
    half = np.diff(ends)[:, None] / 2
    points, weights = ends[:-1, None] + half * (1 + points), half * weights
    rhos = np.linspace(-0.995, 0.995, 200)
    logs = np.zeros_like(rhos)
    for at, rho in enumerate(rhos):
        moves = stats.norm.pdf(points, rho * points[..., None, None], np.sqrt(1 - rho**2)) * weights
        state = stats.norm.pdf(points[codes[0]]) * weights[codes[0]]
        for before, after in itertools.pairwise(codes):
            state = state @ moves[before, :, after] + 1e-300
            logs[at], state = logs[at] + np.log(state.sum()), state / state.sum()
    mean = special.softmax(logs) @ rhos
    return mean, (special.softmax(logs) @ (rhos - mean) ** 2) ** 0.5


def main(rho: float, margin: str, length: int, seed: int, guides: list[str], steps: int | None, draws: int):
    """Print means and sds, their errors, each fit's processor time without its check, and the check's verdict.

    Args:
        rho: The correlation of neighbouring latent values.
        margin: "binary" or "counts".
        length: Of the series.
        seed: Of the series.
        guides: Names of latent families, and "default".
        steps: In place of the model's own number.
        draws: Of each MCMC chain.
    """
    y, rows = simulate(rho, margin, length, seed), {}
    mean, sd = exact(y)
    for name in [*guides, "mcmc"]:
        torch.manual_seed(0)
        model, started = tc.models.MarkovVine(pair="gaussian", margins="discrete"), time.process_time()
        if name == "mcmc":
            posterior = tc.fit(model, y, method="mcmc", warmup=draws // 5, draws=draws, progress=False)
            seconds = {"seconds": time.process_time() - started}
        else:
            module = tc.training.CopulaModule(model, None if name == "default" else name)
            (batches,) = module.dataloaders(y)
            module._logs = False
            batches.steps = steps or module.plan.steps
            with quiet_trainer(max_steps=batches.steps, accelerator="cpu") as trainer:
                trainer.fit(module, batches)
            trained = time.process_time()
            posterior = module.posterior(fallback=False, draws=4000, progress=False)
            seconds = {"seconds": trained - started, "check seconds": time.process_time() - trained}
        values = posterior.samples["rho"]
        rows[name] = {"mean": values.mean().item(), "sd": values.std().item()} | seconds
        rows[name]["passed"] = posterior.diagnostics["passed"]
    table = pd.DataFrame.from_dict({"exact": {"mean": mean, "sd": sd}} | rows, orient="index")
    show(table.assign(shift=(table["mean"] - mean) / sd, ratio=table["sd"] / sd))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(main)
