"""A portfolio's value at risk, set beside the returns that followed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy.special import xlogy
from scipy.stats import chi2
from torch import Tensor

from torchcop.data import DataError
from torchcop.evaluation._draws import Prediction, read_outcomes
from torchcop.evaluation.plots import new_figure
from torchcop.evaluation.risk import DRAWS, Levels, lower_tail, portfolio, read_levels, read_weights
from torchcop.models._table.model import index_of
from torchcop.models._table.times import timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Backtest:
    """What :func:`backtest` gives. The tables have a row for each outcome, and a column for each level.

    Attributes:
        returns: The portfolio's.
        value_at_risk: As returns, so a loss is negative.
        expected_shortfall: Likewise.
    """

    returns: pd.Series
    value_at_risk: pd.DataFrame
    expected_shortfall: pd.DataFrame

    @property
    def violations(self) -> pd.DataFrame:
        """Where the return fell below the value at risk."""
        return self.value_at_risk > self.returns.to_numpy()[:, None]

    def summary(self) -> pd.DataFrame:
        """Each level's :func:`coverage_tests`, and the mean ``shortfall`` of its violations beside that expected."""
        rows = {}
        for level, hit in self.violations.items():
            means = {"shortfall": self.returns, "expected_shortfall": self.expected_shortfall[level]}
            rows[level] = dict(coverage_tests(hit, level)) | {k: v[hit.to_numpy()].mean() for k, v in means.items()}
        return pd.DataFrame(rows).T.astype({"rows": int, "violations": int}).rename_axis("level")

    def __repr__(self) -> str:
        rates = ", ".join(f"{rate:.2%} at {100 * level:g}%" for level, rate in self.violations.mean().items())
        return f"<Backtest of {len(self.returns):,} rows: violations {rates}>"


@torch.no_grad()
def backtest(
    prediction: Prediction,
    y: Any,
    level: Levels = (0.01, 0.05),
    weights: Any = None,
    *,
    draws: int = DRAWS,
    seed: int | None = 0,
) -> Backtest:
    """Each row's value at risk and expected shortfall, with the portfolio's actual return.

    Args:
        prediction: Of each row given those before it: ``posterior.predict_each(y, x)``, or the ``prediction`` of
            :func:`expanding_window`. The other arguments are as for :func:`value_at_risk`.
        y: The assets' returns, of shape ``(rows, assets)``.
    """
    levels, outcomes = list(dict.fromkeys(read_levels(level).flatten().tolist())), read_outcomes(prediction, y)
    returns = portfolio(prediction, outcomes.double(), read_weights(prediction, weights))
    if returns.dim() != 1:
        raise DataError(f"y has shape {tuple(outcomes.shape)}. Pass a row for each time, and a column for each asset.")
    index = index_of(y, len(returns))
    if (
        isinstance(weights, pd.DataFrame)
        and isinstance(y, pd.Series | pd.DataFrame)
        and not weights.index.equals(index)
    ):
        raise DataError("weights and y label their rows differently. Align them with weights.loc[y.index].")
    tables = (
        pd.DataFrame(each.view(len(levels), -1).expand(-1, len(index)).T.double().cpu().numpy(), index, levels)
        for each in lower_tail(prediction, levels, weights, draws, seed)
    )
    return Backtest(pd.Series(returns.cpu().numpy(), index, name="return"), *tables)


def coverage_tests(violations: Any, level: float) -> pd.Series:
    r"""Likelihood ratio tests of whether violations come independently, with the probability ``level``.

    Args:
        violations: Booleans, in order of time.
        level: Their intended probability.

    Returns:
        The counts ``rows`` and ``violations``; their ``rate``, and its ``ratio`` to the level; and three statistics,
        each with its asymptotic p-value. ``kupiec`` tests the rate (Kupiec 1995), ``independence`` tests against a
        Markov chain (Christoffersen 1998), and ``conditional`` is their sum, with two degrees of freedom.
    """
    hits = np.asarray(violations.cpu() if isinstance(violations, Tensor) else violations)
    if hits.ndim != 1 or len(hits) < 2 or pd.isna(hits).any() or not np.isin(hits, (0, 1)).all():
        raise DataError("violations must be one column of two or more booleans, such as returns < value_at_risk.")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}.")
    hits = hits.astype(int)
    rows, counts = len(hits), np.bincount(hits, minlength=2)
    moves = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    kupiec = _deviance(counts, rows * np.array([1 - level, level]))
    independence = _deviance(moves, np.outer(moves.sum(1), moves.sum(0)) / (rows - 1))
    result = {"rows": rows, "violations": counts[1], "rate": counts[1] / rows, "ratio": counts[1] / rows / level}
    tests = (("kupiec", kupiec, 1), ("independence", independence, 1), ("conditional", kupiec + independence, 2))
    for name, statistic, df in tests:
        result |= {name: statistic, f"{name}_p": chi2.sf(statistic, df)}
    return pd.Series(result)


def plot_backtest(backtests: Backtest | Mapping[str, Backtest]) -> "Figure":
    """A panel for each level: the returns, the value at risk and its violations. ``{name: backtest}`` gives several."""
    named = {"violations": backtests} if isinstance(backtests, Backtest) else dict(backtests)
    if not named:
        raise ValueError("There is no backtest to plot. Pass one, or {name: backtest}.")
    first = next(iter(named.values()))
    levels = sorted(first.value_at_risk.columns, reverse=True)
    for name, each in named.items():
        same = each.returns.index.equals(first.returns.index) and np.allclose(each.returns, first.returns, atol=1e-6)
        if not same or set(each.value_at_risk.columns) != set(levels):
            raise ValueError(f"The backtest {name!r} has other returns or levels than the first. Plot it by itself.")
    figure = new_figure(11, (3.1 + 0.16 * len(named)) * len(levels))
    panels = figure.subplots(2 * len(levels), sharex=True, height_ratios=[0.16 * len(named), 2.6] * len(levels))
    times, returns = timeline(first.returns.index, first.returns.index[:0]), first.returns.to_numpy()
    for level, marks, axes in zip(levels, panels[::2], panels[1::2], strict=True):
        axes.plot(times, returns, ".", color="0.6", markersize=2.5)
        for at, each in enumerate(named.values()):
            hit = each.violations[level].to_numpy()
            axes.plot(times, each.value_at_risk[level].to_numpy(), color=f"C{at}", linewidth=0.7)
            marks.plot(times[hit], np.full(hit.sum(), at), "|", color=f"C{at}", markersize=7)
        rates = [f"{name}: {each.violations[level].mean():.2%}" for name, each in named.items()]
        marks.set_yticks(range(len(named)), rates, fontsize="small", parse_math=False)
        marks.set(title=f"{100 * level:g}% value at risk, and its violations", ylim=(len(named) - 0.4, -0.6))
        marks.tick_params(length=0)
        axes.set_ylabel("return")
        marks.margins(x=0.01)
        axes.margins(x=0.01)
    return figure


def _deviance(counts: np.ndarray, expected: np.ndarray) -> float:
    return max(2 * float((xlogy(counts, counts) - xlogy(counts, expected)).sum()), 0.0)
