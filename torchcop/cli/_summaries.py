"""Predictions as tables, with a line for each predicted cell."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcop.cli._columns import target_levels
from torchcop.data import limits
from torchcop.margins import interval


def check_levels(levels: Sequence[float], flag: str) -> None:
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"{flag} must lie strictly between 0 and 1, but are {list(levels)}.")


def check_count(count: int, flag: str, cells: int = 1, least: int = 1) -> None:
    """Of draws that each have this many cells."""
    if count < least:
        raise ValueError(f"{flag} must be at least {least}, not {count}.")
    limits.check_memory(count * cells, f"{flag} {count:,}", "Ask for fewer.")


def of_distribution(prediction: Any, levels: Sequence[Hashable], quantiles: Sequence[float]) -> pd.DataFrame:
    """Exactly, for a distribution of one column."""
    mean = prediction.mean
    figures = {"mean": mean, "sd": prediction.stddev}
    figures |= {f"q{level:g}": prediction.icdf(mean.new_tensor(level)) for level in quantiles}
    table = pd.DataFrame({name: values.numpy() for name, values in figures.items()})
    ends = [interval(prediction, torch.full_like(mean, code)) for code in range(len(levels))]
    return _with_labels(table, levels, [upper.value - lower.value for lower, upper in ends])


def of_draws(model: Any, draws: Tensor, names: Sequence[Hashable], quantiles: Sequence[float]) -> pd.DataFrame:
    """From draws ``(count, rows, columns)``. It is indexed by the row's position, and names the ``column``."""
    levels, parts = dict(zip(model.response_names, target_levels(model), strict=True)), []
    for name, values in zip(names, draws.double().unbind(-1), strict=True):
        figures = {"column": name, "mean": values.mean(0).numpy(), "sd": values.std(0).numpy()}
        found = np.quantile(values.numpy(), quantiles, axis=0, method="inverted_cdf")
        figures |= {f"q{level:g}": each for level, each in zip(quantiles, found, strict=True)}
        shares = [(values == code).double().mean(0) for code in range(len(levels[name]))]
        parts.append(_with_labels(pd.DataFrame(figures), levels[name], shares))
    return pd.concat(parts).sort_index(kind="stable")


def labelled(table: pd.DataFrame, labels: Mapping[Hashable, Any], model: Any) -> pd.DataFrame:
    """A table that is indexed by the rows' positions, with their labels in front. One target needs no name."""
    front = pd.DataFrame({name: pd.Index(each)[table.index] for name, each in labels.items()}, index=range(len(table)))
    table = table.drop(columns="column", errors="ignore") if len(model.response_names) == 1 else table
    return pd.concat([front, table.reset_index(drop=True)], axis=1)


def _with_labels(table: pd.DataFrame, levels: Sequence[Hashable], shares: list[Tensor]) -> pd.DataFrame:
    if levels:
        table["most_likely"] = np.array(levels, dtype=object)[torch.stack(shares).argmax(0).numpy()]
    return table.assign(**{f"p[{level}]": each.numpy() for level, each in zip(levels, shares, strict=True)})
