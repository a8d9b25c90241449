"""Running a model without its latent uniforms, or for them alone."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from pyro.poutine import Trace
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from torchcop.inference.traces import holds_shares


class GlobalPart:
    """A model whose latent uniforms count as observed, so that a guide built on it passes over them."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self.model = model

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with _Observe():
            return self.model(*args, **kwargs)


class _Observe(Messenger):
    def _pyro_sample(self, msg: Any) -> None:
        if holds_shares(msg):
            site = msg["fn"]
            msg["value"], msg["is_observed"] = site.intervals.lower.new_zeros(()).expand(site.shape()), True


class Substitute(Messenger):
    """Makes a run of the model into the rest of its guide.

    Sites that are observed or already drawn go no further. A site of latent uniforms goes on, with the plates and the
    scale that the model gave it, and with the distribution that ``guide_to`` gives for it.
    """

    def __init__(self, drawn: Trace, guide_to: Callable[[Any], Any]) -> None:
        super().__init__()
        self.drawn, self.guide_to = drawn, guide_to
        self.shares: dict[str, Any] = {}

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"]:
            msg["stop"] = True
        elif msg["name"] in self.drawn:
            msg["value"], msg["done"], msg["stop"] = self.drawn.nodes[msg["name"]]["value"], True, True
        elif holds_shares(msg):
            msg["fn"], self.shares[msg["name"]] = self.guide_to(msg), msg


class Freeze(Messenger):
    """Keeps each site's value and log density out of the gradient."""

    def _pyro_sample(self, msg: Any) -> None:
        if not site_is_subsample(msg):
            msg["fn"] = _Frozen(msg["fn"])


class _Frozen(TorchDistribution):
    arg_constraints: dict[str, Any] = {}
    has_rsample = True

    def __init__(self, base: TorchDistribution) -> None:
        self.base = base
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "_Frozen":
        return _Frozen(self.base.expand(batch_shape))

    @torch.no_grad()
    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.base.sample(torch.Size(sample_shape))

    @torch.no_grad()
    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob(value)
