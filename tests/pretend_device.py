"""A second device that the CPU plays: its tensors hold real values, and every mixture that CUDA refuses is noted.

It works on torch's Python interface, so it does not see inside a backward pass. The meta device does.
"""

import sys
import traceback

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("lazy", 0)
# These take a shape, a kind or a copy from their other tensors, or treat each by itself.
_MAY_MIX = {"copy_", "view_as", "expand_as", "reshape_as", "broadcast_tensors", "_has_compatible_shallow_copy_type"}
_MAY_MIX |= {"__set__", "_parse_to", "backward", "grad", "result_type", "meshgrid", "is_same_size", "atleast_1d"}
_NO_SCALARS = {"cat", "stack", "searchsorted"}
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_MOVING = {"to", "cpu", "type_as", "as_tensor", "tensor", "new_tensor"}


def _tensors(items):
    for each in items:
        if isinstance(each, Tensor):
            yield each
        elif isinstance(each, list | tuple):
            yield from _tensors(each)


def _holder(tensor):
    try:
        return tensor.untyped_storage()
    except (NotImplementedError, RuntimeError):  # Under vmap.
        return tensor


def _is_there(tensor):
    return getattr(_holder(tensor), "pretends", False)


def _place(tensor):
    if tensor is not None:
        _holder(tensor).pretends = True
    return tensor


def _names_it(value):
    return value.type == DEVICE.type if isinstance(value, torch.device) else value in (DEVICE.type, str(DEVICE))


class PretendDevice(TorchFunctionMode):
    """Within it, ``DEVICE`` can be used. ``faults`` holds each refused operation, with the lines that called it."""

    def __init__(self):
        super().__init__()
        self.faults = set()

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name, keywords = function.__name__, keywords or {}
        if name == "__get__":
            return self._attribute(function, arguments[0])
        if name == "_parse_to":
            return function(*arguments, **keywords)
        given = list(_tensors((*arguments, *keywords.values())))
        there = [_is_there(each) for each in given]
        asked = keywords.get("device")
        if name == "to":
            asked = next((each for each in arguments[1:] if isinstance(each, str | torch.device)), asked)
        if asked is not None:
            goes = _names_it(asked)
            arguments = ["cpu" if each is asked else each for each in arguments]
            keywords = {key: "cpu" if key == "device" else each for key, each in keywords.items()}
        elif name in _MOVING or name.startswith("new_"):
            goes = name != "cpu" and bool(there) and there[-1 if name in ("to", "type_as") else 0]
        elif not any(there):
            return function(*arguments, **keywords)
        else:
            goes = True
            if (name in ("numpy", "__array__") and not keywords.get("force")) or not self._allows(
                name, arguments, given, there
            ):
                self._note(name)
        result = function(*arguments, **keywords)
        if name == "grad":
            inputs = _tensors([arguments[1]])
            return tuple(_place(each) if _is_there(of) else each for each, of in zip(result, inputs, strict=False))
        if name in _MOVING:
            result = result.clone() if given and _holder(result) is _holder(given[0]) and there[0] != goes else result
            return _place(result) if goes else result
        for each in _tensors([result]) if goes else ():
            if all(there) or not any(_holder(each) is _holder(other) for other in given):
                _place(each)
        return result

    def _attribute(self, function, tensor):
        result = function(tensor)
        if isinstance(result, torch.device):
            return DEVICE if _is_there(tensor) else result
        if function.__self__ is Tensor.is_cpu:
            return not _is_there(tensor)
        return _place(result) if isinstance(result, Tensor) and _is_there(tensor) else result

    def _allows(self, name, arguments, given, there):
        if all(there) or name in _MAY_MIX:
            return True
        if name in _INDEXING:
            if not there[0]:
                return not any(_is_there(each) and each.dim() for each in _tensors([arguments[1]]))
            values = [each for each in _tensors(arguments[2:]) if each.dim() and not _is_there(each)]
            return not values or not list(_tensors([arguments[1]]))
        if not there[0] and (name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))):
            return False
        return name not in _NO_SCALARS and all(on or not each.dim() for each, on in zip(given, there, strict=True))

    def _note(self, name):
        frames = [each for each in traceback.extract_stack() if "/torchcop/" in each.filename][-2:]
        lines = [f"{each.filename.rpartition('/torchcop/')[2]}:{each.lineno}" for each in frames]
        self.faults.add(f"{name} at {' from '.join(reversed(lines))}")


def allow_in_libraries(monkeypatch):
    """Let Lightning and torch's optimisers and generators take ``DEVICE``."""
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    def options(hardware):
        return {
            "accelerator": "cpu",
            "strategy": SingleDeviceStrategy(DEVICE if _names_it(hardware.accelerator) else "cpu"),
        }

    class Generator(torch.Generator):
        def __new__(cls, device="cpu"):
            return super().__new__(cls)

    monkeypatch.setattr("torchcop.training._team.Hardware.options", options)
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    monkeypatch.setattr(sys.modules["torch.optim.adam"], "_device_dtype_check_for_fused", lambda *_: None)
    monkeypatch.setattr(torch, "Generator", Generator)
