"""The margins of all the columns of a table."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.copulas.latent import Intervals
from torchcop.data import DataError, TableSchema
from torchcop.data._table import row_label
from torchcop.data.table import locate
from torchcop.inference.diagnostics import Samples
from torchcop.inference.maximize import maximize
from torchcop.margins import margin_to
from torchcop.models._table import gaps
from torchcop.models._table.column import NAMES, ColumnCells, ColumnMargin
from torchcop.models._table.parametric import FAMILIES
from torchcop.models.base import Batch

Choice = str | Distribution
MarginChoices = Choice | Sequence[Choice] | Mapping[Any, Choice]

PRIOR_SD = 2.5
"""Of every free number. Each is in units of its column's own spread, so this prior is weak."""


# A regression of normal scores cannot follow a covariate past the values that were seen, as a trend must.
_RIVALS = {"kde": ("normal", "student_t"), "log_kde": ("lognormal",)}


def check_margins(choices: MarginChoices) -> None:
    several = isinstance(choices, Sequence | Mapping) and not isinstance(choices, str)
    for choice in (choices.values() if isinstance(choices, Mapping) else choices) if several else [choices]:  # type: ignore[union-attr]
        if isinstance(choice, Distribution):
            if choice.batch_shape or choice.event_shape:
                raise ValueError(
                    f"A margin must be one univariate distribution, but {choice!r} has a shape. Pass a list."
                )
            if any(isinstance(each, Tensor) and each.grad_fn is not None for each in vars(choice).values()):
                raise ValueError("A margin is held fixed, but its parameters are in an autograd graph. Detach them.")
        elif not isinstance(choice, str) or choice not in NAMES:
            close = difflib.get_close_matches(str(choice), NAMES, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(
                f"A margin is a distribution or one of {', '.join(map(repr, NAMES))}, not {choice!r}.{hint}"
            )


class TableMargins:
    """One :class:`ColumnMargin` for each column, and the free numbers of them all as one vector.

    A batch holds the cells' bounds ``"lower"`` and ``"upper"``; any covariates ``"x"``; and what the margins make of
    them at ``start``: ``"score_lower"``, ``"score_upper"``, ``"log_density"``, ``"exact"`` and ``"missing"``.

    Attributes:
        columns: The margins.
        names: The columns' names, as text.
        start: For each column, its free numbers when it is fitted alone.
        joint: The columns whose free numbers are estimated with the copula's. The others stay at ``start``.
        size: How many numbers those have.
    """

    def __init__(
        self, columns: Sequence[ColumnMargin], names: Sequence[str], start: Sequence[Tensor], two_stage: bool
    ) -> None:
        self.columns, self.names, self.start, self.two_stage = list(columns), list(names), list(start), two_stage
        self.joint = [] if two_stage else [at for at, each in enumerate(columns) if each.size]
        self.size = sum(columns[at].size for at in self.joint)

    @classmethod
    def fit(
        cls, choices: MarginChoices, schema: TableSchema, batch: Batch, two_stage: bool, index: Any, series: bool
    ) -> TableMargins:
        """Fit each margin by itself. ``index`` labels the rows in messages."""
        columns, start, x = [], [], batch.get("x")
        for at, (choice, known) in enumerate(zip(spread_choices(choices, schema), schema.columns, strict=True)):
            lower, upper = batch["lower"][:, at].contiguous(), batch["upper"][:, at].contiguous()
            if isinstance(choice, str) and (choice in FAMILIES or choice == "log_kde"):
                support = FAMILIES["lognormal" if choice == "log_kde" else choice].support
                _refuse(~support.check(lower) & (lower == upper), known.name, choice, lower, upper, index)
            if choice == "rank_likelihood" and x is not None:
                raise DataError(f"Column {known.name!r} has the rank likelihood, which takes no x. Use 'rank'.")
            try:
                margin = ColumnMargin.fit(choice, known, lower, upper, x, series)
            except ValueError as error:
                raise DataError(
                    f"Column {known.name!r} does not suit the margin {choice!r}: {error}. Choose another."
                ) from error
            if known.levels and not (margin.discrete or margin.name.startswith("rank")):
                raise DataError(f"Column {known.name!r} holds labels, so its margin must be discrete, not {choice!r}.")
            free = lower.new_zeros(margin.size)
            bad = _possible_cells(margin, margin.parameters(free), lower, upper, x)[1]
            _refuse(bad, known.name, margin.name, lower, upper, index)
            free = _fit_alone(margin, lower, upper, x) if margin.size else free
            if x is not None and choice == "auto" and margin.name in _RIVALS:
                rivals = [ColumnMargin.fit(name, known, lower, upper, x) for name in _RIVALS[margin.name]]
                fits = [(margin, free), *((each, _fit_alone(each, lower, upper, x)) for each in rivals)]
                margin, free = min(fits, key=lambda fit: _bic(fit[0], fit[1], lower, upper, x))
            columns.append(margin)
            start.append(free)
        return cls(columns, [str(name) for name in schema.names], start, two_stage)

    def allow_for_gaps(self, batch: Batch) -> TableMargins:
        """Correct the margins that took their shape from values which the other columns show to be no fair sample."""
        cells, columns = self.cells(self.encode(batch))[0], list(self.columns)
        for at, shift in gaps.shifts(cells.centres(), cells.missing, cells.exact).items():
            if not columns[at].size and columns[at].given is None and columns[at].name != "uniform":
                columns[at] = columns[at].shifted(shift)
        return TableMargins(columns, self.names, self.start, self.two_stage)

    def to(self, device: torch.device) -> TableMargins:
        if self.start[0].device == device:
            return self
        moved = [each.to(device) for each in self.columns]
        return TableMargins(moved, self.names, [each.to(device) for each in self.start], self.two_stage)

    def encode(self, batch: Batch, index: Any = None, *, strict: bool = True) -> Batch:
        """The batch with its cells at ``start``.

        A value that its margin cannot produce raises ``DataError`` if ``strict``, and else has zero density.
        """
        own, parts = self.to(batch["lower"].device), []
        batch = batch | {
            end: torch.stack([each.snap(batch[end][:, at]) for at, each in enumerate(own.columns)], -1)
            for end in ("lower", "upper")
        }
        for at, (margin, free) in enumerate(zip(own.columns, own.start, strict=True)):
            lower, upper = batch["lower"][:, at], batch["upper"][:, at]
            cells, bad = _possible_cells(margin, margin.parameters(free), lower, upper, batch.get("x"))
            _refuse(bad & strict, self.names[at], margin.name, lower, upper, index)
            parts.append(cells)
        low, high, log_density = (torch.stack(each, -1) for each in zip(*parts, strict=True))
        masks = {"exact": low == high, "missing": (low == -math.inf) & (high == math.inf)}
        return batch | {"score_lower": low, "score_upper": high, "log_density": log_density} | masks

    # The free numbers of the joint columns, of shape (..., size)

    def initial(self) -> Tensor:
        return torch.cat([self.start[0][:0], *(self.start[at] for at in self.joint)])

    def split(self, free: Tensor) -> dict[int, Tensor]:
        return dict(zip(self.joint, free.split([self.columns[at].size for at in self.joint], -1), strict=False))

    def log_prior(self, free: Tensor) -> Tensor:
        return -(free / PRIOR_SD).square().sum(-1) / 2

    def report(self, free: Tensor) -> Samples:
        """The parameters, named as in ``"loss.scale"``."""
        own = self.to(free.device)
        return {
            f"{self.names[at]}.{key}": value
            for at, part in self.split(free).items()
            for key, value in own.columns[at].parameters(part).items()
        }

    # Given reported parameters, of shape (...)

    def parameters(self, at: int, reported: Samples) -> Samples:
        """One column's own. Those that ``reported`` lacks are at ``start``."""
        fixed = self.columns[at].parameters(self.start[at])
        return {key: reported.get(f"{self.names[at]}.{key}", value) for key, value in fixed.items()}

    def cells(self, batch: Batch, reported: Samples | None = None) -> tuple[Intervals, Tensor]:
        """The intervals ``(..., rows, columns)``, and the margins' log density of each row's exact cells."""
        low, high, log_density = batch["score_lower"], batch["score_upper"], batch["log_density"]
        if reported is not None and self.joint:
            own, parts = (
                self.to(low.device),
                list(zip(*(each.unbind(-1) for each in (low, high, log_density)), strict=True)),
            )
            for at in self.joint:
                unseen, impossible = batch["missing"][:, at], parts[at][2] == -math.inf
                bounds = (
                    batch["lower"][..., at].masked_fill(unseen, -math.inf),
                    batch["upper"][..., at].masked_fill(unseen, math.inf),
                )
                cells = own.columns[at].cells(own.parameters(at, reported), *bounds, batch.get("x"))
                parts[at] = cells._replace(log_density=cells.log_density.masked_fill(impossible, -math.inf))
            low, high, log_density = (
                torch.stack(torch.broadcast_tensors(*each), -1) for each in zip(*parts, strict=True)
            )
        return Intervals(low, high, batch["exact"], batch["missing"]), log_density.sum(-1)

    def quantile(self, scores: Tensor, reported: Samples, x: Tensor | None = None) -> Tensor:
        """The values at normal scores ``(..., rows, columns)``."""
        own = self.to(scores.device)
        columns = [
            each.quantile(own.parameters(at, reported), scores[..., at], x) for at, each in enumerate(own.columns)
        ]
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    def distributions(self, reported: Samples, x: Tensor | None = None) -> list[Distribution]:
        """Those with parameters have the batch shape ``(..., rows of x or 1)``."""
        return [each.distribution(self.parameters(at, reported), x) for at, each in enumerate(self.columns)]

    def axes(self, features: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        return {f"{self.names[at]}.coefficients": {"feature": list(features)} for at in self.joint if features}

    # Saving

    def export(self) -> tuple[list[dict[str, Any]], dict[str, Tensor]]:
        tensors = {f"{at}/start": each for at, each in enumerate(self.start)}
        tensors |= {
            f"{at}/learnt/{key}": value for at, each in enumerate(self.columns) for key, value in each.learnt.items()
        }
        return [{"name": each.name, "outers": each.outers} for each in self.columns], tensors

    @classmethod
    def restore(
        cls,
        stored: Sequence[Mapping[str, Any]],
        tensors: Mapping[str, Tensor],
        choices: MarginChoices,
        schema: TableSchema,
        two_stage: bool,
    ) -> TableMargins:
        columns = []
        for at, (each, choice) in enumerate(zip(stored, spread_choices(choices, schema), strict=True)):
            prefix = f"{at}/learnt/"
            learnt = {key.removeprefix(prefix): value for key, value in tensors.items() if key.startswith(prefix)}
            given = margin_to(choice, dtype=torch.float64) if isinstance(choice, Distribution) else None
            columns.append(ColumnMargin(each["name"], learnt, each["outers"], given))
        start = [tensors[f"{at}/start"] for at in range(len(columns))]
        return cls(columns, [str(name) for name in schema.names], start, two_stage)


def spread_choices(choices: MarginChoices, schema: TableSchema) -> list[Choice]:
    """One for each column. Columns that a mapping leaves out are "auto"."""
    count = len(schema.columns)
    if isinstance(choices, str | Distribution):
        return [choices] * count
    if isinstance(choices, Mapping):
        named = {locate(schema.names, key, "margins"): choice for key, choice in choices.items()}
        return [named.get(at, "auto") for at in range(count)]
    if len(choices) != count:
        raise DataError(f"margins has {len(choices)} entries, but y has {count} columns. Pass one for each, or a dict.")
    return list(choices)


def _fit_alone(margin: ColumnMargin, lower: Tensor, upper: Tensor, x: Tensor | None) -> Tensor:
    def objective(free: Tensor) -> Tensor:
        # The slight penalty only keeps a parameter finite whose likelihood has no peak, as a normal column's df.
        return (margin.log_likelihood(free, lower, upper, x).sum() - 1e-3 * free.square().sum()) / len(lower)

    return maximize(objective, lower.new_zeros(margin.size), reach=20.0).position


def _bic(margin: ColumnMargin, free: Tensor, lower: Tensor, upper: Tensor, x: Tensor | None) -> float:
    """A kernel density is charged nothing for its shape, so it loses only where it is clearly the worse."""
    return margin.size * math.log(len(lower)) - 2 * float(margin.log_likelihood(free, lower, upper, x).sum())


def _possible_cells(
    margin: ColumnMargin, parameters: Samples, lower: Tensor, upper: Tensor, x: Tensor | None
) -> tuple[ColumnCells, Tensor]:
    """The cells, and which of them the margin cannot produce. Those come as gaps of zero density."""
    (low, high), observed = margin.range(), lower == upper
    bad = (upper < low) | (lower > high) | (observed & lower.isinf())
    if margin.given is not None or margin.name in FAMILIES:
        bad |= observed & ~margin.support.check(lower)
    start, end, log_density = margin.cells(
        parameters, lower.masked_fill(bad, -math.inf), upper.masked_fill(bad, math.inf), x
    )
    point = observed & (start == end) & (not margin.discrete)
    bad |= ~torch.where(point, log_density.isfinite() & start.isfinite(), start < end)
    ends = start.masked_fill(bad, -math.inf), end.masked_fill(bad, math.inf)
    return ColumnCells(*ends, log_density.masked_fill(bad, -math.inf)), bad


def _refuse(bad: Tensor, name: Any, margin: str, lower: Tensor, upper: Tensor, index: Any) -> None:
    if bad.any():
        at = int(bad.nonzero()[0])
        low, high = float(lower[at]), float(upper[at])
        value = f"{low:g}" if low == high else f"the range from {low:g} to {high:g}"
        cure = "Correct the value, or choose a margin that covers it, such as 'kde'."
        if margin == "uniform":
            cure = "Values must lie strictly between 0 and 1: divide ranks by n + 1, or use the margin 'rank'."
        raise DataError(
            f"Column {name!r} has {value} in row {at if index is None else row_label(index, at)}, which its margin "
            f"{margin!r} cannot produce. {cure}"
        )
