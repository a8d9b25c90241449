"""The lines of ``evaluate``'s table."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop import evaluation
from torchcop.evaluation._draws import in_pieces
from torchcop.evaluation.scores import outcomes, share_inside, transforms

_BLOCK = 32  # Draws are paired within blocks of this many, which keeps the cost linear in their number.


class Line(NamedTuple):
    """A figure, with its standard error if the rows are independent, and the number of rows behind it."""

    measure: str
    column: Hashable
    value: float
    se: float
    rows: int


def log_scores(parts: pd.DataFrame) -> Iterator[Line]:
    """From ``log_score_parts``."""
    values = torch.tensor(parts.to_numpy())
    yield _mean("log_score", None, values.sum(-1))
    if values.shape[-1] > 2:
        yield _mean("log_score_margins", None, values[:, :-1].sum(-1))
    yield _mean("log_score_copula", None, values[:, -1])
    for name, each in zip(parts.columns[:-1], values.T, strict=False):
        yield _mean("log_score_margin", name, each)


def exact_scores(prediction: Distribution, y: pd.Series, levels: Sequence[float]) -> Iterator[Line]:
    """Of a distribution of one column."""
    yield _mean("crps", y.name, evaluation.crps(prediction, y))
    ends = transforms(prediction, outcomes(prediction, y))
    for level in levels:
        yield _mean(f"coverage_{level:g}", y.name, share_inside(*ends, level))


def sampled_scores(
    prediction: Distribution, y: Tensor, names: Sequence[Hashable], levels: Sequence[float], draws: int
) -> Iterator[Line]:
    """Of each row's predictive, against ``y`` of shape ``(rows, columns)``. A NaN is not scored."""
    seen, y = ~y.isnan(), y.nan_to_num(0.0)
    below, through, crps = (torch.zeros_like(y) for _ in range(3))
    energy = torch.zeros_like(y[:, 0])
    for piece in in_pieces(prediction, draws):
        below += (piece < y).sum(0)
        through += (piece <= y).sum(0)
        for block in piece.double().tensor_split(math.ceil(len(piece) / _BLOCK)):
            crps += len(block) * evaluation.energy_score(block.unsqueeze(-1), y.unsqueeze(-1))
            energy += len(block) * evaluation.energy_score(block, y)
    if len(names) > 1:
        yield _mean("energy_score", None, energy[seen.all(-1)] / draws)
    inside = {f"coverage_{level:g}": share_inside(below / draws, through / draws, level) for level in levels}
    for measure, values in ({"crps": crps / draws} | inside).items():
        for at, name in enumerate(names):
            yield _mean(measure, name, values[seen[:, at], at])


def risk_scores(backtest: Any) -> Iterator[Line]:
    for level, figures in backtest.summary().iterrows():
        for name in ("violations", "rate", "kupiec_p", "independence_p", "shortfall", "expected_shortfall"):
            yield Line(f"var_{level:g}_{name}", None, figures[name], math.nan, int(figures["rows"]))


def _mean(measure: str, column: Hashable, values: Tensor) -> Line:
    series = pd.Series(values.double().numpy())
    return Line(measure, column, series.mean(skipna=False), series.sem(skipna=False), len(series))
