"""The columns of a file: finding them by name, and choosing those that a model is fitted to."""

import math
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from torch import Tensor

from torchcop.cli import _times
from torchcop.cli._messages import listed, suggestion
from torchcop.cli._models import expects_covariates, has_one_target, is_regression, name_of
from torchcop.data import DataError, DataWarning
from torchcop.data._labels import find_labels
from torchcop.io.tables import match_columns, read_table
from torchcop.models import Model

_NAMELESS = "column 1"


def find_columns(names: Iterable[str], known: Iterable[Hashable], owner: Any) -> list[Hashable]:
    """The columns as ``known`` spells them, whatever their case or padding. A name may be several, between commas."""
    columns, found = list(known), []
    for name in names:
        if (column := spelling(name, columns)) is not None:
            found.append(column)
        elif "," in name.strip(","):
            found += find_columns(name.strip(",").split(","), columns, owner)
        else:
            raise DataError(f"{owner} has no column {name!r}. {suggestion(name, columns)}")
    return list(dict.fromkeys(found))


def spelling(name: Hashable, columns: Sequence[Hashable]) -> Hashable | None:
    if name in columns:
        return name
    matched = list(match_columns(pd.DataFrame(columns=columns), [name]).columns)
    return columns[matched.index(name)] if name in matched else None


def in_time_order(
    path: Path, table: pd.DataFrame, time: Sequence[Hashable], reading: Mapping[str, Any]
) -> pd.DataFrame:
    """The file's table, indexed and sorted by its time. The reader does that, since it knows the lines."""
    if len(time) > 1:
        return _times.indexed_by_calendar(table, time)
    return _times.with_compact_dates(read_table(path, time=str(time[0]), **reading)) if time else numbered(table)


def numbered(table: pd.DataFrame) -> pd.DataFrame:
    """With the rows counted from 1, so that messages call them what the results do."""
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def choose_columns(
    table: pd.DataFrame,
    path: Path,
    model: Model,
    named: Mapping[str, list[Hashable] | None],
) -> tuple[list[Hashable], list[Hashable]]:
    """The targets and the covariates, given the columns that were ``named`` for each role, such as ``target``."""
    target, covariates = named["target"], named["covariates"]
    rest = [name for name in table.columns if not any(name in (each or ()) for each in named.values())]
    if target and (covariates is not None or not expects_covariates(model)):
        rest = []
    if _NAMELESS in rest and table[_NAMELESS].is_unique:
        # pandas and R write the row numbers as a first column with no name.
        _leave_out("The first column has no name, so it is taken for row labels and left out.")
        rest.remove(_NAMELESS)
    if not is_regression(model) and (dates := _times.time_like(table[rest], model.is_series)):
        _leave_out(f"Left out {listed(dates)}, since a time is modelled only if --target or --covariates names it.")
        rest = [name for name in rest if name not in dates]
    if not target:
        if is_regression(model) or not rest or (has_one_target(model) and len(rest) > 1):
            whole = " For a model of all the columns, pass --model multivariate." * is_regression(model)
            raise DataError(f"Name the column to model with --target. {path} has {listed(table.columns)}.{whole}")
        target, rest = rest, []
    if has_one_target(model) and len(target) > 1:
        other = "autoregressive or markov_vine" if model.is_series else "multivariate or covariate_dependent"
        raise DataError(f"The model {name_of(model)} has one --target. For {listed(target)}, pass --model {other}.")
    for name in target:
        _check_target(table[name])
    covariates = rest if covariates is None else covariates
    if is_regression(model) and not covariates:
        raise DataError(f"{path} has no covariates to predict {target[0]!r} from. For a series, try --model ucsv.")
    return target, covariates


def with_order(table: pd.DataFrame, ordered: Mapping[str, Sequence[str]], path: Path) -> pd.DataFrame:
    """The table with these columns as ordered labels."""
    table = table.copy()
    for key, levels in ordered.items():
        (name,) = find_columns([key], table.columns, path)
        codes, seen = pd.factorize(table[name])
        found = find_labels(seen.tolist(), levels)
        if None in found:
            raise DataError(f"Column {name!r} has {seen.tolist()[found.index(None)]!r}, which --ordered lacks. Add it.")
        if len(set(levels)) < len(levels):
            raise DataError(f"--ordered lists a label of {name!r} twice. Give each once, from the lowest.")
        table[name] = pd.Categorical.from_codes(pd.Series([*found, -1]).to_numpy()[codes], levels, ordered=True)
    return table


def labels_from_file(source: str, names: Sequence[Hashable], flag: str) -> dict[Hashable, str]:
    """Each series' label, from ``FILE`` or ``FILE:COLUMN``, a table with a row for each series."""
    file, _, column = (source, "", "") if Path(source).is_file() else source.rpartition(":")
    if not Path(file).expanduser().is_file():
        raise DataError(f"{flag} needs a label for each series, or a file of them, but {source!r} is no file.")
    table = read_table(file)
    places = {key: find_labels(names, cells.tolist()) for key, cells in table.items()}
    key = min(places, key=lambda each: places[each].count(None))
    others = [each for each in table.columns if each != key]
    if not column and len(others) != 1:
        raise DataError(
            f"Say which column of {file} has the labels, as in {flag} {file}:COLUMN. It has {listed(others)}."
        )
    labels = table[find_columns([column], others, file)[0] if column else others[0]]
    if lacking := [name for name, at in zip(names, places[key], strict=True) if at is None or pd.isna(labels[at])]:
        raise DataError(f"{file} has no label for {listed(lacking)}. Add a row for each series.")
    return {name: str(labels[at]) for name, at in zip(names, places[key], strict=True)}


def target_levels(model: Any) -> list[tuple[Hashable, ...]]:
    """Each target's labels, in order. A column of numbers has none."""
    columns = model.table.columns if hasattr(model, "table") else [model.response]
    return [getattr(each, "levels", ()) for each in columns]


def encode_targets(model: Any, y: pd.DataFrame) -> Tensor:
    """``(rows, targets)``, with labels as their positions, and NaN for a cell that is missing or censored."""
    if not hasattr(model, "table"):
        return model.response.encode(y).double().unsqueeze(-1)
    lower, upper = model.table.encode(y)
    return lower.masked_fill(lower != upper, math.nan)


def _leave_out(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=1)


def _check_target(column: pd.Series) -> None:
    if column.dtype.kind == "M":
        raise DataError(f"Column {column.name!r} holds dates, so it cannot be a target. Name it with --time.")
    if column.dtype.kind == "O" and not getattr(column.dtype, "ordered", False) and column.nunique() > 2:
        raise DataError(
            f"Column {column.name!r} holds the labels {listed(column.dropna().unique().tolist())}, and a target needs "
            f"an order. Give it as --ordered {column.name}=LOWEST,...,HIGHEST, or name it in --covariates or --ignore."
        )
