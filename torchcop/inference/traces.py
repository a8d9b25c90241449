"""Reading Pyro traces."""

from typing import Any

from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample


def sample_sites(trace: Trace) -> dict[str, Any]:
    """The sample statements, observed or not, without those that plates make."""
    return {
        name: site for name, site in trace.nodes.items() if site["type"] == "sample" and not site_is_subsample(site)
    }


def latent_sites(trace: Trace) -> dict[str, Any]:
    return {name: site for name, site in sample_sites(trace).items() if not site["is_observed"]}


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
