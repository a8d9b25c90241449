"""Forecasts of two stock indices by covariate-dependent copulas (Li and Kang 2018, section 6).

``--data arch`` runs it on the S&P 500 and the NASDAQ, whose prices come with the package ``arch``.
"""

import hashlib
import pickle
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

import _dcc
import numpy as np
import pandas as pd
import torch
from _common import read, run, show
from arch.data import nasdaq, sp500

import torchcop as tc
from torchcop.data import price_covariates
from torchcop.evaluation import Backtest, backtest, cross_validate, expanding_window, plot_backtest

TRAINING_SHARE = 0.8
STRATEGIES = {"selected": {}, "all": {"select": False}, "constant": {"copula_reads": ()}}
# Table 10, in the order of the strategies: joint estimation with split-t margins, and two stages with the others.
PAPER = {
    ("split_t", "joe_clayton"): (-2344.12, -2377.01, -2411.06),
    ("split_t", "clayton"): (-2523.75, -2639.05, -2714.69),
    ("split_t", "gumbel"): (-2448.14, -2518.48, -2639.58),
    ("split_t", "student_t"): (-2380.12, -2786.45, -2736.49),
    ("garch", "joe_clayton"): (-2919.57, -3126.56, -3327.73),
    ("garch", "student_t"): (-2830.37, -2989.44, -3023.86),
    ("sv", "joe_clayton"): (-3013.90, -3200.70, -3649.67),
    ("sv", "student_t"): (-2934.40, -3110.09, -3254.27),
}


class Result(NamedTuple):
    scores: pd.DataFrame
    backtest: Backtest | None
    notes: dict[str, Any]


def load(data: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The returns in percent, and the paper's covariates."""
    if data == "arch":
        prices = pd.concat({"nasdaq": nasdaq.load(), "sp500": sp500.load()}, axis=1).swaplevel(axis=1)
        return price_covariates(prices["Close"], prices["High"], prices["Low"])
    table = read("sp100_sp600_daily.csv.gz")
    table = table.set_index(pd.to_datetime(table.pop("date")))
    return pd.DataFrame({name: table.pop(f"{name}_return") for name in ("sp600", "sp100")}), table


def build(
    y: pd.DataFrame,
    x: pd.DataFrame,
    correlations: tuple[float, ...] = (),
    logs: bool = False,
    shared: bool = False,
    ranges: bool = True,
    copula_reads: tuple[str, ...] = ("",),
    **keywords: Any,
) -> tuple[tc.models.Model, pd.DataFrame, pd.DataFrame]:
    """A model and its data. As in the paper, each margin has its own series' covariates and the copula has all.

    Args:
        correlations: The decays of running correlations, whose Fisher transforms the copula gets too.
        logs: Whether the averages of returns include yesterday and enter as logarithms, as the scale's link suggests.
        shared: Whether each margin also gets the other series' covariates.
        ranges: Whether the averages of the daily ranges are kept.
        copula_reads: The copula gets the covariates whose names hold any of these words.
        keywords: For the model.
    """
    if correlations or logs:
        more = price_covariates(np.exp(y.cumsum() / 100), correlations=correlations, volatility_lag=1)[1]
        y, x = y.loc[more.index], x.loc[more.index].join(np.arctanh(more.filter(regex="^Corr")))
        x = x.assign(**np.log(more.filter(like="Close"))) if logs else x
    x = x if ranges else x.drop(columns=list(x.filter(like="MaxMin")))
    covariates = {"copula": [each for each in x if any(word in each for word in copula_reads)]}
    if keywords.get("margins", "split_t") == "split_t":
        covariates |= {name: [each for each in x if each.startswith(tuple(y) if shared else name)] for name in y}
    return tc.models.CovariateDependent(covariates=covariates, **keywords), y, x


def score(y: pd.DataFrame, x: pd.DataFrame, choice: dict, fits: int, options: dict, draws: int = 0) -> Result:
    """Of the last fifth of the rows. With ``draws``, also the backtest of a portfolio with equal weights."""
    held_out, started = len(y) - int(TRAINING_SHARE * len(y)), time.process_time()
    model, y, x = build(y, x, **choice)
    result = expanding_window(model, y, x, start=len(y) - held_out, fits=fits, progress=False, **options)
    notes = {"fits": fits, "passed": sum(each.diagnostics["passed"] for each in result.posteriors)}
    notes["seconds"] = time.process_time() - started
    return Result(result.scores, backtest(result.prediction, result.y, draws=draws) if draws else None, notes)


def score_dcc(y: pd.DataFrame, x: pd.DataFrame, heavy_tails: bool, fits: int, draws: int) -> Result:
    blocks, started = np.array_split(np.arange(int(TRAINING_SHARE * len(y)), len(y)), fits), time.process_time()
    laws, scores = zip(*(_dcc.predict(y[: each[-1] + 1], each[0], heavy_tails) for each in blocks), strict=True)
    notes = {"fits": fits, "passed": fits, "seconds": time.process_time() - started}
    torch.manual_seed(0)
    return Result(
        pd.concat(scores), backtest(torch.cat([each.sample((draws,)) for each in laws], 1), y[blocks[0][0] :]), notes
    )


def tabulate(results: dict[Any, Result], reference: Any) -> pd.DataFrame:
    """With the standard error of each total's difference from that of ``reference``."""
    rows = {}
    for name, (scores, _, notes) in results.items():
        gaps = scores.sum(axis=1) - results[reference].scores.sum(axis=1)
        rows[name] = {
            **scores.sum(),
            "total": scores.to_numpy().sum(),
            "se_of_gap": gaps.std() * len(gaps) ** 0.5,
            **notes,
        }
    return pd.DataFrame(rows).T


Part = Literal["choice", "table", "best", "backtest", "cross_validation"]


def main(
    parts: list[Part],
    candidates: dict[str, dict[str, Any]],
    best: str | None,
    table: list[tuple[str, str, str]],
    backtested: list[str],
    options: dict[str, Any],
    data: Literal["sp100_sp600", "arch"] = "sp100_sp600",
    rows: int | None = None,
    fits: int = 10,
    table_fits: int = 1,
    choice_fits: int = 1,
    folds: int = 4,
    draws: int = 10_000,
    figure: Path = Path("index_backtest.png"),
    cache: Path | None = None,
) -> None:
    """Choose a model on the first 80% of the days, and score it and the paper's models on the rest.

    Args:
        parts: What to run. ``choice`` and ``cross_validation`` see only the training days.
        candidates: By name, the keywords of :func:`build` for the models to choose from.
        best: The candidate that was chosen. With None, the one that wins ``choice`` in this run.
        table: The margins, the copula and the strategy of each row of the table.
        backtested: The copulas whose rows with split-t margins and selection are backtested, beside the best and DCC.
        options: For ``tc.fit``.
        data: The paper's indices, or those of ``arch``.
        rows: Use only so many of the first days.
        fits: Across the test days, for the best model and its baselines.
        table_fits: Likewise, for the table.
        choice_fits: Across the last fifth of the training days, for each candidate.
        folds: Of the cross-validation.
        draws: For each day's value at risk.
        figure: Where the backtest's picture goes.
        cache: A folder that keeps each result, so that a later run with the same settings reads it.
    """
    warnings.simplefilter("ignore", tc.FitWarning)  # The tables count the fits that passed.
    y, x = (each[:rows] for each in load(data))
    y, first = (y - y.mean()) / y.std(), int(TRAINING_SHARE * len(y))

    def kept(function: Callable[..., Result], days: int, *settings: Any) -> Result:
        key = hashlib.sha256(repr((data, len(y), days, settings)).encode()).hexdigest()[:16]
        path = None if cache is None else cache / f"{key}.pickle"
        if path is not None and path.exists():
            return Result(*pickle.loads(path.read_bytes()))
        result = function(y[:days], x[:days], *settings)
        print(settings[0], f"{result.scores.to_numpy().sum():.2f}", result.notes, file=sys.stderr, flush=True)
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(tuple(result)))
        return result

    def of_table(margins: str, copula: str, strategy: str) -> Result:
        choice = {"copula": copula, "margins": margins, "two_stage": margins != "split_t", **STRATEGIES[strategy]}
        tested = (margins, strategy) == ("split_t", "selected") and copula in backtested
        return kept(score, len(y), choice, table_fits, options, draws * tested)

    if "choice" in parts or best is None:
        results = {name: kept(score, first, each, choice_fits, options) for name, each in candidates.items()}
        winner = max(results, key=lambda name: results[name].scores.to_numpy().sum())
        print(f"\nThe candidates on the last fifth of the {first:,} training days. The winner is {winner}.")
        show(tabulate(results, winner), 1)
        best = best or winner
    if "table" in parts:
        results = {tuple(each): of_table(*each) for each in table}
        scores = tabulate(results, next(iter(results)))
        if data == "sp100_sp600" and rows is None:
            scores["paper"] = [
                PAPER[key[:2]][list(STRATEGIES).index(key[2])] if key[:2] in PAPER else None for key in results
            ]
        print(f"\nLog predictive scores of the last {len(y) - first:,} days")
        show(scores, 1)
    if "best" in parts or "backtest" in parts:
        results = {"best": kept(score, len(y), candidates[best], fits, options, draws)}
        results |= {name: kept(score_dcc, len(y), name == "DCC-t", fits, draws) for name in ("DCC", "DCC-t")}
        print(f"\nThe best model, {best}, beside DCC-GARCH")
        show(tabulate(results, "best"), 1)
    if "backtest" in parts:
        results |= {copula: of_table("split_t", copula, "selected") for copula in backtested}
        tests = {name: each.backtest for name, each in results.items()}
        print("\nValue at risk of equal weights on the standardised returns")
        show(
            pd.concat({name: each.summary() for name, each in tests.items()}).drop(
                columns=["kupiec", "independence", "conditional"]
            )
        )
        plot_backtest({name: each for name, each in tests.items() if name != "DCC-t"}).savefig(figure, dpi=110)
    if "cross_validation" in parts:
        started, (model, *training) = time.process_time(), build(y[:first], x[:first])
        result = cross_validate(model, *training, folds=folds, progress=False, **options)
        print(f"\nCross-validation of the paper's model in {folds} folds: {time.process_time() - started:.0f} CPU-s")
        show(result.summary())


if __name__ == "__main__":
    run(main)
