"""The schema of a response with one numeric column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcop.data._table import Container, all_finite, as_container, column, column_names, float_dtype, width
from torchcop.data._values import as_numbers
from torchcop.data.errors import DataError


@dataclass(frozen=True)
class ResponseSchema:
    """Checks a response and turns it into a tensor. No row is ever dropped.

    Attributes:
        name: The training column's name as text, or "y" if it had none.
    """

    name: str = "y"

    @classmethod
    def infer(cls, y: Any) -> "ResponseSchema":
        """Check a training response: a tensor, array, list or pandas object of shape ``(n,)`` or ``(n, 1)``."""
        data = _one_column(y)
        names = column_names(data, "y")
        schema = cls(str(names[0]) if names else "y")
        values = schema.encode(data).detach()
        if (values == values[0]).all():
            raise DataError(
                f"Column {schema.name!r} is constant: every one of its {len(values):,} row(s) is {values[0].item():g}. "
                "Pass a response that varies."
            )
        return schema

    def encode(self, y: Any) -> Tensor:
        """``y`` as a tensor of shape ``(n,)``.

        The result is float32 for float32 and half precision, else float64. A tensor keeps its device and its autograd
        graph.
        """
        data = _one_column(y)
        if isinstance(data, Tensor) and all_finite(data):
            return (data if data.ndim == 1 else data[:, 0]).to(float_dtype(data))
        names = column_names(data, "y")
        cells = column(data, 0, names[0] if names else self.name)
        numbers = as_numbers(cells)
        if (gaps := np.isnan(numbers)).any():
            raise cells.error(gaps, "Fill in the response, or drop such rows from both y and x.", "a missing value")
        return torch.from_numpy(numbers.astype(np.float32 if float_dtype(cells.values) == torch.float32 else float))

    def to_json(self) -> dict[str, Any]:
        """The schema as strict JSON."""
        return {"name": self.name}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ResponseSchema":
        """The inverse of `to_json`."""
        try:
            return cls(stored["name"])
        except (KeyError, TypeError) as error:
            raise DataError(f"The saved description of y is damaged ({error!r}). Save the fit again.") from error


def _one_column(y: Any) -> Container:
    data = as_container(y, "y")
    if len(data) == 0:
        raise DataError("y has no rows. Pass at least one.")
    if data.ndim > 2 or width(data) != 1:
        names = column_names(data, "y")
        example = f", such as y[{names[0]!r}]" if names else ""
        raise DataError(f"y has shape {tuple(data.shape)}, but the response is one column. Pass just one{example}.")
    return data
