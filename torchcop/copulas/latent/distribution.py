"""Data augmentation as one Pyro statement."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas.base import Copula
from torchcop.copulas.latent._steps import log_density
from torchcop.copulas.latent.intervals import Intervals
from torchcop.copulas.latent.sequential import walk
from torchcop.margins._precision import FullPrecision
from torchcop.special import Probability


class LatentUniforms(FullPrecision, TorchDistribution):
    r"""The augmented likelihood :math:`c(u) \prod_j I(a_j \le u_j < b_j)` (Smith and Khaled 2012), for Pyro::

        pyro.sample("latent", tc.LatentUniforms(tc.ClaytonCopula(theta[..., None]), lower, upper))

    Its values are the cells' shares :math:`\Phi^{-1}((u - a) / (b - a))`, of shape ``(rows, columns)``, which are
    unconstrained. Its density is not normalised: the integral over a row's shares is that row's likelihood. So the one
    statement both declares the latent values and observes the data, for NUTS and for ``tc.guides.VBDA``.
    ``sample`` gives standard normal shares, which serve as a starting point.

    Args:
        copula: Its batch shape broadcasts with ``(..., rows)``.
        lower: The intervals' lower ends in [0, 1], of shape ``(..., rows, columns)``. A missing cell runs from 0 to 1.
        upper: Their upper ends. Equal ends make an exact value.
    """

    arg_constraints: dict[str, Any] = {}
    support: Any = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self,
        copula: Copula,
        lower: Tensor | Probability | Intervals,
        upper: Tensor | Probability | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if isinstance(lower, Intervals):
            intervals = lower
        elif upper is None:
            raise ValueError("LatentUniforms needs both ends of the intervals.")
        else:
            intervals = Intervals.of(lower, upper)
        if intervals.exact.shape[-1] != copula.dim:
            raise ValueError(
                f"The copula has {copula.dim} columns, but the intervals have {intervals.exact.shape[-1]}."
            )
        self.copula, self.intervals = copula, intervals
        rows = torch.broadcast_shapes(copula.batch_shape, intervals.lower.shape[:-1])
        if rows[-1] != len(intervals.exact):
            raise ValueError(f"The copula's batch shape {tuple(copula.batch_shape)} must end in 1 or in the rows.")
        super().__init__(rows[:-1], intervals.exact.shape, validate_args=validate_args)
        if self._validate_args and not (intervals.lower <= intervals.upper).all():
            raise ValueError("The ends of every interval must lie in [0, 1], with the lower one first.")

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.intervals.lower.new_empty(*sample_shape, *self.batch_shape, *self.event_shape).normal_()

    def log_prob(self, value: Tensor) -> Tensor:
        scores, log_width = self.intervals.place(value)
        own = log_width - (value.square() + math.log(2 * math.pi)) / 2
        return self.log_copula(scores) + own.sum((-2, -1))

    def log_copula(self, scores: Tensor) -> Tensor:
        """The log density of the whole table's normal scores ``(..., rows, columns)``."""
        return log_density(self.copula, scores).sum(-1)

    def walk(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """A sequential draw's normal scores, and a log weight for each row. Rows are independent of one another."""
        return walk(self.copula, self.intervals, shares)

    def uniforms(self, value: Tensor) -> Tensor:
        """The points of the unit cube that shares stand for."""
        return Probability.from_normal_score(self.intervals.place(value)[0]).value
