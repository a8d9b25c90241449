"""Labels that sort the columns of a table into groups or blocks."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
import torch
from torch import Tensor

from torchcop.data import DataError
from torchcop.data._labels import find_labels, plain_label

Labels: TypeAlias = Sequence[Any] | Mapping[Any, Any] | pd.Series


def plain_labels(labels: Labels | Tensor | None, role: str) -> list[Any] | dict[Any, Any] | None:
    """As a list, or a dictionary by column. A Series that is only numbered counts as a list."""
    if labels is None:
        return None
    if not pd.api.types.is_list_like(labels):
        raise ValueError(
            f"{role} must be a list with a label for each column, or a dictionary of them, not {labels!r}."
        )
    if isinstance(labels, Mapping) or (isinstance(labels, pd.Series) and not isinstance(labels.index, pd.RangeIndex)):
        return {plain_label(key): plain_label(each) for key, each in labels.items()}
    return list(map(plain_label, labels.tolist() if isinstance(labels, Tensor) else labels))


def numbered(labels: Any, names: Sequence[Hashable], role: str) -> tuple[Tensor, list[Any]]:
    """Each series' place among the distinct labels, and those in the order of their first use. None is one label."""
    if labels is None:
        labels = ["all"] * len(names)
    elif isinstance(labels, Mapping):
        # A dictionary may know more series than the panel has.
        values, found = list(labels.values()), find_labels(names, list(labels))
        by_position = all(at is None for at in found)
        labels = [
            labels.get(place) if by_position else None if at is None else values[at] for place, at in enumerate(found)
        ]
    elif len(labels) != len(names):
        raise DataError(f"{role} has {len(labels)} labels, but y has {len(names)} columns. Pass one for each.")
    for name, label in zip(names, labels, strict=True):
        if pd.isna(label) is True:
            raise DataError(f"Column {name!r} has no entry in {role}. Give every column a label.")
    places = {label: at for at, label in enumerate(dict.fromkeys(labels))}
    return torch.tensor([places[label] for label in labels], device="cpu"), list(places)
