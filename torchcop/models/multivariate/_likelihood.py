"""The likelihood of a table, with its latent cells integrated out."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.copulas._normal_mixture import NormalMixtureCopula
from torchcop.copulas.latent import Intervals, log_likelihood
from torchcop.data import DataError
from torchcop.inference.diagnostics import Samples
from torchcop.inference.likelihood import Estimate, describe, maximum_likelihood
from torchcop.models._families import Family
from torchcop.models._table.draws import for_rows, in_chunks
from torchcop.models.base import Batch

if TYPE_CHECKING:
    from torchcop.models.multivariate.model import Multivariate

_CELLS_AT_ONCE = 2**19
_COST_OF_A_MIXTURE = 64


def nodes_for(cells: int, budget: float, least: int) -> int:
    """A power of two, from ``least`` to 512, whose product with the number of cells is within a budget if any is."""
    return max([least, *(2**power for power in range(10) if 2**power * cells <= budget)])


def copula_likelihood(family: Family, intervals: Intervals, budget: float, least: int) -> Callable[[Tensor], Tensor]:
    """The total over rows, as a function of the family's free numbers. Equal rows are worked out once."""
    counts = intervals.lower.new_ones(len(intervals.exact))
    if not intervals.exact.all():
        _, which, counts = torch.cat(intervals[:2], -1).unique(dim=0, return_inverse=True, return_counts=True)
        first = torch.empty_like(counts).scatter_(0, which, torch.arange(len(which), device=which.device))
        intervals, counts = intervals.rows(first), counts.to(intervals.lower)
    nodes = nodes_for(intervals.exact.numel(), budget, least)
    return lambda free: log_likelihood(family.copula(free.unsqueeze(-2)), intervals, nodes) @ counts


def estimate(model: Multivariate, batch: Batch) -> Estimate:
    family, margins = model.family, model.fitted_margins
    if model.options.selects:
        raise ValueError("Selection averages over models, which method='mle' cannot. Use 'auto', 'mcmc' or 'svi'.")
    if "correlation" in family.shown() and model.rows <= family.dim:
        raise DataError(
            f"y has {model.rows} rows and {family.dim} columns ({model.names[0]!r} to {model.names[-1]!r}), too few "
            "for the likelihood to have a maximum. Use method='mcmc', or copula='factor_gaussian'."
        )
    intervals, log_density = margins.cells(batch)
    cells, start = batch["exact"].numel(), torch.cat([model.start.to(log_density), margins.initial().to(log_density)])

    def report(free: Tensor) -> Samples:
        own, rest = free.split([family.size, margins.size], -1)
        return model.report({"copula": own, "margins": rest})

    def likelihood(budget: float, least: int) -> Callable[[Tensor], Tensor]:
        if isinstance(family.copula(start[: family.size]), NormalMixtureCopula):
            budget /= _COST_OF_A_MIXTURE
        if not margins.size:
            of_copula = copula_likelihood(family, intervals, budget, least)
            return lambda free: of_copula(free) + log_density.sum()

        def joint(free: Tensor) -> Tensor:
            own, rest = free.split([family.size, margins.size], -1)
            moved, density = margins.cells(batch, margins.report(rest))
            copula = family.copula(own.unsqueeze(-2))
            return (log_likelihood(copula, moved, nodes_for(cells, budget, least)) + density).sum(-1)

        return joint

    if (fit := model.stepwise_fit) is not None and not margins.size:
        return describe(start, fit.covariance, fit.log_likelihood + float(log_density.sum()), report, model.rows, [])
    at_once = max(_CELLS_AT_ONCE // cells, 1) if batch["exact"].all() else 1
    rough = likelihood(3e7 / max(len(start), 1), 16)
    return maximum_likelihood(likelihood(2e6, 64), start, report, model.rows, rough=rough, at_once=at_once)


def row_likelihoods(model: Multivariate, draws: Samples, batch: Batch) -> Tensor:
    """The log density or mass of each row under each draw: ``(draws, rows)``."""
    parts = []
    for part in in_chunks(draws, _CELLS_AT_ONCE // batch["exact"].numel() // (1 if batch["exact"].all() else 8)):
        intervals, log_density = model.fitted_margins.cells(batch, part)
        value = log_likelihood(model.family.build(for_rows(part)), intervals, 128) + log_density
        parts.append(value.expand(len(next(iter(part.values()))), -1))
    return torch.cat(parts)
