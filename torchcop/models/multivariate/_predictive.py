"""The posterior predictive distribution of a row, also given some of its values."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcop.copulas.latent import draw_scores
from torchcop.data import DataError
from torchcop.inference.diagnostics import Samples
from torchcop.models._table.draws import count_draws, repeatable
from torchcop.models._table.predictive import SampledPredictive, by_name
from torchcop.models.base import Batch
from torchcop.models.multivariate._likelihood import row_likelihoods
from torchcop.special import Probability

if TYPE_CHECKING:
    from torchcop.models.multivariate.model import Multivariate

_MOMENT_DRAWS, _MOMENT_ROWS = 2**16, 2**20


class PredictiveRow(SampledPredictive):
    """A mixture, over posterior draws, of the joint distributions of a new row. Labels count as their codes.

    It has one batch entry for each row of the covariates or the given values, or none if there are no such rows.

    Attributes:
        columns: The names of the event's columns: those that are not given.
    """

    def __init__(
        self, model: Multivariate, draws: Samples, x: Tensor | None, given: Mapping[Hashable, Any] | None = None
    ) -> None:
        self._model, self._draws, self._x, self._given = model, draws, x, dict(given or {})
        self._free = [at for at, name in enumerate(model.names) if name not in self._given]
        if not self._free:
            raise DataError("Every column is given, so none is left to predict. Leave one out.")
        self.columns = [model.names[at] for at in self._free]
        device = next(iter(draws.values())).device
        lower, upper = (each.to(device) for each in model.table.encode_given(self._given))
        rows = max(len(lower), 1 if x is None else len(x))
        if x is not None and not {len(x), len(lower)} <= {1, rows}:
            raise DataError(f"x has {len(x)} rows, but {len(lower)} values are given. Pass one, or one for each row.")
        bounds = {"lower": lower, "upper": upper} | ({} if x is None else {"x": x.to(device)})
        self._known = model.fitted_margins.encode({name: each.expand(rows, -1) for name, each in bounds.items()})
        batched = x is not None or any(np.ndim(each) for each in self._given.values())
        super().__init__(torch.Size([rows] * batched), torch.Size([len(self._free)]), validate_args=False)

    def condition(self, values: Mapping[Any, Any]) -> PredictiveRow:
        """The other columns, given ``{column: value or values}``.

        A column is a name, or a position among :attr:`columns`. A value is a number, a label or a ``pd.Interval``.
        """
        return PredictiveRow(self._model, self._draws, self._x, self._given | self._by_column(values))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density or mass at ``(..., columns)``. A NaN is a missing cell, which is integrated over."""
        value = self._admit(value)
        return self._log_probability(value.nan_to_num(-math.inf, math.inf), value.nan_to_num(math.inf, math.inf))

    def cdf(self, value: Tensor) -> Tensor:
        value = self._admit(value)
        return self._log_probability(torch.full_like(value, -math.inf), value).exp()

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Each row has a posterior draw of its own. Given values, they are picked by weight where no draw is exact."""
        rows = self._whole_rows(math.prod(sample_shape))
        return rows[..., self._free].reshape(*sample_shape, *self.batch_shape, len(self._free))

    def simulate(self, n: int, index: pd.Index | None = None) -> pd.DataFrame:
        """``n`` rows in the table's own columns and labels, the given ones included. They cycle through the batch."""
        if n % (rows := self.batch_shape.numel()):
            raise DataError(f"n={n} is not a multiple of the {rows} rows given. Pass n={rows} for one draw a row.")
        labels = index[list(range(rows)) * (n // rows)] if index is not None and len(index) == rows else None
        return self._model.decode(self._whole_rows(n // rows).flatten(0, 1), labels)

    def __repr__(self) -> str:
        given = f", given {list(self._given)}" if self._given else ""
        return f"PredictiveRow({self.columns}{given}, batch_shape={tuple(self.batch_shape)})"

    @functools.cached_property
    def _log_evidence(self) -> Tensor:
        """Of each row's given values under each draw. They are a little more evidence on the parameters."""
        if not self._given:
            return self._known["lower"].new_zeros(count_draws(self._draws), len(self._known["lower"]))
        return row_likelihoods(self._model, self._draws, self._known)

    def _fixed_sample(self) -> Tensor:
        count = _MOMENT_DRAWS // (8 if self._given else 1)
        with repeatable(self._known["lower"].device):
            return self.sample((max(min(count, _MOMENT_ROWS // self.batch_shape.numel()), 1000),))

    @torch.no_grad()
    def _whole_rows(self, count: int) -> Tensor:
        """Draws ``(count, rows, columns)``, with the given columns too."""
        lower, upper = self._known["lower"], self._known["upper"]
        chosen = torch.multinomial(self._log_evidence.softmax(0).T, max(count, 1), replacement=True).T[:count].flatten()
        result = lower.new_empty(len(chosen), lower.shape[-1])
        which, sizes = chosen.unique(return_counts=True)
        for draw, places in zip(which.tolist(), chosen.argsort(stable=True).split(sizes.tolist()), strict=True):
            known = {name: each[places % len(lower)] for name, each in self._known.items()}
            result[places] = self._draw({name: each[draw] for name, each in self._draws.items()}, known)
        return self._model.within_bounds(result.view(count, *lower.shape), lower, upper)

    def _draw(self, parameters: Samples, known: Batch) -> Tensor:
        copula, margins = self._model.family.build(parameters), self._model.fitted_margins
        if self._given:
            scores = draw_scores(copula, margins.cells(known, parameters)[0])
        else:
            u = copula._meet(known["lower"]).sample((len(known["lower"]),))
            scores = Probability(u).normal_score
        return margins.quantile(scores, parameters, known.get("x"))

    def _admit(self, value: Any) -> Tensor:
        value = by_name(value, self.columns)
        value = value if isinstance(value, Tensor) else torch.tensor(np.asarray(value, dtype=float))
        if value.shape[-1:] != self.event_shape:
            raise ValueError(f"A value needs the shape (..., {len(self._free)}), but has {tuple(value.shape)}.")
        return value.to(self._known["lower"]).expand(*torch.broadcast_shapes(value.shape[:-1], self.batch_shape), -1)

    def _log_probability(self, lower: Tensor, upper: Tensor) -> Tensor:
        shape, rows = lower.shape[:-1], len(self._known["lower"])
        which = torch.arange(shape.numel(), device=lower.device) % rows
        bounds: Batch = {name: self._known[name][which] for name in ("lower", "upper", "x") if name in self._known}
        for name, value in (("lower", lower), ("upper", upper)):
            bounds[name][:, self._free] = value.reshape(len(which), -1)
        joint = row_likelihoods(self._model, self._draws, self._model.fitted_margins.encode(bounds, strict=False))
        return (joint.logsumexp(0) - self._log_evidence.logsumexp(0)[which]).view(shape)
