"""What the models share in transforming rows for a check of fit."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas import Copula
from torchcop.copulas.point import Point
from torchcop.special import Probability

DRAWS = 16
_MOST_POINTS, _FEWEST_POINTS, _CELLS = 2**16, 2**14, 2**22


class PairScores(NamedTuple):
    """Normal scores of rows, and of draws from the copula that those rows should follow.

    Attributes:
        observed: Of shape ``(rows, columns)``, with NaN in the gaps. An interval has a draw of its latent value.
        drawn: ``(points, columns)``. For a copula across time, ``(points, 2 * columns)``: a row, and then the next.
    """

    observed: Tensor
    drawn: Tensor


def points_for(columns: int) -> int:
    """How many draws make smooth contours and still fit in memory."""
    return min(max(_CELLS // columns, _FEWEST_POINTS), _MOST_POINTS)


def spaced(total: int, most: int) -> Tensor:
    """All the positions, or ``most`` evenly spaced ones."""
    count = min(total, most)
    return torch.arange(count) * total // count


def between(lower: Tensor, upper: Tensor) -> Tensor:
    """A uniform draw between the cdf's values on the two sides of a mass (Brockwell 2007)."""
    return lower + torch.rand_like(upper) * (upper - lower)


def first_transforms(copula: Copula, scores: Tensor, most: int) -> tuple[Tensor, list[int]]:
    """The Rosenblatt transform of the first ``most`` columns of a copula's own order, and their positions."""
    copula, point = copula._meet(scores), Point(Probability.from_normal_score(scores))
    if copula.dim <= most:
        return copula._rosenblatt(point).value.expand_as(scores), list(range(copula.dim))
    order, results = copula._order(), {}
    link = copula._chain(order)
    for column in order[:most]:
        results[column] = link.cdf(point[column]).value.expand(scores.shape[:-1])
        link = link.given(point[column])
    return torch.stack([results[column] for column in sorted(results)], -1), sorted(results)


def as_table(values: Tensor, index: pd.Index, names: Sequence[Hashable]) -> pd.DataFrame:
    return pd.DataFrame(values.cpu().numpy(), index=index, columns=pd.Index(list(names), tupleize_cols=False))
