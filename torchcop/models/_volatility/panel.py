"""The margins of all the series of a panel."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchcop.data import DataError
from torchcop.data._table import row_label
from torchcop.data.table import locate
from torchcop.inference.diagnostics import Samples
from torchcop.inference.paths import PathSummary
from torchcop.models._volatility._block import Block
from torchcop.models._volatility._garch import GarchBlock
from torchcop.models._volatility._returns import ReturnsBlock
from torchcop.models._volatility._static import RankBlock, UniformBlock
from torchcop.models._volatility._stochastic import StochasticBlock
from torchcop.special import Probability

MarginChoices = str | Sequence[str] | Mapping[Any, str]

_BLOCKS: dict[str, type[Block]] = {
    "sv": StochasticBlock,
    "gaussian_sv": StochasticBlock,
    "garch": GarchBlock,
    "garch_t": GarchBlock,
    "rank": RankBlock,
    "uniform": UniformBlock,
}
NAMES = tuple(_BLOCKS)
_LARGEST = 1e100
_VOLATILITY_DRAWS = 100


class Cells(NamedTuple):
    """What the margins make of some rows, each given those before it. A missing cell has 1/2 and a log density of 0."""

    probability: Probability
    log_density: Tensor
    missing: Tensor


def check_margins(choices: MarginChoices) -> None:
    several = isinstance(choices, Sequence | Mapping) and not isinstance(choices, str)
    for choice in (choices.values() if isinstance(choices, Mapping) else choices) if several else [choices]:
        if not isinstance(choice, str) or choice not in NAMES:
            close = difflib.get_close_matches(str(choice).lower(), NAMES, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"A series' margin is one of {', '.join(map(repr, NAMES))}, not {choice!r}.{hint}")


class PanelMargins:
    """Maps each value of a panel to its probability given the earlier values of its own series, and back.

    The series of one kind are a batch. An instance never changes. Where a method takes ``free``, of shape
    ``(..., size)``, those numbers stand in for :attr:`free`, and the result is differentiable in them.

    Attributes:
        names: The columns' labels.
        kinds: The name of each column's margin.
        values: The rows seen so far, ``(rows, columns)`` in float64, with NaN for the missing.
    """

    def __init__(
        self, names: Sequence[Hashable], kinds: Sequence[str], values: Tensor, blocks: Sequence[Block], known: Tensor
    ) -> None:
        self.names, self.kinds, self.values = list(names), list(kinds), values
        # The cells' normal scores and log densities, (2, rows, columns).
        self._blocks, self._known, self._columns = list(blocks), known, _columns_of(kinds)

    @classmethod
    def fit(
        cls, choices: MarginChoices, y: Tensor, names: Sequence[Hashable], index: Any = None, default: str = "sv"
    ) -> PanelMargins:
        """Fit each series by itself.

        Args:
            choices: One name for all, a list, or a mapping by column.
            y: Shape ``(rows, columns)``, with NaN for the missing.
            names: The columns' labels.
            index: The rows' labels, for messages.
            default: The margin of a column that a mapping leaves out.
        """
        check_margins(choices)
        kinds = _spread(choices, names, default)
        y = _checked(y, names, kinds, index)
        for name, empty in zip(names, y.isnan().all(0).tolist(), strict=True):
            if empty:
                raise DataError(f"Column {name!r} has no values. Drop it.")
        # A search may use autograd, whatever mode its caller is in.
        with torch.inference_mode(False), torch.no_grad():
            blocks = [
                _BLOCKS[kind].fit(kind, y.T[columns].clone(), [str(names[at]) for at in columns])
                for kind, columns in _columns_of(kinds).items()
            ]
        return cls(names, kinds, y[:0], blocks, y.new_empty(2, 0, len(kinds)))._after(y, blocks)

    @property
    def rows(self) -> int:
        return len(self.values)

    def to(self, device: torch.device | str) -> PanelMargins:
        if self.values.device == torch.device(device):
            return self
        blocks = [each.to(device) for each in self._blocks]
        return PanelMargins(self.names, self.kinds, self.values.to(device), blocks, self._known.to(device))

    def extend(self, y: Tensor, index: Any = None) -> PanelMargins:
        """A copy that has also seen these rows, with the same parameters. Their cells are its ``cells(self.rows)``."""
        y = _checked(y, self.names, self.kinds, index).to(self.values.device)
        if not len(y):
            return self
        pairs = zip(self._blocks, self._columns.values(), strict=True)
        return self._after(y, [each.extended(y.T[own], [str(self.names[at]) for at in own]) for each, own in pairs])

    def cells(self, start: int = 0, free: Tensor | None = None) -> Cells:
        """Of the rows from ``start`` on, with shape ``(..., rows - start, columns)``."""
        known, missing = self._known[:, start:], self.values[start:].isnan()
        scores, log_density = known
        if free is not None and self._joint:
            parts = self._split(free)
            pairs = [
                each.cells(start, parts[each.kind]) if each.size else known.mT[:, self._columns[each.kind]].unbind()
                for each in self._blocks
            ]
            scores, log_density = (self._join(each).masked_fill(missing, 0.0) for each in zip(*pairs, strict=True))
        return Cells(Probability.from_normal_score(scores), log_density, missing)

    def quantile(self, p: Probability, start: int, free: Tensor | None = None) -> Tensor:
        """The inverse of :meth:`cells`, for ``p`` of shape ``(..., rows - start, columns)``."""
        if p.shape[-2:] != self.values[start:].shape:
            raise ValueError(f"p must end in the shape {tuple(self.values[start:].shape)}, but is {tuple(p.shape)}.")
        return self._invert(p, free, lambda block, scores, own: block.quantile(scores, start, own))

    def paths(self, p: Probability, free: Tensor | None = None, fresh: bool = False) -> Tensor:
        """The next rows whose transforms are ``p``, ``(..., steps, columns)``. If ``fresh``, they start a new panel."""
        if len(p.shape) < 2 or p.shape[-1] != len(self.kinds) or not p.shape[-2]:
            raise ValueError(f"p must have the shape (..., steps, {len(self.kinds)}), but has {tuple(p.shape)}.")
        return self._invert(p, free, lambda block, scores, own: block.paths(scores, 0 if fresh else self.rows, own))

    def volatility(self) -> PathSummary | None:
        """Each value's standard deviation, ``(rows, columns)``: constant for ranks, and None if no margin moves."""
        if not any(isinstance(each, ReturnsBlock) for each in self._blocks):
            return None
        generator = torch.Generator(self.values.device).manual_seed(0)
        paths = [vars(each.volatility(_VOLATILITY_DRAWS, generator)) for each in self._blocks]
        return PathSummary(**{field: self._join([each[field].mT for each in paths]) for field in paths[0]})

    def estimates(self) -> pd.DataFrame:
        """Each parameter's posterior mode, and its standard deviation under a normal approximation."""
        found: list[list[tuple[Any, ...]]] = [[] for _ in self.kinds]
        for block in self._blocks:
            modes, sds = block.estimates()
            for name in modes:
                for at, *pair in zip(self._columns[block.kind], modes[name].tolist(), sds[name].tolist(), strict=True):
                    found[at].append((self.names[at], name, *pair))
        table = pd.DataFrame([row for each in found for row in each], columns=["series", "parameter", "estimate", "sd"])
        return table.set_index(["series", "parameter"])

    # The free numbers of the GARCH columns, for estimation with a copula

    @property
    def free(self) -> Tensor:
        """Their mode ``(size,)`` when each series is fitted alone: series after series of one kind, then the next."""
        return torch.cat([self.values.new_empty(0), *(each.learnt["free"].flatten() for each in self._joint)])

    @property
    def covariance(self) -> Tensor:
        """The inverse of the curvature at :attr:`free`."""
        parts = (matrix for each in self._joint for matrix in each.learnt["covariance"])
        return torch.block_diag(self.values.new_empty(0, 0), *parts)

    def log_prior(self, free: Tensor) -> Tensor:
        parts = self._split(free)
        return sum((each.prior.log_prob(parts[each.kind]).sum(-1) for each in self._joint), free[..., :0].sum(-1))

    def report(self, free: Tensor) -> Samples:
        """The parameters in the data's units, named as in ``"nasdaq.alpha"``."""
        parts = self._split(free)
        named = {each.kind: each.parameters(parts[each.kind]) for each in self._joint}
        return {
            f"{self.names[column]}.{name}": values[..., at]
            for kind, parameters in named.items()
            for at, column in enumerate(self._columns[kind])
            for name, values in parameters.items()
        }

    # Saving

    def export(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        tensors = {f"{each.kind}/{key}": value for each in self._blocks for key, value in each.learnt.items()}
        tensors |= {"values": self.values, "cells": self._known}
        copies = {key: each.clone(memory_format=torch.contiguous_format) for key, each in tensors.items()}
        return {"kinds": self.kinds}, copies

    @classmethod
    def restore(
        cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor], names: Sequence[Hashable]
    ) -> PanelMargins:
        blocks, values = [], tensors["values"]
        for kind, columns in _columns_of(description["kinds"]).items():
            learnt = {key.partition("/")[2]: each for key, each in tensors.items() if key.startswith(f"{kind}/")}
            blocks.append(_BLOCKS[kind](kind, learnt, values.T[columns]))
        return cls(names, description["kinds"], values, blocks, tensors["cells"])

    @property
    def _joint(self) -> list[ReturnsBlock]:
        return [each for each in self._blocks if isinstance(each, ReturnsBlock) and each.size]

    def _split(self, free: Tensor) -> dict[str, Tensor]:
        """For each kind that has them, its free numbers ``(..., series, size)``."""
        shapes = {each.kind: each.learnt["free"].shape for each in self._joint}
        parts = free.to(self.values.dtype).split([shape.numel() for shape in shapes.values()], -1) if shapes else ()
        return {kind: part.unflatten(-1, shape) for (kind, shape), part in zip(shapes.items(), parts, strict=True)}

    def _join(self, parts: Sequence[Tensor]) -> Tensor:
        """From each block's ``(..., series, rows)`` to ``(..., rows, columns)``."""
        if len(parts) == 1:
            return parts[0].mT
        series = (each for part in parts for each in part.unbind(-2))
        placed = dict(zip((at for columns in self._columns.values() for at in columns), series, strict=True))
        return torch.stack(torch.broadcast_tensors(*(placed[at] for at in range(len(placed)))), -1)

    def _invert(
        self, p: Probability, free: Tensor | None, invert: Callable[[Block, Tensor, Tensor | None], Tensor]
    ) -> Tensor:
        scores, parts = p.finite().normal_score.to(self.values.dtype).mT, {} if free is None else self._split(free)
        return self._join(
            [invert(each, scores[..., self._columns[each.kind], :], parts.get(each.kind)) for each in self._blocks]
        )

    def _after(self, y: Tensor, blocks: Sequence[Block]) -> PanelMargins:
        """With the cells of ``y``, which the blocks have seen."""
        cells = self._join([torch.stack(each.cells(self.rows)) for each in blocks]).masked_fill(y.isnan(), 0.0)
        known = torch.cat([self._known, cells], 1)
        return PanelMargins(self.names, self.kinds, torch.cat([self.values, y]), blocks, known)


def _columns_of(kinds: Sequence[str]) -> dict[str, list[int]]:
    return {kind: [at for at, each in enumerate(kinds) if each == kind] for kind in dict.fromkeys(kinds)}


def _spread(choices: MarginChoices, names: Sequence[Hashable], default: str) -> list[str]:
    if isinstance(choices, str):
        return [choices] * len(names)
    if isinstance(choices, Mapping):
        named = {locate(names, key, "margins"): choice for key, choice in choices.items()}
        return [named.get(at, default) for at in range(len(names))]
    if len(choices) != len(names):
        raise DataError(
            f"margins has {len(choices)} entries, but y has {len(names)} columns. Pass one for each, or a dict."
        )
    return list(choices)


def _checked(y: Tensor, names: Sequence[Hashable], kinds: Sequence[str], index: Any) -> Tensor:
    if y.dim() != 2 or y.shape[1] != len(names):
        raise DataError(f"y has shape {tuple(y.shape)}. Pass (rows, {len(names)}), even for a single row.")
    y, uniform = y.detach().double(), torch.tensor([kind == "uniform" for kind in kinds], device=y.device)
    bad = torch.where(uniform, (y <= 0) | (y >= 1), y.abs() > _LARGEST)
    if bad.any():
        row, at = bad.nonzero()[0].tolist()
        cure = "Correct it, or set it to NaN. A price of zero has no logarithm."
        if kinds[at] == "uniform":
            cure = "Values must lie strictly between 0 and 1: divide ranks by n + 1, or use the margin 'rank'."
        raise DataError(
            f"Column {names[at]!r} has {float(y[row, at]):g} in row {row if index is None else row_label(index, row)}, "
            f"which its margin {kinds[at]!r} cannot produce. {cure}"
        )
    return y
