"""What lets ``CopulaModule`` rebuild itself from one of Lightning's checkpoints."""

import json
import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchcop import models
from torchcop.training._identity import to_plain

_MOST_BYTES = 2**26


def describe_settings(model: models.Model, guide: Any) -> dict[str, Any]:
    """The model and the guide as plain data. One that is code of the user's own is left out."""
    settings: dict[str, Any] = {"guide": guide} if guide is None or isinstance(guide, str) else {}
    if getattr(models, type(model).__name__, None) is type(model):
        try:
            if json.loads(text := json.dumps(model.arguments())) == model.arguments():
                settings["model"] = [type(model).__name__, text]
        except (TypeError, ValueError):
            pass
    return settings


def rebuild_settings(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The module's keywords."""
    settings = {**stored, **given}
    if lacking := [name for name in ("model", "guide") if name not in settings]:
        raise ValueError(f"A checkpoint does not hold your own code. Pass {lacking[0]}=, made as it was for training.")
    if "model" not in given:
        name, arguments = stored["model"]
        if name not in models.__all__:
            raise ValueError(f"tc.models has no {name!r}. Upgrade torchcop, or pass model=.")
        settings["model"] = getattr(models, name)(**json.loads(arguments))
    return settings


def small_copy(y: Any, x: Any) -> list[Any] | None:
    """The training table as tensors, unless it would burden every checkpoint."""
    if any(4 * math.prod(getattr(each, "shape", ())) > _MOST_BYTES for each in (y, x)):
        return None
    plain = [to_plain(y), to_plain(x)]
    size = sum(each.nbytes for each in tree_leaves(plain) if isinstance(each, Tensor))
    return plain if all(plain) and size <= _MOST_BYTES else None
