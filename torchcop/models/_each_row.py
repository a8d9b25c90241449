"""Results with an entry for each new row: the parts of its score, and its predictive given the rows before it."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints


def score_table(total: Tensor, margins: Tensor, names: Sequence[Hashable], y: Any) -> pd.DataFrame:
    """Scores ``(rows,)`` split into those of the margins, ``(rows, columns)``, and the rest, which is the copula's."""
    margins = margins.detach().to(total.device, torch.float64)
    # A row that a margin rules out has nothing left for the copula to explain.
    rest = (total.detach().double() - margins.sum(-1)).masked_fill((margins == -math.inf).any(-1), 0.0)
    return pd.DataFrame(
        torch.cat([margins, rest.unsqueeze(-1)], -1).cpu().numpy(),
        index=y.index if isinstance(y, pd.Series | pd.DataFrame) else None,
        columns=[*(f"{name} (margin)" if name == "copula" else name for name in names), "copula"],
    )


class EachRow(Distribution):
    """The predictives of new rows, with the batch shape ``(rows,)`` and the event shape ``(columns,)``. It only draws.

    Args:
        draw: Gives so many draws, of shape ``(count, rows, columns)``.
        rows: The number of rows.
        columns: The names of the columns.
    """

    arg_constraints: dict[str, Any] = {}
    support: Any = constraints.real_vector

    def __init__(self, draw: Callable[[int], Tensor], rows: int, columns: Sequence[Hashable]) -> None:
        self._draw, self.columns = draw, list(columns)
        super().__init__(torch.Size([rows]), torch.Size([len(columns)]), validate_args=False)

    @classmethod
    def at_once(cls, prediction: Distribution, rows: int, columns: Sequence[Hashable]) -> "EachRow":
        """From a prediction of all the rows, or one that every row shares."""
        shared = () if prediction.batch_shape else (rows,)
        return cls(lambda count: prediction.sample((count, *shared)), rows, columns)

    @classmethod
    def in_turn(cls, walk: Callable[[], Iterable[Distribution]], rows: int, columns: Sequence[Hashable]) -> "EachRow":
        """From a function that yields each row's prediction. It runs for each sample, so no filter's past is kept."""
        return cls(lambda count: torch.stack([each.sample((count,)) for each in walk()], 1), rows, columns)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        count = math.prod(sample_shape)
        return self._draw(max(count, 1))[:count].reshape(*sample_shape, *self.batch_shape, *self.event_shape)

    def __repr__(self) -> str:
        return f"EachRow({self.columns}, rows={self.batch_shape[0]})"
