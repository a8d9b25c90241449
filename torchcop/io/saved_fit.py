"""Saved fits: a folder with ``fit.json`` and ``tensors.safetensors``. Reading one runs no code that it names."""

import copy
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop._version import __version__
from torchcop.data import DataError
from torchcop.data._labels import label_from_json, label_to_json, plain_label
from torchcop.io._folder import check_destination, read_folder, write_folder
from torchcop.margins import margin_from_state, margin_state
from torchcop.models import (
    UCSV,
    Autoregressive,
    CovariateDependent,
    DynamicFactor,
    GaussianProcess,
    MarkovVine,
    Model,
    Multivariate,
    Regression,
)
from torchcop.training import Posterior

_MODELS: dict[str, type[Model]] = {
    each.__name__: each
    for each in (
        Autoregressive,
        CovariateDependent,
        DynamicFactor,
        GaussianProcess,
        MarkovVine,
        Multivariate,
        Regression,
        UCSV,
    )
}


def save(posterior: Posterior, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a fit. A save that is killed at any moment leaves what was there before, or the whole new fit."""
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
    description = {
        "model": type(model).__name__,
        "built_in": type(model) in _MODELS.values(),
        "arguments": arguments,
        "learnt": learnt,
        "method": posterior.method,
        "samples": list(posterior.samples),
        "diagnostics": _to_strict_json(posterior.diagnostics),
    }
    write_folder(folder, description, tensors, overwrite)


def load(path: str | os.PathLike[str], modules: Mapping[str, Any] | None = None) -> Posterior:
    """Read a fit that ``Posterior.save`` wrote, onto the CPU.

    Args:
        path: Its folder.
        modules: Objects of your own that the model was made with, by keyword, such as ``{"basis": network}``; or
            ``{"model": model}`` for a subclass of ``Model``. They are copied, and the copies get the saved weights.

    Raises:
        DataError: The folder is no saved fit, is damaged or is too new, or ``modules`` does not match it.
    """
    description, tensors = read_folder(Path(path).expanduser())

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
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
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
