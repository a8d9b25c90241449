"""The lower tail of a portfolio's return, from draws of a prediction (Li and Kang 2018, section 4.2)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcop.data import DataError
from torchcop.data.table import locate
from torchcop.evaluation._draws import Prediction, count_of, from_seed, in_pieces, names_of, shapes

Levels = float | Sequence[float] | Tensor

DRAWS = 20_000
_LEAST_IN_TAIL = 5


def value_at_risk(
    prediction: Prediction, level: Levels = 0.01, weights: Any = None, *, draws: int = DRAWS, seed: int | None = 0
) -> Tensor:
    r"""The return :math:`q` with :math:`P(w'Y \le q)` equal to ``level``. A loss is negative.

    Args:
        prediction: A distribution whose last axis is the assets, or of one asset; or draws ``(draws, ..., assets)``.
        level: The probability of the tail, or several.
        weights: :math:`w`: one for each asset, a dictionary by column, or a table with a row for each predicted row.
            They need not be positive or sum to one. By default they are equal, and sum to one.
        draws: How many to take from a distribution.
        seed: Of those draws. None uses torch's generator.

    Returns:
        The shape of ``level``, and then that of a draw without its assets.
    """
    return lower_tail(prediction, level, weights, draws, seed)[0]


def expected_shortfall(
    prediction: Prediction, level: Levels = 0.01, weights: Any = None, *, draws: int = DRAWS, seed: int | None = 0
) -> Tensor:
    r"""The mean of the worst share ``level`` of the returns :math:`w'Y`. All else is as for :func:`value_at_risk`."""
    return lower_tail(prediction, level, weights, draws, seed)[1]


def lower_tail(
    prediction: Prediction, level: Levels, weights: Any, draws: int, seed: int | None
) -> tuple[Tensor, Tensor]:
    """The value at risk and the expected shortfall. Only the worst draws are kept."""
    levels, count, holdings = read_levels(level), count_of(prediction, draws), read_weights(prediction, weights)
    # Rounded, because 0.07 * 100 is a little over 7.
    sizes = (levels.astype(float) * count).round(6)
    if sizes.min() < _LEAST_IN_TAIL:
        needed = math.ceil(_LEAST_IN_TAIL / levels.min())
        raise ValueError(f"{count:,} draws are too few for the level {levels.min():g}. Take at least {needed:,}.")
    worst: list[Tensor] = []
    with from_seed(seed):
        for piece in in_pieces(prediction, count):
            returns = torch.cat([*worst, portfolio(prediction, piece, holdings).movedim(0, -1)], -1)
            worst = [returns.topk(min(math.ceil(sizes.max()), returns.shape[-1]), largest=False).values]
    quantiles = [worst[0][..., math.ceil(size) - 1] for size in sizes.flat]
    # In this form it holds also where the returns have masses, or the tail ends within a draw.
    means = [
        each - (each.unsqueeze(-1) - worst[0]).clamp(min=0).sum(-1) / size
        for each, size in zip(quantiles, sizes.flat, strict=True)
    ]
    shape = levels.shape + quantiles[0].shape
    return torch.stack(quantiles).view(shape), torch.stack(means).view(shape)


def portfolio(prediction: Prediction, values: Tensor, holdings: Tensor) -> Tensor:
    """The returns of draws or outcomes in the prediction's shape."""
    values = values if _has_assets(prediction) else values.unsqueeze(-1)
    return (values * holdings.to(values)).sum(-1)


def read_levels(level: Levels) -> np.ndarray:
    levels = np.asarray(level.tolist() if isinstance(level, Tensor) else level, dtype=float)
    if not levels.size or not ((levels > 0) & (levels <= 0.5)).all():
        raise ValueError(
            f"A level is the probability of the lower tail, above 0 and at most 0.5, not {level!r}. "
            "For 99% confidence pass 0.01."
        )
    return levels


def read_weights(prediction: Prediction, weights: Any) -> Tensor:
    """Of shape ``(assets,)``, or with the prediction's rows in front."""
    batch, event = shapes(prediction)
    shape = batch + event if _has_assets(prediction) else (*batch, *event, 1)
    if weights is None:
        return torch.full(shape[-1:], 1 / shape[-1], dtype=torch.float64)
    if isinstance(weights, Mapping | pd.Series | pd.DataFrame):
        names = names_of(prediction) or range(shape[-1])
        given = {locate(names, name, "weights"): np.asarray(each, dtype=float) for name, each in weights.items()}
        weights = np.stack(np.broadcast_arrays(*(given.get(at, 0.0) for at in range(shape[-1]))), -1)
    holdings = weights if isinstance(weights, Tensor) else torch.tensor(np.atleast_1d(weights).astype(float))
    if holdings.shape not in (shape[-1:], shape):
        raise DataError(
            f"weights has shape {tuple(holdings.shape)}, but the prediction has shape {tuple(shape)}. "
            f"Pass one weight for each of its {shape[-1]} asset(s), or a row of them for each of its rows."
        )
    if not holdings.isfinite().all():
        raise DataError("weights has a missing or infinite entry. Give an asset that is not held the weight 0.")
    return holdings


def _has_assets(prediction: Prediction) -> bool:
    """Whether a draw's last axis is the assets. That of one series' forecast is the steps."""
    event, names = shapes(prediction)[1], names_of(prediction)
    return bool(event) and (names is None or len(names) == event[-1])
