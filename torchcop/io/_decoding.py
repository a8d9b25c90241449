"""From a path to UTF-8 text with one kind of line end."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from torchcop.data import limits
from torchcop.data.errors import DataError
from torchcop.io._code_pages import from_code_page

_OLE = b"\xd0\xcf\x11\xe0"
# UTF-32 first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_HEAD = 2**16


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The file's text as UTF-8 with ``\\n`` line ends. A guess at the encoding is described in ``notes``."""
    if raw.startswith(_OLE):
        raise DataError("This is an xls workbook, or one with a password. Save the table as plain xlsx or CSV.")
    encoding = encoding or _marked_encoding(raw)
    if encoding:
        try:
            raw = raw.decode(encoding).encode()
        except LookupError as error:
            raise DataError(f"encoding={encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1252'.") from error
        except UnicodeError as error:
            raise DataError(f"The file is not {encoding} text ({error}). Pass the right encoding.") from error
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Joining files leaves byte-order marks in the middle, and DOS programs end a file with Ctrl-Z.
    raw = raw.replace(codecs.BOM_UTF8, b"").removesuffix(b"\x1a")
    if len(_CONTROL.findall(raw[:_HEAD])) > 0.02 * len(raw[:_HEAD]):
        raise DataError("This is a binary file, not text. Save the table as CSV, or pass its encoding.")
    if (at := raw.find(b"\0")) >= 0:
        raise DataError(f"Line {_line(raw, at)} has a NUL byte, so the file may be damaged. Remove it or export again.")
    if not raw.isascii():
        try:
            raw.decode()
        except UnicodeDecodeError as error:
            raw = from_code_page(raw, error.start, notes)
    return raw


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    chunks, size = [], 0
    try:
        with path.open("rb") as file:
            limits.check_file_size(path.stat().st_size)
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            while chunk := stream.read(2**24):
                chunks.append(chunk)
                limits.check_file_size(size := size + len(chunk))
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise DataError(f"The gzip file is damaged or cut short ({error}). Copy or compress it again.") from error
    except OSError as error:
        raise DataError(f"The file cannot be opened ({error.strerror}). Check the path.") from error
    return b"".join(chunks)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit and delimiter.
    even, odd = raw[:_HEAD:2], raw[1:_HEAD:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _line(raw: bytes, at: int) -> int:
    return raw.count(b"\n", 0, at) + 1
