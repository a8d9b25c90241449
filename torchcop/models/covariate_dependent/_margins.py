"""The margins: split t with features on covariates, beside those that a panel of series has."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcop.margins import SplitT
from torchcop.models._table.model import within
from torchcop.models._volatility import PanelMargins
from torchcop.models.covariate_dependent._families import Predictors
from torchcop.models.covariate_dependent._features import SPLIT_T
from torchcop.special import Probability
from torchcop.special.student_t import arc_cdf

Inversion = Callable[[Probability, Tensor | None], Tensor]
"""From the probabilities of a panel's cells, and its free numbers, to their values."""

_NORMAL_IQR = 1.349


@dataclass(frozen=True)
class Margins:
    """Each series' margin.

    Attributes:
        names: The series.
        kinds: The name of each one's margin.
        centre: Each series' median. A split t is that of ``(y - centre) / unit``, so that its prior suits any units.
        unit: Its interquartile range, over a standard normal's.
        panel: The margins that are no split t, in their order, with the rows that they have seen.
        joint: Whether the panel's free numbers are estimated together with the copula.
    """

    names: Sequence[Hashable]
    kinds: Sequence[str]
    centre: Tensor
    unit: Tensor
    panel: PanelMargins | None
    joint: bool

    @classmethod
    def fit(cls, kinds: Sequence[str], y: Tensor, names: Sequence[Hashable], index: pd.Index, joint: bool) -> Margins:
        """From values ``(rows, series)``, with NaN for those that are missing."""
        low, centre, high = y.nanquantile(y.new_tensor([0.25, 0.5, 0.75]), 0)
        unit = torch.where(high > low, (high - low) / _NORMAL_IQR, (y - centre).abs().nanmean(0))
        margins = cls(names, kinds, centre, unit, None, joint)
        if not (columns := margins.in_panel):
            return margins
        panel = PanelMargins.fit([kinds[at] for at in columns], y[:, columns], [names[at] for at in columns], index)
        return replace(margins, panel=panel)

    @property
    def in_panel(self) -> list[int]:
        return [at for at, kind in enumerate(self.kinds) if kind != "split_t"]

    def feature_names(self, column: int) -> list[str]:
        return [f"{self.names[column]}.{feature.name}" for feature in SPLIT_T]

    def free_blocks(self) -> dict[int, tuple[Tensor, Tensor, Tensor]]:
        """For each joint GARCH series, in the panel's order: its free numbers, and their prior mean and sd."""
        if self.panel is None or not self.joint:
            return {}
        return {
            column: (free, *block.prior)
            for block in self.panel._joint
            for column, free in zip(self._of_kind(block.kind), block.learnt["free"], strict=True)
        }

    def free_name(self, column: int) -> str:
        return f"{self.names[column]}.garch"

    def free(self, predictors: Predictors) -> Tensor | None:
        """The panel's free numbers. A series that has no predictor keeps its first estimate."""
        parts = [predictors.get(self.free_name(column), first) for column, (first, *_) in self.free_blocks().items()]
        if not parts:
            return None
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*batch, -1) for part in parts], -1)

    def split_t(self, column: int, predictors: Predictors) -> SplitT:
        """In the data's units."""
        loc, scale, df, skewness = self._features(column, predictors)
        return SplitT(self.centre[column] + self.unit[column] * loc, self.unit[column] * scale, skewness, df, False)

    def evaluate(
        self, columns: Sequence[int], predictors: Predictors, y: Tensor, missing: Tensor | None, first: int, cdf: bool
    ) -> list[tuple[Tensor, Probability | None]]:
        """For each of these series, the log density and the cdf of ``y``, which is as ``Target`` has it."""
        results: list[tuple[Tensor, Probability | None]] = []
        moving, cells = self.free_blocks(), None
        for column in columns:
            if self.panel is not None and column in moving:
                cells, at = cells or self.panel.cells(first, self.free(predictors)), self.in_panel.index(column)
                results.append((cells.log_density[..., at], cells.probability[..., at]))
                continue
            if self.kinds[column] != "split_t":
                results.append((torch.zeros_like(y[..., column]), Probability.from_normal_score(y[..., column])))
                continue
            standard = (y[..., column] - self.centre[..., column]) / self.unit[..., column]
            log_density, u = _split_t(standard, *self._features(column, predictors), cdf)
            log_density = log_density - self.unit[..., column].log()
            if missing is not None:
                log_density = torch.where(missing[..., column], 0.0, log_density)
                if u is not None:
                    logs = (torch.where(missing[..., column], -math.log(2), each) for each in (u.log, u.log_complement))
                    u = Probability.from_logs(*logs)
            results.append((log_density, u))
        return results

    def encode(self, values: Tensor, first: int) -> dict[str, Tensor]:
        """Rows that the panel has seen from ``first`` on: ``Target``'s ``"y"``, and the fixed margins' log density."""
        y, known = torch.where(values.isnan(), self.centre, values), torch.zeros_like(values)
        if self.panel is not None:
            cells = self.panel.cells(first)
            y[:, self.in_panel], known[:, self.in_panel] = cells.probability.normal_score, cells.log_density
            known[:, list(self.free_blocks())] = 0
        return {"y": y, "known": known} | ({"missing": values.isnan()} if values.isnan().any() else {})

    def quantile(self, u: Sequence[Probability], predictors: Predictors, invert: Inversion | None = None) -> Tensor:
        """Values ``(..., rows, series)``. By default the panel's rows follow its last one, and feed its volatility."""
        columns = {
            column: self.split_t(column, predictors).quantile(u[column])
            for column, kind in enumerate(self.kinds)
            if kind == "split_t"
        }
        if self.panel is not None:
            scores = torch.stack(torch.broadcast_tensors(*(u[column].normal_score for column in self.in_panel)), -1)
            values = (invert or self.panel.paths)(Probability.from_normal_score(scores), self.free(predictors))
            columns |= zip(self.in_panel, values.unbind(-1), strict=True)
        return torch.stack(torch.broadcast_tensors(*(columns[at] for at in range(len(u)))), -1)

    @property
    def rows(self) -> int:
        """How many rows the panel has seen."""
        return 0 if self.panel is None else self.panel.rows

    def extend(self, y: Tensor, index: pd.Index | None = None) -> Margins:
        if self.panel is None:
            return self
        return replace(self, panel=self.panel.extend(y[:, self.in_panel], index))

    def to(self, device: torch.device) -> Margins:
        if self.centre.device == device:
            return self
        panel = None if self.panel is None else self.panel.to(device)
        return replace(self, centre=self.centre.to(device), unit=self.unit.to(device), panel=panel)

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        panel, learnt = (None, {}) if self.panel is None else self.panel.export()
        tensors = {"centre": self.centre, "unit": self.unit} | {f"panel/{key}": each for key, each in learnt.items()}
        return {"kinds": list(self.kinds), "joint": self.joint, "panel": panel}, tensors

    @classmethod
    def restore(cls, stored: Mapping[str, Any], tensors: Mapping[str, Tensor], names: Sequence[Hashable]) -> Margins:
        margins = cls(names, stored["kinds"], tensors["centre"], tensors["unit"], None, stored["joint"])
        if stored["panel"] is None:
            return margins
        own = [names[at] for at in margins.in_panel]
        return replace(margins, panel=PanelMargins.restore(stored["panel"], within(tensors, "panel"), own))

    def _of_kind(self, kind: str) -> list[int]:
        return [at for at, each in enumerate(self.kinds) if each == kind]

    def _features(self, column: int, predictors: Predictors) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        loc, scale, df, skewness = (
            feature.value(predictors[name]) for feature, name in zip(SPLIT_T, self.feature_names(column), strict=True)
        )
        return loc, scale, df, skewness


def _split_t(
    y: Tensor, loc: Tensor, scale: Tensor, df: Tensor, skewness: Tensor, cdf: bool
) -> tuple[Tensor, Probability | None]:
    """``SplitT``'s log density and cdf in one pass. The links keep ``df`` moderate, so it needs none of the guards."""
    gap, width, half = y - loc, scale * df.sqrt(), df / 2
    upper, mass = gap > 0, (1 + skewness) / 2
    side = torch.where(upper, -skewness, 1.0)
    folded = gap / (side * width)
    constant = (half + 0.5).lgamma() - half.lgamma() - math.log(math.pi) / 2
    log_density = constant - (width * mass).log() - (half + 0.5) * folded.square().log1p()
    if not cdf:
        return log_density, None
    log_tail = arc_cdf(df, folded.asinh(), y.dtype).log + (side.abs() / mass).log()
    return log_density, Probability.from_tail(log_tail, upper)
