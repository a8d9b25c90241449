"""Log predictive scores of rows that a fit has not seen (Li and Kang 2018, sections 4.2 and 6.3)."""

import functools
import math
import numbers
import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torchcop._processes import map_in_processes
from torchcop.data import DataError, check_same_rows
from torchcop.data._table import as_container
from torchcop.data.rows import take_rows
from torchcop.evaluation._folds import Fold, Scored, fit_and_score, fit_together
from torchcop.models import Model
from torchcop.models._each_row import EachRow
from torchcop.models._table.model import index_of
from torchcop.training import Posterior


class HeldOut:
    """The scores of held-out rows, and the fits that gave them. Rows are in the data's order.

    Attributes:
        scores: A row for each held-out row, and a column for each margin and for ``"copula"``. Higher is better.
        fold: For each of those rows, the number of the fit that scored it.
        posteriors: The fits.
        y: The rows' responses.
    """

    def __init__(self, folds: list[Fold], results: list[Scored], y: Any, x: Any) -> None:
        positions = np.concatenate([each.held_out for each in folds])
        self._order, self._rows = positions.argsort(), [[take_rows(d, each.held_out) for d in (y, x)] for each in folds]
        self.posteriors: list[Posterior] = [each.posterior for each in results]
        self.y, index = take_rows(y, np.sort(positions).tolist()), index_of(y, len(y))[np.sort(positions)]
        self.scores: pd.DataFrame = pd.concat([each.scores for each in results]).iloc[self._order].set_axis(index)
        numbered = np.concatenate([np.full(len(each.held_out), each.number) for each in folds])
        self.fold = pd.Series(numbered[self._order], index, name="fold")

    @property
    def total(self) -> float:
        """The log predictive score: the sum over rows and parts."""
        return float(self.scores.to_numpy().sum())

    @functools.cached_property
    def prediction(self) -> Distribution:
        """Each row's predictive under its own fit, for a backtest or an energy score against :attr:`y`."""
        parts = [each.predict_each(*rows) for each, rows in zip(self.posteriors, self._rows, strict=True)]

        def draw(count: int) -> Tensor:
            return torch.cat([each.sample((count,)) for each in parts], 1)[:, self._order]

        return EachRow(draw, len(self._order), self.posteriors[0].model.response_names)

    def summary(self) -> pd.DataFrame:
        """For each part and the total: the ``sum``, its standard error ``se`` for independent rows, and the mean."""
        parts = pd.concat([self.scores, self.scores.sum(axis=1, skipna=False).rename("total")], axis=1)
        total, rows = parts.sum(skipna=False), len(parts)
        return pd.DataFrame({"sum": total, "se": parts.std(skipna=False) * rows**0.5, "per_row": total / rows})

    def __repr__(self) -> str:
        return f"<HeldOut: log score {self.total:.2f} over {len(self.scores):,} rows, {len(self.posteriors)} fit(s)>"


def cross_validate(
    model: Model,
    y: Any,
    x: Any = None,
    *,
    folds: int | Iterable[Any] = 4,
    together: bool = False,
    processes: int = 1,
    seed: int | None = 0,
    progress: bool = True,
    **options: Any,
) -> HeldOut:
    """Score every row under a fit to the other folds. The margins and the scaling of ``x`` are learnt anew in each.

    Args:
        model: A model whose rows are independent given ``x``. For a time series, use :func:`expanding_window`.
        y: The response.
        x: The covariates.
        folds: The number of random folds, or a label for each row that names its fold.
        together: Whether, under ``method="mcmc"``, the folds' chains run as one batch where the sampler can do that.
        processes: How many processes share the fits. The result does not depend on it.
        seed: Of the folds and the fits. None picks one.
        progress: Whether to show a progress bar on standard error.
        options: For ``tc.fit``.
    """
    y, x, seed = _check(model, y, x, seed)
    if model.is_series:
        raise ValueError(
            f"This {type(model).__name__} is a time series model: each row depends on those before it, so a fold "
            "cannot be left out of the middle. Use expanding_window."
        )
    labels = _fold_labels(folds, y, seed)
    splits = [
        Fold(at, np.flatnonzero(labels != at).tolist(), np.flatnonzero(labels == at).tolist())
        for at in range(labels.max() + 1)
    ]
    if not together:
        return _run(model, y, x, splits, processes, seed, progress, options)
    if processes != 1:
        raise ValueError("together=True runs all the folds in one process. Leave it or processes out.")
    return HeldOut(splits, fit_together(model, y, x, splits, seed, progress, options), y, x)


def expanding_window(
    model: Model,
    y: Any,
    x: Any = None,
    *,
    start: float | int = 0.8,
    fits: int = 10,
    processes: int = 1,
    seed: int | None = 0,
    progress: bool = True,
    **options: Any,
) -> HeldOut:
    """Cut the last rows into blocks, and score each one step ahead under a fit to all the rows before the block.

    Args:
        model: Any model. The rows of ``y`` and ``x`` must be in order of time.
        start: The share, or the number, of the rows that the first fit sees.
        fits: The number of blocks. With 1 there is no refit. The other arguments are as for :func:`cross_validate`.
    """
    y, x, seed = _check(model, y, x, seed)
    index = index_of(y, len(y))
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not index.is_monotonic_increasing:
        raise DataError("The dates of y are missing or out of order, so a fit would see the future. Sort y and x.")
    share = isinstance(start, numbers.Real) and 0 < start < 1
    first = math.floor(round(start * len(y), 6)) if share else start
    if isinstance(first, bool) or not isinstance(first, numbers.Integral) or not 0 < first < len(y):
        raise ValueError(f"start must be a share between 0 and 1, or a number of rows under {len(y):,}, not {start!r}.")
    if not isinstance(fits, numbers.Integral) or not 1 <= fits <= len(y) - first:
        raise ValueError(f"fits must be a whole number from 1 to the {len(y) - first:,} held-out rows, not {fits!r}.")
    blocks = np.array_split(np.arange(int(first), len(y)), fits)
    splits = [Fold(at, range(block[0]), block.tolist()) for at, block in enumerate(blocks)]
    return _run(model, y, x, splits, processes, seed, progress, options)


def _check(model: Model, y: Any, x: Any, seed: int | None) -> tuple[Any, Any, int]:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model of tc.models, such as Regression(), not {model!r}.")
    check_same_rows(y, x)
    seed = secrets.randbits(32) if seed is None else int(seed)
    return as_container(y, "y"), None if x is None else as_container(x, "x"), seed


def _fold_labels(folds: Any, y: Any, seed: int) -> np.ndarray:
    """Each row's fold, from 0."""
    if not pd.api.types.is_list_like(folds):
        if not isinstance(folds, numbers.Integral) or not 2 <= int(folds) <= len(y):
            raise ValueError(f"folds must be a whole number from 2 to the {len(y):,} rows, or labels, not {folds!r}.")
        return torch.randperm(len(y), generator=torch.Generator().manual_seed(seed), device="cpu").numpy() % int(folds)
    given = folds if isinstance(folds, pd.Series) else pd.Series(folds.tolist() if isinstance(folds, Tensor) else folds)
    labels = pd.factorize(given, sort=True)[0]
    if len(labels) != len(y) or labels.min() < 0 or labels.max() < 1:
        raise DataError(f"folds needs a label for each of the {len(y):,} rows, and at least two different labels.")
    if isinstance(folds, pd.Series) and isinstance(y, pd.Series | pd.DataFrame) and not folds.index.equals(y.index):
        raise DataError("folds and y label their rows differently. Align them with folds.loc[y.index].")
    return labels


def _run(
    model: Model, y: Any, x: Any, folds: list[Fold], processes: int, seed: int, progress: bool, options: dict[str, Any]
) -> HeldOut:
    results = map_in_processes(functools.partial(fit_and_score, model, y, x, seed, options), folds, processes)
    return HeldOut(folds, list(tqdm(results, desc="Fits", total=len(folds), disable=not progress)), y, x)
