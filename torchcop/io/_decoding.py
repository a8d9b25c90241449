"""From a path to UTF-8 text with one kind of line end."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from torchcop.data.errors import DataError

MAX_BYTES = 2**31

_OTHER_FORMATS = {
    b"PAR1\x15": "a Parquet file",
    b"PK\x03\x04": "an xlsx workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an xls workbook",
}
# UTF-32 first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_HEAD = 2**16


def read_text(path: Path, encoding: str | None, notes: list[str]) -> bytes:
    """The file's text as UTF-8 with ``\\n`` line ends. A guess at the encoding is described in ``notes``."""
    raw = _read_bytes(path)
    for start, name in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise DataError(f"This is {name}, and only delimited text can be read. Save the table as CSV.")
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
            raw = _from_code_page(raw, error.start, notes)
    return raw


def _read_bytes(path: Path) -> bytes:
    chunks, size = [], 0
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            while chunk := stream.read(2**24):
                chunks.append(chunk)
                if (size := size + len(chunk)) > MAX_BYTES:
                    raise DataError(f"The file holds more than {MAX_BYTES:,} bytes of text. Split it.")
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


def _from_code_page(raw: bytes, at: int, notes: list[str]) -> bytes:
    """Read Western European text, in which accents stand among ASCII letters, and refuse any other."""
    line, text = _line(raw, at), raw.decode("cp1252", "replace")
    foreign = sum(map(len, re.findall(rb"[\x80-\xff]+", raw)))
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", raw)))
    if len(raw.decode("utf-8", "ignore").encode()) - (len(raw) - foreign) > foreign / 2:
        raise DataError(
            f"Line {line} has a byte that is not UTF-8 (0x{raw[at]:02x}), though other text is. "
            "Retype that character, or pass the file's encoding."
        )
    if "\ufffd" in text or in_runs > foreign / 4:
        raise DataError(
            f"Line {line} is neither UTF-8 nor Western European text. Pass the file's encoding, such as 'cp1250' "
            "(Central European), 'cp1251' (Cyrillic), 'cp932' (Japanese) or 'gbk' (Chinese)."
        )
    excerpt = text[max(at - 15, text.rfind("\n", 0, at) + 1) : at + 15].partition("\n")[0]
    notes.append(
        f"The file is not UTF-8 and was read as cp1252, which gives {excerpt!r} in line {line}. "
        "Pass encoding to confirm or change this."
    )
    return text.encode()


def _line(raw: bytes, at: int) -> int:
    return raw.count(b"\n", 0, at) + 1
