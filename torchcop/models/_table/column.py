"""The margin of one column: how it is fitted, and the cells of the copula that it maps values to."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchcop.data._bounds import TableColumn
from torchcop.inference.diagnostics import Samples
from torchcop.margins import margin_to, quantile
from torchcop.models._table import nonparametric
from torchcop.models._table.distributions import Cumulative, Shifted, ends_of
from torchcop.models._table.parametric import FAMILIES, OUTER, Link
from torchcop.special import Probability
from torchcop.special._host import known_to_hold
from torchcop.special.truncated import log_normal_mass

CUMULATIVE = ("probit", "logit")
NAMES = ("auto", *nonparametric.NAMES, *FAMILIES, *CUMULATIVE)
MOST_LEVELS = 100


class ColumnCells(NamedTuple):
    """A column's intervals as normal scores, and the log density of its exact values, which is zero elsewhere."""

    lower: Tensor
    upper: Tensor
    log_density: Tensor

    @property
    def log_score(self) -> Tensor:
        """The log density of each exact value, and the log mass of each interval."""
        point = self.lower == self.upper
        ends = self.lower.masked_fill(point, -math.inf), self.upper.masked_fill(point, math.inf)
        return self.log_density + log_normal_mass(*ends)


class ColumnMargin:
    """A margin with ``size`` free numbers, of which a kernel, ranks or a given distribution have none.

    With covariates, a parametric margin is a regression of its first parameter, and a kernel or discrete one is a
    normal regression of its normal scores. Without them, gaps that depend on other columns can shift those scores.

    Args:
        name: One of ``NAMES`` but "auto"; or the class name of ``given``.
        learnt: What :meth:`fit` took from the data.
        outers: For each scalar parameter, its link's outer map.
        given: A distribution of the user's, which is held fixed.
    """

    def __init__(
        self, name: str, learnt: Mapping[str, Tensor], outers: Mapping[str, str], given: Distribution | None = None
    ) -> None:
        self.name, self.learnt, self.outers, self.given = name, dict(learnt), dict(outers), given
        self.base = given
        if given is None and name in nonparametric.NAMES:
            self.base = nonparametric.build(name, {key[5:]: each for key, each in learnt.items() if key[:5] == "base."})
        if self.base is not None and "shift" in learnt:
            self.base = Shifted(self.base, *learnt["shift"])
        self.slopes = len(learnt["slope_unit"]) if "slope_unit" in learnt else 0
        self.size = (len(learnt["centre"]) if "centre" in learnt else 0) + self.slopes

    @classmethod
    def fit(
        cls,
        choice: str | Distribution,
        column: TableColumn,
        lower: Tensor,
        upper: Tensor,
        x: Tensor | None,
        series: bool = False,
    ) -> ColumnMargin:
        """Size a margin to a column's bounds ``(rows,)``. Raises ``ValueError`` if they do not suit it."""
        if isinstance(choice, Distribution):
            given = margin_to(choice, lower.device, lower.dtype)
            return cls(type(choice).__name__, {}, {}, given)
        values = torch.where(lower.isinf(), upper, torch.where(upper.isinf(), lower, (lower + upper) / 2))
        values, name = values[values.isfinite()], choice
        if name == "auto":
            name = nonparametric.choose(column, lower, upper, series)
            if x is not None and name == "discrete" and (column.levels or len(values.unique()) == 2):
                name = "probit"
        learnt, links = {}, {}  # type: dict[str, Tensor], dict[str, Link]
        if name in FAMILIES:
            links = FAMILIES[name].links(values)
        elif name in CUMULATIVE:
            learnt, links = _cumulative(name, lower[lower == upper])
        else:
            learnt = {f"base.{key}": each for key, each in nonparametric.learn(name, column, lower, upper).items()}
            if x is not None and name != "uniform":
                links = {"loc": Link("identity", 0.0), "scale": Link("exp", 0.0, 0.5)}
        if links:
            for field in ("centre", "unit"):
                learnt[field] = torch.cat(
                    [torch.as_tensor(getattr(each, field)).to(lower).view(-1) for each in links.values()]
                )
            if not (learnt["centre"].isfinite().all() and learnt["unit"].isfinite().all()):
                raise ValueError("too few different values")
            if x is not None:
                learnt["slope_unit"], learnt["x_mean"] = learnt["unit"][0] / x.std(0), x.mean(0)
        return cls(name, learnt, {key: each.outer for key, each in links.items()})

    def shifted(self, shift: Tensor) -> ColumnMargin:
        """The margin under which this one's normal scores have the mean and the sd in ``shift``."""
        return ColumnMargin(self.name, self.learnt | {"shift": shift}, self.outers)

    def snap(self, values: Tensor) -> Tensor:
        """Move a value onto one that has a mass, if only float32's rounding parts the two."""
        key = "base.atoms" if self.name == "inflated_kde" else "values" if self.name in CUMULATIVE else "base.values"
        if not self.has_ties or (known := self.learnt.get(key)) is None:
            return values
        nearest = known[torch.searchsorted((known[1:] + known[:-1]) / 2, values.contiguous())]
        return torch.where((values.float() == nearest.float()) & (nearest != nearest.round()), nearest, values)

    def to(self, device: torch.device) -> ColumnMargin:
        given = None if self.given is None else margin_to(self.given, device)
        return ColumnMargin(self.name, {key: each.to(device) for key, each in self.learnt.items()}, self.outers, given)

    def parameters(self, free: Tensor) -> Samples:
        """The parameters by name, from free numbers ``(..., size)``."""
        if not self.size:
            return {}
        linear = self.learnt["centre"] + self.learnt["unit"] * free[..., : self.size - self.slopes]
        result, offset = {}, linear.new_zeros(())
        if self.slopes:
            result["coefficients"] = self.learnt["slope_unit"] * free[..., self.size - self.slopes :]
            # The free intercept is that of the average row, so that it hardly depends on the slopes.
            offset = result["coefficients"] @ self.learnt["x_mean"]
        if "cutpoints" in self.outers:
            first = linear[..., :1] + offset[..., None]
            return {"cutpoints": torch.cat([first, first + linear[..., 1:].exp().cumsum(-1)], -1)} | result
        first, *others = linear.unbind(-1)
        values = zip(self.outers.items(), (first - offset, *others), strict=True)
        return {key: OUTER[outer][0](value) for (key, outer), value in values} | result

    def distribution(self, parameters: Samples, x: Tensor | None) -> Distribution:
        """For parameters ``(...)`` and covariates ``(rows, features)``, it has the batch shape ``(..., rows or 1)``."""
        if not self.size:
            assert self.base is not None
            return self.base
        values = {key: parameters[key].unsqueeze(-2 if key == "cutpoints" else -1) for key in self.outers}
        effect = self.learnt["centre"].new_zeros(())
        if self.slopes:
            assert x is not None
            effect = parameters["coefficients"] @ x.T
        if self.name in CUMULATIVE:
            cutpoints = values.get("cutpoints", effect.new_zeros(1))
            return Cumulative(
                self.learnt["values"], cutpoints, effect + values.get("intercept", 0), self.name == "logit"
            )
        if self.slopes:
            key, outer = next(iter(self.outers.items()))
            values[key] = OUTER[outer][0](OUTER[outer][1](values[key]) + effect)
        return FAMILIES[self.name].build(**values) if self.base is None else Shifted(self.base, **values)

    def cells(self, parameters: Samples, lower: Tensor, upper: Tensor, x: Tensor | None) -> ColumnCells:
        """From bounds ``(rows,)`` to cells ``(..., rows)``."""
        margin, observed = self.distribution(parameters, x), lower == upper
        low, high = self.range()
        no_low, no_high = (
            (lower == -math.inf) | (~observed & (lower <= low)),
            (upper == math.inf) | (~observed & (upper >= high)),
        )
        stand_in = min(max(0.5 if high == 1 else 1.0, low), high) if self.given is None else low + (high - low) / 2
        if not math.isfinite(stand_in):
            stand_in = low + 1 if math.isfinite(low) else high - 1 if math.isfinite(high) else 0.0
        start, end = ends_of(margin, lower.masked_fill(no_low, stand_in))
        if not known_to_hold(observed | no_high):
            end = ends_of(margin, upper.masked_fill(no_high, stand_in))[1]
        point = observed & (start == end)
        log_density = start.new_zeros(())
        if not (self.discrete or (self.name.startswith("rank") and not self.size)):
            log_density = margin.log_prob(lower.masked_fill(~observed, stand_in))
        log_density = torch.where(point, log_density, 0.0)
        return ColumnCells(start.masked_fill(no_low, -math.inf), end.masked_fill(no_high, math.inf), log_density)

    def log_likelihood(self, free: Tensor, lower: Tensor, upper: Tensor, x: Tensor | None) -> Tensor:
        """Of each row, as if the column stood alone."""
        return self.cells(self.parameters(free), lower, upper, x).log_score

    def quantile(self, parameters: Samples, scores: Tensor, x: Tensor | None) -> Tensor:
        """The values at normal scores ``(..., rows)``."""
        return quantile(self.distribution(parameters, x), Probability.from_normal_score(scores)).to(scores.dtype)

    @property
    def support(self) -> Any:
        if self.base is not None:
            return self.base.support or constraints.real
        return Cumulative.support if self.name in CUMULATIVE else FAMILIES[self.name].support

    @property
    def discrete(self) -> bool:
        return self.support.is_discrete

    @property
    def has_ties(self) -> bool:
        """Whether some values stand for intervals."""
        return self.discrete or self.name == "inflated_kde"

    def range(self) -> tuple[float, float]:
        """The least and the greatest value of the support."""
        if isinstance(self.support, type(constraints.boolean)):
            return 0.0, 1.0
        return float(getattr(self.support, "lower_bound", -math.inf)), float(
            getattr(self.support, "upper_bound", math.inf)
        )


def _cumulative(name: str, observed: Tensor) -> tuple[dict[str, Tensor], dict[str, Link]]:
    values, counts = observed.unique(return_counts=True)
    if not 2 <= len(values) <= MOST_LEVELS:
        raise ValueError(f"{len(values):,} different values, where it takes 2 to {MOST_LEVELS}")
    shares = counts.cumsum(0)[:-1].to(values) / len(observed)
    cuts, unit = (shares.logit(), 1.7) if name == "logit" else (torch.special.ndtri(shares), 1.0)
    if len(values) == 2:
        return {"values": values}, {"intercept": Link("identity", -cuts, unit)}
    units = torch.cat([cuts.new_tensor([unit]), torch.full_like(cuts[1:], 0.5)])
    return {"values": values}, {"cutpoints": Link("ordered", torch.cat([cuts[:1], cuts.diff().log()]), units)}
