"""The base class of torchcop's own margins."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchcop.margins._precision import FullPrecision
from torchcop.special import Probability


class Margin(FullPrecision, TorchDistribution):
    """A univariate distribution whose cdf and quantile function are exact in both tails.

    A subclass defines ``log_prob``, ``probability`` and ``quantile``, and ``support`` unless that is the real line. It
    gets ``cdf``, ``icdf`` and ``rsample``. Draws take the dtype and device of its first float tensor attribute.

    A discrete one has a discrete ``support`` and sets ``has_rsample = False``. It gives an infinite logarithm for a
    probability of 0 or 1, and defines ``probability_below`` unless its values are whole numbers.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}
    support: Any = constraints.real
    has_rsample = True

    def probability(self, value: Tensor) -> Probability:
        r""":math:`P(X \le x)`, in the broadcast shape of ``value`` and the batch."""
        raise NotImplementedError

    def probability_below(self, value: Tensor) -> Probability:
        """:math:`P(X < x)`."""
        return self.probability(value.ceil() - 1 if self.support.is_discrete else value)

    def quantile(self, p: Probability) -> Tensor:
        """The inverse of ``probability``, in the broadcast shape of ``p`` and the batch."""
        raise NotImplementedError

    def cdf(self, value: Tensor | float) -> Tensor:
        r""":math:`P(X \le x)` as a plain tensor."""
        value = self._as_tensor(value)
        if self._validate_args:
            self._validate_sample(value)
        return self.probability(value).value

    def icdf(self, value: Tensor | float) -> Tensor:
        """The quantile function of a plain tensor. At 0 and 1 it gives the ends of the support."""
        value = self._as_tensor(value)
        if self._validate_args:
            check_unit_interval(value)
        at_low, at_high = value == 0, value == 1
        inside = self.quantile(Probability(value.masked_fill(at_low | at_high, 0.5)))
        low, high = getattr(self.support, "lower_bound", -math.inf), getattr(self.support, "upper_bound", math.inf)
        return torch.where(at_low, low, torch.where(at_high, high, inside))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape``, differentiable in the parameters."""
        if not self.has_rsample:
            raise NotImplementedError(f"Draws of {type(self).__name__} have no gradient. Use sample().")
        return self._draw(sample_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        with torch.no_grad():
            return self.rsample(sample_shape) if self.has_rsample else self._draw(sample_shape)

    def _draw(self, sample_shape: Sequence[int]) -> Tensor:
        like = self._prototype()
        # Uniform floats are too coarse near 0 and 1 to reach the tails.
        score = torch.randn((*sample_shape, *self.batch_shape), dtype=like.dtype, device=like.device)
        return self.quantile(Probability.from_normal_score(score))

    def _prototype(self) -> Tensor:
        """A tensor with the dtype and device of the parameters."""
        for attribute in vars(self).values():
            if isinstance(attribute, Tensor) and attribute.is_floating_point():
                return attribute
        return torch.empty(())

    def _as_tensor(self, value: Any) -> Tensor:
        if isinstance(value, Tensor) and value.is_floating_point():
            return value
        like = self._prototype()
        if not isinstance(value, Tensor):
            # A copy, since torch reads a pandas object by label and cannot share a read-only array.
            value = torch.from_numpy(np.array(value, dtype=np.float64))
        return value.to(like)


def check_unit_interval(value: Tensor) -> None:
    """Raise a ``ValueError`` that names the first value outside [0, 1]. Reads the values on the host."""
    outside = ~((value >= 0) & (value <= 1))
    if outside.any():
        raise ValueError(f"A probability must lie in [0, 1], but got {value[outside][0].item()}.")
