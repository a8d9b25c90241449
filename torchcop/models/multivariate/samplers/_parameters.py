"""A move of the parameters, whichever latent values are held fixed."""

import functools
from typing import Protocol

from torch import Tensor

from torchcop.inference.harmonic import HarmonicHMC
from torchcop.inference.hmc import LogDensity
from torchcop.models.multivariate.samplers._jumps import Jumps
from torchcop.models.multivariate.samplers._target import Conditional, Target


class Block(Protocol):
    def step(
        self, conditional: Conditional, position: Tensor, inclusion: Tensor, progress: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The new position and indicators, and which chains diverged."""

    def disperse(self, conditional: Conditional, position: Tensor, inclusion: Tensor) -> Tensor:
        """Starting points around ``position``."""


class Smooth:
    """The block of a model that has no indicators."""

    def __init__(self, kernel: HarmonicHMC) -> None:
        self.kernel = kernel
        self._last: tuple[Conditional, LogDensity] | None = None

    def step(
        self, conditional: Conditional, position: Tensor, inclusion: Tensor, progress: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        # The kernel saves a gradient if it is handed the same function again.
        if self._last is None or self._last[0] is not conditional:
            self._last = conditional, functools.partial(conditional, inclusion=inclusion)  # type: ignore[call-arg]
        position, record = self.kernel.step(self._last[1], position, progress)
        return position, inclusion, record.divergent

    def disperse(self, conditional: Conditional, position: Tensor, inclusion: Tensor) -> Tensor:
        return self.kernel.disperse(lambda each: conditional(each, inclusion), position)

    def resumed(self) -> None:
        self._last = None


def make_block(target: Target, position: Tensor, at_once: int, cheap: bool = False) -> Block:
    """For chains that are now at ``position``. ``cheap`` says that a density's cost does not grow with the rows."""
    kernel = HarmonicHMC(target.guess(position.shape[-1]), at_once, target.has_latent or target.ranks is not None)
    if target.selection is None:
        return Smooth(kernel)
    return Jumps(target.selection, kernel, position, most_jumps=16 if cheap else 4)
