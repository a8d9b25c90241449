"""The schema of a response with several columns: numbers, ordered labels, censored values and gaps."""

import difflib
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcop.data._bounds import TableColumn, censor, infer_table_column, read_bounds
from torchcop.data._labels import find_labels, label_from_json, label_to_json, plain_label
from torchcop.data._table import Cells, as_container, column, column_names, width
from torchcop.data.errors import DataError

# Two columns can agree in fewer rows, or fewer distinct values, by chance.
_DUPLICATE_ROWS, _DUPLICATE_VALUES = 30, 8


@dataclass(frozen=True)
class TableSchema:
    """Turns a table into the least and the greatest value that each cell can have, and numbers back into a table.

    Attributes:
        columns: One record for each modelled column.
        named: Whether the training columns had names of their own. If not they are "y0", "y1", ...
    """

    columns: tuple[TableColumn, ...]
    named: bool

    @classmethod
    def infer(cls, y: Any, censored: Mapping[Any, Any] | None = None) -> "TableSchema":
        """Learn each column's kind and labels.

        Args:
            y: Shape ``(n,)`` or ``(n, columns)``: a tensor, an array, a list or a pandas object.
            censored: For each censored column, the column of its flags, which is not modelled.
        """
        cells, named = _split(y)
        names = [each.name for each in cells]
        flags = {
            names[locate(names, name, "censored")]: names[locate(names, flag, "censored")]
            for name, flag in (censored or {}).items()
        }
        if clash := [name for name in flags if name in flags.values()]:
            raise DataError(f"Column {clash[0]!r} is named in censored both as a value and as a flag. Correct that.")
        kept = [each for each in cells if each.name not in flags.values()]
        schema = cls(tuple(replace(infer_table_column(each), flag=flags.get(each.name)) for each in kept), named)
        schema._refuse_duplicates(*schema.encode(y))
        return schema

    @property
    def names(self) -> list[Hashable]:
        return [each.name for each in self.columns]

    def encode(self, y: Any) -> tuple[Tensor, Tensor]:
        """Closed bounds on each cell, in float64 and of shape ``(n, columns)``. Labels count as their codes.

        An observed cell has equal bounds, and a missing one infinite bounds. A tensor's results stay on its device.
        """
        if isinstance(y, pd.Series) and len(self.names) > 1 and set(self.names) <= set(y.index):
            raise DataError("y is one row as a Series. Pass a table, as table.iloc[[0]] is.")
        cells, named = _split(y)
        if named and self.named:
            given = [each.name for each in cells]
            found = find_labels(self.names, given)
            if lacking := [name for name, at in zip(self.names, found, strict=True) if at is None]:
                hint = _suggestion(lacking[0], [name for at, name in enumerate(given) if at not in found])
                raise DataError(f"y lacks the training column {lacking[0]!r}.{hint} Add it, with NaN if it is unknown.")
            by_name = {each.name: each for each in cells} | {
                name: cells[at] for name, at in zip(self.names, found, strict=True) if at is not None
            }
        elif len(cells) == len(self.columns):
            by_name = {name: Cells(name, each.values) for name, each in zip(self.names, cells, strict=True)}
        elif not named and len(cells) == len(self.columns) + len({each.flag for each in self.columns} - {None}):
            by_name = {each.name: each for each in cells}
        else:
            raise DataError(
                f"y has {len(cells)} column(s), but training had {len(self.columns)}. "
                f"Pass shape (rows, {len(self.columns)}), even for a single row."
            )
        bounds = []
        for each in self.columns:
            ends = read_bounds(each, by_name[each.name])
            bounds.append(censor(*ends, by_name[each.flag]) if each.flag in by_name else ends)
        device = y.device if isinstance(y, Tensor) else None
        lower, upper = (torch.from_numpy(np.stack(ends, -1)).to(device) for ends in zip(*bounds, strict=True))
        return lower, upper

    def encode_given(self, given: Mapping[Any, Any]) -> tuple[Tensor, Tensor]:
        """As :meth:`encode`, for ``{column: value or values}``. The other columns are missing."""
        values: dict[int, Any] = {}
        for key, value in given.items():
            if (at := locate(self.names, key, "the given values")) in values:
                raise DataError(f"Column {self.names[at]!r} is given twice.")
            value = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
            values[at] = list(value) if pd.api.types.is_list_like(value) else [value]
        rows = max(map(len, values.values()), default=1)
        if any(len(each) not in (1, rows) for each in values.values()) or not rows:
            raise DataError("Each given column needs one value, or as many values as the others have.")
        lower = torch.full((rows, len(self.columns)), -math.inf, dtype=torch.float64)
        upper = -lower
        for at, each in values.items():
            ends = read_bounds(self.columns[at], Cells(self.names[at], pd.Series(each)))
            lower[:, at], upper[:, at] = map(torch.tensor, ends)
        return lower, upper

    def decode(self, values: Tensor, index: Any = None) -> pd.DataFrame:
        """Numbers ``(n, columns)`` as a table with the training columns' names and labels."""
        numbers = values.detach().cpu().numpy()
        table = pd.DataFrame({at: each.decode(numbers[:, at]) for at, each in enumerate(self.columns)})
        table.columns = pd.Index(self.names)
        return table if index is None else table.set_axis(index)

    def to_json(self) -> dict[str, Any]:
        """The schema as strict JSON."""
        columns = [
            vars(each)
            | {"name": label_to_json(each.name), "flag": label_to_json(each.flag)}
            | {"levels": [label_to_json(level) for level in each.levels]}
            for each in self.columns
        ]
        return {"columns": columns, "named": self.named}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "TableSchema":
        """The inverse of :meth:`to_json`."""
        columns = (
            TableColumn(
                **each
                | {"name": label_from_json(each["name"]), "flag": label_from_json(each["flag"])}
                | {"levels": tuple(map(label_from_json, each["levels"]))}
            )
            for each in stored["columns"]
        )
        return cls(tuple(columns), stored["named"])

    def _refuse_duplicates(self, lower: Tensor, upper: Tensor) -> None:
        table = pd.DataFrame(lower.masked_fill(lower != upper, math.nan).cpu().numpy())
        # Ranks within each whole column are cheap, and nearly those within the rows that two columns share.
        ranks = table.rank()
        near = np.corrcoef(ranks.to_numpy().T) if ranks.notna().all(axis=None) else ranks.corr().to_numpy()
        for first, second in np.argwhere(np.triu(np.abs(np.atleast_2d(near)) > 0.98, 1)):
            pair = table[[first, second]].dropna().rank()
            same = pair[first].equals(pair[second]) or (pair.sum(axis=1) == len(pair) + 1).all()
            if same and (len(pair) >= _DUPLICATE_ROWS or pair[first].nunique() >= _DUPLICATE_VALUES):
                raise DataError(
                    f"Column {self.names[second]!r} duplicates column {self.names[first]!r}: each fixes the other's "
                    "rank in every row, so the pair has no copula density. Drop one of them."
                )


def locate(names: Sequence[Hashable], key: Any, role: str) -> int:
    """The position of a column that is given by name or, failing that, by position."""
    key = plain_label(key)
    (at,) = find_labels([key], names)
    if at is not None:
        return at
    if isinstance(key, int) and -len(names) <= key < len(names):
        return key % len(names)
    raise DataError(f"There is no column {key!r}, which is named in {role}.{_suggestion(key, names)}")


def _suggestion(name: Hashable, names: Sequence[Hashable]) -> str:
    known = {str(each).strip().casefold(): each for each in names}
    close = difflib.get_close_matches(str(name).strip().casefold(), known, n=1)
    return f" Did you mean {known[close[0]]!r}?" if close else ""


def _split(y: Any) -> tuple[list[Cells], bool]:
    data = as_container(y, "y")
    if data.ndim > 2 or 0 in data.shape:
        raise DataError(f"y has shape {tuple(data.shape)}. Pass (rows, columns), with at least one of each.")
    names = column_names(data, "y")
    return [column(data, at, names[at] if names else f"y{at}") for at in range(width(data))], names is not None
