"""Particle Gibbs with backward sampling, for a batch of autoregressive paths."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcop.inference.path_guide import AutoregressivePaths


def particle_gibbs(
    log_likelihood: Callable[[Tensor, int], Tensor], prior: AutoregressivePaths, paths: Tensor, particles: int
) -> Tensor:
    """New paths, by a step that keeps their posterior for any number of particles (Creal and Tsay 2015, section 3.1.2).

    A bootstrap filter runs forwards with the current paths as its first particle. Each new point is then picked among
    that time's particles, backwards, by its weight times the density of the step to the point after it.

    Args:
        log_likelihood: Maps particles ``(..., paths, particles)`` and their time to ``(..., particles)``.
        prior: Its batch holds separate problems. The paths of one problem are drawn together.
        paths: The current ones, of shape ``(..., paths, time)``.
        particles: Their number in each problem. All are kept, with their weights, until the backward pass.
    """
    length, spread = paths.shape[-1], prior.innovation_variance.sqrt()
    drift = prior.level * (1 - prior.persistence)
    clouds = paths.new_empty(length, *paths.shape[:-1], particles)
    log_weights = paths.new_empty(length, *paths.shape[:-2], particles)
    for time, cloud in enumerate(clouds):
        if time:
            cloud.normal_().mul_(spread).add_(drift)
            cloud[..., 1:].addcmul_(
                prior.persistence, _resample(clouds[time - 1], log_weights[time - 1], particles - 1)
            )
        else:
            cloud.normal_().mul_(spread * prior._first.rsqrt()).add_(prior.level)
        cloud[..., 0] = paths[..., time]
        log_weights[time] = log_likelihood(cloud, time)
    points = [_resample(clouds[-1], log_weights[-1], 1)]
    for time in reversed(range(length - 1)):
        shocks = torch.addcmul((points[-1] - drift) / spread, prior.persistence / spread, clouds[time], value=-1)
        points.append(_resample(clouds[time], log_weights[time].sub(shocks.square().sum(-2), alpha=0.5), 1))
    return torch.cat(points[::-1], -1)


def _resample(cloud: Tensor, log_weights: Tensor, count: int) -> Tensor:
    """Multinomial draws ``(..., paths, count)`` among the particles, in their order."""
    ends = log_weights.softmax(-1).cumsum(-1)
    # Uniform draws that come sorted, from exponential gaps, halve the time of the search.
    sums = ends.new_empty(*ends.shape[:-1], count + 1).uniform_(torch.finfo(ends.dtype).tiny, 1).log_().cumsum(-1)
    chosen = torch.searchsorted(ends, sums[..., :-1] * (ends[..., -1:] / sums[..., -1:]))
    return cloud.gather(-1, chosen.clamp_(max=ends.shape[-1] - 1).unsqueeze(-2).expand(*cloud.shape[:-1], count))
