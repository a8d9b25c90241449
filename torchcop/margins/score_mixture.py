"""The predictive distribution of an implicit copula model."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchcop.margins.base import Margin
from torchcop.margins.dispatch import probability, quantile
from torchcop.special import Probability, find_root, log_ndtr

_BLOCK = 2**20  # Elements in the largest temporary, so that memory does not grow with values times components.
_MOMENT_NODES = 32


class ScoreMixture(Margin):
    r"""A variable whose normal score under a margin is a mixture of normals.

    With :math:`z = \Phi^{-1}(G(y))`, the density is
    :math:`\frac{g(y)}{\phi(z)} \sum_j w_j \phi(z; m_j, s_j^2)` (Smith 2023, section 6.3.3).

    ``mean`` and ``variance`` come from Gauss-Hermite quadrature of each component, so they are finite even under a
    margin, such as the Cauchy, whose own moments are not.

    Args:
        margin: :math:`G`, any continuous univariate distribution with no batch shape.
        loc: :math:`m_j`, of shape ``(..., components)``.
        scale: :math:`s_j`, which broadcasts with ``loc``.
        weight: :math:`w_j`, constants of shape ``(components,)`` that sum to 1. By default they are equal.
    """

    arg_constraints = {
        "loc": constraints.real_vector,
        "scale": constraints.independent(constraints.positive, 1),
    }

    def __init__(
        self,
        margin: Distribution,
        loc: Tensor,
        scale: Tensor,
        weight: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if math.prod(margin.batch_shape) != 1:
            raise ValueError(f"All rows share one margin, but this one has batch shape {tuple(margin.batch_shape)}.")
        self.loc, self.scale = torch.broadcast_tensors(loc, scale)
        components = self.loc.shape[-1]
        self.weight = self.loc.new_full((components,), 1 / components) if weight is None else weight.detach()
        self.margin = margin
        super().__init__(self.loc.shape[:-1], validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return self.margin.support

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> ScoreMixture:
        return self._with(self.loc.expand(*batch_shape, -1), self.scale.expand(*batch_shape, -1))

    def __getitem__(self, index: Any) -> ScoreMixture:
        """The distribution of some of the rows, indexed as a tensor of the batch shape would be."""
        index = (*(index if isinstance(index, tuple) else (index,)), slice(None))
        return self._with(self.loc[index], self.scale[index])

    def log_prob(self, value: Any) -> Tensor:
        value = self._as_tensor(value)
        self._warn_of_column(value)
        if self._validate_args:
            self._validate_sample(value)
        score = probability(self.margin, value).normal_score
        return self._blockwise(self._log_density, score) + score.square() / 2 + self.margin.log_prob(value)

    def probability(self, value: Tensor) -> Probability:
        return self._probability_of_score(probability(self.margin, value).normal_score)

    def quantile(self, p: Probability) -> Tensor:
        return self._from_score(self._blockwise(self._solve, p.normal_score.to(self.loc)))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape``. The weights are fixed, so the gradients are unbiased."""
        return self._draw(sample_shape)

    def _draw(self, sample_shape: Sequence[int]) -> Tensor:
        uniform = self.loc.new_empty((math.prod(sample_shape), *self.batch_shape)).uniform_()
        chosen = torch.bucketize(uniform, self.weight.cumsum(0)[:-1])
        loc, scale = (each.movedim(-1, 0).gather(0, chosen) for each in (self.loc, self.scale))
        return self._from_score(loc + scale * torch.randn_like(loc)).reshape((*sample_shape, *self.batch_shape))

    @property
    def mean(self) -> Tensor:
        return self._expectation(lambda y, _: y, self.loc.new_zeros(()))

    @property
    def variance(self) -> Tensor:
        return self._expectation(lambda y, mean: (y - mean).square(), self.mean)

    def __repr__(self) -> str:
        return f"ScoreMixture({self.margin!r}, batch_shape={tuple(self.batch_shape)}, components={self.loc.shape[-1]})"

    def _with(self, loc: Tensor, scale: Tensor) -> ScoreMixture:
        new = copy.copy(self)
        new.loc, new.scale, new._batch_shape = loc, scale, loc.shape[:-1]
        return new

    def _warn_of_column(self, value: Tensor) -> None:
        if value.shape == (*self.batch_shape, 1) and len(self.batch_shape) == 1 and len(value) > 1:
            message = (
                f"Values of shape {tuple(value.shape)} are each scored under all {len(value)} rows' distributions."
            )
            warnings.warn(f"{message} To pair them with the rows, flatten them.", stacklevel=4)

    def _probability_of_score(self, score: Tensor) -> Probability:
        below = self._blockwise(self._log_cdf, score)
        above = self._blockwise(lambda z, loc, scale: self._log_cdf(-z, -loc, scale), score)
        return Probability.from_tail(*Probability.from_logs(below, above).smaller_tail())

    def _from_score(self, score: Tensor) -> Tensor:
        return quantile(self.margin, Probability.from_normal_score(score))

    def _expectation(self, function: Callable[[Tensor, Tensor], Tensor], argument: Tensor) -> Tensor:
        nodes, weights = (self.loc.new_tensor(each) for each in np.polynomial.hermite_e.hermegauss(_MOMENT_NODES))

        def integrate(argument: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
            values = function(self._from_score(loc[..., None] + scale[..., None] * nodes), argument[..., None, None])
            return ((values * weights).sum(-1) * self.weight).sum(-1) / weights.sum()

        return self._blockwise(integrate, argument, cost=_MOMENT_NODES)

    def _blockwise(self, function: Callable[[Tensor, Tensor, Tensor], Tensor], value: Tensor, cost: int = 1) -> Tensor:
        """``function(value, loc, scale)``, which reduces over the components, a block of elements at a time."""
        shape, components = torch.broadcast_shapes(value.shape, self.batch_shape), self.loc.shape[-1]
        size = max(_BLOCK // (components * cost), 1)
        if math.prod(shape) <= size:
            return function(value, self.loc, self.scale)
        loc, scale = self.loc.reshape(-1, components), self.scale.reshape(-1, components)
        rows = torch.arange(len(loc), device=loc.device).view(self.batch_shape).expand(shape).flatten()
        blocks = zip(value.expand(shape).flatten().split(size), rows.split(size), strict=True)
        return torch.cat([function(block, loc[at], scale[at]) for block, at in blocks]).view(shape)

    def _log_density(self, score: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
        """Without the normal's constant, which cancels in every use."""
        terms = -((score[..., None] - loc) / scale).square() / 2 - scale.log()
        return (terms + self.weight.log()).logsumexp(-1)

    def _log_cdf(self, score: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
        return (log_ndtr((score[..., None] - loc) / scale) + self.weight.log()).logsumexp(-1)

    def _solve(self, target: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
        """The mixture's quantile at the probability whose normal score is ``target``."""
        each = loc + scale * target[..., None]
        if loc.shape[-1] == 1:
            return each.squeeze(-1)
        # Mirror the upper half, so that the equation is always in the logarithm of the smaller tail.
        side = 1 - 2 * (target > 0).to(loc.dtype)
        loc, each, log_tail = loc * side[..., None], (each * side[..., None]).detach(), log_ndtr(target * side)

        def residual(score: Tensor) -> tuple[Tensor, Tensor]:
            log_cdf = self._log_cdf(score, loc, scale)
            return log_cdf - log_tail, (self._log_density(score, loc, scale) - log_cdf).exp() / math.sqrt(2 * math.pi)

        return side * find_root(residual, *each.aminmax(dim=-1), start=each.mean(-1), max_iterations=60)
