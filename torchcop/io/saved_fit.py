"""Saved fits: a folder with ``fit.json`` and ``tensors.safetensors``. Reading one runs no code that it names."""

import copy
import hashlib
import json
import math
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop._version import __version__
from torchcop.data import DataError
from torchcop.data._labels import label_from_json, label_to_json, plain_label
from torchcop.margins import margin_from_state, margin_state
from torchcop.models import UCSV, Autoregressive, GaussianProcess, MarkovVine, Model, Multivariate, Regression
from torchcop.training import Posterior

FORMAT, FORMAT_VERSION = "torchcop-fit", 1

_DESCRIPTION, _TENSORS = "fit.json", "tensors.safetensors"
_MODELS: dict[str, type[Model]] = {
    each.__name__: each for each in (Autoregressive, GaussianProcess, MarkovVine, Multivariate, Regression, UCSV)
}


def check_destination(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """The folder that a save would write. Raises ``FileExistsError`` if the save would destroy something."""
    folder = Path(path).expanduser().resolve()
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return folder
    if not folder.is_dir() or not {each.name for each in folder.iterdir()} <= {_DESCRIPTION, _TENSORS}:
        raise FileExistsError(f"{path} exists, and holds something other than a saved fit. Choose another folder.")
    if not overwrite:
        raise FileExistsError(f"{path} already holds a fit. Choose another folder, or pass overwrite=True.")
    return folder


def save(posterior: Posterior, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the fit beside its destination and then move it there, so that no half-written fit is ever left."""
    folder, model = check_destination(path, overwrite), posterior.model
    learnt, learnt_tensors = model.export()
    groups = {"samples": posterior.samples, "weights": model.state_dict(), "learnt": learnt_tensors}
    arguments = {}
    for name, value in model.arguments().items():
        arguments[name], groups[f"argument.{name}"] = _describe_argument(value)
    # Copies, since safetensors refuses views and tied weights.
    tensors = {
        f"{group}/{name}": value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        for group, members in groups.items()
        for name, value in members.items()
    }
    payload = safetensors.torch.save(tensors)
    description = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "torchcop_version": __version__,
        "model": type(model).__name__,
        "built_in": type(model) in _MODELS.values(),
        "arguments": arguments,
        "learnt": learnt,
        "method": posterior.method,
        "samples": list(posterior.samples),
        "diagnostics": _to_strict_json(posterior.diagnostics),
        "tensors_sha256": hashlib.sha256(payload).hexdigest(),
    }
    _write(folder, {_TENSORS: payload, _DESCRIPTION: json.dumps(description, indent=1, allow_nan=False).encode()})


def load(path: str | os.PathLike[str], modules: Mapping[str, Any] | None = None) -> Posterior:
    """Read a fit that ``Posterior.save`` wrote, onto the CPU.

    Args:
        path: Its folder.
        modules: Objects of your own that the model was made with, by keyword, such as ``{"basis": network}``; or
            ``{"model": model}`` for a subclass of ``Model``. They are copied, and the copies get the saved weights.

    Raises:
        DataError: The folder is no saved fit, is damaged or is too new, or ``modules`` does not match it.
    """
    description, tensors = _read(Path(path).expanduser())

    def group(name: str) -> dict[str, Tensor]:
        return {key.removeprefix(f"{name}/"): value for key, value in tensors.items() if key.startswith(f"{name}/")}

    try:
        # Building a network draws its first weights.
        with torch.random.fork_rng(devices=()):
            model = _construct(description, group, copy.deepcopy(dict(modules or {})))
            model.restore(description["learnt"], group("learnt"))
        _load_weights(model, group("weights"))
        samples = {name: tensors[f"samples/{name}"] for name in description["samples"]}
        return Posterior(model.eval(), samples, description["method"], _from_strict_json(description["diagnostics"]))
    except DataError as error:
        raise DataError(f"{path}: {error}") from error
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path}: the saved fit is damaged ({error!r}). Save it again.") from error


def _describe_argument(value: Any) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if isinstance(value, Distribution) and (state := margin_state(value)) is not None:
        return {"margin": state[0]}, state[1]
    if isinstance(value, Mapping) or (
        isinstance(value, list | tuple) and any(isinstance(v, Distribution) for v in value)
    ):
        parts = [_describe_argument(each) for each in (value.values() if isinstance(value, Mapping) else value)]
        if any("from_user" in part for part, _ in parts):
            return {"from_user": type(value).__name__}, {}
        keys = [label_to_json(plain_label(key)) for key in value] if isinstance(value, Mapping) else None
        tensors = {f"{at}/{name}": each for at, (_, own) in enumerate(parts) for name, each in own.items()}
        return {"items": [part for part, _ in parts], "keys": keys}, tensors
    try:
        return {"value": json.loads(json.dumps(value, allow_nan=False))}, {}
    except TypeError:
        return {"from_user": type(value).__name__}, {}


def _construct(description: Mapping[str, Any], group: Any, modules: dict[str, Any]) -> Model:
    arguments = description["arguments"] if description["built_in"] else {"model": {"from_user": description["model"]}}
    needed = {name: each["from_user"] for name, each in arguments.items() if "from_user" in each}
    if lacking := [name for name in needed if name not in modules]:
        raise DataError(
            f"this fit was made with your own {lacking[0]}, a {needed[lacking[0]]}, whose code a saved fit does not "
            f"hold. Pass one like it: tc.load(path, modules={{{lacking[0]!r}: ...}})."
        )
    if spare := [name for name in modules if name not in needed]:
        raise DataError(f"this fit has no use for modules[{spare[0]!r}]. Leave it out.")
    if not description["built_in"]:
        return modules["model"]
    if description["model"] not in _MODELS:
        raise DataError(f"torchcop {__version__} has no model called {description['model']!r}. Upgrade torchcop.")
    for name, each in arguments.items():
        if "from_user" not in each:
            modules[name] = _restore_argument(each, group, f"argument.{name}")
    return _MODELS[description["model"]](**modules)


def _restore_argument(stored: Mapping[str, Any], group: Any, prefix: str) -> Any:
    if "margin" in stored:
        return margin_from_state(stored["margin"], group(prefix))
    if "items" not in stored:
        return stored["value"]
    items = [_restore_argument(each, group, f"{prefix}/{at}") for at, each in enumerate(stored["items"])]
    return items if stored["keys"] is None else dict(zip(map(label_from_json, stored["keys"]), items, strict=True))


def _load_weights(model: Model, weights: dict[str, Tensor]) -> None:
    try:
        # Assigned rather than copied, so that they keep their saved precision.
        model.load_state_dict(weights, assign=True)
    except RuntimeError as error:
        raise DataError(
            f"the saved weights do not fit the modules given. Pass the same architecture. {error}"
        ) from error


def _write(folder: Path, files: Mapping[str, bytes]) -> None:
    folder.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=f".{folder.name}.", dir=folder.parent))
    new, old = staging / "new", staging / "old"
    try:
        new.mkdir()
        for name, content in files.items():
            with (new / name).open("wb") as file:
                file.write(content)
                os.fsync(file.fileno())
        if folder.exists():
            folder.rename(old)
        new.rename(folder)
    finally:
        if old.exists() and not folder.exists():
            old.rename(folder)
        shutil.rmtree(staging)


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        description = json.loads((folder / _DESCRIPTION).read_bytes())
        payload = (folder / _TENSORS).read_bytes()
    except OSError as error:
        raise DataError(f"{folder} is not a saved fit: {error}. Pass the folder that a fit was saved to.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(f"{folder}: {_DESCRIPTION} is cut short or damaged ({error}). Save the fit again.") from error
    if not isinstance(description, dict) or description.get("format") != FORMAT:
        raise DataError(f"{folder} is not a fit saved by torchcop. Pass the folder that a fit was saved to.")
    if description.get("format_version") != FORMAT_VERSION:
        raise DataError(
            f"{folder} has format version {description.get('format_version')}, but torchcop {__version__} reads "
            f"version {FORMAT_VERSION}. Upgrade torchcop."
        )
    if hashlib.sha256(payload).hexdigest() != description.get("tensors_sha256"):
        raise DataError(f"{folder}: {_TENSORS} is cut short, or belongs to another fit. Copy or save the fit again.")
    try:
        return description, safetensors.torch.load(payload)
    except safetensors.SafetensorError as error:
        raise DataError(f"{folder}: {_TENSORS} is damaged ({error}). Save the fit again.") from error


def _to_strict_json(item: Any) -> Any:
    """JSON has no infinity or NaN, and a failed check can give both."""
    if isinstance(item, dict):
        return {key: _to_strict_json(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_to_strict_json(value) for value in item]
    return {"float": str(item)} if isinstance(item, float) and not math.isfinite(item) else item


def _from_strict_json(item: Any) -> Any:
    if isinstance(item, dict):
        return float(item["float"]) if set(item) == {"float"} else {key: _from_strict_json(item[key]) for key in item}
    return [_from_strict_json(value) for value in item] if isinstance(item, list) else item
