"""A model's parameters as one vector of free numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints

from torchcop.inference.diagnostics import Samples


class FreeParameters(dist.TorchDistribution):
    """Independent scalar priors, each mapped to the real line. The event has one entry for each.

    Args:
        priors: By name.
        like: Gives draws their dtype and device.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, priors: Mapping[str, Distribution], like: Tensor, batch_shape: Sequence[int] = ()) -> None:
        self.priors, self.like = priors, like
        self._maps = [biject_to(each.support) for each in priors.values()]
        super().__init__(torch.Size(batch_shape), torch.Size([len(priors)]), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "FreeParameters":
        return FreeParameters(self.priors, self.like, batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = torch.Size([*sample_shape, *self.batch_shape])
        values = (each.sample(shape).to(self.like) for each in self.priors.values())
        return torch.stack([each.inv(value) for each, value in zip(self._maps, values, strict=True)], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.unpack(value)[1]

    def constrain(self, free: Tensor) -> Samples:
        """The values by name, each of shape ``(..., 1)``."""
        return {name: each(part) for name, each, part in zip(self.priors, self._maps, free.split(1, -1), strict=True)}

    def unpack(self, free: Tensor) -> tuple[Samples, Tensor]:
        """:meth:`constrain` and :meth:`log_prob` together."""
        values, terms = {}, []
        for (name, prior), each, part in zip(self.priors.items(), self._maps, free.split(1, -1), strict=True):
            values[name] = each(part)
            terms += [prior.log_prob(values[name]), each.log_abs_det_jacobian(part, values[name])]
        return values, torch.cat(terms, -1).sum(-1)
