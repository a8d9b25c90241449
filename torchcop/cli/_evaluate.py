"""The commands ``evaluate`` and ``report``."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchcop import evaluation
from torchcop.cli import _record, _scores
from torchcop.cli._columns import encode_targets, find_columns, target_levels
from torchcop.cli._messages import say
from torchcop.cli._models import is_regression, name_of
from torchcop.cli._output import check_out, write_table, write_text
from torchcop.cli._rows import Rows, read_later_rows, read_rows
from torchcop.cli._summaries import check_count, check_levels
from torchcop.data import DataError, DataWarning
from torchcop.io.saved_fit import load
from torchcop.training import Posterior
from torchcop.training._isolation import seeded

_INFERENCE = ("method", "guide", "steps", "batch_size", "learning_rate", "chains", "draws", "warmup", "max_time")
_RISK_LEVELS, _RISK_DRAWS = (0.01, 0.05), 10_000


def evaluate(
    fit: Path,
    data: Path,
    *,
    coverage: Sequence[float] = (0.5, 0.9),
    var: Sequence[float] | None = None,
    weights: Mapping[str, float] | None = None,
    folds: int | None = None,
    windows: int | None = None,
    start: int | float = 0.8,
    processes: int = 1,
    draws: int = 1000,
    seed: int = 0,
    time: list[str] | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    reading: dict[str, Any],
) -> None:
    """Score a fit on rows that it has not seen, as CSV.

    The figures are means over the rows: the log score and its parts (higher is better), the CRPS and the energy score
    (lower is better), and the coverage of central intervals. A time series is scored one step ahead, on the rows that
    follow the fitted ones. With --folds or --windows, the fit's model is fitted anew to parts of DATA.

    Args:
        fit: The folder of a saved fit.
        data: A file with the targets and any covariates.
        coverage: The probabilities of the intervals.
        var: Backtest the value at risk of a portfolio of the targets, at these levels. Alone, it is 0.01 0.05.
        weights: That portfolio, as in INTC=0.7 GE=0.3. By default they are equal.
        folds: Cross-validate, with this many folds. It is for independent rows.
        windows: Score the last rows in this many blocks, each under a fit to all the rows before it.
        start: The share, or the number, of the rows before the first of those blocks.
        processes: How many processes share those fits.
        draws: How many simulations a row's scores rest on. A backtest takes at least 10,000.
        seed: Of those, and of the folds and their fits.
        time: The column of the rows' times. By default, the fit's.
        out: A file for the result, in place of standard output.
        overwrite: Replace that file if it exists.
    """
    risks = () if var is None and weights is None else var or _RISK_LEVELS
    check_levels(coverage, "--coverage")
    check_levels(risks, "--var")
    check_count(draws, "--draws", least=2)
    check_out(out, overwrite)
    posterior = load(fit)
    model, names = posterior.model, posterior.model.response_names
    held = {find_columns([name], names, "The fit")[0]: each for name, each in (weights or {}).items()}
    if folds is not None and windows is not None:
        raise ValueError("Pass either --folds or --windows.")
    if folds is not None and model.is_series:
        raise ValueError(f"The rows of this {name_of(model)} are a series, which has no folds. Use --windows.")

    prediction: Any
    with seeded(seed, cuda=False), torch.no_grad():
        if folds is None and windows is None:
            if not len(rows := _unseen(posterior, data, time, reading)):
                raise DataError(f"{data} has no rows after the fitted ones. Pass newer rows, or refit with --windows.")
            y, parts = rows.y, posterior.log_score_parts(rows.y, rows.x)
            prediction = posterior.predict(rows.x) if is_regression(model) else posterior.predict_each(y, rows.x)
        else:
            rows = read_rows(posterior, data, time, reading, in_order=windows is not None)
            held_out = _refit(posterior, rows, folds, windows, start, {"processes": processes, "seed": seed})
            y, parts, prediction = held_out.y, held_out.scores, held_out.prediction
        lines, values = list(_scores.log_scores(parts)), encode_targets(model, y)
        if prediction.event_shape:
            lines += _scores.sampled_scores(prediction, values, names, coverage, draws)
        else:
            lines += _scores.exact_scores(prediction, y[names[0]], coverage)
        if risks:
            count = max(draws, _RISK_DRAWS)
            returns = y[names] if prediction.event_shape else y[names[0]]
            holdings = [held.get(name, 0.0) for name in names] if held else None
            lines += _scores.risk_scores(
                evaluation.backtest(prediction, returns, risks, holdings, draws=count, seed=seed)
            )
    write_table(pd.DataFrame(lines), out, overwrite)


def report(
    fit: Path,
    data: Path | None = None,
    *,
    seed: int = 0,
    time: list[str] | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    reading: dict[str, Any],
) -> None:
    """Give a fit's summary, checks and pictures, as one self-contained HTML page.

    Args:
        fit: The folder of a saved fit.
        data: A file of rows that the fit has not seen, to compare with its predictions.
        seed: Of the simulations behind the pictures.
        time: The column of the rows' times. By default, the fit's.
        out: A file for the page, in place of standard output.
        overwrite: Replace that file if it exists.
    """
    check_out(out, overwrite)
    posterior, y, x = load(fit), None, None
    if data is not None and len(rows := _unseen(posterior, data, time, reading)):
        y, x = rows.y.squeeze(axis=1), rows.x
    page = evaluation.report(posterior, y, x, seed=seed)
    write_text(page, out, overwrite)
    if out is not None:
        say(f"Wrote the report to {out}")


def _unseen(posterior: Posterior, data: Path, time: list[str] | None, reading: Mapping[str, Any]) -> Rows:
    if posterior.model.is_series:
        rows = read_later_rows(posterior, data, time, reading)
    else:
        rows = read_rows(posterior, data, time, reading, in_order=False)
        if (digest := _record.file_digest(data)) and digest == _record.recorded(posterior, "data_sha256"):
            message = (
                f"{data} is the file that was fitted, so its scores flatter the fit. evaluate --folds avoids that."
            )
            warnings.warn(message, DataWarning, stacklevel=1)
    rows.require(posterior.model.response_names)
    if posterior.model.is_series:
        # Blank rows at the end are times to forecast.
        return rows[: int((~rows.blank.all(axis=1)).to_numpy().nonzero()[0].max(initial=-1)) + 1]
    return rows


def _refit(
    posterior: Posterior, rows: Rows, folds: int | None, windows: int | None, start: float, options: dict[str, Any]
) -> evaluation.HeldOut:
    model, table = posterior.model, rows.table.copy()
    rows.require(model.response_names)
    values = encode_targets(model, rows.y)
    # A file does not hold the order of its labels.
    for name, levels, codes in zip(model.response_names, target_levels(model), values.T, strict=True):
        if len(levels) > 2:
            table[name] = pd.Categorical.from_codes(codes.nan_to_num(-1).long().numpy(), levels, ordered=True)
    rows, unfitted = replace(rows, table=table), type(model)(**model.arguments())
    made_here = _record.recorded(posterior, "config") is not None
    options |= _record.recorded_options(posterior, *_INFERENCE) if made_here else {"method": posterior.method}
    if folds is not None:
        return evaluation.cross_validate(unfitted, rows.y, rows.x, folds=folds, **options)
    check_count(windows or 0, "--windows")
    return evaluation.expanding_window(unfitted, rows.y, rows.x, start=start, fits=windows or 0, **options)
