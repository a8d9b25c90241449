"""Reading YAML as text, lists and dictionaries. Nothing in it is constructed, imported or run."""

from pathlib import Path
from typing import Any

import yaml

from torchcop.data import DataError

MAX_BYTES, MAX_DEPTH = 2**20, 16

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TOO_DEEP = f"its lists and dictionaries are nested more than {MAX_DEPTH} deep, which no option needs."
_NULLS = ("", "~", "null", "Null", "NULL")


def read_config(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        config = parse_yaml(file.read(MAX_BYTES + 1), str(path))
    if not isinstance(config, dict | None):
        raise DataError(f"{path} is no config. Write a line such as 'target: price' for each option.")
    return config or {}


def parse_yaml(content: bytes, source: str) -> Any:
    """Scalars stay text, so that a column named ``no`` or ``1.10`` keeps its name. Only a null becomes None."""
    try:
        if len(content) > MAX_BYTES:
            raise DataError(f"it is larger than the {MAX_BYTES:,} bytes that a config may be. Is it the right file?")
        _check_events(content)
        root = yaml.compose(content, _LOADER)
        return None if root is None else _Expansion().of(root, 1)
    except DataError as error:
        raise DataError(f"{source}: {error}") from None
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or "it is not text"
        if "nesting" in problem:  # libyaml looks ahead, and may meet a limit of its own first.
            raise DataError(f"{source}: {_TOO_DEEP}") from None
        raise DataError(
            f"{source} is not valid YAML{f' in line {mark.line + 1}' if mark else ''}: {problem}."
        ) from None


def _check_events(content: bytes) -> None:
    """The parser does not recurse, but the composer does, so it must not meet a deep document."""
    depth = 0
    for event in yaml.parse(content, _LOADER):
        if getattr(event, "tag", None):
            raise DataError(f"line {event.start_mark.line + 1} has a tag, but a config holds plain values. Remove it.")
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        _check_depth(depth)


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise DataError(_TOO_DEEP)


class _Expansion:
    """Writes aliases out, and stops once the result is larger than a file may be."""

    def __init__(self) -> None:
        self.size = 0

    def of(self, node: Any, depth: int) -> Any:
        scalar = isinstance(node, yaml.ScalarNode)
        # Two bytes for the least that separates one value from the next.
        self.size += 2 + (len(node.value) if scalar else 0)
        if self.size > MAX_BYTES:
            raise DataError(f"its aliases expand to more than the {MAX_BYTES:,} bytes that a config may be.")
        if scalar:
            return None if not node.style and node.value in _NULLS else node.value
        _check_depth(depth)
        if isinstance(node, yaml.SequenceNode):
            return [self.of(each, depth + 1) for each in node.value]
        result = {}
        for key, value in node.value:
            if not isinstance(self.of(key, depth + 1), str | None) or key.value in result:
                raise DataError(f"the key in line {key.start_mark.line + 1} is repeated, or is no name. Correct it.")
            result[key.value] = self.of(value, depth + 1)
        return result
