"""Where the chains start."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchcop.inference.maximize import maximize
from torchcop.inference.spike_slab import times
from torchcop.models.covariate_dependent._curvature import covariance_root
from torchcop.models.covariate_dependent._laplace import laplace
from torchcop.models.covariate_dependent._sampler_density import Conditional, Folds, Section
from torchcop.models.covariate_dependent._target import Target

_ITERATIONS, _HALVINGS = 25, 8


def find_centre(folds: Folds, targets: Sequence[Target], modes: Sequence[Tensor]) -> Tensor:
    """The point ``(1, fold, size)`` that the chains start around: each mode, unless a more cautious one has more mass.

    A joint mode can lie on a narrow spike, where the copula is all but comonotone in a few rows and the margins have
    made those rows' ranks agree. Under strong dependence, though, the cautious point is far from the posterior.
    """
    mode = torch.stack([each.to(folds.weights) for each in modes])[None]
    if folds.target.two_stage or not folds.margin_blocks:
        return mode
    both = torch.cat([mode, _with_copula_held(folds, targets)])
    state, curvature = Conditional(Section(folds, 0, len(folds.slices)), both).expand(both)
    log_mass = state.log_density - curvature.logdet() / 2
    return torch.where((log_mass[1] > log_mass[0]).unsqueeze(-1), both[1:], mode)


def _with_copula_held(folds: Folds, targets: Sequence[Target]) -> Tensor:
    """The copula of the two-stage mode, and the margins that best suit it."""
    centre = torch.stack([laplace(replace(each, two_stage=True)).mode for each in targets])[None]
    section = Section(folds, 0, folds.margin_blocks)
    density, first = Conditional(section, centre), centre[..., section.columns].clone()
    state, curvature = density.expand(first)
    root = torch.stack([covariance_root(each) for each in curvature[0]])
    found = maximize(
        lambda white: density(first + times(root, white)) - state.log_density,
        torch.zeros_like(first),
        iterations=_ITERATIONS,
        tolerance=1e-3,
    )
    centre[..., section.columns] = first + times(root, found.position)
    return centre


def scatter(density: Conditional, centre: Tensor, precision: Tensor, chains: int) -> Tensor:
    """Normal draws ``(chain, fold, n)``, pulled in wherever the density has fallen much more than the normal's."""
    root = torch.stack([covariance_root(each) for each in precision])
    offset = times(root, centre.new_empty(chains, *centre.shape[1:]).normal_())
    floor = density(centre) - centre.shape[-1] - 10
    for _ in range(_HALVINGS):
        usable = density(centre + offset) > floor
        if usable.all():
            break
        offset = torch.where(usable.unsqueeze(-1), offset, offset / 2)
    return centre + offset
