"""Reading Pyro traces."""

from typing import Any

from pyro.distributions import Delta
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample

from torchcop.copulas import LatentUniforms


def sample_sites(trace: Trace) -> dict[str, Any]:
    """The sample statements, observed or not, without those that plates make."""
    return {
        name: site for name, site in trace.nodes.items() if site["type"] == "sample" and not site_is_subsample(site)
    }


def latent_sites(trace: Trace) -> dict[str, Any]:
    return {name: site for name, site in sample_sites(trace).items() if not site["is_observed"]}


def holds_shares(site: Any) -> bool:
    """Whether a model's site is the latent values of a table's cells."""
    return isinstance(site["fn"], LatentUniforms) and not site["is_observed"]


def holds_paths(site: Any) -> bool:
    """Whether a model's site is latent paths through time, as its distribution declares."""
    return getattr(site["fn"], "holds_paths", False) and not site["is_observed"]


def global_sites(trace: Trace) -> dict[str, Any]:
    """A model's latent variables, other than its latent uniforms and paths."""
    return {name: site for name, site in latent_sites(trace).items() if not (holds_shares(site) or holds_paths(site))}


def use_estimates(model_trace: Trace, guide_trace: Trace) -> None:
    """Where a guide's site knows the ratio of the model's density to its own, put that in place of them both."""
    for name, site in sample_sites(guide_trace).items():
        if (log_ratio := getattr(site["fn"], "log_ratio", None)) is not None:
            event_dim = site["fn"].event_dim
            model_trace.nodes[name]["fn"] = Delta(site["value"], log_ratio, event_dim)
            site["fn"] = Delta(site["value"], event_dim=event_dim)


def common_plate(*traces: Trace) -> Any:
    """The frame of a plate that is the leftmost batch dimension of every site, or None.

    Slices along such a plate are separate problems.
    """
    sites = [site for trace in traces for site in sample_sites(trace).values()]
    for frame in sites[0]["cond_indep_stack"] if sites else ():
        inside = all(frame.name in [each.name for each in site["cond_indep_stack"]] for site in sites)
        if frame.vectorized and inside and all(len(site["fn"].batch_shape) == -frame.dim for site in sites):
            return frame
    return None
