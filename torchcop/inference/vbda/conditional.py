"""Guides that draw the latent values given the parameters, and so estimate the likelihood itself."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import LatentUniforms

Kernel = Callable[[Any, bool], tuple[Tensor, Tensor]]
"""Maps a site, and whether it may carry its state on to the next step, to shares and the site's term in the bound."""

# Cells times candidates for one draw of the parameters, within which candidates are nearly free.
_AFFORDABLE_CELLS = 2**14
_FEWEST_CANDIDATES, _MOST_CANDIDATES = 4, 8


class ConditionalShares(TorchDistribution):
    """One draw by a kernel. Its density is defined so that the model's density over it is the kernel's estimate.

    Attributes:
        log_ratio: That estimate, after the draw. An objective that reads it need not evaluate the copula again.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.real, 2)
    # The whole gradient is in the estimate, so Pyro must add no score-function term.
    has_rsample = True
    log_ratio: Tensor

    def __init__(self, site: LatentUniforms, kernel: Kernel, persistent: bool) -> None:
        self.site, self.kernel, self.persistent = site, kernel, persistent
        super().__init__(site.batch_shape, site.event_shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "ConditionalShares":
        return ConditionalShares(self.site.expand(batch_shape), self.kernel, self.persistent)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        site = self.site.expand((*sample_shape, *self.batch_shape))
        shares, self.log_ratio = self.kernel(site, self.persistent)
        return shares

    def log_prob(self, value: Tensor) -> Tensor:
        return self.site.log_prob(value) - self.log_ratio


class RowWalk:
    r"""Importance-weighted sequential draws of each row, of which one survives into the next step.

    With noise :math:`w` and weight :math:`W(w, \theta)`, a row's score is the mean of :math:`\nabla_\theta \log W`
    under the density :math:`\propto \phi(w) W(w, \theta)`. Fresh candidates alone miss it by :math:`O(1 / K)`. Keeping
    the one last picked makes a Markov chain with that very target (Naesseth, Lindsten and Blei 2020).

    Args:
        candidates: The fresh draws :math:`K` of each row, or None for more the smaller the table is.
    """

    def __init__(self, candidates: int | None) -> None:
        self.candidates = candidates
        self.kept: Tensor | None = None

    def __call__(self, site: LatentUniforms, persistent: bool) -> tuple[Tensor, Tensor]:
        count = self.candidates or affordable_candidates(site)
        noise = site.rsample((count,))
        if persistent and is_like(self.kept, noise[0]):
            assert self.kept is not None
            noise = torch.cat([noise, self.kept[None]])
        scores, log_weights = site.walk(noise)
        with torch.no_grad():
            picked = pick_by_weight(log_weights).unsqueeze(-1)
            if persistent:
                self.kept = noise.take_along_dim(picked, 0)[0]
            shares = site.intervals.locate(scores.take_along_dim(picked, 0)[0])
        return shares, log_mean_weight(log_weights, count).sum(-1)


def affordable_candidates(site: LatentUniforms) -> int:
    return min(max(_AFFORDABLE_CELLS // site.event_shape.numel(), _FEWEST_CANDIDATES), _MOST_CANDIDATES)


def is_like(state: Tensor | None, other: Tensor) -> bool:
    return state is not None and (state.shape, state.dtype, state.device) == (other.shape, other.dtype, other.device)


def pick_by_weight(log_weights: Tensor) -> Tensor:
    """An index along the first axis, which is kept with length one."""
    return (log_weights - torch.empty_like(log_weights).exponential_().log()).max(0, keepdim=True).indices


def log_mean_weight(log_weights: Tensor, fresh: int) -> Tensor:
    """The gradient of the log mean of all the weights, with the value of the ``fresh`` first, which is a bound."""
    total = log_weights.logsumexp(0)
    return total - total.detach() + (log_weights[:fresh].detach().logsumexp(0) - math.log(fresh))
