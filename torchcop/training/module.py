"""Pyro's SVI as a Lightning module."""

import copy
import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcop._imports import clean_import
from torchcop.data import DataError
from torchcop.inference.approximation import Approximation
from torchcop.inference.elbo import DeviceELBO
from torchcop.inference.vbda import VBDA
from torchcop.models.base import Batch, Data, Model, TrainingPlan
from torchcop.training._batches import Batches, count_rows
from torchcop.training._guides import GuideChoice, make_guide
from torchcop.training._isolation import local_pyro, seeded
from torchcop.training.inference import FitWarning, Sampling, conclude
from torchcop.training.posterior import Posterior

with clean_import():
    import lightning.pytorch as lightning

_WARM_UP_STEPS = 30
_DECAY_SHARE = 0.7
_VALIDATION_DRAWS = 32
_START_ADVANTAGE = 2.0  # Nats, over all the validation rows.
_SCORE_PLAN = TrainingPlan(steps=5000, learning_rate=1.0)


class CopulaModule(lightning.LightningModule):
    """Trains a model and its guide, in place, on Pyro's evidence lower bound::

        module = tc.training.CopulaModule(tc.models.Regression())
        lightning.Trainer(max_steps=600).fit(module, *module.dataloaders(y, x))
        posterior = module.posterior()

    Loaders of your own work too, if each batch is ``(y, x)``. The training loader is read once in full before training,
    to fit the margin and the scaling. The module logs ``loss``, the negative bound for each row, and
    ``validation_loss``, the negative log score. With validation rows, it ends with the state that scored best.

    Args:
        model: A model of ``tc.models``.
        guide: A guide of that model, a function from a model to a guide, or a name that ``fit`` takes.
            By default the model's own.
        learning_rate: The peak rate, which falls to a hundredth by the trainer's last step. By default the model's own.
        patience: Stop once this share of the trainer's steps has passed with no better validation score. None never
            stops early.
    """

    def __init__(
        self,
        model: Model,
        guide: GuideChoice = None,
        *,
        learning_rate: float | None = None,
        patience: float | None = 1 / 3,
    ) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise TypeError(f"model must be a model of tc.models, such as Regression(), not {model!r}.")
        self.model, self.guide = model, make_guide(model, guide)
        self.learning_rate, self.patience = learning_rate, patience
        self.latest: dict[str, Any] = {}
        self._data: Data | None = None
        self._logs = True
        self._horizon = self._steps = self._best_step = 0
        self._best_score, self._best_state = -math.inf, None  # type: tuple[float, dict[str, Tensor] | None]
        self._validation_batches: list[Batch] = []

    def dataloaders(self, y: Any, x: Any = None, batch_size: int | None = None) -> tuple[Iterable[Batch], ...]:
        """Prepare the model, and give the training loader and, if the model holds rows out, the validation loader."""
        data = self._adopt(self.model.prepare(y, x))
        training = Batches(data.training, batch_size or self.plan.batch_size)
        return (training,) if data.validation is None else (training, Batches(data.validation, None))

    def posterior(
        self,
        fallback: bool = True,
        *,
        seed: int = 0,
        chains: int = Sampling.chains,
        draws: int = Sampling.draws,
        warmup: int = Sampling.warmup,
        max_time: float | None = Sampling.max_time,
        progress: bool = True,
    ) -> Posterior:
        """Check the fit and, with ``fallback``, go on to MCMC if it fails. The keywords are those of ``fit``."""
        if not self._steps:
            raise RuntimeError("The module has not been trained. Call trainer.fit(module, ...) first.")
        sampling = Sampling(chains, draws, warmup, max_time, progress)
        with seeded(seed, cuda=self.device.type == "cuda"):
            return self._conclude("auto" if fallback else "svi", sampling, {"seed": seed})

    @property
    def plan(self) -> TrainingPlan:
        plan = _SCORE_PLAN if self._by_score else self.model.training_plan()
        return plan if self.learning_rate is None else replace(plan, learning_rate=self.learning_rate)

    @property
    def _by_score(self) -> bool:
        """Whether the guide follows Loaiza-Maya and Smith (2019), whose optimiser then replaces the model's."""
        return isinstance(self.guide, VBDA) and self.guide.estimator == "score"

    def _adopt(self, data: Data) -> Data:
        """Keep the data, and give the guide its parameters, which it sizes on first use."""
        self._data, size = data, self.model.training_plan().batch_size
        example = {name: values[:size] for name, values in data.training.items()}
        with local_pyro():
            self._approximation = Approximation(self.model, self.guide, example, self.model.broadcasts)
        particles = self.plan.particles
        self._elbo = DeviceELBO(
            particles, self._approximation.plate_nesting, vectorize_particles=self.model.broadcasts and particles > 1
        )
        return data

    def _conclude(self, method: str, sampling: Sampling, notes: dict[str, Any]) -> Posterior:
        assert self._data is not None
        data = Data(*(None if each is None else self._on_device(each) for each in self._data))  # type: ignore[arg-type]
        notes = notes | {"steps": self._steps, **({"best_step": self._best_step} if self._best_state else {})}
        # A copy, so that the posterior and further training leave each other alone.
        with local_pyro():
            return conclude(method, copy.deepcopy(self.model).eval(), data, self._approximate(), sampling, notes)

    def _approximate(self) -> Approximation:
        self._approximation.example = self._on_device(self._approximation.example)
        return self._approximation

    def _on_device(self, batch: Batch) -> Batch:
        device = next(self.guide.parameters()).device
        return {name: values.to(device) for name, values in batch.items()}

    def _encode(self, batch: Any) -> Batch:
        return batch if isinstance(batch, dict) else self._on_device(self.model.encode(*_response_first(batch)))

    # Lightning's hooks

    def setup(self, stage: str) -> None:
        if stage != "fit" or self._data is not None:
            return
        # Lightning's public view of the loader comes later, and shows each process only its own share.
        batches = [_response_first(batch) for batch in self.trainer.fit_loop._data_source.dataloader()]
        if not batches:
            raise DataError("The training loader has no batches.")
        self._adopt(self.model.prepare(*(torch.cat(each) for each in zip(*batches, strict=True)), split=False))

    def configure_optimizers(self) -> Any:
        planned = self.trainer.estimated_stepping_batches
        self._horizon = int(planned) if 0 < planned < math.inf else self.plan.steps
        if self._by_score:
            return torch.optim.Adadelta(self.parameters(), self.plan.learning_rate, rho=0.95, eps=1e-6)
        optimizer = self.model.optimizer(self.guide, self.plan.learning_rate)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, _Schedule(self._horizon))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        if self.model.has_weights and not self.trainer.val_dataloaders and self._logs:
            message = "With no validation loader, nothing stops the network from overfitting or corrects its intervals."
            warnings.warn(f"{message} Pass one, or use module.dataloaders(y, x).", FitWarning, stacklevel=1)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        batch = self._encode(batch)
        with local_pyro():
            loss = self._elbo.differentiable_loss(self.model, self.guide, batch) / self.model.rows
        self._steps += 1
        self._record("loss", loss.detach() / self.model.members, count_rows(batch))
        # ADADELTA's constant is meant for the gradient of the whole bound.
        return loss * self.model.rows if self._by_score else loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One badly predicted row can have a gradient thousands of times the usual.
        if self.model.has_weights and not self.trainer.gradient_clip_val:
            torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        # Scored together at the end, since a model may tune itself on all of them.
        self._validation_batches.append(self._encode(batch))

    def on_validation_epoch_end(self) -> None:
        batches, self._validation_batches = self._validation_batches, []
        if not batches or self._data is None:
            return
        # Lightning validates in inference mode, whose tensors no gradient may touch.
        with torch.inference_mode(False), torch.no_grad(), local_pyro():
            rows = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
            draws = self._approximate().sample(_VALIDATION_DRAWS)
            score = self.model.validate({name: values[None] for name, values in draws.items()}, rows)
            self._record("validation_loss", -score, count_rows(rows))
            # A sanity check reads only the first batches. If those are all, it has scored the starting point.
            if self.trainer.sanity_checking and len(batches) >= self.trainer.num_sanity_val_steps:
                return
            self._data = Data(self._data.training, rows)
            # The best of many noisy scores flatters, so a trained state must beat the start by a margin.
            score += _START_ADVANTAGE / count_rows(rows) if not self._steps else 0
            if score > self._best_score:
                self._best_score, self._best_step = score, self._steps
                self._best_state = copy.deepcopy(self.state_dict())
        if self.patience is not None and self._steps - self._best_step >= self.patience * self._horizon > 0:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        if self._best_state is not None:
            self.load_state_dict(self._best_state)

    def _record(self, name: str, value: Tensor | float, rows: int) -> None:
        self.latest[name] = value
        if self._logs:
            self.log(name, value, prog_bar=True, batch_size=rows)


class _Schedule:
    """The learning rate's factor at a step: a short rise, a plateau, and a straight fall to a hundredth."""

    def __init__(self, horizon: int) -> None:
        self.horizon = horizon

    def __call__(self, step: int) -> float:
        return min((step + 1) / _WARM_UP_STEPS, 1) * min(max(1 - step / self.horizon, 0) / _DECAY_SHARE + 0.01, 1)


def _response_first(batch: Any) -> tuple[Tensor, ...]:
    parts = (batch,) if isinstance(batch, Tensor) else tuple(batch)
    if len(parts) not in (1, 2) or not all(isinstance(part, Tensor) for part in parts):
        raise DataError("Each batch must be the tensors (y, x), or y alone. Or use module.dataloaders(y, x).")
    if len(parts) == 2 and parts[0][0].numel() > 1 and parts[1][0].numel() == 1:
        raise DataError("The batches look like (x, y). Put the response first, as in TensorDataset(y, x).")
    return parts
