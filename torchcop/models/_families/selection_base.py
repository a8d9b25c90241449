"""What the families with selection share: indicators, under the prior (3.8) of Smith (2013)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import Copula
from torchcop.models._families.base import Family, FreePrior


class SelectingFamily(Family):
    r"""``free`` holds ``numbers`` real numbers, and then an indicator, 0 or 1, for each of ``edges``.

    Every number belongs to an edge. It is ignored, and has no density, where its edge is left out. With :math:`w` of
    the :math:`N` edges in, the indicators have the prior mass :math:`B(w + 1, N - w + 1)`, so :math:`w` is uniform.

    Attributes:
        prior: The name that ``with_selection`` knows it by.
        base: The family that it selects within.
        owners: Each number's edge.
        nested: Whether an edge has one number, and leaving it out is the same as setting that to zero.
        log_slab_at_zero: If so, the prior's log density there.
    """

    prior: str
    nested = False
    log_slab_at_zero = 0.0

    def __init__(self, base: Family, owners: Sequence[int]) -> None:
        self.base, self.name, self.dim, self.owners = base, base.name, base.dim, list(owners)
        self.numbers, self.edges = len(self.owners), len(set(self.owners))
        self.size = self.numbers + self.edges

    def split(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers and the indicators."""
        return free[..., : self.numbers], free[..., self.numbers :]

    def complete(self, start: Tensor) -> Tensor:
        """``free`` with every edge in, from its numbers alone."""
        return torch.nn.functional.pad(start, (0, self.size - start.shape[-1]), value=1.0)

    def log_slabs(self, free: Tensor) -> Tensor:
        """The log density of each edge's numbers, were it in: shape ``(..., edges)``."""
        raise NotImplementedError

    def sample_numbers(self, inclusion: Tensor) -> Tensor:
        """A draw from the prior given the indicators."""
        return self.base.sample_prior(inclusion.shape[:-1])

    def log_prior(self, free: Tensor) -> Tensor:
        inclusion = self.split(free)[1]
        count = inclusion.sum(-1)
        log_mass = (count + 1).lgamma() + (self.edges - count + 1).lgamma() - math.lgamma(self.edges + 2)
        return log_mass + (inclusion * self.log_slabs(free)).sum(-1)

    def prior_log_odds(self, inclusion: Tensor) -> Tensor:
        """Of each indicator given the others."""
        others = inclusion.sum(-1, keepdim=True) - inclusion
        return ((others + 1) / (self.edges - others)).log()

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        inclusion = torch.rand(*shape, 1, dtype=torch.float64).expand(*shape, self.edges).bernoulli()
        return torch.cat([self.sample_numbers(inclusion), inclusion], -1)

    def to_json(self) -> dict[str, Any]:
        return {"selection": self.prior, "family": self.base.to_json()}

    def sample(self, start: Tensor, width: Tensor | float) -> Copula:
        hints: Any = {"init_value": self.complete(start)}
        free = pyro.sample("copula", _SpikeAndSlab(self, start), infer=hints)
        return self.copula(free.unsqueeze(-2))


class _NumbersAndIndicators(constraints.Constraint):
    """It has no bijection to the real line, so guides for continuous variables refuse it."""

    is_discrete, event_dim = True, 1

    def check(self, value: Tensor) -> Tensor:
        return value.isfinite().all(-1)


class _SpikeAndSlab(FreePrior):
    support: Any = _NumbersAndIndicators()
