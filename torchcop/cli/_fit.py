"""The command ``fit``."""

import hashlib
import json
import shutil
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from torchcop import training
from torchcop.cli import _columns, _record
from torchcop.cli._messages import listed, say
from torchcop.cli._models import MODELS, has_one_target, is_regression, model_options
from torchcop.cli._output import check_parent, write_text
from torchcop.cli._summaries import check_count
from torchcop.cli._times import find_time, time_like
from torchcop.data import DataError
from torchcop.io._folder import check_destination
from torchcop.io.tables import read_table
from torchcop.models import Model

_AUTO = Path("auto")
_LABELS_OF_SERIES = ("groups", "blocks")


def fit(
    data: Path,
    *,
    out: Path,
    model: str = "regression",
    target: list[str] | None = None,
    covariates: list[str] | None = None,
    ignore: list[str] | None = None,
    time: list[str] | None = ("auto",),  # type: ignore[assignment]
    ordered: Mapping[str, Sequence[str]] | None = None,
    overwrite: bool = False,
    checkpoint: Path | None = _AUTO,
    reading: dict[str, Any],
    settings: dict[str, Any],
    inference: dict[str, Any],
) -> None:
    """Fit a model to a file, save the fit, and print its summary.

    If it is killed or interrupted, the same command goes on from where it was.

    Args:
        data: A CSV, TSV, xlsx or Parquet file.
        out: The folder to save the fit in.
        model: One of those listed below.
        target: The columns to model. A model of a table or of series takes all the others by default.
        covariates: The columns to predict from. By default the rest, for regression, gaussian_process and
            covariate_dependent, and otherwise none.
        ignore: Columns to leave out.
        time: The column of the rows' dates or numbers, or those of their year and month. The rows are sorted by it.
            It is found for every model but a regression, unless this is none.
        ordered: The order of a column's labels, as in rating=low,fair,high.
        overwrite: Replace a fit that is already in that folder.
        checkpoint: A folder for the fit's progress, or none. By default OUT.checkpoint, which is deleted at the end.
    """
    check_parent(check_destination(out, overwrite))
    check_count(inference.get("draws", 1), "--draws", max(inference.get("chains", 1), 1))
    unfitted, table = _build(model, settings), read_table(data, **reading)
    finds_time = time is not None and list(time) == ["auto"]
    given = {"target": target, "covariates": covariates, "ignore": ignore, "time": None if finds_time else time}

    def find(names: Sequence[Any]) -> list[Hashable]:
        return _columns.find_columns(map(str, names), table.columns, data)

    named = {role: None if names is None else find(names) for role, names in given.items()}
    _refuse_two_roles(named)
    if finds_time and not is_regression(unfitted):
        named["time"] = _own_time(table, named, unfitted.is_series)
    clock = named.pop("time") or []
    table = _columns.with_order(_columns.in_time_order(data, table, clock, reading), ordered or {}, data)

    censored = {find([name])[0]: find([flag])[0] for name, flag in (settings.get("censored") or {}).items()}
    flags = list(dict.fromkeys(censored.values()))
    named |= {"target": named["target"] and [name for name in named["target"] if name not in flags], "flags": flags}
    targets, features = _columns.choose_columns(table, data, unfitted, named)
    settings = settings | ({"censored": censored} if censored else {})
    for name in _LABELS_OF_SERIES:
        if isinstance(labels := settings.get(name), list) and len(labels) == 1:
            settings[name] = _columns.labels_from_file(str(labels[0]), targets, f"--{name}")
    if unfitted.is_series:
        table = _up_to_last_value(table, targets)

    columns = {"target": targets, "covariates": features, "time": clock or None, "ordered": ordered}
    run = _record.describe_run({"data": data.resolve(), "model": model} | columns | reading | settings | inference)
    y = table[targets[0]] if has_one_target(unfitted) and not flags else table[targets + flags]
    folder = _own_checkpoint(out, run) if checkpoint == _AUTO else checkpoint
    try:
        x = table[features] if features else None
        posterior = training.fit(_build(model, settings), y, x, checkpoint=folder, **inference)
    except KeyboardInterrupt as stop:
        if folder is not None and folder.exists():
            stop.add_note(f"The same command goes on from {folder}.")
        raise
    run["config"]["seed"] = posterior.diagnostics["seed"]
    posterior.diagnostics["run"] = run | {"rows_sha256": _record.rows_digest(posterior, table[targets + flags])}
    posterior.save(out, overwrite=overwrite)
    if checkpoint == _AUTO and folder is not None:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):  # It stays if it holds the progress of another fit.
            folder.parent.rmdir()
    write_text(_summary(posterior))
    say(f"Saved the fit in {out}")


def _build(name: str, settings: Mapping[str, Any]) -> Model:
    options = model_options(name)
    try:
        return MODELS[name](**{options[flag].keyword: value for flag, value in settings.items()})
    except TypeError as error:
        flags = ", ".join(f"--{flag}" for flag in settings)
        raise ValueError(
            f"One of {flags} has the wrong form ({error}). See torchcop fit --model {name} --help."
        ) from error


def _refuse_two_roles(named: Mapping[str, list[Hashable] | None]) -> None:
    roles: dict[Hashable, str] = {}
    for role, names in named.items():
        for name in names or ():
            if (first := roles.setdefault(name, role)) != role:
                what = "the target" if first == "target" else f"in --{first}"
                raise DataError(f"Column {name!r} is {what}. Take it out of --{role}.")


def _own_time(table: pd.DataFrame, named: Mapping[str, list[Hashable] | None], series: bool) -> list[Hashable]:
    """The time among the columns that have no other role."""
    if found := find_time(table.drop(columns=[name for names in named.values() for name in names or ()]), series):
        say(f"The time is {listed(found)}.")
        return found
    for name in time_like(table.drop(columns=named["target"] or []), numbered=True) if series else ():
        if table[name].is_unique and not table[name].is_monotonic_increasing:
            raise DataError(f"The rows are not in the order of {name!r}. Sort the file, or pass --time none.")
    return []


def _up_to_last_value(table: pd.DataFrame, targets: list[Hashable]) -> pd.DataFrame:
    """Blank rows at the end are the times to forecast, and the fitted series must end before them."""
    if blank := int(table[targets].notna().any(axis=1).to_numpy()[::-1].argmax()):
        say(f"The last {blank:,} rows have no values, so the series ends before them.")
    return table.iloc[: len(table) - blank]


def _own_checkpoint(out: Path, run: Mapping[str, Any]) -> Path:
    """Named after the run, so that a changed command starts afresh and the first can still be resumed."""
    identity = {**run, "config": {name: each for name, each in run["config"].items() if name != "max_time"}}
    name = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:12]
    folder = Path(f"{out.resolve()}.checkpoint") / name
    if folder.exists():
        say(f"Going on from {folder}.")
    return folder


def _summary(posterior: training.Posterior) -> str:
    lines = [repr(posterior)]
    if "validation_log_score" in posterior.diagnostics:
        lines.append(f"Log score on validation rows: {posterior.diagnostics['validation_log_score']:.3f}")
    # A network's coefficients mean nothing to a reader.
    if not posterior.model.has_weights:
        lines.append(posterior.summary().to_string(float_format="{:.4g}".format))
    return "\n".join(lines) + "\n"
