"""Geweke's (2004) joint test, with a table for each chain so that the replicates run as one batch.

Parameters from the prior and a table from them are a draw from that table's posterior. Steps of a right sampler leave
the joint law of parameters, latent values and table as it was, so every function of them keeps its mean.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import rankdata

import torchcop as tc
from torchcop.copulas.latent import Intervals, log_density
from torchcop.models._table import margins as table_margins
from torchcop.models.multivariate.samplers import _scheme
from torchcop.models.multivariate.samplers._ranks import RankedColumns
from torchcop.models.multivariate.samplers._target import State, Target

ROWS, WARMUP = 7, 6


@dataclass(frozen=True)
class Case:
    """A model of three columns.

    Attributes:
        options: Keywords of ``Multivariate``.
        margins: One for each column.
        gaps: Cells that are missing, as (row, column).
        censored: Cells of a continuous column, of which only the side of 1 is known.
        tied: Ranked columns that tell only which of three groups a row is in.
        covariates: How many there are.
        sequential: Whether the costly move runs too.
    """

    options: dict
    margins: list
    gaps: tuple = ()
    censored: tuple = ()
    tied: tuple = ()
    covariates: int = 0
    sequential: bool = False


class Outcome(NamedTuple):
    """The z statistic of each function's change, and the share of the chains whose parameters have moved."""

    z: np.ndarray
    moved: float


def joint_test(case, monkeypatch, replicates, steps):
    # The chains share their tuning, which under the vague prior would suit few of their tables.
    monkeypatch.setattr(table_margins, "PRIOR_SD", 0.5)
    monkeypatch.setattr(_scheme, "observed_information", lambda *_: 0.0 if case.sequential else 0.5)
    target, truth = _simulate(case, replicates)
    with torch.no_grad():
        state = replace(truth)
        scheme = _scheme.Scheme(target, state)
        scheme.rounds = scheme.costly_period = 1
        for step in range(WARMUP):
            scheme.step(state, step / WARMUP)
        state, path = replace(truth), [_functions(target, truth)]
        for _ in range(steps):
            scheme.step(state, 1.0)
            path.append(_functions(target, state))
    assert (scheme.costly is not None) == case.sequential
    values = torch.stack(path).numpy()
    assert np.isfinite(values).all()
    ranks = (rankdata(values.reshape(-1, values.shape[-1]), axis=0) / values[..., 0].size - 0.5).reshape(values.shape)
    moments = np.concatenate([ranks, ranks**2], -1)
    change = moments[1 + steps // 2 :].mean(0) - moments[0]
    moved = (state.position != truth.position).any(-1).double().mean()
    return Outcome(change.mean(0) / (change.std(0) / math.sqrt(replicates) + 1e-12), float(moved))


def _simulate(case, replicates):
    model = tc.models.Multivariate(margins=case.margins, **case.options)
    x = torch.randn(ROWS, case.covariates, dtype=torch.float64) if case.covariates else None
    batch = model.prepare(_template(case), x).training
    target, margins = Target(model, batch), model.fitted_margins
    numbers, inclusion = model.family.sample_prior((replicates,)).tensor_split([target.numbers], -1)
    if target.selection is not None:
        numbers = numbers * inclusion[:, target.selection.owners]
    free = table_margins.PRIOR_SD * torch.randn(replicates, margins.size, dtype=torch.float64)
    position = torch.cat([numbers, free], -1)
    scores = torch.special.ndtri(target.copula(position, inclusion).sample((ROWS,))[:, :, 0].transpose(0, 1))
    reported = margins.report(free) if margins.size else {}
    lower, upper = _observe(case, model.ranked, scores, margins.quantile(scores, reported, batch.get("x")))
    columns = [
        each.cells(margins.parameters(at, reported), lower[..., at], upper[..., at], batch.get("x"))
        for at, each in enumerate(margins.columns)
    ]
    low, high, density = (torch.stack(each, -1) for each in zip(*columns, strict=True))
    target.fixed = cells = Intervals(low, high, (low == high).all(0), (low.isinf() & high.isinf()).all(0))
    target.batch = batch | {"lower": lower, "upper": upper, "score_lower": low, "score_upper": high}
    target.batch |= {"log_density": density, "exact": cells.exact, "missing": cells.missing}
    if model.ranked:
        each = [RankedColumns(model.ranked, *bounds) for bounds in zip(lower, upper, strict=True)]
        target.ranks = ranks = each[0]
        ranks.first, ranks.last = torch.stack([one.first for one in each]), torch.stack([one.last for one in each])
        target.fixed = cells._replace(exact=cells.exact.index_copy(-1, ranks.columns, ranks.alone.T))
    target.has_latent = not bool(target.fixed.exact.all())
    return target, State(position, inclusion, scores)


def _template(case):
    """Any table that suits the margins. It fixes the centres and units of their priors."""
    counts = torch.tensor([[0, 1, 1, 0, 1, 0, 1], [1, 0, 2, 0, 1, 2, 1], [2, 0, 0, 1, 3, 1, 2]]).double().T
    discrete = [
        each in ("probit", "poisson") if isinstance(each, str) else each.support.is_discrete for each in case.margins
    ]
    return torch.where(torch.tensor(discrete), counts, 0.5 + torch.rand_like(counts))


def _observe(case, ranked, scores, values):
    """The bounds of each replicate's table, in data units."""
    for at in ranked:
        seen = [row for row in range(ROWS) if (row, at) not in case.gaps]
        order = scores[:, seen, at].argsort(-1).argsort(-1)
        values[:, seen, at] = (3 * order // len(seen) if at in case.tied else order).double()
    lower, upper = values.clone(), values.clone()
    for row, at in case.censored:
        above = values[:, row, at] > 1
        lower[:, row, at], upper[:, row, at] = torch.where(above, 1, -math.inf), torch.where(above, math.inf, 1)
    for row, at in case.gaps:
        lower[:, row, at], upper[:, row, at] = -math.inf, math.inf
    return lower, upper


def _functions(target, state):
    """Those that involve the table catch a sampler that is right only on average over tables (Modrák et al. 2023)."""
    scores, copula = state.scores, target.copula(state.position, state.inclusion)
    products = (scores * scores.roll(1, -1)).mean(1)
    totals = [log_density(copula, scores).sum(-1), state.inclusion.sum(-1)]
    parts = [state.position, state.inclusion, scores.mean(1), scores.square().mean(1), products, scores[:, 0]]
    # Rounding keeps a score that was only recomputed from counting as changed.
    return torch.cat([*parts, torch.stack(totals, -1)], -1).round(decimals=6)
