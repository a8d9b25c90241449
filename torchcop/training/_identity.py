"""Digests by which a checkpoint knows its model and its data, and a table as plain data."""

import functools
import hashlib
import io
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.distributions.utils import lazy_property

_MODULE_INTERNALS = set(vars(nn.Module())) - {"_parameters", "_buffers", "_modules"}


def describe_model(model: nn.Module) -> dict[str, str]:
    """Its class, and a digest of each of its settings."""
    settings = _attributes(model)
    settings |= settings.pop("_modules")
    return {"model": type(model).__name__} | {f"model's {name.strip('_')}": digest(settings[name]) for name in settings}


def digest(value: Any) -> str:
    """The same in any process for equal values. Weights that are yet to be trained count by their shapes alone."""
    total = hashlib.sha256()
    for piece in _pieces(value, ()):
        total.update(piece.encode() if isinstance(piece, str) else piece)
        total.update(b"|")
    return total.hexdigest()[:32]


def _pieces(value: Any, within: tuple[int, ...]) -> Iterator[Any]:
    if id(value) in within:
        return
    parts: Any = ()
    if isinstance(value, Tensor):
        if not nn.parameter.is_lazy(value):
            yield f"{value.dtype} {tuple(value.shape)}"
            if not (isinstance(value, nn.Parameter) and value.requires_grad):
                yield value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape}"
        yield repr(value.tolist()) if value.dtype.hasobject else np.ascontiguousarray(value).ravel().view(np.uint8)
    elif isinstance(value, pd.DataFrame):
        parts = [value.index, *(column.reset_index(drop=True) for _, column in value.items())]
    elif isinstance(value, pd.MultiIndex):
        parts = [value.to_frame(index=False, allow_duplicates=True)]
    elif isinstance(value, pd.Series | pd.Index):
        categories = getattr(value.dtype, "categories", None)
        yield f"{value.name!r} {value.dtype} {getattr(value.dtype, 'ordered', '')}"
        parts = [categories, pd.util.hash_pandas_object(value.astype(str) if value.dtype == object else value).values]
    elif isinstance(value, Mapping):
        parts = [each for pair in value.items() for each in pair]
    elif isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, set | frozenset):
        parts = sorted(map(repr, value))
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, value.keywords
    elif hasattr(value, "__qualname__"):
        yield value.__qualname__
    elif hasattr(value, "__dict__"):
        parts = type(value), _attributes(value)
    else:
        # The default repr holds an address.
        yield repr(value).partition(" at 0x")[0]
    for part in parts:
        yield from _pieces(part, (*within, id(value)))


def _attributes(value: Any) -> dict[str, Any]:
    """Without caches, which depend on what the object has been used for."""
    ignored = _MODULE_INTERNALS if isinstance(value, nn.Module) else ("_validate_args",)
    cached = lazy_property | functools.cached_property
    return {
        name: each
        for name, each in vars(value).items()
        if name not in ignored and not isinstance(getattr(type(value), name, None), cached)
    }


def to_plain(table: Any) -> Any:
    """A table as tensors, or False if they cannot hold it exactly."""
    try:
        if isinstance(table, pd.Series | pd.DataFrame):
            series = isinstance(table, pd.Series)
            content = (table.to_frame("values") if series else table).to_parquet()
            name = table.name if series and isinstance(table.name, str) else None
            plain = ["series" if series else "frame", torch.frombuffer(bytearray(content), dtype=torch.uint8), name]
        elif isinstance(table, np.ndarray):
            plain = ["array", torch.tensor(table), None]
        else:
            plain = ["tensor", None if table is None else torch.as_tensor(table).detach().clone(), None]
        return plain if digest(from_plain(plain)) == digest(table) else False
    except (TypeError, ValueError, NotImplementedError):
        return False


def from_plain(plain: Any) -> Any:
    kind, values, name = plain
    if kind in ("tensor", "array"):
        return values if kind == "tensor" else values.cpu().numpy()
    frame = pd.read_parquet(io.BytesIO(values.cpu().numpy().tobytes()))
    return frame if kind == "frame" else frame["values"].rename(name)
