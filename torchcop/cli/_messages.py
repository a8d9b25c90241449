"""Messages in the command line's own terms."""

import difflib
import re
import sys
from collections.abc import Collection, Hashable, Iterable

_SHOWN = 8
# Quoted names and paths are matched only so that they are left alone.
_PIECES = re.compile(
    r"""(?<![\w=])(?:'[^']*'|"[^"]*")(?!\w)|\S*[/\\]\S*|--[\w-]+(?: \w+=\S*)*"""
    r"""|(?<![\w.])(?P<name>[a-z_]+)(?!\w|\.\w)(?P<set>=(?:'(?P<text>[^']*)'|(?P<truth>True|False))?)?"""
)
_BEFORE_A_KEYWORD = re.compile(r"\b(?:[Pp]ass|[Ll]eave|[Rr]aise|[Ll]ower|(?:it|them|columns?|named) in) $")
_AFTER_A_KEYWORD = re.compile(r" (?:must|names|is for|has \d+ labels|maps)\b")
_PHRASES = {
    "Leave x out": "Leave --covariates out",
    "drop such rows from both y and x": "delete such rows",
    "Add it, with NaN if": "Add it, blank if",
    ", as y.asfreq() does": "",
    "tc.load(path, modules=": "in Python, tc.load(path, modules=",
}
_TABLES = {"y": "the target", "x": "the table of covariates"}


def say(message: str) -> None:
    print(f"torchcop: {message}", file=sys.stderr)


def listed(names: Iterable[Hashable]) -> str:
    every = list(names)
    return ", ".join(map(repr, every[:_SHOWN])) + (f" and {len(every) - _SHOWN:,} more" if every[_SHOWN:] else "")


def closest(word: Hashable, known: Iterable[Hashable]) -> str | None:
    folded = {str(each).casefold(): str(each) for each in known}
    close = difflib.get_close_matches(str(word).casefold()[:200], folded, n=1)
    return folded[close[0]] if close else None


def suggestion(word: Hashable, known: Collection[Hashable]) -> str:
    close = closest(word, known)
    return f"Choose from {listed(known)}." if close is None else f"Did you mean {close!r}?"


def in_flags(message: str, flags: Collection[str]) -> str:
    """One of the library's messages, with its keywords written as the flags of the same names."""
    for phrase, plain in _PHRASES.items():
        message = message.replace(phrase, plain)

    def rewrite(piece: re.Match[str]) -> str:
        name, start, end = piece["name"], piece.start(), piece.end()
        if name in _TABLES and not piece["set"] and not re.search(r"\d $", message[:start]):
            opens = not start or message[:start].endswith(". ")
            return _TABLES[name].capitalize() if opens else _TABLES[name]
        if name not in flags:
            return piece[0]
        if piece["truth"]:
            return f"--{name}" if piece["truth"] == "True" else f"--{name} false"
        if piece["text"] is not None:
            return f"--{name} {piece['text']}" if piece["text"].isidentifier() else f"--{name} '{piece['text']}'"
        if piece["set"]:
            return f"--{name}" + " " * bool(re.match(r"[^\s.,]", message[end:]))
        keyword = "_" in name or _BEFORE_A_KEYWORD.search(message[:start]) or _opens_a_complaint(message, start, end)
        return f"--{name}" if keyword else name

    return _PIECES.sub(rewrite, message)


def _opens_a_complaint(message: str, start: int, end: int) -> bool:
    return (not start or message[:start].endswith(": ")) and _AFTER_A_KEYWORD.match(message, end) is not None
