"""From the words of a command line, and the configs that they name, to a call of a command."""

import argparse
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn

import yaml

from torchcop._version import __version__
from torchcop.cli import _record
from torchcop.cli._config import read_config
from torchcop.cli._evaluate import evaluate, report
from torchcop.cli._fit import fit
from torchcop.cli._messages import closest, suggestion
from torchcop.cli._models import MODELS, find_model, model_options
from torchcop.cli._options import Option, options_of, summary_of
from torchcop.cli._output import write_text
from torchcop.cli._predict import forecast, predict
from torchcop.cli._sample import sample
from torchcop.io.tables import read_table
from torchcop.training import fit as fit_model

_COMMANDS: dict[str, Callable[..., None]] = {
    each.__name__: each for each in (fit, predict, forecast, sample, evaluate, report)
}
# A command takes each of these groups of options as one dictionary, under this keyword.
_GROUPS = {"reading": "reading the file", "settings": "the model", "inference": "inference"}
_NOT_FOR_FILES = ("model", "y", "x", "checkpoint", "sample_rows", "devices", "num_nodes", "strategy")
_FLAG = re.compile(r"--?([a-z][\w-]*)(=.*)?", re.DOTALL)
_POSITIONAL = ("fit", "data")
_FORMS = (
    "A list is written as words (--hidden 64 64), a dictionary as pairs (--margins age=kde visits=discrete), and "
    'anything deeper as YAML (--pair "[[clayton, frank], [gaussian]]"). Modules and distributions need Python.'
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.removeprefix('argument ')}.")


def parse(words: list[str]) -> tuple[Callable[[], None], list[str]]:
    """What to run, and the names of its flags."""
    if words[:1] in (["--help"], ["-h"], ["--version"]):
        return functools.partial(write_text, f"{__version__}\n" if words[0] == "--version" else _overview()), []
    if not words or words[0] not in _COMMANDS:
        problem = f"There is no command {words[0]!r}." if words else "Name a command."
        raise ValueError(f"{problem} {suggestion(''.join(words[:1]), _COMMANDS)}")
    command, words = words[0], [_respell(word) for word in words[1:]]
    first = _parser(command, {}, "")
    first.add_argument("--model")
    chosen = first.parse_known_args(words)[0]
    configs = {path: _record.config_in(path) or read_config(path) for path in chosen.config}
    named = [*(config.get("model") for config in configs.values()), chosen.model] if command == "fit" else []
    model = find_model(str(next((each for each in reversed(named) if each is not None), "regression")))

    groups = _groups(command, model)
    options = {name: option for group in groups.values() for name, option in group.items()}
    parser = _parser(command, groups, model)
    if chosen.help:
        return functools.partial(write_text, parser.format_help()), []
    values = {}
    for path, config in configs.items():
        for key, value in config.items():
            if (name := key.replace("-", "_")) not in options:
                raise ValueError(f"{path}: {_unknown(name, command, model, options)}")
            values[name] = options[name].read(value, f"{path}: {name!r}")
    values |= _read_flags(parser, words, command, model, options)
    if chosen.print_config:
        return functools.partial(write_text, yaml.safe_dump(_record.plain(values), allow_unicode=True)), []
    for name, option in options.items():
        if name not in values and option.default is inspect.Parameter.empty:
            shown = name.upper() if name in _POSITIONAL else f"--{name}"
            raise ValueError(f"{command} needs {shown}: {option.meaning[:1].lower()}{option.meaning[1:]}")
    keywords = {group: {name: values[name] for name in groups[group] if name in values} for group in groups}
    own = keywords.pop("own") | ({"model": model} if command == "fit" else {})
    flags = [name for name in options if name not in _POSITIONAL]
    return functools.partial(_COMMANDS[command], **own, **keywords), flags


def _groups(command: str, model: str) -> dict[str, dict[str, Option]]:
    groups = {"own": options_of(_COMMANDS[command], _GROUPS)}
    if command == "fit":
        groups |= {"settings": model_options(model), "inference": options_of(fit_model, _NOT_FOR_FILES)}
    return groups | {"reading": options_of(read_table, ("path", "time"))}


def _respell(word: str) -> str:
    """A flag with two dashes and underscores, however it was written."""
    flag = _FLAG.fullmatch(word)
    return word if flag is None or word == "-h" else f"--{flag[1].replace('-', '_')}{flag[2] or ''}"


def _read_flags(
    parser: _Parser, words: list[str], command: str, model: str, options: Mapping[str, Option]
) -> dict[str, Any]:
    parsed, rest = parser.parse_known_args(words)
    given = {name: each for name, each in vars(parsed).items() if name in options}
    if unknown := [word for word in rest if word.startswith("--")]:
        raise ValueError(_unknown(unknown[0][2:].partition("=")[0], command, model, options))
    places = [name for name in _POSITIONAL if name in options and name not in given]
    # As in "fit --target price data.csv", where the list of targets runs on into the file.
    if command == "fit" and places and not rest and given.get("target", [])[1:] and Path(given["target"][-1]).is_file():
        rest = [given["target"].pop()]
    if len(rest) > len(places):
        raise ValueError(f"{rest[len(places)]!r} is one argument too many. See torchcop {command} --help.")
    given |= {name: [word] for name, word in zip(places, rest, strict=False)}
    return {name: options[name].from_words(each, f"--{name}") for name, each in given.items()}


def _unknown(name: str, command: str, model: str, options: Mapping[str, Option]) -> str:
    close = closest(name, [*options, "config", "help"])
    hint = f"Did you mean --{close}?" if close else f"See torchcop {command} --help."
    if command == "fit" and (owners := [each for each in MODELS if name in model_options(each)]):
        hint = hint if close else f"See torchcop fit --model {model} --help."
        return f"The model {model} has no option --{name}, which is for --model {' or '.join(owners)}. {hint}"
    return f"{command} has no option --{name}. {hint}"


def _parser(command: str, groups: Mapping[str, Mapping[str, Option]], model: str) -> _Parser:
    """It only collects each flag's words. The positional arguments are the words left over."""
    own = groups.get("own", {})
    places = [
        name.upper() if own[name].default is inspect.Parameter.empty else f"[{name.upper()}]"
        for name in _POSITIONAL
        if name in own
    ]
    parser = _Parser(
        usage=f"torchcop {command} {' '.join(places)} [options]",
        description=(inspect.getdoc(_COMMANDS[command]) or "").split("\n\nArgs:")[0].replace("``", ""),
        epilog=f"{_model_list()}\n\n{textwrap.fill(_FORMS, 116)}" if command == "fit" and groups else None,
        formatter_class=functools.partial(argparse.RawDescriptionHelpFormatter, max_help_position=28, width=120),
        add_help=False,
        allow_abbrev=False,
    )
    for group, options in groups.items():
        title = f"the model {model}" if group == "settings" else _GROUPS.get(group)
        section = parser if title is None else parser.add_argument_group(title)
        for name, option in options.items():
            _add(section, name, option)
    general = parser.add_argument_group("general")
    config = "A YAML file of these options, or a saved fit whose run is to be repeated. Flags override it."
    general.add_argument(
        "--config", type=lambda text: Path(text).expanduser(), action="append", default=[], help=config
    )
    general.add_argument("--print_config", action="store_true", help="Print the options given as a config, and stop.")
    general.add_argument("--traceback", action="store_true", help="Show where in the code an error arose.")
    general.add_argument("-h", "--help", action="store_true", help="Show this.")
    return parser


def _add(section: Any, name: str, option: Option) -> None:
    meaning, default = option.meaning, option.default
    if default not in (None, (), inspect.Parameter.empty) and default is not False:
        words = default if isinstance(default, tuple) else [default]
        meaning += f" (default: {' '.join(map(str, words)).lower()})"
    form: dict[str, Any] = {"nargs": 1, "metavar": name.upper() if name in _POSITIONAL else "X"}
    if option.is_switch:
        form = {"nargs": "?", "const": ["true"], "type": lambda word: [word], "metavar": "BOOL"}
    elif option.takes_several:
        form = {"nargs": "*", "action": "extend", "metavar": "X"}
    section.add_argument(f"--{name}", default=argparse.SUPPRESS, help=meaning.replace("%", "%%"), **form)


def _model_list() -> str:
    lines = ["models (torchcop fit --model NAME --help explains one's options):"]
    for name, kind in MODELS.items():
        for start, text in ((f"  {name}", summary_of(kind)), ("", " ".join(f"--{o}" for o in model_options(name)))):
            lines.append(textwrap.fill(text, 120, initial_indent=start.ljust(23), subsequent_indent=" " * 23))
    return "\n".join(lines)


def _overview() -> str:
    commands = "".join(f"  {name:<10}{summary_of(command)}\n" for name, command in _COMMANDS.items())
    return (
        f"usage: torchcop COMMAND [options]\n\nDistributional modelling with copulas.\n\ncommands:\n{commands}\n"
        "torchcop COMMAND --help explains a command, and torchcop --version gives the version.\n"
    )
