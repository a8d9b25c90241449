"""What surrounds one fit: its checkpoint, its processes, Ctrl-C, and what it has to report."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from torchcop.training._checkpoint import Checkpoint
from torchcop.training._team import Team
from torchcop.training.posterior import Posterior


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit.

    Attributes:
        posterior: What was done, with a failed check and ``diagnostics["interrupted"]``; or None if nothing could be
            drawn yet.
    """

    def __init__(self, message: str = "", posterior: Posterior | None = None) -> None:
        super().__init__(message)
        self.posterior = posterior


@dataclass
class Run:
    """One fit's circumstances.

    Attributes:
        checkpoint: Where its progress goes. Only the first process has a folder.
        team: Its processes.
        notes: These join the diagnostics.
        problems: Reasons, beyond the model's own check, to distrust the variational fit.
        streamed: Whether the rows came from a loader, which rules MCMC out.
        asked_to_stop: Whether Ctrl-C has been held back.
    """

    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    team: Team = field(default_factory=Team)
    notes: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    streamed: bool = False
    asked_to_stop: bool = False

    def read(self, name: str) -> Any:
        return self.team.first(lambda: self.checkpoint.read(name))

    def remembered(self, name: str, work: Callable[[], Any]) -> Any:
        """The result of the work, from the checkpoint if it is there."""
        if (result := self.read(name)) is None:
            self.checkpoint.write(name, result := work())
        return result

    @contextmanager
    def holding_interrupts(self, on_interrupt: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Turn the first Ctrl-C into ``asked_to_stop``, for a loop to heed between steps. A second is not held."""

        def hold(*_: Any) -> None:
            if self.asked_to_stop:
                raise KeyboardInterrupt
            self.asked_to_stop = True
            on_interrupt()

        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.getsignal(signal.SIGINT)
        if before is signal.default_int_handler:
            signal.signal(signal.SIGINT, hold)
        try:
            yield
        finally:
            # Also after Lightning, which meets an interrupt by ignoring all later ones.
            if before is not None:
                signal.signal(signal.SIGINT, before)

    def interruption(self, posterior: Posterior | None) -> FitInterrupted:
        kept = "There are no draws yet." if posterior is None else "The partial fit is this exception's .posterior."
        folder = self.checkpoint.folder
        again = "Pass checkpoint= to be able to resume." if folder is None else f"The same call resumes from {folder}."
        return FitInterrupted(f"The fit was interrupted. {kept} {again}", posterior)
