"""What every sampler is told, and what it gives back."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchcop.inference.diagnostics import Samples


class OutOfTimeError(Exception):
    """A run has passed its time limit, or is sure to."""


class Chains(NamedTuple):
    """Draws of shape ``(chain, draw, ...)``, and the number of divergent trajectories among them."""

    samples: Samples
    divergences: int = 0


@dataclass
class ChainPlan:
    """The size of an MCMC run, and its clock.

    Attributes:
        chains: The number of chains.
        warmup: Iterations of each chain that tune the sampler and are dropped.
        draws: Iterations of each chain that are kept.
        max_time: Seconds allowed from the plan's creation, or None.
        report: Called with the share of the run that is done.
    """

    chains: int
    warmup: int
    draws: int
    max_time: float | None = None
    report: Callable[[float], None] | None = None
    _started: float = field(default_factory=time.monotonic, init=False)
    _done: int = field(default=0, init=False)

    def iterations(self, *parts: Any) -> Iterator[int]:
        """Count the iterations of all the chains, warm-up first. Reports progress, checkpoints and resumes.

        Args:
            parts: The objects, lists and dicts that hold all the state that the loop changes.
        """
        for iteration in range(self.warmup + self.draws):
            yield iteration
            self.advance(self.chains)

    def advance(self, chains: int) -> None:
        """Count one iteration of this many chains. Raises :class:`OutOfTimeError` when the run should give up."""
        self._done += chains
        share = self._done / (self.chains * (self.warmup + self.draws))
        if self.report is not None:
            self.report(share)
        if self.max_time is None or share >= 1:
            return
        elapsed = time.monotonic() - self._started
        # Early iterations are the slowest, so only a forecast far past the limit ends the run.
        if elapsed > self.max_time or (elapsed > self.max_time / 20 and elapsed > 5 * share * self.max_time):
            raise OutOfTimeError
