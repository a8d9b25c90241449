"""The response: its labels, its margin, and the normal scores or intervals that its values stand for."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torchcop.data import DataError, ResponseSchema
from torchcop.data._bounds import TableColumn, infer_table_column, read_bounds
from torchcop.data._labels import label_from_json, label_to_json
from torchcop.data._table import Cells, column, column_names
from torchcop.data._values import kind_of
from torchcop.data.response import _one_column
from torchcop.margins._rules import is_discrete
from torchcop.models import _margins
from torchcop.models._table import nonparametric
from torchcop.models._table.distributions import Discrete, Inflated, ends_of
from torchcop.models.base import Batch
from torchcop.models.regression._counts import Counts
from torchcop.models.regression._likelihood import cell_moments, close_ends

LEARNT_MARGINS = ("log_kde", "inflated_kde", "discrete")
_NAMES = ("auto", "kde", *LEARNT_MARGINS, "asymmetric_laplace", "normal")

_FEW_VALUES, _WELL_SEEN = 20, 3
_ATOM_ROWS, _ATOM_SHARE, _ZERO_SHARE, _ATOM_HEIGHT = 5, 0.1, 0.02, 4


@dataclass(frozen=True)
class Response(ResponseSchema):
    """A response that may hold labels.

    Attributes:
        kind: ``"real"``, ``"whole"``, ``"ordered"``, or ``"binary"`` for two labels with no order of their own.
        levels: The labels in order, if there are any. Their positions are their codes.
    """

    kind: Any = "real"
    levels: tuple[Hashable, ...] = ()

    @classmethod
    def infer(cls, y: Any) -> "Response":
        cells = _cells(y, "y")
        if _holds_labels(cells):
            found = infer_table_column(cells)
            return cls(str(cells.name), found.kind, found.levels)
        plain = ResponseSchema.infer(y)
        values = plain.encode(y).detach()
        # Large floats are all whole.
        whole = (values == values.round()).all() and values.abs().max() < min(
            0.1 / torch.finfo(values.dtype).eps, 2**40
        )
        return cls(plain.name, "whole" if whole else "real")

    @property
    def column(self) -> TableColumn:
        return TableColumn(self.name, self.kind, self.levels)

    def encode(self, y: Any) -> Tensor:
        """As for any response, with labels as their codes in float64."""
        if not self.levels:
            return super().encode(y)
        cells = _cells(y, self.name)
        codes, _ = read_bounds(self.column, cells)
        if (gaps := np.isinf(codes)).any():
            raise cells.error(gaps, "Fill in the response, or drop such rows from both y and x.", "a missing value")
        return torch.from_numpy(codes).to(y.device if isinstance(y, Tensor) else None)

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, "kind": self.kind, "levels": [label_to_json(level) for level in self.levels]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Response":
        return cls(stored["name"], stored["kind"], tuple(map(label_from_json, stored["levels"])))


def check_margin(margin: Any) -> None:
    if not isinstance(margin, Distribution):
        if not isinstance(margin, str) or margin not in _NAMES:
            raise ValueError(f"margin must be a distribution or one of {', '.join(map(repr, _NAMES))}, not {margin!r}.")
    elif margin.batch_shape or margin.event_shape or not is_discrete(margin):
        _margins.check_margin(margin)


def has_masses(margin: Distribution) -> bool:
    return is_discrete(margin) or isinstance(margin, Inflated)


def choose_margin(response: Response, y: Tensor) -> str:
    """The margin that ``"auto"`` stands for.

    It is stricter than for a table's column, since ties that come from rounding must not become masses.
    """
    if response.levels:
        return "discrete"
    y = y.double()
    values, counts = y.unique(return_counts=True)
    # A value that was never seen has a mass only among whole numbers, and lone values suggest that there are more.
    complete = response.kind == "whole" or counts.min() > 1
    if complete and nonparametric.choose(response.column, y, y) == "discrete":
        return "discrete"
    atoms = _bounding_atoms(values, counts)
    atoms |= _heaps(counts, atoms)
    if not atoms.any():
        return "discrete" if _margins.heavily_tied(counts) else "kde"
    return "inflated_kde" if (~atoms).sum() >= 2 else "discrete"


def learn_margin(name: str, response: Response, y: Tensor) -> dict[str, Tensor]:
    """The tensors from which :func:`build_margin` makes one of ``LEARNT_MARGINS``."""
    if name == "log_kde":
        _margins.check_logarithm(y, response.name)
        return nonparametric.learn(name, response.column, y, y)
    y = y.double()
    values, counts = y.unique(return_counts=True)
    if name == "inflated_kde":
        bounding = _bounding_atoms(values, counts)
        atoms = bounding | _heaps(counts, bounding)
        if not atoms.any() and counts.max() > 1:
            atoms = bounding = torch.arange(len(counts), device=y.device) == counts.argmax()
        if (~atoms).sum() < 2 or not atoms.any():
            raise DataError(
                f"Column {response.name!r} needs a value that repeats, and two others, for margin='inflated_kde'. "
                "Use margin='auto'."
            )
        rest = y[~torch.isin(y, values[atoms])]
        # Between heaps the kernel rests on a few far-flung rows, and would spill below zero.
        floor = 0.0 if values[0] > 0 and (atoms != bounding).any() else -math.inf
        low, high = (values[at] if bounding[at] else y.new_tensor(end) for at, end in ((0, floor), (-1, math.inf)))
        masses = {"atoms": values[atoms], "masses": counts[atoms].to(y) / len(y), "low": low, "high": high}
        return nonparametric.learn("kde", response.column, rest, rest) | masses
    if response.kind == "whole" and len(values) > 2:
        if len(values) > _FEW_VALUES or counts.min() < _WELL_SEEN:
            return Counts.learn(values, counts, _atoms(values, counts))
        return nonparametric.learn(name, response.column, y, y)
    if response.levels:
        values = torch.arange(len(response.levels)).to(y)
        # A level that was declared but not seen counts as half a row.
        counts = torch.bincount(y.long(), minlength=len(values)).clamp(min=0.5)
    masses = counts.to(y) / counts.sum()
    return {"values": values, "masses": masses, "spare": y.new_zeros(()), "low": values[0], "high": values[-1]}


def build_margin(name: str, learnt: Mapping[str, Tensor]) -> Distribution:
    return Counts(learnt) if name == "discrete" and "knots" in learnt else nonparametric.build(name, learnt)


def encode_response(margin: Distribution, y: Tensor, name: str, source: Any) -> Batch:
    """Each row's normal ``"score"`` and ``"log_slope"``. ``source`` is the user's ``y``, for its row labels.

    Under a margin with masses there are also ``"lower"`` and ``"upper"``, the ends of each row's interval of scores in
    float64. They are equal where a value has a density. Elsewhere the score is the interval's mean.
    """
    if not has_masses(margin):
        return dict(zip(("score", "log_slope"), _margins.normal_scores(margin, y, name, source), strict=True))
    wide = y.detach().double()
    lower, upper = ends_of(margin, wide)
    exact = lower >= upper
    log_slope = torch.full_like(lower, -math.inf)
    if not is_discrete(margin):
        log_slope = margin.log_prob(wide) + (lower.square() + math.log(2 * math.pi)) / 2
    if (bad := exact & ~log_slope.isfinite()).any():
        at = int(bad.nonzero()[0])
        row = source.index[at] if isinstance(source, pd.Series | pd.DataFrame) else at
        known = "has masses on the training values alone" if isinstance(margin, Discrete) else "gives it no probability"
        raise DataError(
            f"Column {name!r} has {float(y[at]):g} in row {row}, but the margin {type(margin).__name__} {known}. "
            "Correct the value, or fit with a margin that covers it, such as 'kde'."
        )
    lower, upper = close_ends(lower, upper)
    score = torch.where(exact, lower, cell_moments(lower, upper + exact)[0])
    return {"score": score.to(y), "log_slope": log_slope.masked_fill(~exact, 0.0).to(y), "lower": lower, "upper": upper}


def _atoms(values: Tensor, counts: Tensor) -> Tensor:
    """Which values are frequent, and far more so than their neighbours. Rounding makes neighbours frequent together."""
    beside = torch.maximum(pad(counts[1:], (0, 1)), pad(counts[:-1], (1, 0)))
    share = torch.where(values == 0, _ZERO_SHARE, _ATOM_SHARE)
    return (counts >= _ATOM_ROWS) & (counts >= share * counts.sum()) & (counts >= _ATOM_HEIGHT * beside)


def _bounding_atoms(values: Tensor, counts: Tensor) -> Tensor:
    """The atoms, and even a rare zero among amounts, which a plain kernel would let go negative."""
    atoms = _atoms(values, counts)
    if values[0] == 0 and len(values) > 2:
        atoms[0] |= nonparametric.are_amounts(values, counts.to(values) / counts.sum(), int(counts[0]))
    return atoms


def _heaps(counts: Tensor, atoms: Tensor) -> Tensor:
    """Where ties beyond the ``atoms`` are too heavy for a kernel, as on a price list, every value that is well seen.

    At least two values are left to the kernel, which gives those that were not seen a density.
    """
    others = counts.masked_fill(atoms, 0)
    if (~atoms).sum() < 3 or not _margins.heavily_tied(others):
        return torch.zeros_like(atoms)
    rarest = counts.masked_fill(atoms, int(counts.max()) + 1).argsort(stable=True)[:2]
    return (others >= _WELL_SEEN).index_fill(0, rarest, False)


def _cells(y: Any, name: str) -> Cells:
    data = _one_column(y)
    names = column_names(data, "y")
    return column(data, 0, names[0] if names else name)


def _holds_labels(cells: Cells) -> bool:
    dtype = cells.values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return bool(dtype.ordered) or dtype.categories.dtype.kind not in "fiu"
    try:
        return dtype.kind not in "fiu" and kind_of(cells) == "category"
    except DataError:
        # Numbers with a stray word, which reading them as numbers reports.
        return False
