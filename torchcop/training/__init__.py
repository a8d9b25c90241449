"""Fitting: ``fit``, its result ``Posterior``, and ``CopulaModule`` for a Lightning ``Trainer`` of your own."""

from typing import TYPE_CHECKING, Any

from torchcop.training._run import FitInterrupted
from torchcop.training.fit import fit
from torchcop.training.inference import FallbackWarning, FitWarning
from torchcop.training.posterior import Posterior

if TYPE_CHECKING:
    from torchcop.training.module import CopulaModule

__all__ = ["CopulaModule", "FallbackWarning", "FitInterrupted", "FitWarning", "Posterior", "fit"]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, so it waits until it is needed.
    if name == "CopulaModule":
        from torchcop.training.module import CopulaModule

        return CopulaModule
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
