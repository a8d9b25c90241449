"""A model's parameters as one vector of free numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints

from torchcop.inference.diagnostics import Samples
from torchcop.inference.path_guide import LOG_ROOT_TWO_PI
from torchcop.margins import margin_to, quantile
from torchcop.special import Probability

# Those whose quantile function has a closed form.
_BY_SCORE = (
    torch.distributions.Uniform,
    torch.distributions.HalfNormal,
    torch.distributions.HalfCauchy,
    torch.distributions.Exponential,
    torch.distributions.Kumaraswamy,
    torch.distributions.Weibull,
)


class FreeParameters(dist.TorchDistribution):
    """Independent scalar priors, each mapped to the real line. The event has one entry for each.

    Where it is cheap the map is the prior's normal score, so that a parameter on which the data say little has a normal
    posterior. Otherwise it is torch's map of the support.

    Args:
        priors: By name.
        like: Gives draws their dtype and device.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, priors: Mapping[str, Distribution], like: Tensor, batch_shape: Sequence[int] = ()) -> None:
        priors = {name: margin_to(each, like.device) for name, each in priors.items()}
        self.priors, self.like = priors, like
        self._maps = {name: biject_to(each.support) for name, each in priors.items() if not isinstance(each, _BY_SCORE)}
        super().__init__(torch.Size(batch_shape), torch.Size([len(priors)]), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "FreeParameters":
        return FreeParameters(self.priors, self.like, batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        free = self.like.new_empty(self.shape(torch.Size(sample_shape))).normal_()
        for at, (name, prior) in enumerate(self.priors.items()):
            if name in self._maps:
                free[..., at] = self._maps[name].inv(prior.sample(free.shape[:-1]).to(free))
        return free

    def log_prob(self, value: Tensor) -> Tensor:
        terms = -0.5 * value.square() - LOG_ROOT_TWO_PI
        total = terms.sum(-1)
        for at, (name, prior) in enumerate(self.priors.items()):
            if name in self._maps:
                mapped = self._maps[name](free := value[..., at])
                total = total + prior.log_prob(mapped) + self._maps[name].log_abs_det_jacobian(free, mapped)
                total = total - terms[..., at]
        return total

    def constrain(self, free: Tensor) -> Samples:
        """The values by name, each of shape ``(..., 1)``."""
        return {
            name: self._maps[name](part) if name in self._maps else quantile(prior, Probability.from_normal_score(part))
            for (name, prior), part in zip(self.priors.items(), free.split(1, -1), strict=True)
        }
