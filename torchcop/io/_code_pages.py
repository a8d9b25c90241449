"""Which Windows code page a file that is not UTF-8 was saved in."""

import codecs
import re

from torchcop.data.errors import DataError

_LATIN = ("cp1252", "cp1250", "cp1254", "cp1257")
_OTHERS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950")
_FOREIGN_WORD = re.compile(rb"(?<![@-\xff])[@-\x7f]*+[\x80-\xff][@-\xff]*")
# What cp1252 makes of Central European letters.
_SYMBOL_IN_WORD = re.compile(r"[^\W\d][£¥¯³¹¼¾¿][^\W\d]|\ufffd")
_ENOUGH_WORDS, _SAMPLE_BYTES = 20, 2**22


def from_code_page(raw: bytes, at: int, notes: list[str]) -> bytes:
    """The text as UTF-8. ``at`` is its first byte that is not, and the guess is described in ``notes``."""
    line = raw.count(b"\n", 0, at) + 1
    sample = raw[:at][-_SAMPLE_BYTES:] + raw[at : at + _SAMPLE_BYTES]
    foreign = sum(map(len, re.findall(rb"[\x80-\xff]+", sample)))
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    in_utf8 = len(sample.decode("utf-8", "ignore").encode()) - (len(sample) - foreign)
    # Two-byte code pages form valid UTF-8 by chance, but seldom this much.
    if in_utf8 > foreign * (0.75 if in_runs > foreign / 4 else 0.5):
        raise DataError(
            f"Line {line} has a byte that is not UTF-8 (0x{raw[at]:02x}), though other text is. "
            "Retype that character, or pass the file's encoding."
        )
    for encoding in _candidates(sample, latin=in_runs <= foreign / 4):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        near = raw[max(at - 15, raw.rfind(b"\n", 0, at) + 1) : at + 20].partition(b"\n")[0].decode(encoding, "ignore")
        notes.append(
            f"The file is not UTF-8 and was read as {encoding}, which gives {near!r} in line {line}. "
            "Pass encoding to confirm or change this."
        )
        return text.encode()
    raise DataError(f"Line {line} is in neither UTF-8 nor a Windows code page. Pass the file's encoding.")


def _candidates(sample: bytes, latin: bool) -> list[str]:
    """The code pages, likeliest first. The detector sees only words, since digits drown a table's few letters."""
    import chardet

    words = list(dict.fromkeys(_FOREIGN_WORD.findall(sample)))
    # A few accents fit several languages, and Western European files are by far the most common.
    western = latin and not _SYMBOL_IN_WORD.search(b" ".join(words).decode("cp1252", "replace"))
    pages = _LATIN if latin else _OTHERS + _LATIN
    found = chardet.detect_all(b" ".join(words), ignore_threshold=True, include_encodings=pages)
    scores = {codecs.lookup(each["encoding"]).name: each["confidence"] for each in found if each["encoding"]}
    ranked = [*scores, *pages]
    if western and (len(words) < _ENOUGH_WORDS or scores.get(ranked[0], 0) < 2 * scores.get("cp1252", 0)):
        return ["cp1252", *ranked]
    return ranked
