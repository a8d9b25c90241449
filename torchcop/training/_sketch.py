"""What one pass can keep of any number of rows, in bounded memory: samples, moments and quantiles."""

import numpy as np
import torch
from torch import Tensor

Rows = tuple[Tensor, ...]
"""``(y, x)`` or ``(y,)``."""

_FEW_VALUES = 256


class PrioritySample:
    """The rows with the largest ratios of importance to a uniform number (Duffield, Lund and Thorup 2007).

    Until it overflows, it holds all the rows in their order.
    """

    def __init__(self, size: int) -> None:
        self.size, self.floor = size, 0.0
        self._kept: Rows = ()

    def add(self, rows: Rows, importance: Tensor, uniform: Tensor) -> None:
        self._admit((importance / uniform, importance, *rows))

    def merge(self, other: "PrioritySample") -> None:
        self.floor = max(self.floor, other.floor)
        self._admit(other._kept)

    def result(self) -> tuple[Rows, Tensor]:
        """The rows, and the weights that make their sums unbiased for those of all rows."""
        return self._kept[2:], (self.floor / self._kept[1]).clamp(min=1)

    def _admit(self, new: Rows) -> None:
        new = tuple(each[new[0] > self.floor] for each in new)
        self._kept = tuple(map(torch.cat, zip(self._kept, new, strict=True))) if self._kept else new
        if len(self._kept[0]) > self.size:
            priorities, best = self._kept[0].topk(self.size + 1)
            self.floor = max(self.floor, float(priorities[-1]))
            self._kept = tuple(each[best[:-1]] for each in self._kept)


class Moments:
    """Running means and variances of columns, with gaps left out."""

    def __init__(self) -> None:
        self.count = self.mean = self.within = self.between = torch.zeros((), dtype=torch.float64)

    def add(self, table: Tensor) -> Tensor:
        """Take in rows ``(rows, columns)``, and give their squared standard scores."""
        seen = table.isfinite()
        table, count = table.double().masked_fill(~seen, 0.0), seen.sum(0)
        mean, total = table.sum(0) / count.clamp(min=1), (self.count + count).clamp(min=1)
        self.within = self.within + ((table - mean) * seen).square().sum(0)
        self.between = self.between + (mean - self.mean).square() * self.count * count / total
        self.mean, self.count = self.mean + (mean - self.mean) * count / total, self.count + count
        return (((table - self.mean) * seen).square() * (total / (self.within + self.between))).nan_to_num(0.0, 0.0)

    def drift(self) -> float:
        """The largest share of a column's variance that lies between the calls of :meth:`add`."""
        return float((self.between / (self.within + self.between)).nan_to_num(0.0).max())


class Quantiles:
    """Evenly spaced order statistics of each column (Manku, Rajagopalan and Lindsay 1998).

    Two sorted runs of equal weight are merged, and every other value is kept, at twice the weight. So memory grows with
    the logarithm of the rows, and a rank is off by about one part in ``size``. Gaps sort last.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._runs: list[tuple[np.ndarray, int]] = []
        self._distinct: dict[int, np.ndarray] = {}
        self._merges: dict[int, int] = {}

    def add(self, table: Tensor) -> None:
        """Rows ``(rows, columns)``, as many as ``size`` in all calls but the last."""
        run, weight = np.sort(np.ascontiguousarray(_numpy(table).T)), 1
        if not self._runs:
            self._distinct = {at: column[:0].copy() for at, column in enumerate(run)}
        self._note({at: run[at] for at in self._distinct})
        while self._runs and self._runs[-1][1] == weight and run.shape[1] == self.size:
            # The halves that are kept alternate, so that their errors cancel.
            self._merges[weight] = self._merges.get(weight, weight.bit_length()) + 1
            merged = np.sort(np.concatenate([self._runs.pop()[0], run], 1))
            run, weight = merged[:, self._merges[weight] % 2 :: 2].copy(), 2 * weight
        self._runs.append((run, weight))

    def merge(self, other: "Quantiles") -> None:
        self._runs += other._runs
        self._note(other._distinct)

    def matched(self, sample: Tensor) -> Tensor:
        """A sample ``(size, columns)`` with each value replaced by the quantile of all the rows at its rank.

        A column of few values has every one of them in the result, however rare.
        """
        weights = np.concatenate([np.full(run.shape[1], weight) for run, weight in self._runs])
        ranks = (np.arange(len(sample)) + 0.5) / len(sample) * weights.sum()
        result = _numpy(sample).copy()
        for at, column in enumerate(result.T):
            values = np.concatenate([run[at] for run, _ in self._runs])
            order = values.argsort()
            quantiles = values[order][weights[order].cumsum().searchsorted(ranks)]
            if at in self._distinct and len(lacking := np.setdiff1d(self._distinct[at], quantiles)):
                kinds, counts = np.unique(quantiles, return_counts=True)
                spare = np.flatnonzero(quantiles == kinds[counts.argmax()])[1 : len(lacking) + 1]
                quantiles[spare] = lacking[: len(spare)]
            column[column.argsort(kind="stable")] = np.sort(quantiles)
        return torch.from_numpy(result).to(sample.dtype)

    def _note(self, values: dict[int, np.ndarray]) -> None:
        joined = {at: np.union1d(known, values[at]) for at, known in self._distinct.items() if at in values}
        self._distinct = {at: each for at, each in joined.items() if len(each) <= _FEW_VALUES}


def _numpy(table: Tensor) -> np.ndarray:
    return (table.float() if table.dtype == torch.bfloat16 else table).numpy()
