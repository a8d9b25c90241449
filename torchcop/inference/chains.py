"""What every sampler is told, and what it gives back."""

import time
from collections.abc import Callable, Iterator, Sequence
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
        keeper: Given this plan and a loop's parts, counts the iterations that are left, and keeps their checkpoints.
    """

    chains: int
    warmup: int
    draws: int
    max_time: float | None = None
    report: Callable[[float], None] | None = None
    keeper: Callable[["ChainPlan", Sequence[Any]], Iterator[int]] | None = None
    _started: float = field(default_factory=time.monotonic, init=False)

    def iterations(self, *parts: Any) -> Iterator[int]:
        """Count the iterations of all the chains, warm-up first. Reports progress, checkpoints and resumes.

        A run that resumes repeats the code before the loop from the same seed, fills ``parts`` in place, and counts on
        from where it was. On Ctrl-C the loop may end early, and ``draws`` is then lowered to the number that were made.

        Args:
            parts: Objects, lists and dictionaries that hold all that the loop changes, as ``Snapshots`` describes.

        Raises:
            OutOfTimeError: The run should give up.
        """
        total, began = self.warmup + self.draws, time.monotonic()
        for count, iteration in enumerate(range(total) if self.keeper is None else self.keeper(self, parts), 1):
            yield iteration
            if self.report is not None:
                self.report((iteration + 1) / total)
            if self.max_time is None or iteration + 1 == total:
                continue
            elapsed, allowed = time.monotonic() - began, self.max_time - (began - self._started)
            share = count / (count + total - iteration - 1)
            # Early iterations are the slowest, so only a forecast far past the limit ends the run.
            if elapsed > allowed or (elapsed > allowed / 20 and elapsed > 5 * share * allowed):
                raise OutOfTimeError
