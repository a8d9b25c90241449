"""The posterior predictive distribution of a series' next values."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.models._table.draws import count_draws, for_rows, repeatable
from torchcop.models._table.predictive import SampledPredictive
from torchcop.models.base import Batch
from torchcop.models.state_space import _filter
from torchcop.models.state_space._equations import Cell, State

if TYPE_CHECKING:
    from torchcop.models.state_space.model import StateSpace

_REFERENCE_CELLS, _LEAST_PATHS, _MOST_PATHS, _PARTICLES_AT_ONCE = 2**20, 2**12, 2**16, 2**17


class Forecast(SampledPredictive):
    """The joint distribution of the next values, mixed over the parameters and the last state.

    Its event shape is ``(steps,)``, or ``()`` for the next value alone. Labels count as their codes.

    Attributes:
        columns: The name of the series.
    """

    def __init__(
        self, model: StateSpace, draws: Samples, state: State, x: Tensor | None, shape: tuple[int, ...]
    ) -> None:
        self._model, self._draws, self._state, self._x, self._steps = model, draws, state, x, math.prod(shape)
        self._equations, self._p, self.columns = model._equations, for_rows(draws), list(model.names)
        self._margin = self._equations.margin(self._p)
        self._like = self._margin.scale
        super().__init__(event_shape=torch.Size(shape), validate_args=False)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """The paths are spread evenly over the draws of the parameters, in random order."""
        count, draws, device = math.prod(sample_shape), count_draws(self._draws), self._like.device
        chosen = torch.randint(_filter.PARTICLES, (draws, count // draws + 1), device=device)
        state, values = {name: each.gather(-1, chosen) for name, each in self._state.items()}, []
        for _ in range(self._steps):
            state = self._equations.move(self._p, state)
            values.append(self._margin.score(self._equations.observe(self._p, state)))
        paths = self._model.fitted_margins.quantile(torch.stack(values, -1).unsqueeze(-1), self._p, self._x)
        order = torch.randperm(chosen.numel(), device=device)[:count]
        return paths.flatten(0, 1)[order].reshape((*sample_shape, *self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density or mass of whole paths, by a particle filter. A NaN is missing, and is integrated over."""
        value = self._admit(value)
        return self._log_probability(*(torch.where(value.isnan(), end, value) for end in (-math.inf, math.inf)))

    def cdf(self, value: Tensor) -> Tensor:
        """The probability that every value is at most its entry of ``value``."""
        value = self._admit(value)
        below = self._log_probability(torch.full_like(value, -math.inf), value).exp()
        return below.masked_fill(value.isnan().any(-1), math.nan)

    def icdf(self, value: Tensor) -> Tensor:
        if self.event_shape:
            raise NotImplementedError("Several steps have no joint icdf. quantile(level) gives each one's own.")
        return self.quantile(value)

    @torch.no_grad()
    def log_terms(self, batch: Batch) -> Tensor:
        """For encoded paths, one after another, each value's log score ``(paths, draws, steps)`` given those before."""
        intervals, log_density = self._model.fitted_margins.cells(batch, self._draws)
        cells, log_margin = _filter.cells_of(self._margin, intervals)
        *parts, change = (
            each.unflatten(1, (-1, self._steps)).transpose(0, 1) for each in (*cells, log_density - log_margin)
        )
        terms = []
        for some in zip(
            *(each.split(_PARTICLES_AT_ONCE // (len(self._like) * _filter.PARTICLES) + 1) for each in parts),
            strict=True,
        ):
            with repeatable(self._like.device):
                terms.append(_filter.run(self._equations, self._p, self._state, Cell(*some))[0])
        # A value so far out that its auxiliary value overflows has no density to speak of.
        return (torch.cat(terms) + change).masked_fill(change == math.inf, -math.inf)

    def along(self, batch: Batch) -> Iterator[Forecast]:
        """For each of the encoded rows that come next, its forecast given those before it."""
        intervals = self._model.fitted_margins.cells(batch, self._draws)[0]
        cells, state = _filter.cells_of(self._margin, intervals)[0], self._state
        for row in (slice(at, at + 1) for at in range(len(batch["exact"]))):
            ahead = copy.copy(self)
            ahead._state, ahead._x = state, batch["x"][row] if "x" in batch else None
            yield ahead
            state = _filter.run(self._equations, self._p, state, Cell(*(each[..., row] for each in cells)))[1]

    def _fixed_sample(self) -> Tensor:
        with repeatable(self._like.device):
            return self.sample((min(max(_REFERENCE_CELLS // self._steps, _LEAST_PATHS), _MOST_PATHS),))

    def _admit(self, value: Any) -> Tensor:
        value, batch = self._as_event(value)
        return value.to(self._like).reshape(*batch, self._steps)

    def _log_probability(self, lower: Tensor, upper: Tensor) -> Tensor:
        bounds = {"lower": lower.reshape(-1, 1), "upper": upper.reshape(-1, 1)}
        if self._x is not None:
            bounds["x"] = self._x.repeat(lower.shape[:-1].numel(), 1)
        terms = self.log_terms(self._model.fitted_margins.encode(bounds, strict=False)).sum(-1)
        return (terms.logsumexp(-1) - math.log(terms.shape[-1])).view(lower.shape[:-1])
