"""The evidence lower bound as a training loss."""

from collections.abc import Callable
from typing import Any

from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from torchcop.inference.traces import sample_sites, use_estimates


class DeviceELBO(Trace_ELBO):
    """Pyro's ``Trace_ELBO``, without its reads of every site's value on the host when the guide is reparameterised.

    Nor does it evaluate a copula whose likelihood the guide has just estimated.
    """

    def _get_trace(self, model: Any, guide: Any, args: Any, kwargs: Any) -> tuple[poutine.Trace, poutine.Trace]:
        if isinstance(poutine.unwrap(guide), poutine.messenger.Messenger):
            return super()._get_trace(model, guide, args, kwargs)
        proposal = poutine.trace(guide).get_trace(*args, **kwargs)
        joint = poutine.trace(poutine.replay(model, proposal)).get_trace(*args, **kwargs)
        joint, proposal = prune_subsample_sites(joint), prune_subsample_sites(proposal)
        use_estimates(joint, proposal)
        joint.compute_log_prob()
        proposal.compute_score_parts()
        return joint, proposal

    def differentiable_loss(
        self, model: Callable[..., Any], guide: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Tensor:
        loss: Any = 0.0
        for model_trace, guide_trace in self._get_traces(model, guide, args, kwargs):
            proposed = sample_sites(guide_trace).values()
            if all(site["fn"].has_rsample for site in proposed):
                loss = loss + sum(site["log_prob_sum"] for site in proposed)
                loss = loss - sum(site["log_prob_sum"] for site in sample_sites(model_trace).values())
            else:
                value, surrogate = self._differentiable_loss_particle(model_trace, guide_trace)
                loss = loss + value + (surrogate - surrogate.detach())
        return loss / self.num_particles
