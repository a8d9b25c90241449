"""The simulation of Li and Kang (2018, section 5), and one with a signal that a constant cannot match."""

import math
import sys
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from _common import run, show

import torchcop as tc
from torchcop.inference.diagnostics import bulk_ess

SERIES, TAILS = ("first", "second"), ("lower", "upper")
SLOPES = (1, -1, 1, -1, 0, 0)
# Each strategy's two_stage, whether its copula has covariates, and its errors in the paper's Table 7.
STRATEGIES = {
    "joint, covariates": (False, True, (0.084, 0.082)),
    "joint, constant": (False, False, (0.091, 0.083)),
    "two-stage, covariates": (True, True, (0.114, 0.105)),
    "two-stage, constant": (True, False, (0.094, 0.092)),
}
DRIVERS = ["x0", "x1"]


class Table(NamedTuple):
    """Simulated rows, each feature's covariates, and the true tail dependences."""

    y: pd.DataFrame
    x: pd.DataFrame
    covariates: dict[str, list[str]]
    truth: pd.DataFrame


def draw_rows(truth: pd.DataFrame, margins: list[tc.margins.SplitT]) -> pd.DataFrame:
    copula = tc.JoeClaytonCopula.from_tail_dependence(*(torch.tensor(truth[each].to_numpy()) for each in TAILS))
    return pd.DataFrame(tc.JointDistribution(copula, margins).sample().numpy(), columns=list(SERIES))


def papers_table(rows: int, means: list[float], null: bool, generator: np.random.Generator) -> Table:
    """Table 2: a feature is drawn first, and one of its covariates is solved for. Under the null, none has a slope."""
    columns, covariates = {}, {}

    def explain(name: str, predictor: np.ndarray, slopes: tuple[int, ...]) -> None:
        own = generator.uniform(size=(rows, len(slopes)))
        if not null:
            own[:, 0] = predictor - 1 - own[:, 1:] @ slopes[1:]
        covariates[name] = [f"{name}{at}" for at in range(len(slopes))]
        columns.update(zip(covariates[name], own.T, strict=True))

    margins, truth = [], {}
    for series in SERIES:
        features = {}
        for name, mean in (("loc", 0.0), ("scale", 1.0), ("df", 6.0), ("skewness", 1.0)):
            variance = 0.0 if null else 1.0 if name == "loc" else math.log1p(1 / mean**2)
            predictor = generator.normal(mean if name == "loc" else math.log(mean) - variance / 2, variance**0.5, rows)
            explain(f"{series}.{name}", predictor, SLOPES)
            features[name] = torch.tensor(predictor if name == "loc" else np.exp(predictor))
        margins.append(tc.margins.SplitT(**features))
    for name, mean in zip(TAILS, means, strict=True):
        total = mean * (1 - mean) / 0.1**2 - 1
        truth[name] = np.full(rows, mean) if null else generator.beta(mean * total, (1 - mean) * total, rows)
        explain(name, np.log(truth[name] / (1 - truth[name])), SLOPES * 2)
    return Table(draw_rows(pd.DataFrame(truth), margins), pd.DataFrame(columns), covariates, pd.DataFrame(truth))


def strong_table(rows: int, generator: np.random.Generator) -> Table:
    """Both tails run from 0.1 to 0.8 with two of ten covariates. The margins have none, but are offered all ten."""
    x = pd.DataFrame(generator.uniform(-1, 1, (rows, 10))).add_prefix("x")
    low, high = math.log(0.1 / 0.9), math.log(0.8 / 0.2)
    signals = pd.DataFrame({"lower": x["x0"] + x["x1"], "upper": x["x0"] - x["x1"]}) / 2
    truth = 1 / (1 + np.exp(-((low + high) / 2 + (high - low) / 2 * signals)))
    margins = [tc.margins.SplitT(0.0, 1.0, skewness, 6.0) for skewness in (0.8, 1.2)]
    return Table(draw_rows(truth, margins), x, {}, truth)


def model_of(table: Table, strategy: str, sampler: str) -> tc.models.CovariateDependent:
    two_stage, moving, _ = STRATEGIES[strategy]
    covariates = table.covariates | ({} if moving else {each: [] for each in TAILS})
    return tc.models.CovariateDependent(covariates=covariates, two_stage=two_stage, sampler=sampler)


def errors(posterior: tc.Posterior, table: Table, rows: np.ndarray) -> pd.DataFrame:
    """The absolute errors of the posterior means at these rows."""
    means = posterior.dependence(x=table.x[rows])["mean"]
    return (pd.DataFrame({each: means[f"{each}_tail"] for each in TAILS}) - table.truth[rows]).abs()


def inefficiency(posteriors: list[tc.Posterior]) -> pd.DataFrame:
    """Draws over bulk ESS, with a row for each fit and a column for each coefficient and indicator that moves."""
    factors = []
    for posterior in posteriors:
        draws = torch.cat([each.flatten(2) for each in posterior.samples.values()], -1)
        factors.append((draws.shape[:2].numel() / bulk_ess(draws)).masked_fill(draws.std((0, 1)) == 0, math.nan))
    return pd.DataFrame(torch.stack(factors).numpy())


def study_paper(
    table: Table, strategies: dict[str, list[int]], sampler: str, folds: int, sizes: dict
) -> Iterator[dict]:
    for strategy, (warmup, draws) in strategies.items():
        started, sizes = time.process_time(), sizes | {"warmup": warmup, "draws": draws}
        model = model_of(table, strategy, sampler)
        held = tc.evaluation.cross_validate(model, table.y, table.x, folds=folds, together=True, **sizes)
        missed = pd.concat(errors(each, table, (held.fold == at).to_numpy()) for at, each in enumerate(held.posteriors))
        factors = inefficiency(held.posteriors)
        yield {
            "strategy": strategy,
            **missed.mean(),
            "log score a fold": held.total / folds,
            "median IF": factors.mean().median(),
            "largest IF": factors.mean().max(),
            "in any fold": factors.max(axis=None),
            "seconds": time.process_time() - started,
        }


def study_strong(rows: int, sampler: str, seed: int, sizes: dict) -> None:
    table = strong_table(2 * rows, np.random.default_rng(seed))
    held, records = np.arange(2 * rows) >= rows, {}
    for strategy in ("joint, constant", "joint, covariates"):
        started = time.process_time()
        posterior = tc.fit(model_of(table, strategy, sampler), table.y[~held], table.x[~held], seed=seed, **sizes)
        figures = {"largest IF": inefficiency([posterior]).max(axis=None), "R-hat": posterior.diagnostics["r_hat"]}
        records[strategy] = {
            **errors(posterior, table, held).mean(),
            **figures,
            "seconds": time.process_time() - started,
        }
    result = pd.DataFrame(records).T
    show(result)
    print("Error over the constant's:", *(result.iloc[1] / result.iloc[0])[list(TAILS)].round(3))
    labels = posterior.model.axes()["inclusion"]["indicator"]
    inclusion = pd.Series(posterior.samples["inclusion"].mean((0, 1)).numpy(), labels)
    true = [f"{tail}: {name}" for tail in TAILS for name in DRIVERS]
    rest = inclusion.drop(true)
    in_copula = rest[rest.index.str.startswith(TAILS)]
    print(f"Least inclusion of the two: {inclusion[true].min():.3f}")
    print(f"The copula's others: mean {in_copula.mean():.3f}, largest {in_copula.max():.3f}")
    print(f"All others: mean {rest.mean():.3f}, largest {rest.max():.3f}", flush=True)


def main(
    rows: int,
    corners: list[list[float]],
    nulls: list[list[float]],
    strategies: dict[str, list[int]],
    folds: int,
    strong_rows: int,
    strong_run: list[int],
    sampler: str = "hamiltonian",
    seed: int = 0,
):
    """Print held-out errors of the tail dependences, inefficiency factors (IF), and inclusion probabilities.

    Args:
        rows: Of each of the paper's tables.
        corners: The mean lower and upper tail dependence of each table whose features move.
        nulls: Likewise for those in which no covariate has any effect.
        strategies: Any of the paper's four, each with the warm-up and the draws of its chains.
        folds: They run as one batch, with one chain each.
        strong_rows: The rows that the strong signal is fitted to. As many again are held out. 0 skips it.
        strong_run: Its chains, warm-up and draws.
        sampler: hamiltonian or newton.
        seed: Of the data and the fits.
    """
    sizes, records = {"method": "mcmc", "progress": False}, []
    with warnings.catch_warnings():
        # The tables give the figures that the warning is about.
        warnings.simplefilter("ignore", tc.FitWarning)
        if strong_rows:
            torch.manual_seed(seed)
            study_strong(
                strong_rows, sampler, seed, sizes | dict(zip(("chains", "warmup", "draws"), strong_run, strict=True))
            )
        for means, is_null in [(each, False) for each in corners] + [(each, True) for each in nulls]:
            torch.manual_seed(seed)
            table = papers_table(rows, means, is_null, np.random.default_rng(seed))
            for record in study_paper(table, strategies, sampler, folds, sizes | {"chains": 1, "seed": seed}):
                records.append({"setting": "null " * is_null + str(tuple(means)), **record})
                print(records[-1], file=sys.stderr, flush=True)
    if not records:
        return
    result = pd.DataFrame(records).set_index(["setting", "strategy"])
    show(result)
    moving = result[~result.index.get_level_values("setting").str.startswith("null")]
    printed = pd.DataFrame({name: each[2] for name, each in STRATEGIES.items()}, [f"Table 7, {each}" for each in TAILS])
    show(moving.groupby("strategy")[list(TAILS)].mean().join(printed.T))


if __name__ == "__main__":
    run(main)
