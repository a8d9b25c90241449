"""The Lightning run inside ``fit``."""

import warnings
from typing import Any

from tqdm.auto import tqdm

from torchcop.training._batches import Batches
from torchcop.training._isolation import quiet_lightning
from torchcop.training.module import CopulaModule, lightning

_VALIDATIONS = 12


class _ProgressBar(lightning.Callback):
    """One bar over all the steps, on standard error."""

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar = tqdm(total=trainer.max_steps, desc="SVI", disable=not trainer.is_global_zero)

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        # Reading the loss waits for the device, so it is read only when the bar is redrawn.
        if self.bar.update():
            self.bar.set_postfix({name: f"{float(value):.3f}" for name, value in module.latest.items()}, refresh=False)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.global_step < trainer.max_steps:
            self.bar.set_description("SVI, stopped early")
        self.bar.close()


def train(module: CopulaModule, steps: int | None, batch_size: int | None, progress: bool, **hardware: Any) -> None:
    """Train a module that has adopted its data, and leave it on the device where it ran."""
    assert module._data is not None
    (training, validation), plan = module._data, module.plan
    if batch_size is not None and plan.batch_size is None:
        raise ValueError(f"{type(module.model).__name__} takes no minibatches. Leave batch_size out.")
    steps = steps or plan.steps
    module._logs = False
    with quiet_lightning(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        trainer = lightning.Trainer(
            max_steps=steps,
            val_check_interval=max(steps // _VALIDATIONS, 1) if validation else None,
            limit_val_batches=1.0 if validation else 0,
            callbacks=[_ProgressBar()] if progress else [],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            **hardware,
        )
        loader = Batches(training, batch_size or plan.batch_size, steps)
        trainer.fit(module, loader, Batches(validation, None) if validation else None)
    module.to(trainer.strategy.root_device)
