"""Writing results: as UTF-8 in any locale, to a file all at once or not at all, and with no cell that is a formula."""

import os
import secrets
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from torchcop._files import write_new
from torchcop.io._text import guard

_BINARY = (".xlsx", ".xls", ".ods", ".parquet", ".feather", ".gz", ".zip", ".pdf", ".png", ".docx")


def check_out(out: Path | None, overwrite: bool) -> None:
    """Refuse, before the work, a file that the result could not be written to."""
    if out is None:
        return
    if out.suffix.lower() in _BINARY:
        raise ValueError(f"{out} would not open as {out.suffix}. Tables are written as .csv, and reports as .html.")
    if out.exists() and not out.is_file():
        raise FileExistsError(f"{out} exists, and is no file. Give --out the name of a file.")
    if out.exists() and not overwrite:
        raise FileExistsError(f"{out} exists. Choose another --out, or pass --overwrite.")
    check_parent(out)


def check_parent(out: Path) -> None:
    parent = next(each for each in out.resolve().parents if each.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise PermissionError(f"{parent} is no folder that can be written to. Choose another --out.")


def write_table(table: pd.DataFrame, out: Path | None, overwrite: bool) -> None:
    cells = pd.DataFrame({at: _as_written(column) for at, (_, column) in enumerate(table.items())})
    header = [guard(str(name)) for name in table.columns]
    write_text(cells.to_csv(index=False, header=header, float_format="%.10g", lineterminator="\n"), out, overwrite)


def write_text(text: str, out: Path | None = None, overwrite: bool = False) -> None:
    content = text.encode(errors="backslashreplace")
    if out is not None:
        _write_file(content, out, overwrite)
    elif hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:
        sys.stdout.write(text)


def _as_written(column: pd.Series) -> Any:
    if column.dtype.kind != "O":
        return column.array
    return column.astype(object).map(lambda cell: guard(cell) if isinstance(cell, str) else cell).array


def _write_file(content: bytes, out: Path, overwrite: bool) -> None:
    path = out.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    staging = path.with_name(f".torchcop-{secrets.token_hex(4)}")
    try:
        write_new(staging, content)
        if not overwrite:
            # A link never replaces a file that has appeared meanwhile. Not every file system has links.
            with suppress(OSError):
                return os.link(staging, path)
        check_out(out, overwrite)
        staging.replace(path)
    finally:
        staging.unlink(missing_ok=True)
