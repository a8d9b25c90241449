"""What a saved fit keeps of the run that made it, under ``diagnostics["run"]``."""

import hashlib
import platform
import warnings
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from torchcop._version import __version__
from torchcop.cli._columns import encode_targets
from torchcop.data import DataError
from torchcop.io.saved_fit import load
from torchcop.training import Posterior

_LIBRARIES = ("torch", "pyro-ppl", "lightning", "gpytorch", "numpy", "pandas", "scipy")
# These say where and how a run writes. A fit from someone else must not choose them.
_NOT_RECORDED = ("out", "overwrite", "checkpoint", "progress")


def describe_run(config: Mapping[str, Any]) -> dict[str, Any]:
    versions = {"torchcop": __version__, "python": platform.python_version()}
    return {
        "config": plain({name: value for name, value in config.items() if name not in _NOT_RECORDED}),
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "data_sha256": file_digest(config["data"]),
    }


def recorded(posterior: Posterior, part: str) -> Any:
    """None for a fit that was made in Python."""
    return posterior.diagnostics.get("run", {}).get(part)


def recorded_options(posterior: Posterior, *names: str) -> dict[str, Any]:
    config = recorded(posterior, "config") or {}
    return {name: config[name] for name in names if name in config and name not in _NOT_RECORDED}


def config_in(path: Path) -> dict[str, Any] | None:
    """The config of the saved fit at this path, or None if the path is some other file."""
    if not path.is_dir() and path.name != "fit.json":
        return None
    posterior = load(path if path.is_dir() else path.parent)
    if not (config := recorded_options(posterior, *recorded(posterior, "config") or ())):
        raise DataError(f"{path} was not fitted by this command, so it records no config. Pass a YAML file.")
    now, then = describe_run(config), recorded(posterior, "versions")
    if now["data_sha256"] not in (None, recorded(posterior, "data_sha256")):
        warnings.warn(f"{config['data']} has changed since {path} was fitted to it.", stacklevel=1)
    if changed := [f"{name} {then.get(name)}" for name, each in now["versions"].items() if then.get(name) != each]:
        warnings.warn(f"{path} was fitted with {', '.join(changed)}, so this run may differ from it.", stacklevel=1)
    return config


def file_digest(path: str | Path) -> str | None:
    if not Path(path).is_file():
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def rows_digest(posterior: Posterior, y: pd.DataFrame) -> str:
    """Of the targets' values, by which a series with no dates is recognised in a longer file."""
    return hashlib.sha256(encode_targets(posterior.model, y).nan_to_num(0.0).numpy().tobytes()).hexdigest()


def plain(value: Any) -> Any:
    """As JSON and YAML can hold it."""
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return str(value) if isinstance(value, Path) else value
