"""What the models of a whole table share: its schema, and a margin for each column."""

from torchcop.models._table.margins import TableMargins
from torchcop.models._table.model import TableModel

__all__ = ["TableMargins", "TableModel"]
