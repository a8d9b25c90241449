"""The Lightning run inside ``fit``."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from torchcop.training._batches import Batches
from torchcop.training._guard import PERIOD
from torchcop.training._isolation import quiet_lightning, random_state, seeded, set_random_state
from torchcop.training._run import Run
from torchcop.training._steps import SVISteps, lightning
from torchcop.training._stream import StreamBatches

_VALIDATIONS = 12


@contextmanager
def quiet_trainer(**options: Any) -> Iterator[lightning.Trainer]:
    """One that prints and writes nothing."""
    with quiet_lightning(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        yield lightning.Trainer(
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            **options,
        )


class FitModule(SVISteps):
    """Validates and writes checkpoints by its own count of steps, so that a resumed run repeats an unbroken one.

    Lightning's checkpoints hold neither the random state nor the place within an epoch.
    """

    def run_steps(
        self,
        batches: Batches | StreamBatches,
        steps: int,
        name: str,
        run: Run,
        progress: bool,
        hardware: dict[str, Any],
    ) -> None:
        """Train on from the checkpoint of this name, once the data are adopted, and stay on the device that ran."""
        self._logs, self._horizon, self._team = False, steps, run.team
        self._batches, self._name, self._run, self._resumed = batches, name, run, run.read(name)
        if self._resumed is not None:
            self.load_state_dict(self._resumed["module"])
            batches.place = self._resumed["place"]
        batches.steps = 0 if self._resumed and self._resumed["finished"] else steps - self._steps
        self._bar = tqdm(total=steps, initial=self._steps, desc="SVI", disable=not progress)
        with self._bar, quiet_trainer(max_steps=batches.steps, **hardware) as trainer, run.holding_interrupts():
            try:
                if batches.steps:
                    trainer.fit(self, batches)
                else:
                    set_random_state(self._resumed["random"])
            except SystemExit as error:
                # Lightning turns an interrupt into an exit.
                raise (KeyboardInterrupt() if isinstance(error.__context__, KeyboardInterrupt) else error) from None
            finally:
                self.to(trainer.strategy.root_device)
            if self._steps < steps:
                self._bar.set_description("SVI, stopped early")
        if any(run.team.gather(run.asked_to_stop)):
            raise KeyboardInterrupt

    def on_train_start(self) -> None:
        super().on_train_start()
        self._paused = False
        if self._resumed is None:
            # The start may be the best state of all.
            with seeded(None, cuda=self.device.type == "cuda"):
                self._validate_held_out()
            return
        for part, state in zip(self._optimization(), self._resumed["optimization"], strict=True):
            part.load_state_dict(state)
        set_random_state(self._resumed["random"])
        self._resumed = None

    def on_train_batch_end(self, *arguments: Any) -> None:
        super().on_train_batch_end(*arguments)
        if self._steps % max(self._horizon // _VALIDATIONS, 1) == 0 and self._diverged_at is None:
            self._validate_held_out()
        # Reading the loss waits for the device, so it is read only when the bar is redrawn.
        if self._bar.update():
            self._bar.set_postfix({name: f"{float(value):.3f}" for name, value in self.latest.items()}, refresh=False)
        if self.trainer.should_stop or self._steps == self._horizon:
            return
        if self._team.size == 1 or self._steps % PERIOD == 0:
            self._paused = self.trainer.should_stop = any(self._team.gather(self._run.asked_to_stop))
        if self._paused or self._run.checkpoint.is_due():
            self._save(finished=False)

    def on_train_end(self) -> None:
        super().on_train_end()
        if not self._paused:
            self._save(finished=True)

    def _validate_held_out(self) -> None:
        assert self._data is not None
        if self._data.validation is None:
            return
        modes = [(each, each.training) for each in self.modules()]
        self.eval()._validate(self._on_device(self._data.validation))
        for each, mode in modes:
            each.training = mode

    def _optimization(self) -> list[Any]:
        return [*self.trainer.optimizers, *(each.scheduler for each in self.trainer.lr_scheduler_configs)]

    def _save(self, finished: bool) -> None:
        optimization = [] if finished else [each.state_dict() for each in self._optimization()]
        state = {"module": self.state_dict(), "optimization": optimization, "place": self._batches.place}
        self._run.checkpoint.write(self._name, state | {"random": random_state(), "finished": finished})
