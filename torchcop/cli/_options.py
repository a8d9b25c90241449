"""Options, made from a function's signature and docstring, and the reading of their values by their annotations."""

import inspect
import os
import re
import types
import typing
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args, get_origin

import docstring_parser

from torchcop.cli._config import parse_yaml

_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_SCALARS = {bool: "true or false", int: "a whole number", float: "a number", Path: "a path", str: "a name"}
_LISTS = (list, tuple, Sequence, Iterable)
_PAIR = re.compile(r"(.+?)=(.*)", re.DOTALL)
_DECIMAL = re.compile(r"-?(?:0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Option:
    """A flag, and the key of a config.

    Attributes:
        keyword: What the function calls it.
        hint: Its annotation.
        meaning: Its entry in the docstring.
        default: ``inspect.Parameter.empty`` if it must be given.
    """

    keyword: str
    hint: Any
    meaning: str
    default: Any

    @property
    def is_switch(self) -> bool:
        return bool in _forms(self.hint)

    @property
    def takes_several(self) -> bool:
        return any(form is Any or get_origin(form) in (*_LISTS, Mapping) for form in _forms(self.hint))

    def from_words(self, words: list[str], flag: str) -> Any:
        """The value of a flag: words, ``key=value`` pairs, or YAML in brackets."""
        forms = _forms(self.hint)
        if Path in forms:
            return self.read(words[0], flag)
        # In an ASCII locale, Python leaves the other bytes of an argument undecoded.
        with suppress(UnicodeError):
            words = [os.fsencode(word).decode() for word in words]
        pairs = [_PAIR.fullmatch(word) for word in words]
        if len(words) == 1 and words[0].startswith(("[", "{")) and self.takes_several and list[str] not in forms:
            return self.read(parse_yaml(words[0].encode(), flag), flag)
        if words and all(pairs) and any(get_origin(form) is Mapping for form in forms):
            if len({pair[1] for pair in pairs if pair}) < len(pairs):
                raise ValueError(f"{flag} names something twice. Give each once.")
            return self.read({pair[1]: pair[2] for pair in pairs if pair}, flag)
        return self.read(words[0] if len(words) == 1 else words, flag)

    def read(self, value: Any, where: str) -> Any:
        """Text, or lists and dictionaries of it, as the annotation's type."""
        try:
            return _convert(value, self.hint)
        except OverflowError:
            raise ValueError(f"{where} is too large: a whole number must be under 2**63.") from None
        except ValueError:
            raise ValueError(f"{where} must be {_describe(self.hint)}, not {str(value)[:80]!r}.") from None


def options_of(source: Callable[..., Any], without: Collection[str] = ()) -> dict[str, Option]:
    """The keywords of a function or a constructor that can be written as text."""
    function = documented = source
    if isinstance(source, type):
        documented = next(each for each in source.__mro__ if "__init__" in vars(each))
        function = vars(documented)["__init__"]
    hints = typing.get_type_hints(function)
    entries = docstring_parser.parse(documented.__doc__ or "", docstring_parser.DocstringStyle.GOOGLE).params
    meanings = {each.arg_name: _plain(each.description or "") for each in entries if each.args[0] == "param"}
    return {
        name: Option(name, hints[name], meanings.get(name, ""), parameter.default)
        for name, parameter in inspect.signature(source).parameters.items()
        if name not in without and _describe(hints[name])
    }


def summary_of(source: Any) -> str:
    """A docstring's first paragraph."""
    return _plain((source.__doc__ or "").split("\n\n")[0])


def _plain(text: str) -> str:
    text = re.sub(r":math:`([^`]*)`", lambda formula: re.sub(r"[\\{}]", "", formula[1]), text)
    text = re.sub(r'``"(\w+)"``|``(.*?)``|:\w+:`([^`]*)`', lambda code: code[1] or code[2] or code[3], text)
    return " ".join(text.split())


def _forms(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (types.UnionType, typing.Union) else (hint,)


def _describe(hint: Any) -> str:
    """What a value must look like. Empty if no text can stand for one."""
    words = []
    for form in _forms(hint):
        if get_origin(form) in _LISTS:
            item = get_args(form)[0]
            words.append("a list" + {int: " of whole numbers", float: " of numbers"}.get(item, ""))
        elif get_origin(form) is Mapping:
            words.append("pairs such as column=value")
        elif form is Any or form in _SCALARS:
            words.append(_SCALARS.get(form, "a value"))
    return " or ".join(dict.fromkeys(words))


def _convert(value: Any, hint: Any) -> Any:
    forms = _forms(hint)
    if isinstance(value, bool | int | float):
        value = str(value).lower()
    nothing = value is None or (isinstance(value, str) and value.lower() in ("none", "null"))
    if nothing and (type(None) in forms or (hint is Any and value is None)):
        return None
    if hint is Any:
        return _guess(value)
    # A number comes before a name, and commas make a list where one is allowed.
    scalars = [kind for kind in _SCALARS if kind in forms]
    others = [form for form in forms if get_origin(form) in (*_LISTS, Mapping)]
    for form in others + scalars if isinstance(value, str) and "," in value else scalars + others:
        with suppress(ValueError):
            return _convert_to(value, form)
    raise ValueError


def _convert_to(value: Any, form: Any) -> Any:
    origin, inner = get_origin(form), get_args(form)
    if origin is Mapping and isinstance(value, dict):
        return {str(key): _convert(each, inner[1]) for key, each in value.items()}
    if origin in _LISTS and isinstance(value, str | list):
        if isinstance(value, str):
            # A column's name and the spelling of a gap may hold a comma.
            value = [value] if origin in (list, Iterable) else [each.strip() for each in value.split(",") if value]
        if origin is tuple:
            return tuple(_convert(each, kind) for each, kind in zip(value, inner, strict=True))
        return [_convert(each, inner[0]) for each in value]
    if origin is None and isinstance(value, str):
        if form is int and abs(int(value)) >= 2**63:
            raise OverflowError
        if form is not bool:
            return Path(os.path.expanduser(value)) if form is Path else form(value)
        if value.lower() in _TRUTHS:
            return _TRUTHS[value.lower()]
    raise ValueError


def _guess(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _convert(each, Any) for key, each in value.items()}
    if isinstance(value, list):
        return [_convert(each, Any) for each in value]
    if (number := _DECIMAL.fullmatch(value)) is None:
        return value
    return float(value) if number[1] or number[2] else int(value)
