"""The normal components of each row's predictive score, from draws of the parameters."""

import torch
from torch import Tensor

from torchcop.copulas.regression import conditional_normal, project, row_scaling
from torchcop.inference.diagnostics import Samples

PREDICTIVE_DRAWS = 200

_BLOCK = 2**21  # Elements in the largest temporary.


def thin(samples: Samples, count: int, recentre: bool) -> Samples:
    """At most ``count`` draws, on one axis. ``recentre`` moves them together, to the mean of all the draws."""
    thinned = {}
    for name, values in samples.items():
        values = values.flatten(0, 1)
        some = values
        if len(values) > count:
            some = values[torch.arange(count, device=values.device) * len(values) // count]
            if recentre and name.endswith("_scale"):
                some = some * (values.log().mean(0) - some.log().mean(0)).exp()
            elif recentre:
                some = some + values.mean(0) - some.mean(0)
        thinned[name] = some
    return thinned


def components(features: Tensor, draws: Samples, summary: str) -> tuple[Tensor, Tensor]:
    r"""Means and standard deviations of shape ``(rows, components)``.

    Args:
        features: Shape ``(rows, p)`` or ``(members, rows, p)``.
        draws: ``beta``, ``local_scale`` and any ``alpha``, each of shape ``(draw, ...)``.
        summary: ``"draws"`` gives a component for each draw of each member. The others give one for each member:
            ``"moments"`` with the mean and variance of its draws' mixture, and ``"plug_in"`` from the posterior means
            of :math:`\beta` and of :math:`s_i` (Smith 2023, section 6.3.3).
    """
    blocks = features.split(max(_BLOCK // draws["beta"].shape[:-1].numel(), 1), -2)
    parts = [_summarise(block, draws, summary) for block in blocks]
    loc, scale = (torch.cat([part.reshape(-1, part.shape[-1]).T for part in each]) for each in zip(*parts, strict=True))
    return loc, scale


def _summarise(features: Tensor, draws: Samples, summary: str) -> tuple[Tensor, Tensor]:
    if summary == "plug_in":
        log_scaling, log_noise = row_scaling(features, draws["local_scale"], draws.get("alpha"))
        loc = log_scaling.exp().mean(0) * project(features, draws["beta"].mean(0))
        return loc, (log_scaling + log_noise).exp().mean(0)
    loc, log_scale = conditional_normal(features, draws["beta"], draws["local_scale"], draws.get("alpha"))
    if summary == "moments":
        return loc.mean(0), (loc.var(0, correction=0) + (2 * log_scale).exp().mean(0)).sqrt()
    # Where doubt about beta outweighs the noise, as with more features than rows or far from the data, the draws would
    # be separate spikes. Moving variance from between them to within them keeps the mixture's mean and variance.
    noise, between = (2 * log_scale).exp(), loc.var(0, correction=0) + torch.finfo(loc.dtype).eps ** 2
    moved = (0.5 - noise.mean(0) / between).clamp(min=0)
    return loc.mean(0) + (1 - moved).sqrt() * (loc - loc.mean(0)), (noise + moved * between).sqrt()
