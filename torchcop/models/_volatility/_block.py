"""The series of a panel that have the same kind of margin. Here time is the last axis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.inference.paths import PathSummary


class Block:
    """A fitted kind of margin, and the values that it has seen.

    Attributes:
        kind: The margin's name.
        learnt: What was taken from the data, and is saved.
        values: Of shape ``(series, T)``, with NaN where one is missing.
        size: How many numbers of each series may be estimated together with a copula.
    """

    size = 0

    def __init__(self, kind: str, learnt: Mapping[str, Tensor], values: Tensor) -> None:
        self.kind, self.learnt, self.values = kind, dict(learnt), values

    @classmethod
    def fit(cls, kind: str, values: Tensor, names: list[str]) -> Self:
        return cls(kind, {"rows": torch.tensor(values.shape[-1], device=values.device)}, values)

    def extended(self, values: Tensor, names: list[str]) -> Self:
        """A copy that has also seen these ``(series, rows)``."""
        longer = object.__new__(type(self))
        # What a subclass caches follows from its training rows alone, so it is kept.
        vars(longer).update(vars(self), values=torch.cat([self.values, values], -1))
        return longer

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached tables hold closures, which cannot go to another process.
        return type(self), (self.kind, self.learnt, self.values)

    def to(self, device: torch.device | str) -> Self:
        return type(self)(
            self.kind, {key: each.to(device) for key, each in self.learnt.items()}, self.values.to(device)
        )

    def cells(self, start: int, free: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Normal scores and log densities ``(..., series, T - start)``. Those of missing values are only finite."""
        raise NotImplementedError

    def quantile(self, scores: Tensor, start: int, free: Tensor | None = None) -> Tensor:
        """The values at normal scores ``(..., series, T - start)``, each given the values that were seen before it."""
        raise NotImplementedError

    def paths(self, scores: Tensor, start: int, free: Tensor | None = None) -> Tensor:
        """Likewise ``(..., series, steps)``, each given the first ``start`` values seen and then its own path."""
        return self.quantile(scores, start, free)

    def volatility(self, draws: int, generator: torch.Generator) -> PathSummary:
        """With time first. By default the standard deviation of the values, at all times."""
        sd = (self.values - self.values.nanmean(-1, keepdim=True)).square().nanmean(-1).sqrt()
        mean = sd.expand(self.values.shape[::-1])
        return PathSummary(mean, torch.zeros_like(mean), sd.float().expand(draws, *mean.shape))

    def estimates(self) -> tuple[Samples, Samples]:
        """The parameters in the data's units, and their posterior standard deviations, each ``(series,)``."""
        return {}, {}
