"""Proper scores of a prediction of several columns, or of a whole path, that need only its draws."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchcop.evaluation._draws import Prediction, count_of, from_seed, in_pieces, read_outcomes, shapes

_BLOCK, _PAIRS_AT_ONCE = 64, 2**22


def energy_score(prediction: Prediction, y: Any, *, draws: int = 2000, seed: int | None = 0) -> Tensor:
    r"""Each row's :math:`E\|X - y\| - E\|X - X'\| / 2` (Gneiting and Raftery 2007). Lower is better.

    For one column it is the CRPS. The estimate is unbiased, since no draw is paired with itself.

    Args:
        prediction: A distribution, whose whole event is one vector; or its draws, ``(draws, rows, columns)``, in which
            the score is differentiable.
        y: The outcomes, of shape ``(rows, columns)``.
        draws: How many to take from a distribution.
        seed: Of those draws. None uses torch's generator.
    """
    outcome, count = _as_vectors(prediction, read_outcomes(prediction, y)), count_of(prediction, draws)
    total: Any = 0.0
    with from_seed(seed):
        for piece in _vectors(prediction, count, outcome):
            # Fresh draws are independent, so pairs within small blocks are enough. Given ones may be in any order.
            blocks = 1 if isinstance(prediction, Tensor) else math.ceil(len(piece) / _BLOCK)
            for block in piece.tensor_split(blocks):
                distance = torch.linalg.vector_norm(block - outcome.to(block), dim=-1).sum(0)
                total = total + distance - _sum_over_pairs(block) / (2 * (len(block) - 1))
    return total / count


def variogram_score(
    prediction: Prediction, y: Any, order: float = 0.5, *, weights: Any = None, draws: int = 2000, seed: int | None = 0
) -> Tensor:
    r"""Each row's :math:`\sum_{i, j} w_{ij} (|y_i - y_j|^p - E|X_i - X_j|^p)^2` (Scheuerer and Hamill 2015).

    Lower is better. It sees a wrong correlation far more sharply than the energy score does, but no common shift.

    Args:
        prediction: As for :func:`energy_score`, as are ``y``, ``draws`` and ``seed``.
        order: :math:`p`.
        weights: :math:`w`, of shape ``(columns, columns)``. By default, ones.
    """
    outcome, count = _as_vectors(prediction, read_outcomes(prediction, y)), count_of(prediction, draws)
    if (size := outcome.shape[-1]) < 2:
        raise ValueError("The variogram score compares columns, but the prediction has one. Use energy_score or crps.")
    if not 0 < order < math.inf:
        raise ValueError(f"order must be positive, not {order!r}.")
    weights = torch.ones(size, size) if weights is None else torch.as_tensor(weights, dtype=torch.float64)
    if weights.shape != (size, size) or not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(f"weights must be a {size} by {size} matrix with no negative or missing entry.")
    with from_seed(seed):
        expected: Any = sum(_variogram(piece, order) for piece in _vectors(prediction, count, outcome))
    first, second = torch.triu_indices(size, size, 1)
    errors = _variogram(outcome.to(expected).unsqueeze(0), order) - expected / count
    return errors.square() @ (weights + weights.T)[first, second].to(errors)


def _as_vectors(prediction: Prediction, values: Tensor) -> Tensor:
    return values.reshape(*values.shape[: values.dim() - len(shapes(prediction)[1])], -1)


def _vectors(prediction: Prediction, count: int, outcome: Tensor) -> Iterator[Tensor]:
    """Draws that broadcast with the outcomes."""
    for piece in in_pieces(prediction, count):
        vectors = _as_vectors(prediction, piece)
        yield vectors if vectors.dim() > outcome.dim() else vectors.unsqueeze(1)


def _sum_over_pairs(block: Tensor) -> Tensor:
    """Of the distances between draws ``(draws, ..., columns)``."""
    rows = block.reshape(len(block), -1, block.shape[-1]).transpose(0, 1)
    # A matrix product would cancel where the values are far from zero.
    sums = [
        sum(
            torch.cdist(some, part, compute_mode="donot_use_mm_for_euclid_dist").sum((1, 2))
            for some in part.split(_PAIRS_AT_ONCE // len(block) + 1, 1)
        )
        for part in rows.split(_PAIRS_AT_ONCE // len(block) ** 2 + 1)
    ]
    return torch.cat(sums).view(block.shape[1:-1])  # type: ignore[arg-type]


def _variogram(values: Tensor, order: float) -> Tensor:
    """The sum over the first axis of :math:`|x_i - x_j|^p`, for each pair with :math:`i < j`."""
    sums = []
    for at in range(values.shape[-1] - 1):
        gaps = (values[..., at, None] - values[..., at + 1 :]).abs()
        if gaps.requires_grad:  # The slope of a root is infinite at a tie.
            sums.append((gaps.masked_fill(gaps == 0, 1.0).pow(order) * (gaps > 0)).sum(0))
        else:
            sums.append(gaps.pow_(order).sum(0))
    return torch.cat(sums, -1)
