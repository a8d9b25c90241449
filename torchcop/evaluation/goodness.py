"""A test of fit from the Rosenblatt transform (Genest, Rémillard and Beaudoin 2009)."""

import itertools
import numbers
import sys
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchcop.data import DataError, check_same_rows
from torchcop.data._table import as_container
from torchcop.evaluation._draws import from_seed
from torchcop.evaluation.scores import outcomes, transforms
from torchcop.models._table.model import index_of
from torchcop.models._transforms import as_table, between
from torchcop.training import Posterior

LEAST_ROWS = 20
_TERMS, _LAGS, _SIMULATIONS, _ROWS_AT_ONCE = 8, 3, 9_999, 2**12


class GoodnessOfFit(NamedTuple):
    """The result of :func:`goodness_of_fit`.

    Attributes:
        p_value: Of all the tests together, by Bonferroni's rule.
        tests: For each, its ``statistic``, the value ``expected`` of a right model, its ``p_value``, and the column,
            the pair of columns, or the column and lag that is ``worst``.
        transforms: The Rosenblatt transform that was tested.
        held_out: Whether the rows were new. On the fitted rows the tests are conservative.
    """

    p_value: float
    tests: pd.DataFrame
    transforms: pd.DataFrame
    held_out: bool


def rosenblatt_transform(posterior: Posterior, y: Any = None, x: Any = None, *, seed: int = 0) -> pd.DataFrame:
    """Each cell's cdf given the cells before it. Under a right model these are independent uniforms.

    A discrete, censored or missing cell is drawn within what is known of it. A time series is transformed one step
    ahead. ``DynamicFactor`` gives at most ten evenly spaced series.

    Args:
        posterior: The fit.
        y: Held-out rows, which continue a time series. By default the fitted rows, which a regression does not keep.
        x: Their covariates.
        seed: Of those draws. The global generators are left as they were.
    """
    return transform(posterior, y, x, sys.maxsize, sys.maxsize, seed)


def goodness_of_fit(posterior: Posterior, y: Any = None, x: Any = None, *, seed: int = 0) -> GoodnessOfFit:
    r"""Test whether the :func:`rosenblatt_transform` of some rows consists of independent uniforms.

    The Cramér-von Mises distance :math:`S_n^{(B)}` loses its power as columns are added, so it is split into its parts
    (Genest and Rémillard 2004). With :math:`\phi_a(e) = \sqrt2 \cos(\pi a e)`, a column's part is
    :math:`n \sum_a \overline{\phi_a(E)}^2 / (\pi a)^2` and a pair's, on ranks, is
    :math:`n \sum_{a,b} \overline{\phi_a(E_k) \phi_b(E_l)}^2 / (\pi^2 a b)^2`. Eight terms are kept of each sum.

    The tests are ``"uniform"``, over the columns; ``"pairs"``; and for a time series ``"lags"``, which pairs each
    column with its last three values. Those that end in ``"_spread"`` do the same for :math:`|E - 1/2|`, and so see
    joint tails and clustered volatility. Each null is a weighted sum of chi-squares, and is simulated.

    For :math:`n` held-out rows after a fit to :math:`m`, the null is scaled by :math:`1 + n/m`, as in a two-sample
    test, which allows for the error of the estimates. On the fitted rows it makes no allowance, and is conservative.
    """
    return judge(posterior, rosenblatt_transform(posterior, y, x, seed=seed), y is not None, seed)


@torch.no_grad()
def transform(posterior: Posterior, y: Any, x: Any, rows: int, columns: int, seed: int) -> pd.DataFrame:
    """Of at most so many of the fitted rows, if there is no ``y``."""
    model = posterior.model
    check_new_rows(y, x)
    with apart(seed):
        if model.response_kind != "column":
            table = model.rosenblatt(posterior.samples, y, x, rows, columns)
        elif y is None:
            raise DataError(f"{type(model).__name__} is tested on held-out rows. Pass them as y and x.")
        else:
            prediction = posterior.predict(x)
            values = between(*transforms(prediction, outcomes(prediction, model.response.encode(y))))
            table = as_table(values.double().unsqueeze(-1), index_of(y, len(values)), model.response_names)
    if (lost := table.isna().to_numpy()).any():
        row, column = np.argwhere(lost)[0]
        raise DataError(
            f"Column {table.columns[column]!r} has no transform in row {table.index[row]}, which the fit all but rules "
            "out. Check that row."
        )
    return table.clip(0, 1)


def judge(posterior: Posterior, table: pd.DataFrame, held_out: bool, seed: int) -> GoodnessOfFit:
    if len(table) < LEAST_ROWS:
        raise DataError(f"{len(table)} rows are too few for a test of fit. Pass at least {LEAST_ROWS}.")
    allowance = 1 + held_out * len(table) / posterior.model.rows
    random, results = np.random.default_rng([seed, 1]), {}
    for name, parts, weights in _parts(table, posterior.model.is_series, random):
        statistic = sum(parts.values())
        null = allowance * random.chisquare(len(parts), (_SIMULATIONS, weights.size)) @ weights.ravel()
        p_value = (1 + (null >= statistic).sum()) / (1 + _SIMULATIONS)
        results[name] = statistic, allowance * len(parts) * weights.sum(), p_value, max(parts, key=parts.__getitem__)
    tests = pd.DataFrame(results.values(), list(results), ["statistic", "expected", "p_value", "worst"])
    return GoodnessOfFit(min(float(len(tests) * tests["p_value"].min()), 1.0), tests, table, held_out)


def check_new_rows(y: Any, x: Any) -> None:
    if y is None and x is not None:
        raise DataError("x goes with held-out rows y. Pass both, or leave both out for the fitted rows.")
    if y is not None and not len(as_container(y, "y")):
        raise DataError("y has no rows. Pass some, or leave it out.")
    check_same_rows(y, x)


def apart(seed: int) -> AbstractContextManager[None]:
    """Run from a scrambled seed. The plain one would replay the very uniforms that simulated data were made from."""
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    return from_seed(int(np.random.SeedSequence([seed, 2]).generate_state(1)[0]))


def _parts(
    table: pd.DataFrame, series: bool, random: np.random.Generator
) -> Iterator[tuple[str, dict[Hashable, float], np.ndarray]]:
    """Each test's name, the terms of its statistic, and the weights of the chi-squares in one term."""
    values, names, (rows, width) = table.to_numpy(float), list(table.columns), table.shape
    single = 1 / (np.pi * np.arange(1, _TERMS + 1)) ** 2
    double, blocks = np.outer(single, single), range(_ROWS_AT_ONCE, rows, _ROWS_AT_ONCE)
    sums = sum(_cosines(each).sum(0) for each in np.split(values, blocks))
    yield "uniform", dict(zip(names, np.square(sums) @ single / rows, strict=True)), single
    for suffix, folded in (("", values), ("_spread", abs(values - 0.5))):
        # Ties are broken at random. On these ranks the cosines are orthonormal, and each square below has mean 1.
        ranks = (np.lexsort([random.random(folded.shape), folded], axis=0).argsort(0) + 0.5) / rows
        if width > 1:
            flat = (_cosines(each).reshape(len(each), -1) for each in np.split(ranks, blocks))
            squares = np.square(sum(each.T @ each for each in flat)).reshape(width, _TERMS, width, _TERMS)
            parts = np.einsum("kalb,ab->kl", squares, double) * (rows - 1) / rows**2
            pairs = itertools.combinations(range(width), 2)
            yield f"pairs{suffix}", {(names[one], names[other]): parts[one, other] for one, other in pairs}, double
        if series:
            lagged: dict[Hashable, float] = {}
            for name, own in zip(names, map(_cosines, ranks.T), strict=True):
                for lag in range(1, _LAGS + 1):
                    lagged[name, lag] = (np.square(own[:-lag].T @ own[lag:]) * double).sum() / (rows - lag)
            yield f"lags{suffix}", lagged, double


def _cosines(values: np.ndarray) -> np.ndarray:
    return np.sqrt(2) * np.cos(values[..., None] * (np.pi * np.arange(1, _TERMS + 1)))
