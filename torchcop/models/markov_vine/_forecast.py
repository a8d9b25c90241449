"""The posterior predictive distribution of a series' next rows."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcop.copulas.latent import Intervals
from torchcop.copulas.markov_vine import LatentSeries, MarkovLink
from torchcop.copulas.markov_vine._batches import rearrange
from torchcop.data import DataError
from torchcop.data.table import locate
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.draws import count_draws, repeatable
from torchcop.models._table.predictive import SampledPredictive
from torchcop.models.base import Batch
from torchcop.models.markov_vine import _filter
from torchcop.models.markov_vine._points import sobol_points

if TYPE_CHECKING:
    from torchcop.models.markov_vine.model import MarkovVine

_REFERENCE_WORK, _LEAST_PATHS, _MOST_PATHS = 2**20, 2**12, 2**15
_PARTICLES_AT_ONCE, _PATHS_AT_ONCE, _PROPOSALS = 2**17, 2**16, 16


class Forecast(SampledPredictive):
    """The joint distribution of the next rows, mixed over the parameters and the last latent values.

    Its event shape is ``(steps,)`` for one series and ``(steps, series)`` for several. Labels count as their codes.

    Attributes:
        columns: The names of the series.
    """

    def __init__(self, model: MarkovVine, draws: Samples, link: MarkovLink, steps: int, x: Tensor | None) -> None:
        self._model, self._draws, self._link, self._steps, self._x = model, draws, link, steps, x
        self._like, self.columns = next(iter(draws.values())), list(model.names)
        unknown = self._like.new_full((steps, len(model.names)), math.inf)
        self._lower, self._upper, self._free = -unknown, unknown, list(range(len(model.names)))
        super().__init__(event_shape=unknown.squeeze(-1).shape, validate_args=False)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Each path has a posterior draw of its own."""
        points = self._like.new_empty(max(self._proposals(math.prod(sample_shape)), 1), 1 + self._lower.numel())
        paths = self._paths(points.uniform_(2.0**-60, 1), math.prod(sample_shape))
        return paths.reshape((*sample_shape, *self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density or mass of whole paths. A NaN is a missing cell, which is integrated over."""
        value = self._admit(value)
        return self._log_probability(value.nan_to_num(-math.inf, math.inf), value.nan_to_num(math.inf, math.inf))

    def cdf(self, value: Tensor) -> Tensor:
        """The probability that every cell is at most its entry of ``value``."""
        value = self._admit(value)
        return self._log_probability(torch.full_like(value, -math.inf), value).exp()

    @torch.no_grad()
    def _fixed_sample(self) -> Tensor:
        """Quasi-random paths."""
        work = self._steps * sum(map(len, self._link.process.ladders))
        count = min(max(2 ** int(math.log2(_REFERENCE_WORK / work + 1)), _LEAST_PATHS), _MOST_PATHS)
        with repeatable(self._like.device):
            paths = self._paths(sobol_points(count, 1 + self._lower.numel(), self._like), count)
        return paths.reshape((count, *self.event_shape))

    @property
    def _conditioned(self) -> bool:
        return len(self._free) < len(self._model.names)

    def _proposals(self, count: int) -> int:
        return max(_PROPOSALS * count, _LEAST_PATHS) if self._conditioned else count

    def _paths(self, points: Tensor, count: int) -> Tensor:
        """``(count, steps, free columns)``, from uniform points whose first coordinate picks a draw and a particle."""
        values, weights = (torch.cat(each) for each in zip(*map(self._walk, points.split(_PATHS_AT_ONCE)), strict=True))
        if self._conditioned:
            values = values[torch.multinomial(weights.softmax(0), max(count, 1), replacement=True)]
        return values[:count, :, self._free]

    def _walk(self, points: Tensor) -> tuple[Tensor, Tensor]:
        model, link = self._model, self._link
        shape = torch.broadcast_shapes(link.process.batch_shape, *(each.shape for each in link.earlier))
        chosen = (points[:, 0] * shape.numel()).long().clamp(max=shape.numel() - 1)
        draws = {name: values[chosen // shape[1]] for name, values in self._draws.items()}
        earlier = [rearrange(lambda values: values.expand(shape).flatten()[chosen], each) for each in link.earlier]
        start = MarkovLink(model.family.build_process(draws), 0, earlier)
        shares = torch.special.ndtri(points[:, 1:]).unflatten(-1, self._lower.shape)
        if self._conditioned:
            intervals, log_density = model.fitted_margins.cells(self._encode(self._lower, self._upper, True), draws)
            scores, weights = LatentSeries(start.process, intervals).walk(shares, start)
            weights = weights[:, 0] + log_density.sum(-1)
        else:
            scores, weights = start.process.follow(start, shares), points.new_zeros(len(points))
        return model.fitted_margins.quantile(scores, draws, self._x), weights

    def _admit(self, value: Any) -> Tensor:
        value, batch = self._as_event(value)
        return value.to(self._like).reshape(*batch, self._steps, len(self._free))

    def _encode(self, lower: Tensor, upper: Tensor, strict: bool) -> Batch:
        """Paths ``(..., steps, series)``, one after another."""
        bounds = {"lower": lower.flatten(0, -2), "upper": upper.flatten(0, -2)}
        if self._x is not None:
            bounds["x"] = self._x.repeat(lower.shape[:-2].numel(), 1)
        return self._model.fitted_margins.encode(bounds, strict=strict)

    @torch.no_grad()
    def _log_probability(self, lower: Tensor, upper: Tensor) -> Tensor:
        whole = [each.repeat(lower.shape[:-2].numel(), 1, 1) for each in (self._lower, self._upper)]
        for filled, value in zip(whole, (lower, upper), strict=True):
            filled[..., self._free] = value.reshape(-1, *value.shape[-2:])
        result = self._log_joint(*whole).view(lower.shape[:-2])
        return result - self._log_joint(self._lower[None], self._upper[None])[0] if self._conditioned else result

    def _log_joint(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Of paths ``(count, steps, series)``. Those whose cells are of the same kinds are filtered together."""
        batch, draws = self._encode(lower, upper, False), count_draws(self._draws)
        cells, log_density = self._model.fitted_margins.cells(batch, self._draws)
        low, high = (each.expand(draws, -1, -1).unflatten(1, lower.shape[:2]).transpose(0, 1) for each in cells[:2])
        exact, missing = (each.view(lower.shape) for each in cells[2:])
        total = log_density.expand(draws, -1).unflatten(1, lower.shape[:2]).sum(-1).T.clone()
        impossible = (~(low < high) & ~(exact[:, None] & low.isfinite())).flatten(1).any(-1) | ~total.isfinite().all(-1)
        kinds = (exact.long() - missing.long()).flatten(1).unique(dim=0, return_inverse=True)[1]
        particles = self._model.particles(draws)
        for kind in kinds[~impossible].unique():
            for at in (
                ((kinds == kind) & ~impossible).nonzero()[:, 0].split(_PARTICLES_AT_ONCE // (draws * particles) + 1)
            ):
                intervals = Intervals(low[at], high[at], exact[at[0]], missing[at[0]])
                with repeatable(lower.device):
                    total[at] += _filter.run(self._link, intervals, particles, finish=False)[0].sum(-1)
        return (total.logsumexp(-1) - math.log(draws)).masked_fill(impossible, -math.inf)


class NextRow(Forecast):
    """The distribution of the next row alone. Its event shape is ``()`` for one series, and ``(series,)`` otherwise."""

    def __init__(self, model: MarkovVine, draws: Samples, link: MarkovLink, x: Tensor | None) -> None:
        super().__init__(model, draws, link, 1, x)
        self._event_shape = self._event_shape[1:]

    def icdf(self, value: Tensor) -> Tensor:
        if self.event_shape:
            raise NotImplementedError("Several series have no joint icdf. quantile(level) gives each one's own.")
        return self.quantile(value)

    def condition(self, values: Mapping[Hashable, Any]) -> NextRow:
        """The other series at the next time, given ``{column: value}``. Its draws are picked by importance weight.

        A column is a name, or a position among :attr:`columns`. A value is a number, a label or a ``pd.Interval``.
        """
        if not isinstance(values, Mapping):
            raise ValueError(f"condition takes a dictionary from columns to values, not {values!r}.")
        given = {self.columns[locate(self.columns, key, "the given values")]: each for key, each in values.items()}
        lower, upper = (each.to(self._like) for each in self._model.table.encode_given(given))
        if len(lower) > 1:
            raise DataError(f"There is one next row, but {len(lower)} values are given. Pass one for each column.")
        new = NextRow(self._model, self._draws, self._link, self._x)
        new._lower, new._upper = torch.maximum(self._lower, lower), torch.minimum(self._upper, upper)
        new._free = [at for at in self._free if self._model.names[at] not in given]
        if not new._free:
            raise DataError("Every column is given, so none is left to predict. Leave one out.")
        new._encode(new._lower, new._upper, True)
        new.columns, new._event_shape = [self._model.names[at] for at in new._free], torch.Size([len(new._free)])
        return new
