"""The features and the measures of dependence along rows of covariates, with their uncertainty."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas import FactorStudentTCopula
from torchcop.data import DataError
from torchcop.data.table import locate
from torchcop.inference.paths import PathSummary
from torchcop.models._table.draws import summarise
from torchcop.models.covariate_dependent._families import FactorFamily, Predictors
from torchcop.models.covariate_dependent._features import SPLIT_T
from torchcop.models.covariate_dependent._rows import Rows


def states(rows: Rows) -> dict[str, PathSummary]:
    """The copula's measures, and then each split t's features in the data's units."""
    family, margins = rows.model.layout.family, rows.margins

    def values(predictors: Predictors) -> dict[str, Tensor]:
        found = family.measures(predictors, (0, 1)) if len(margins.names) == 2 else {}
        if isinstance(family, FactorFamily):
            copula: Any = family.build(predictors)
            if not found:
                first, second = torch.triu_indices(copula.dim, copula.dim, 1, device=rows.x.device)
                found["mean_kendall_tau"] = copula.correlation[..., first, second].asin().mean(-1) * (2 / math.pi)
            found |= {"df": copula.df} if isinstance(copula, FactorStudentTCopula) else {}
            found["loadings"] = copula.loadings
        for column, kind in enumerate(margins.kinds):
            if kind == "split_t":
                margin, names = margins.split_t(column, predictors), margins.feature_names(column)
                found |= {name: getattr(margin, each.name) for name, each in zip(names, SPLIT_T, strict=True)}
        return found

    paths = _along(rows, values)
    return {name: PathSummary(each.mean(0), each.std(0, correction=0), each.float()) for name, each in paths.items()}


def dependence(rows: Rows, level: float, labels: pd.Index | None, pairs: Sequence[Any] | None) -> pd.DataFrame:
    """Indexed by measure; by pair, if there are more than two series; and by row, if ``labels`` are given."""
    names, tables = rows.model.names, {}
    for first, second in _read_pairs(names, pairs):
        paths = _along(rows, lambda each, pair=(first, second): rows.model.layout.family.measures(each, pair))  # type: ignore[misc]
        for measure, draws in paths.items():
            key = (measure, names[first], names[second]) if len(names) > 2 else (measure,)
            tables[key] = summarise(draws, level, pd.RangeIndex(1) if labels is None else labels)
    order = list(dict.fromkeys(key[0] for key in tables))
    keys = ["measure", "first", "second"][: 3 if len(names) > 2 else 1]
    own = ["row"] if labels is None or labels.names == [None] else list(labels.names)
    table = pd.concat(dict(sorted(tables.items(), key=lambda item: order.index(item[0][0]))), names=[*keys, *own])
    return table.droplevel(-1) if labels is None else table


def _along(rows: Rows, function: Callable[[Predictors], dict[str, Tensor]]) -> dict[str, Tensor]:
    """The function's results for every draw and row, ``(draws, rows, ...)``."""
    parts = [function(predictors) for predictors in rows.chunks(rows.draws)]
    joined = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    return {name: each.expand(-1, len(rows), *each.shape[2:]) for name, each in joined.items()}


def _read_pairs(names: Sequence[Any], pairs: Sequence[Any] | None) -> list[tuple[int, int]]:
    if pairs is None:
        return list(itertools.combinations(range(len(names)), 2))
    if not pairs or not all(isinstance(each, list | tuple) and len(each) == 2 for each in pairs):
        raise ValueError(f"pairs must be a list of pairs of columns, as in [{tuple(names[:2])!r}], not {pairs!r}.")
    found = [(locate(names, first, "pairs"), locate(names, second, "pairs")) for first, second in pairs]
    if any(first == second for first, second in found):
        raise DataError("Each of pairs needs two different columns.")
    return found
