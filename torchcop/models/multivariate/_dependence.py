"""Posterior measures of dependence for every pair of columns (Smith 2013, sections 3.5 and 4.2)."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas import Copula, MixtureCopula, VineCopula
from torchcop.copulas._elliptical import EllipticalCopula
from torchcop.copulas._normal_mixture import NormalMixtureCopula, mixing_scale
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.distributions import ends_of
from torchcop.models._table.draws import count_draws, repeatable, summarise, thin
from torchcop.special import Probability, ndtr
from torchcop.special._peaks import sobol_scores

if TYPE_CHECKING:
    from torchcop.models.multivariate.model import Multivariate

_POINTS = 2**13
_PARTNERS = 16
_GRID = 512
_MIXING_POINTS = 512
_CLOSED_FORM_DRAWS = 2000


@torch.no_grad()
def dependence(model: Multivariate, samples: Samples, level: float, draws: int, latent: bool) -> pd.DataFrame:
    family, few = model.family, thin(samples, draws)
    copula, pairs = family.build(few), list(itertools.combinations(range(family.dim), 2))
    first, second = torch.tensor(pairs).T
    # With covariates, each row has margins of its own.
    tied = [not latent and model.covariates is None and each.has_ties for each in model.fitted_margins.columns]
    elliptical = isinstance(copula, EllipticalCopula)
    many = family.build(thin(samples, max(draws, _CLOSED_FORM_DRAWS))) if elliptical else copula

    def exactly(of: Copula, name: str) -> Tensor:
        return _by_pair([getattr(of, name)(*pair) for pair in pairs], count_draws(few))

    measures: dict[str, Tensor] = {}
    if not any(tied) and not isinstance(copula, NormalMixtureCopula):
        if family.dim == 2 or not isinstance(copula, VineCopula | MixtureCopula):
            measures["kendall_tau"] = exactly(many, "kendall_tau")
        if elliptical and "df" not in samples:
            measures["spearman_rho"] = exactly(many, "spearman_rho")
        elif family.dim == 2 and not elliptical:
            measures["spearman_rho"] = exactly(copula, "spearman_rho")
    if len(measures) < 2:
        simulated = {}
        for name, matrices in zip(("kendall_tau", "spearman_rho"), _simulate(model, few, tied), strict=True):
            simulated[name], spread = matrices[:, first, second], matrices.diagonal(dim1=-2, dim2=-1).sqrt()
            if any(tied):
                simulated[f"{name}_normalised"] = simulated[name] / (spread[:, first] * spread[:, second])
        measures = simulated | measures
    tails = [many.tail_dependence(*pair) for pair in pairs]
    for at, name in enumerate(("lower_tail", "upper_tail")):
        measures[name] = _by_pair([each[at] for each in tails], count_draws(few))
    index = pd.MultiIndex.from_tuples([(model.names[i], model.names[j]) for i, j in pairs], names=["first", "second"])
    return pd.concat({name: summarise(values, level, index) for name, values in measures.items()}, names=["measure"])


def _by_pair(values: list[Tensor], draws: int) -> Tensor:
    """Shape ``(draws, pairs)``. A copula with no parameters has one value for all its draws."""
    table = torch.stack([each.reshape(-1) for each in values], -1)
    return table.expand(max(draws, len(table)), -1)


def _simulate(model: Multivariate, draws: Samples, tied: list[bool]) -> tuple[Tensor, Tensor]:
    """Matrices ``(draws, dim, dim)`` of tau and rho. All draws share their noise, so it does not widen the sds."""
    like, results = next(iter(draws.values())), []
    points = _uniform_points(len(tied)).to(like)
    for at in range(count_draws(draws)):
        parameters = {name: values[at] for name, values in draws.items()}
        u = _spread(model.family.build(parameters)._meet(points), points)
        for column in itertools.compress(range(len(tied)), tied):
            edges = _edges(model, column, parameters, like)
            u[:, column] = ((edges[1:] + edges[:-1]) / 2)[torch.bucketize(u[:, column].contiguous(), edges[1:-1])]
        signs = ((u - u.roll(shift, 0)).sign().float() for shift in range(1, _PARTNERS + 1))
        results.append((sum(each.T @ each for each in signs) / (_PARTNERS * len(u)), 12 * u.T.cov(correction=0)))
    tau, rho = zip(*results, strict=True)
    return torch.stack(tau).to(like), torch.stack(rho)


def _spread(copula: Copula, points: Tensor) -> Tensor:
    """Points that follow the copula, from uniform ones."""
    if isinstance(copula, MixtureCopula):
        with repeatable(points.device):
            return copula.sample((4 * _POINTS,))
    if isinstance(copula, NormalMixtureCopula):
        shift, scale = copula._mixing(sobol_scores(copula._latents, _MIXING_POINTS, points.device))
        factor = copula.noise._factor()
    elif isinstance(copula, EllipticalCopula) and "df" in copula._parameter_names:
        shift, scale = points.new_zeros(()), mixing_scale(copula.df, sobol_scores(1, _MIXING_POINTS, points.device))
        factor = torch.linalg.cholesky_ex(copula.correlation).L
    else:
        return copula.inverse_rosenblatt(points).clone()
    # The ranks of a normal mixture's draws stand for its margins' cdfs, which would need a table for each df.
    draws = shift + scale * (torch.special.ndtri(points) @ factor.T).unflatten(0, (-1, _MIXING_POINTS))
    levels = ((torch.arange(_POINTS).to(points) + 0.5) / _POINTS)[:, None].expand_as(points)
    return torch.empty_like(points).scatter_(0, draws.flatten(0, 1).argsort(0), levels)


def _uniform_points(dim: int) -> Tensor:
    """Sobol points in random order. Making their normal scores uncorrelated removes most of the error that is left."""
    points = torch.quasirandom.SobolEngine(dim, scramble=True, seed=0).draw(_POINTS, dtype=torch.float64) + 2.0**-31
    scores = torch.special.ndtri(points)[torch.randperm(_POINTS, generator=torch.Generator().manual_seed(0))]
    return ndtr(torch.linalg.solve_triangular(torch.linalg.cholesky(scores.T.cov()), scores.T, upper=False).T)


def _edges(model: Multivariate, column: int, parameters: Samples, like: Tensor) -> Tensor:
    """The ends of a margin's cells, from 0 to 1. Cells finer than the grid are merged."""
    margins = model.fitted_margins.to(like.device)
    margin, own = margins.columns[column], margins.parameters(column, parameters)
    grid = Probability((torch.arange(_GRID).to(like) + 0.5) / _GRID).normal_score
    ends = ends_of(margin.distribution(own, None), margin.quantile(own, grid, None).unique())
    return torch.cat([ndtr(torch.cat(ends)), like.new_tensor([0, 1])]).unique()
