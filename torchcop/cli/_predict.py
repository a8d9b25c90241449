"""The commands ``predict`` and ``forecast``."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from torchcop.cli import _summaries
from torchcop.cli._columns import encode_targets, find_columns, target_levels
from torchcop.cli._messages import say
from torchcop.cli._models import can_forecast, is_regression, name_of
from torchcop.cli._output import check_out, write_table
from torchcop.cli._rows import Rows, fitted_times, read_later_rows, read_rows, with_given
from torchcop.cli._times import following
from torchcop.data import DataError
from torchcop.io.saved_fit import load
from torchcop.training import Posterior
from torchcop.training._isolation import seeded

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_ROWS_AT_ONCE, _CELLS_AT_ONCE, _STEPS = 20_000, 2**22, 10


def predict(
    fit: Path,
    data: Path | None = None,
    *,
    target: list[str] | None = None,
    given: Mapping[str, str] | None = None,
    quantiles: Sequence[float] = _QUANTILES,
    draws: int = 2000,
    seed: int = 0,
    time: list[str] | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    reading: dict[str, Any],
) -> None:
    """Give the predictive mean, sd and quantiles of new rows, as CSV.

    A regression predicts its target from each row's covariates. A model of a table predicts the cells that are blank
    or absent, from the rest of their row. A time series predicts each newer row from those before it or, with no newer
    rows, the next one.

    Args:
        fit: The folder of a saved fit.
        data: A file of new rows.
        target: The columns to predict. A model of a table does not look at their values in the file.
        given: Values that hold in every row, as in age=40 town=Oslo.
        quantiles: The levels of the quantiles.
        draws: How many simulations a cell's figures rest on. A regression needs none.
        seed: Of those simulations.
        time: The column of the rows' times. By default, the fit's.
        out: A file for the result, in place of standard output.
        overwrite: Replace that file if it exists.
    """
    _summaries.check_levels(quantiles, "--quantiles")
    check_out(out, overwrite)
    posterior = load(fit)
    model = posterior.model
    wanted = find_columns(target, model.response_names, "The fit") if target else None
    _summaries.check_count(draws, "--draws", len(model.response_names), least=2)
    if model.is_series:
        rows = read_later_rows(posterior, data, time, reading)
    else:
        rows = read_rows(posterior, data, time, reading, in_order=False)
    with seeded(seed, cuda=False), torch.no_grad():
        if model.is_series:
            table = _along_series(posterior, rows, given or {}, quantiles, draws)
        elif is_regression(model):
            table = _from_covariates(posterior, with_given(rows, given or {})[0], quantiles)
        else:
            table = _within_rows(posterior, *with_given(rows, given or {}), wanted, quantiles, draws)
    if wanted and "column" in table:
        # The other targets' labels would leave empty columns.
        table = table[table["column"].isin(wanted)]
        table = table.dropna(axis=1, how="all") if len(table) else table
    write_table(table, out, overwrite)


def forecast(
    fit: Path,
    data: Path | None = None,
    *,
    steps: int | None = None,
    quantiles: Sequence[float] = _QUANTILES,
    paths: bool = False,
    draws: int = 4000,
    seed: int = 0,
    time: list[str] | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    reading: dict[str, Any],
) -> None:
    """Give the mean, sd and quantiles of a time series' next rows, as CSV.

    The forecast starts after the fitted rows, or after the newer ones in DATA. Rows at the end of DATA whose targets
    are blank are the times to forecast, and give their dates and covariates.

    Args:
        fit: The folder of a saved fit.
        data: A file of newer rows. It may begin with those that were fitted.
        steps: How many rows ahead. By default, as many as are blank at the end of the file, or else 10.
        quantiles: The levels of the quantiles.
        paths: Give the simulated paths themselves.
        draws: How many paths are simulated.
        seed: Of those paths.
        time: The column of the rows' times. By default, the fit's.
        out: A file for the result, in place of standard output.
        overwrite: Replace that file if it exists.
    """
    _summaries.check_levels(quantiles, "--quantiles")
    check_out(out, overwrite)
    posterior = load(fit)
    model, names = posterior.model, posterior.model.response_names
    if not can_forecast(model):
        raise ValueError(
            f"{fit} holds a {name_of(model)}, whose rows have no order in time. Use torchcop predict or sample, or fit "
            "a series with --model autoregressive, markov_vine, ucsv or dynamic_factor."
        )
    rows = read_later_rows(posterior, data, time, reading)
    rows.warn_of_near_misses()
    known = int(np.flatnonzero(~rows.blank.all(axis=1)).max(initial=-1)) + 1
    steps = (len(rows) - known or _STEPS) if steps is None else steps
    _summaries.check_count(draws, "--draws", len(names), least=1 if paths else 2)
    _summaries.check_count(steps, "--steps", draws * len(names))
    ahead = rows[known : known + steps]
    if model.covariates is not None and len(ahead) < steps:
        raise DataError(
            f"The fit has covariates, so {steps:,} steps need a file that ends with {steps:,} rows of them, with the "
            f"targets blank or absent. There are {len(ahead):,}."
        )
    with seeded(seed, cuda=False), torch.no_grad():
        if known:
            posterior = posterior.extend(rows[:known].y, rows[:known].x)
        values = posterior.forecast(steps, ahead.x).sample((draws,)).reshape(draws, steps, len(names))
    labels = {"step": np.arange(1, steps + 1)} | _times_ahead(posterior, ahead, steps)
    if paths:
        table = pd.DataFrame({"path": np.arange(1, draws + 1).repeat(steps)})
        table = pd.concat([table, pd.concat([pd.DataFrame(labels)] * draws, ignore_index=True)], axis=1)
        table = pd.concat([table, decode(model, values.flatten(0, 1))], axis=1)
    else:
        table = _summaries.labelled(_summaries.of_draws(model, values, names, quantiles), labels, model)
    write_table(table, out, overwrite)


def decode(model: Any, values: torch.Tensor) -> pd.DataFrame:
    """Draws ``(rows, targets)`` in the targets' own names and labels."""
    return model.decode(values) if hasattr(model, "decode") else model.table.decode(values)


def _times_ahead(posterior: Posterior, ahead: Rows, steps: int) -> dict[Hashable, Any]:
    if len(ahead) == steps and (labels := ahead.labels()):
        return labels
    times = following(fitted_times(posterior), steps)
    return {} if times is None else {times.name or "time": times}


def _from_covariates(posterior: Posterior, rows: Rows, quantiles: Sequence[float]) -> pd.DataFrame:
    (levels,) = target_levels(posterior.model)
    parts = [
        _summaries.of_distribution(posterior.predict(rows[start : start + _ROWS_AT_ONCE].x), levels, quantiles)
        for start in range(0, len(rows), _ROWS_AT_ONCE)
    ]
    return _summaries.labelled(pd.concat(parts, ignore_index=True), rows.labels(), posterior.model)


def _within_rows(
    posterior: Posterior,
    rows: Rows,
    given: Mapping[Hashable, Any],
    wanted: list[Hashable] | None,
    quantiles: Sequence[float],
    draws: int,
) -> pd.DataFrame:
    model, names, table = posterior.model, posterior.model.response_names, rows.table.copy()
    for name, value in given.items():
        table[name] = pd.Series([value] * len(table), table.index, object)
    rows = replace(rows, table=table)
    rows.warn_of_near_misses()
    hidden: list[list[Hashable]] = [wanted or []]
    if not wanted and not rows.blank.any(axis=None):
        apart = model.covariates is None and len(names) > 1
        hidden = [[name] for name in names if name not in given] if apart else [[n for n in names if n not in given]]
        say(f"No cell is blank, so each is predicted from {'the rest of its row' if apart else 'the covariates'}.")
    size = max(_CELLS_AT_ONCE // (draws * len(names)), 1)
    jobs, parts = [(columns, start) for columns in hidden for start in range(0, len(rows), size)], []
    for columns, start in tqdm(jobs, desc="Predicting", delay=2):
        some = replace(rows, table=table.iloc[start : start + size].drop(columns=columns, errors="ignore"))
        filled = posterior.impute(some.y, some.x, draws=draws)
        values = encode_targets(model, filled).view(draws, len(some), len(names))
        part = _summaries.of_draws(model, values, names, quantiles)[some.blank.to_numpy().flatten()]
        parts.append(part.set_axis(part.index + start))
    labels = {"row": np.arange(1, len(rows) + 1)} | rows.labels()
    return _summaries.labelled(pd.concat(parts).sort_index(kind="stable"), labels, model)


def _along_series(
    posterior: Posterior, rows: Rows, given: Mapping[str, str], quantiles: Sequence[float], draws: int
) -> pd.DataFrame:
    model, names = posterior.model, posterior.model.response_names
    rows.warn_of_near_misses()
    if rows.source and not len(rows):
        say(f"{rows.source} has no newer rows, so the next one is predicted.")
    is_next, (rows, targets) = not len(rows), with_given(rows, given)
    if is_next:
        prediction: Any = posterior.predict(rows.x)
        prediction = prediction.condition(targets) if targets else prediction
        names, labels = [name for name in names if name not in targets], _times_ahead(posterior, rows, 1)
    elif targets:
        raise DataError("--given fixes some series in the one row that follows the fit. Leave it or the file out.")
    else:
        _summaries.check_count(draws, "--draws", len(rows) * len(names))
        prediction, labels = posterior.predict_each(rows.y, rows.x), rows.labels()
    values = prediction.sample((draws,)).reshape(draws, len(rows), len(names))
    labels = labels or {"row": model.rows + np.arange(1, len(rows) + 1)}
    return _summaries.labelled(_summaries.of_draws(model, values, names, quantiles), labels, model)
