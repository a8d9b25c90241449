"""The columns of a Parquet file."""

from collections import Counter

import pandas as pd

from torchcop.data import limits
from torchcop.data.errors import DataError
from torchcop.io._text import tidy


def read_parquet(raw: bytes) -> pd.DataFrame:
    """The table in numpy's types where it has them. A named or dated index comes back as the first columns."""
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw))
        about = file.metadata
        limits.check_table_size(about.num_rows, about.num_columns)
        limits.check_file_size(sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups)))
        table = file.read()
        index = [
            name for name in (table.schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)
        ]
    except DataError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"The Parquet file is damaged or cut short ({error}). Copy or write it again.") from error
    if repeated := [name for name, count in Counter(map(tidy, table.column_names)).items() if count > 1]:
        raise DataError(f"Column {repeated[0]!r} appears more than once. Rename the copies.")
    types, columns = pyarrow.types, {}
    for name in dict.fromkeys([*index, *table.column_names]):
        column = table[name]
        if types.is_nested(column.type) or types.is_binary(column.type) or types.is_large_binary(column.type):
            raise DataError(f"Column {name!r} holds {column.type}, not one number, date or label a row. Drop it.")
        if name.startswith("__index_level_") and types.is_integer(column.type):
            continue  # The row numbers that pandas keeps after a filter.
        if types.is_decimal(column.type) or types.is_null(column.type):
            column = column.cast(pyarrow.string()).cast(pyarrow.float64())
        if getattr(column.type, "extension_name", "") == "pandas.period":
            values = column.to_pandas().dt.to_timestamp()
        else:
            values = column.to_pandas(date_as_object=False, coerce_temporal_nanoseconds=pd.__version__ < "3")
        flags = types.is_boolean(column.type) and column.null_count
        columns["index" if name == "__index_level_0__" else tidy(name)] = values.astype("boolean") if flags else values
    if not columns or not table.num_rows:
        raise DataError("The file has no rows. Pass one with data.")
    return pd.DataFrame(columns)
