"""What each term adds to the mean of the response's normal score."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.copulas.regression import row_scaling
from torchcop.data import CovariateSchema, DataError
from torchcop.data._columns import CategoricalColumn, NumericColumn
from torchcop.inference.diagnostics import Samples
from torchcop.models.regression._terms import Smooth, TermBasis

_GRID = 101
_ROWS_AT_ONCE = 2048


def effects_on_grids(basis: TermBasis, schema: CovariateSchema, draws: Samples, level: float) -> pd.DataFrame:
    """Over each covariate's range or levels, with the others at their means. ``draws`` are for each feature."""
    parts = {
        name: _summarise(basis, term, inputs, draws, level).set_axis(pd.Index(values, dtype=object))
        for term, name, values, inputs in _grids(basis, schema)
    }
    if not parts:
        raise DataError("No covariate varies, so there is no effect to give.")
    # The values are a column, since an index would take the levels False and 0.0 of two terms for one.
    table = pd.concat(parts.values(), ignore_index=True)
    table.insert(0, "value", np.concatenate([part.index for part in parts.values()]))
    table.index = pd.Index([name for name, part in parts.items() for _ in range(len(part))], name="term")
    table.attrs["smooth"] = [basis.feature_names[at] for term in basis.terms[: basis.smooth] for at in term.columns]
    return table


def effects_on_rows(basis: TermBasis, inputs: Tensor, index: Any, draws: Samples, level: float) -> pd.DataFrame:
    """At encoded rows."""
    parts = {
        term.name: _summarise(basis, at, inputs, draws, level).set_axis(index) for at, term in enumerate(basis.terms)
    }
    return pd.concat(parts, names=["term", *(["row"] if index.nlevels == 1 else index.names)])


@torch.no_grad()
def _summarise(basis: TermBasis, term: int, inputs: Tensor, draws: Samples, level: float) -> pd.DataFrame:
    own, tails, parts = basis.smoothing().owner == term, [(1 - level) / 2, (1 + level) / 2], []
    draws = {name: values.double() for name, values in draws.items()}
    for block in inputs.to(basis.typical).split(_ROWS_AT_ONCE):
        features = basis(block)
        log_scaling, _ = row_scaling(pad(features, (0, 1), value=1.0), draws["local_scale"], draws.get("alpha"))
        effect = log_scaling.exp() * (draws["beta"][:, :-1][:, own] @ (features - basis.feature_means)[:, own].T)
        # One draw, as from maximum likelihood, tells nothing of the spread.
        spread = effect if len(effect) > 1 else effect.new_full((2, len(block)), torch.nan)
        parts.append(torch.stack([effect.mean(0), spread.std(0), *spread.quantile(effect.new_tensor(tails), 0)], -1))
    return pd.DataFrame(torch.cat(parts).cpu().numpy(), columns=["mean", "sd", *(f"{100 * each:g}%" for each in tails)])


def _grids(basis: TermBasis, schema: CovariateSchema) -> Iterator[tuple[int, str, list[Any], Tensor]]:
    """For each curve: its term, its name, its values in the data's units, and their encoded rows."""
    sources = [(column, place) for column in schema.columns for place in range(len(column.continuous))]

    def rows(columns: list[int], values: Tensor) -> Tensor:
        inputs = basis.typical.repeat(len(values), 1)
        inputs[:, columns] = values
        return inputs

    def in_units(column: Any, values: Tensor) -> list[Any]:
        numbers = ((values * column.sd + column.mean) * column.unit if schema.standardize else values).tolist()
        if column.kind == "number":
            return numbers
        return list(pd.to_datetime(numbers, unit="D") if column.kind == "date" else pd.to_timedelta(numbers, unit="D"))

    for at, term in enumerate(basis.terms):
        column, place = sources[term.columns[0]]
        if isinstance(term, Smooth):
            steps = torch.linspace(0, 1, _GRID).to(term.low).unsqueeze(-1)
            grid = term.centre + term.width * term.warp(term.low).lerp(term.warp(term.high), steps).sinh()
            for each, values in zip(term.columns, grid.T, strict=True):
                yield at, basis.feature_names[each], in_units(sources[each][0], values), rows([each], values[:, None])
        elif len(term.columns) > 1:
            assert isinstance(column, CategoricalColumn)
            levels = term.low + torch.diag(term.high - term.low)
            yield at, term.name, [*column.levels, "missing"][: len(levels)], rows(term.columns, levels)
        elif term.high > term.low:
            ends = torch.stack([term.low, term.high])
            numeric = isinstance(column, NumericColumn) and not place
            yield at, term.name, in_units(column, ends[:, 0]) if numeric else [False, True], rows(term.columns, ends)
