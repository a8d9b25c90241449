"""The one place that keeps densities in at least float32, under autocast and for half-precision tensors."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.margins.moving import margin_to

_Function = TypeVar("_Function", bound=Callable[..., Any])
_HALF = (torch.float16, torch.bfloat16)
_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")
# The kinds of device on which the caller's autocast is suspended. Like autocast, it belongs to the thread.
_suspended: ContextVar[tuple[str, ...]] = ContextVar("suspended", default=())


def widen(value: Any) -> Any:
    """A half-precision tensor, or a distribution with such parameters, in float32. Anything else as it is."""
    if isinstance(value, Tensor):
        return value.float() if value.dtype in _HALF else value
    if isinstance(value, Distribution) and not isinstance(value, FullPrecision) and _holds_half(value):
        return margin_to(value, dtype=torch.float32)
    return value


def without_autocast(function: _Function, *, widens: bool = False) -> _Function:
    """Suspend autocast during the call, since it would do the matrix products in half precision."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if widens:
            arguments = tuple([widen(each) for each in arguments])
            keywords = {name: widen(each) for name, each in keywords.items()}
        active = [kind for kind in _DEVICE_TYPES if torch.is_autocast_enabled(kind)]
        if not active:
            return function(*arguments, **keywords)
        with _switched(active, False):
            return function(*arguments, **keywords)

    return cast(_Function, call)


def full_precision(function: _Function) -> _Function:
    """:func:`without_autocast`, and :func:`widen` each argument."""
    return without_autocast(function, widens=True)


def run_network(network: Callable[[Tensor], Any], x: Tensor) -> Any:
    """Call a network under any autocast that was suspended, and widen its result."""
    if not (kinds := _suspended.get()):
        return widen(network(x))
    with _switched(list(kinds), True):
        return widen(network(x))


class FullPrecision:
    """Gives a subclass's constructor, public methods and public properties :func:`full_precision`."""

    _widens_parameters = True

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for name, member in list(vars(cls).items()):
            if name == "__init__":
                setattr(cls, name, without_autocast(member, widens=cls._widens_parameters))
            elif name.startswith("_") or name == "dim":
                continue
            elif inspect.isfunction(member):
                setattr(cls, name, full_precision(member))
            elif isinstance(member, classmethod):
                setattr(cls, name, classmethod(full_precision(member.__func__)))
            elif isinstance(member, functools.cached_property):
                member.func = without_autocast(member.func)
            elif type(member) is property and member.fget is not None:
                setattr(cls, name, member.getter(without_autocast(member.fget)))


def _holds_half(distribution: Distribution) -> bool:
    return any(
        each.dtype in _HALF if isinstance(each, Tensor) else isinstance(each, Distribution) and _holds_half(each)
        for each in vars(distribution).values()
    )


@contextmanager
def _switched(kinds: list[str], enabled: bool) -> Iterator[None]:
    with ExitStack() as stack:
        for kind in kinds:
            # The dtype stays the caller's. A cached cast would outlive the optimiser's step in a whole fit.
            stack.enter_context(torch.autocast(kind, enabled=enabled, cache_enabled=False))
        if not torch.compiler.is_compiling():
            stack.callback(_suspended.reset, _suspended.set(() if enabled else (*_suspended.get(), *kinds)))
        yield
