"""What a fitted dynamic factor copula gives from its kept draws: states, new panels and imputations."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop import copulas
from torchcop.inference.diagnostics import Samples
from torchcop.inference.paths import PathSummary
from torchcop.models._table.draws import repeatable, thin
from torchcop.models.dynamic_factor._layout import BlockLayout
from torchcop.models.dynamic_factor._structure import Structure
from torchcop.special import Probability

if TYPE_CHECKING:
    from torchcop.models.dynamic_factor._panel import PanelModel

Paired = tuple[Samples, Tensor]

_CONSTANT_DRAWS, _CELLS_AT_ONCE, _ROUNDS = 400, 2**20, 60


class States(Mapping[str, PathSummary]):
    """Paths by name, each made on first use, since one of a large panel takes a hundred megabytes."""

    def __init__(self, makers: Mapping[str, Callable[[], Any]]) -> None:
        self._makers, self._made = makers, {}  # type: tuple[Mapping[str, Callable[[], Any]], dict[str, PathSummary]]

    def __getitem__(self, name: str) -> PathSummary:
        if name not in self._made:
            self._made[name] = self._makers[name]()
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __repr__(self) -> str:
        return f"States({list(self)})"


def states(model: PanelModel, samples: Samples, others: Mapping[str, Any]) -> States:
    makers: dict[str, Callable[[], Any]] = {"loadings": partial(_smoothed_loadings, model, samples)}
    for source in (model.paths, others):
        makers |= {name: partial(source.__getitem__, name) for name in source if name != "loadings"}
    if set(model.fitted_margins.kinds) - {"rank", "uniform"}:
        makers["volatility"] = model.fitted_margins.volatility
    return States(makers)


def paired(model: PanelModel, samples: Samples) -> Paired:
    """Draws of the parameters, and the units' loadings ``(draws, time or 1, units, factors)`` that go with them."""
    if model.structure.dynamics.moves:
        paths = model.paths["loadings"].draws
        return thin(samples, len(paths), fill=True), paths
    draws = thin(samples, _CONSTANT_DRAWS)
    return draws, model.structure.layout.unit_loadings(draws["loading_mean"].unsqueeze(-1)).movedim(-1, 1)


def loading_draws(model: PanelModel, draws: Paired, at: int | Tensor, rows: Tensor) -> tuple[Samples, Tensor]:
    """Those of :func:`paired` at ``at``, with all the loadings ``(..., series, factors + covariates, rows)``."""
    p, structure = {name: each[at] for name, each in draws[0].items()}, model.structure
    like, units = p["loading_mean"], draws[1][at].movedim(-3, -1)
    units = units.expand(*units.shape[:-1], model.rows)[..., rows.to(units.device)].to(like)
    covariates = model.observed["x"][rows].movedim(0, -1).to(like) if structure.covariates else None
    return p, structure.with_observed(p, structure.layout.by_series(units), covariates)


@torch.no_grad()
def last_copula(model: PanelModel, samples: Samples, x: Any) -> Distribution:
    structure, law = model.structure, model.structure.law
    p = {name: values.flatten(0, 1).median(0).values for name, values in samples.items()}
    units = paired(model, samples)[1][:, -1].median(0).values.to(p["loading_mean"])
    features = model.observed["x"][-1:] if x is None and structure.covariates else model.encode_features(x, 1)
    covariates = None if features is None else features.movedim(0, -1).to(units)
    loadings = structure.with_observed(p, structure.layout.by_series(units.unsqueeze(-1)), covariates)[..., 0]
    normal = copulas.FactorGaussianCopula(loadings)
    if "df" not in p:
        return normal
    if "skewness" not in p and law.group_count == 1:
        return copulas.FactorStudentTCopula(p["df"].squeeze(), loadings)
    if "skewness" not in p:
        mixing = "comonotone" if law.comonotone else "independent"
        return copulas.GroupedTCopula(p["df"], law.groups, normal.correlation, mixing=mixing)
    if "tempering" not in p and law.group_count == 1:
        return copulas.HyperbolicSkewTCopula(p["df"].squeeze(), p["skewness"], normal.correlation)
    raise NotImplementedError("This family has no copula class. Use simulate(), predict() or dependence().")


@torch.no_grad()
def simulate(model: PanelModel, samples: Samples, n: int, x: Any) -> pd.DataFrame:
    at, structure = int(torch.randint(samples["loading_mean"].shape[:2].numel(), ())), model.structure
    p, features = {name: values.flatten(0, 1)[at] for name, values in samples.items()}, model.encode_features(x, n)
    covariates = None if features is None else features.movedim(0, -1).to(p["loading_mean"])
    scores = structure.draw(p, structure.loadings(p, structure.dynamics.draw(p, n), covariates).expand(-1, -1, n))
    values = model.fitted_margins.to(scores.device).paths(Probability.from_normal_score(scores.T), fresh=True)
    return _decode(model, values, x.index if isinstance(x, pd.DataFrame | pd.Series) else None)


@torch.no_grad()
def impute(model: Any, samples: Samples, first: int, count: int | None, quantile: float | None) -> pd.DataFrame:
    """The rows from ``first`` on, laid out as ``Posterior.impute`` says."""
    if quantile is not None and not (isinstance(quantile, numbers.Real) and 0 < float(quantile) < 1):
        raise ValueError(f"quantile must be one number between 0 and 1, not {quantile!r}.")
    draws, known, index = paired(model, samples), model.fitted_margins.values[first:], model.index[first:]
    count = (100 if quantile is None else 300) if count is None else count
    picked = thin({"at": torch.arange(len(draws[1]))[None]}, count, fill=True)["at"]
    with nullcontext() if quantile is None else repeatable(draws[1].device):
        parts = picked.split(max(_CELLS_AT_ONCE // known.numel(), 1))
        filled = torch.cat([_fill(model, draws, at, first) for at in parts])
    if quantile is not None:
        filled = filled.kthvalue(math.ceil(quantile * count), 0, keepdim=True).values
    values = known.repeat(len(filled), 1, 1)
    values[:, known.isnan()] = filled
    if quantile is not None:
        return _decode(model, values[0], index)
    tables = [
        _decode(model, each, index if index.nlevels > 1 else index.rename(index.name or "row")) for each in values
    ]
    return pd.concat(tables, keys=range(count), names=["draw"])


def _smoothed_loadings(model: PanelModel, samples: Samples) -> PathSummary:
    layout = model.structure.layout
    if model.structure.dynamics.moves:
        parts = list(vars(model.paths["loadings"]).values())
    else:
        every = layout.unit_loadings(samples["loading_mean"].flatten(0, 1).unsqueeze(-1)).movedim(-1, 1)
        parts = [every.mean(0), every.std(0, correction=0), paired(model, samples)[1].float()]
    if isinstance(layout, BlockLayout):
        parts = [each.index_select(-2, layout.blocks.to(each.device)) for each in parts]
    return PathSummary(*(each.expand(*each.shape[:-3], model.rows, -1, -1) for each in parts))


def _fill(model: PanelModel, draws: Paired, at: Tensor, first: int) -> Tensor:
    """The gaps' values ``(draws, gaps)`` in the rows from ``first`` on."""
    margins, structure, seen = model.fitted_margins, model.structure, model.observed["seen"]
    rows = first + (~seen[first:]).any(-1).nonzero()[:, 0]
    if not len(rows):
        return margins.values.new_empty(len(at), 0)
    p, loadings = loading_draws(model, draws, at, rows)
    x = structure.law.values(p, model.observed["scores"][rows].T.to(loadings))[0]
    factors, log_mixing = _given_day(structure, p, loadings, x, seen[rows].T.to(loadings))
    start = int(rows[0])
    scores = margins.values.new_zeros(len(at), *margins.values[start:].shape)
    scores[:, rows - start] = structure.draw_given(p, loadings, factors, log_mixing).mT.to(scores)
    return margins.quantile(Probability.from_normal_score(scores), start)[:, ~seen[start:]]


def _given_day(structure: Structure, p: Samples, loadings: Tensor, x: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """Each day's factors and log mixing variables, given its observed cells.

    The mixing variables take Metropolis steps given the factors, which are drawn exactly given them.
    """
    law, days, root = structure.law, structure.days(p, loadings, x, seen)[0], structure.factor_root(loadings, seen)
    latents = x.new_zeros(*loadings.shape[:-3], law.latent_count, x.shape[-1])
    to_mixing = law.mixing_map(p)
    log_mixing = to_mixing(latents)

    def draw_factors() -> Tensor:
        mean = days.pull_at(-log_mixing.mT / 2).sum(-2)
        return mean + torch.randn_like(mean)

    def log_target(latents: Tensor, log_mixing: Tensor, factors: Tensor) -> Tensor:
        log_scale = -log_mixing.mT / 2
        terms = days.exponent_at(log_scale) + (days.pull_at(log_scale) * factors.unsqueeze(-2)).sum(-1)
        return law.log_prior(p, latents) + terms.mT.sum_to_size(latents.shape)

    if law.latent_count:
        df, count = p["df"].reshape(len(latents), -1, 1), days.count.mT
        step = 2.4 * (
            (1 + (count / df).sum(-2, keepdim=True)).rsqrt() if law.comonotone else (2 / (df + count + 1)).sqrt()
        )
        for _ in range(_ROUNDS):
            # Steps of many sizes, since a wild day's variable is far from where it starts.
            factors, moved = draw_factors(), latents + step * torch.empty_like(latents).cauchy_().clamp(-30, 30) / 2
            moved_mixing = to_mixing(moved)
            gain = log_target(moved, moved_mixing, factors) - log_target(latents, log_mixing, factors)
            accepted = torch.rand_like(gain).log() < gain
            latents, log_mixing = moved.where(accepted, latents), moved_mixing.where(accepted, log_mixing)
    return torch.linalg.solve_triangular(root.mT, draw_factors().unsqueeze(-1), upper=True)[..., 0].mT, log_mixing


def _decode(model: PanelModel, values: Tensor, index: Any) -> pd.DataFrame:
    return pd.DataFrame(values.cpu().numpy(), index=index, columns=pd.Index(model.names))
