"""The autoregressive copulas: their density against two general forms, the default fit, and its intervals."""

import time
import warnings

import numpy as np
import pandas as pd
import torch
from _common import read, run, show
from scipy import linalg, stats
from statsmodels.datasets import macrodata

import torchcop as tc
from torchcop.copulas.autoregressive import AutoregressiveProcess
from torchcop.copulas.markov_vine import MarkovProcess, edges


def known_model(order: int, series: int, length: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients and an innovation covariance that give unit variances, and the correlation of so many times."""
    rng = np.random.default_rng(seed)
    raw = [0.5**lag * (0.9 * np.eye(series) + 0.2 * rng.normal(size=(series,) * 2)) for lag in range(1, order + 1)]
    shift, covariance = np.eye((order - 1) * series, order * series), np.eye(series) + 0.7
    shrink = min(0.9 / abs(linalg.eigvals(np.vstack([np.hstack(raw), shift]))).max(), 1)
    raw = [shrink**lag * each for lag, each in enumerate(raw, 1)]
    step = np.vstack([np.hstack(raw), shift])
    state, lagged = linalg.solve_discrete_lyapunov(step, np.pad(covariance, (0, len(step) - series))), []
    scale = state.diagonal()[:series] ** -0.5
    for _ in range(length):
        lagged, state = [*lagged, state[:series, :series] * np.outer(scale, scale)], step @ state
    matrix = np.block([[lagged[s - t] if s >= t else lagged[t - s].T for t in range(length)] for s in range(length)])
    return np.array(raw) * np.outer(scale, 1 / scale), covariance * np.outer(scale, scale), matrix


def density(order: int, series: int, length: int) -> dict[str, float]:
    coefficients, covariance, matrix = known_model(order, series, length, 0)
    if series == 1:
        copula = tc.AutoregressiveCopula(coefficients[:, 0, 0], length)
    else:
        copula = tc.VectorAutoregressiveCopula(coefficients, covariance, length)
    u = copula.sample()
    scores, root = torch.special.ndtri(u), linalg.cholesky(matrix, lower=True)
    white = linalg.solve_triangular(root, scores, lower=True)
    dense = float(scores @ scores - white @ white) / 2 - np.log(root.diagonal()).sum()
    partials = torch.full((4, len(edges(order, series))), 0.1, dtype=torch.float64, requires_grad=True)

    def milliseconds(make) -> float:
        times = []
        for _ in range(15):
            started = time.process_time()
            make().log_density(scores.view(length, series)).sum().backward()
            times.append(time.process_time() - started)
        return 1000 * np.median(times)

    ours = milliseconds(lambda: AutoregressiveProcess(partials, series))
    vine = milliseconds(lambda: MarkovProcess([tc.GaussianCopula(rho=partials, validate_args=False)], series))
    return {"error / 1e-12": 1e12 * abs(float(copula.log_prob(u)) - dense), "ms": ours, "vine / ours": vine / ours}


def real_series(name: str) -> tuple[int, pd.Series | pd.DataFrame]:
    if name == "inflation":
        return 4, read("us_gdp_deflator.csv").set_index("date")["inflation"]["1954-04":"2020-08"]
    if name == "polio":
        cases = read("us_polio_monthly.csv")["cases"]
        return 2, cases.mask(np.random.default_rng(0).random(len(cases)) < 0.15)
    levels = macrodata.load_pandas().data[["realgdp", "realcons", "realinv", "realdpi", "m1"]]
    return 2, 100 * np.log(levels).diff()[1:]


def default_fit(order: int, y: pd.Series | pd.DataFrame | np.ndarray) -> tuple[tc.Posterior, float]:
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.FallbackWarning)
        posterior = tc.fit(tc.models.Autoregressive(order), y, seed=0, progress=False)
    return posterior, time.process_time() - started


def recovery(seed: int) -> dict[str, float]:
    coefficients, _, matrix = known_model(2, 5, 300, seed)
    scores = linalg.cholesky(matrix, lower=True) @ np.random.default_rng(seed).normal(size=len(matrix))
    posterior, seconds = default_fit(2, stats.gamma(2).ppf(stats.norm.cdf(scores)).reshape(300, 5))
    draws = posterior.samples["coefficients"].flatten(0, 1).numpy()
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return {
        "covered": np.mean((low < coefficients) & (coefficients < high)),
        "rms error": np.mean((draws.mean(0) - coefficients) ** 2) ** 0.5,
        "sd": draws.std(0).mean(),
        "fell back": posterior.method == "mcmc",
        "seconds": seconds,
    }


def main(shapes: list[tuple[int, int]], length: int, fits: list[str], replicates: int):
    """Print the three tables.

    Args:
        shapes: The orders and numbers of series whose density is checked and timed.
        length: The times in that density.
        fits: Any of inflation, macro and polio.
        replicates: Simulated data sets of five series, whose known coefficients are to be recovered.
    """
    torch.manual_seed(0)
    show(pd.DataFrame({(order, series): density(order, series, length) for order, series in shapes}).T, 1)
    for name in fits:
        posterior, seconds = default_fit(*real_series(name))
        print(f"{name}: {posterior.model.rows} rows, {seconds:.1f} s, {posterior!r}")
    if replicates:
        show(pd.DataFrame([recovery(seed) for seed in range(replicates)]).astype(float).agg(["mean", "sem"]))


if __name__ == "__main__":
    run(main)
