"""Correlations and Kendall's tau through time, for pairs of series and as means over groups of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcop.data import DataError
from torchcop.data.table import locate
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.draws import count_draws, summarise
from torchcop.models._table.groups import Labels, numbered, plain_labels
from torchcop.models.dynamic_factor._mixing import Gaussian
from torchcop.models.dynamic_factor._results import loading_draws, paired
from torchcop.special._peaks import sobol_scores

if TYPE_CHECKING:
    from torchcop.models.dynamic_factor.model import DynamicFactor

MEASURES = ("correlation", "kendall_tau")
_PAIRS_IN_ALL, _FEWEST_PAIRS = 512, 8
_MIXING_POINTS, _ANGLES, _ANGLE_NODES = 256, 11, 4


@torch.no_grad()
def table(
    model: DynamicFactor,
    samples: Samples,
    level: float,
    pairs: Sequence[tuple[Hashable, Hashable]] | None,
    groups: Labels | None,
    measures: str | Sequence[str],
    at: Any,
) -> pd.DataFrame:
    measures, rows = [measures] if isinstance(measures, str) else list(measures), _rows(model, at)
    if not measures or not set(measures) <= set(MEASURES):
        raise ValueError(f"measures must be among {', '.join(map(repr, MEASURES))}, not {measures!r}.")
    if pairs is not None and groups is not None:
        raise ValueError("Pass pairs or groups, not both.")
    sets = _Pairs(model, pairs) if pairs is not None else _Groups(model, groups)
    draws, values = paired(model, samples), []
    for draw in range(count_draws(draws[0])):
        p, loadings = loading_draws(model, draws, draw, rows)
        scaled = _scaled(loadings)
        found = {"correlation": sets.correlation(scaled)}
        if "kendall_tau" in measures:
            found["kendall_tau"] = sets.kendall_tau(model.structure.law, p, scaled, found["correlation"])
        values.append(torch.stack([found[name] for name in measures]).flatten())
    times, keys = model.index[rows.numpy()], [(name, *each) for name in measures for each in sets.labels]
    levels = [pd.Index(each, tupleize_cols=False).repeat(len(times)) for each in zip(*keys, strict=True)]
    levels.append(times.to_flat_index()[np.tile(np.arange(len(times)), len(keys))])
    index = pd.MultiIndex.from_arrays(levels, names=["measure", "first", "second", times.name or "time"])
    # Sorted, so that pandas can slice it.
    return summarise(torch.stack(values), level, index).sort_index(level=[0, 1, 2], sort_remaining=False)


@torch.no_grad()
def matrix(model: DynamicFactor, samples: Samples, at: Any) -> pd.DataFrame:
    rows, draws = torch.tensor([model.rows - 1]) if at is None else _rows(model, at), paired(model, samples)
    if len(rows) != 1:
        raise ValueError(f"matrix=True is for one time, but at={at!r} names {len(rows)}.")
    scaled = torch.cat(
        [_scaled(loading_draws(model, draws, at, rows)[1])[..., 0] for at in range(count_draws(draws[0]))], 1
    )
    mean = (scaled @ scaled.T / count_draws(draws[0])).fill_diagonal_(1.0)
    return pd.DataFrame(mean.cpu().numpy(), index=model.names, columns=model.names)


class _Pairs:
    """Attributes: ``labels``, of the rows of the results, and the series ``first`` and ``second`` of some pairs."""

    def __init__(self, model: DynamicFactor, pairs: Sequence[tuple[Hashable, Hashable]]) -> None:
        pairs = list(pairs)
        if not pairs or not all(pd.api.types.is_list_like(each) and len(each) == 2 for each in pairs):
            raise ValueError(f"pairs must be a list of pairs of columns, as in [('a', 'b')], not {pairs!r}.")
        places = [[locate(model.names, key, "pairs") for key in each] for each in pairs]
        if any(first == second for first, second in places):
            raise ValueError("A pair needs two different columns.")
        self.labels = [(model.names[first], model.names[second]) for first, second in places]
        self.first, self.second = torch.tensor(places).T

    def correlation(self, scaled: Tensor) -> Tensor:
        """``(labels, time)``, from scaled loadings ``(series, factors, time)``."""
        return (scaled[self.first] * scaled[self.second]).sum(-2)

    def kendall_tau(self, law: Gaussian, p: Samples, scaled: Tensor, correlation: Tensor) -> Tensor:
        return _tau_curves(law, p, self.first, self.second)(correlation)


class _Groups(_Pairs):
    """A mean correlation is exact, from sums of loadings. A mean tau samples the pairs, if there are many."""

    def __init__(self, model: DynamicFactor, groups: Labels | None) -> None:
        given = plain_labels(groups, "groups") if groups is not None else model.blocks or model.groups
        self.codes, names = numbered(given, model.names, "groups")
        if "all" in names and len(names) > 1:
            raise DataError("The label 'all' stands for the whole panel. Give that group another.")
        members = [(self.codes == at).nonzero()[:, 0] for at in range(len(names))]
        keys = list(itertools.combinations_with_replacement(range(len(names)), 2))
        if len(names) > 1:
            members, names, keys = [*members, torch.arange(len(self.codes))], [*names, "all"], [(-1, -1), *keys]
        keys = [(a, b) for a, b in keys if a != b or len(members[a]) > 1]
        self.labels, self.sizes = [(names[a], names[b]) for a, b in keys], torch.tensor([len(m) for m in members])
        self.keys, most = torch.tensor(keys).T, max(_PAIRS_IN_ALL // len(keys), _FEWEST_PAIRS)
        picked = [_some_pairs(members[a], None if a == b else members[b], most) for a, b in keys]
        self.first, self.second = torch.cat(picked, 1)
        self.counts = torch.tensor([each.shape[1] for each in picked])

    def correlation(self, scaled: Tensor) -> Tensor:
        def sums(values: Tensor) -> Tensor:
            total = values.new_zeros(len(self.sizes), *values.shape[1:]).index_add(
                0, self.codes.to(values.device), values
            )
            total[-1] = values.sum(0)
            return total

        (first, second), totals = self.keys, sums(scaled)
        same = (first == second).to(scaled).unsqueeze(-1)
        products = (totals[first] * totals[second]).sum(-2) - same * sums(scaled.square().sum(-2))[first]
        sizes = self.sizes.to(scaled).unsqueeze(-1)
        return products / (sizes[first] * (sizes[second] - same))

    def kendall_tau(self, law: Gaussian, p: Samples, scaled: Tensor, correlation: Tensor) -> Tensor:
        own, owner = super().correlation(scaled), torch.repeat_interleave(self.counts).to(scaled.device)
        # The exact mean correlation takes out the first-order error of the sample.
        slope = 2 / math.pi * (1 - correlation.square()).rsqrt()
        corrected = super().kendall_tau(law, p, scaled, own) + slope[owner] * (correlation[owner] - own)
        return torch.zeros_like(correlation).index_add(0, owner, corrected) / self.counts.to(own).unsqueeze(-1)


def _some_pairs(first: Tensor, second: Tensor | None, most: int) -> Tensor:
    """All the pairs ``(2, count)`` across two sets or within one, or ``most`` random ones that are always the same."""
    size = len(first)
    total = size * (size - 1) // 2 if second is None else size * len(second)
    numbers = torch.from_numpy(np.random.default_rng(0).choice(total, min(most, total), replace=False))
    if second is None:
        return torch.stack([first[numbers % size], first[(numbers + numbers // size + 1) % size]])
    return torch.stack([first[numbers % size], second[numbers // size]])


def _tau_curves(law: Gaussian, p: Samples, first: Tensor, second: Tensor) -> Callable[[Tensor], Tensor]:
    r"""The map from correlations ``(pairs, time)`` to tau.

    Given the mixing variables of two independent days, the pair's differences are normal, and tau is the mean of an
    orthant probability. That mean is taken over quasi-random points, at Chebyshev nodes in :math:`\arcsin \rho`.
    """
    if "skewness" not in p and (not law.priors or bool((law.groups[first] == law.groups[second]).all())):
        return lambda correlation: correlation.asin() * (2 / math.pi)
    like = p["df"]
    scores = sobol_scores(4, _MIXING_POINTS, like.device).T.reshape(2, 2, 1, -1).expand(-1, -1, law.latent_count, -1)
    # For each side of a pair, each of the two days, and each group.
    mixing = law.log_mixing(p, law.latents(p, scores)).exp()
    apart = (law.groups[first] != law.groups[second]) & (law.latent_count > 1)
    one, other = (
        mixing[0, :, law.groups[first]],
        mixing.transpose(1, 2)[apart.long(), law.groups[second]].transpose(0, 1),
    )
    shrinkage = (one * other).sqrt().sum(0) * (one.sum(0) * other.sum(0)).rsqrt()
    nodes = np.polynomial.chebyshev.chebpts1(_ANGLES)
    angles = (torch.tensor(nodes * math.pi / 2).to(like).sin().view(-1, 1, 1) * shrinkage).asin()
    values = angles * (2 / math.pi)
    if "skewness" in p:
        h, k = (p["skewness"][at, None] * (z[0] - z[1]) * z.sum(0).rsqrt() for at, z in ((first, one), (second, other)))
        points, weights = (
            torch.tensor(e).to(like).view(-1, 1, 1, 1) for e in np.polynomial.legendre.leggauss(_ANGLE_NODES)
        )
        sine = (angles * (points + 1) / 2).sin()
        density = ((2 * h * k * sine - h.square() - k.square()) / (2 * (1 - sine.square()))).exp()
        values = values * (weights * density).sum(0) / 2 + (h / math.sqrt(2)).erf() * (k / math.sqrt(2)).erf()
    powers = torch.linalg.solve(torch.tensor(np.vander(nodes)).to(like), values.mean(-1)).unsqueeze(-1)

    def curve(correlation: Tensor) -> Tensor:
        place, result = correlation.asin() * (2 / math.pi), powers[0]
        for coefficient in powers[1:]:
            result = torch.addcmul(coefficient, result, place)
        return result

    return curve


def _scaled(loadings: Tensor) -> Tensor:
    return loadings * (1 + loadings.square().sum(-2, keepdim=True)).rsqrt()


def _rows(model: DynamicFactor, at: Any) -> Tensor:
    places = pd.Series(np.arange(model.rows), model.index)
    try:
        rows = np.atleast_1d(places if at is None else places.loc[at])
    except (KeyError, TypeError):
        rows = np.array([])
    if not len(rows):
        raise DataError(
            f"at={at!r} is not among the fitted rows, which run from {model.index[0]} to {model.index[-1]}."
        )
    return torch.tensor(rows)
