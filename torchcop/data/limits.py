"""How much a file or a request may ask for. Each limit is a module attribute, which a user may raise."""

import os

from torchcop.data.errors import DataError

__all__ = ["MAX_CELLS", "MAX_COLUMNS", "MAX_FILE_BYTES", "MAX_MEMORY_BYTES"]

MAX_FILE_BYTES = 2**31
"""A file's size once it is unpacked."""

MAX_COLUMNS = 20_000
"""The columns of a file."""

MAX_CELLS = 2**29
"""The rows times the columns of a Parquet file or a sheet, which a small file can claim."""

MAX_MEMORY_BYTES: int | None = None
"""The memory that one request may need. None is the machine's."""

_LARGE_MACHINE = 2**38


def check_file_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise DataError(f"The file holds more than {MAX_FILE_BYTES:,} bytes once unpacked. Split it, or stream it.")


def check_table_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(f"The table has {columns:,} columns, and at most {MAX_COLUMNS:,} are read. Keep fewer.")
    if rows * columns > MAX_CELLS:
        raise DataError(f"The table has more than {MAX_CELLS:,} cells. Split it, or stream it.")


def check_memory(numbers: int, request: str, advice: str) -> None:
    """Refuse a request whose result alone, this many float64 numbers, cannot fit in memory."""
    allowed = MAX_MEMORY_BYTES or _machine_memory()
    if 8 * numbers > allowed:
        raise DataError(
            f"{request} would need at least {8 * numbers / 2**30:,.1f} GiB of memory, "
            f"and the limit is {allowed / 2**30:,.1f} GiB. {advice}"
        )


def _machine_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return _LARGE_MACHINE
