"""Pyro's SVI as Lightning's hooks: what ``fit`` and ``CopulaModule`` share."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcop._imports import clean_import
from torchcop.inference.approximation import Approximation
from torchcop.inference.elbo import DeviceELBO
from torchcop.inference.snapshot import Snapshots
from torchcop.inference.vbda import VBDA
from torchcop.margins._precision import without_autocast
from torchcop.models.base import Batch, Data, Model, TrainingPlan
from torchcop.training._batches import count_rows
from torchcop.training._guard import PERIOD, Guard, copy_state, is_finite
from torchcop.training._guides import GuideChoice, make_guide
from torchcop.training._isolation import local_pyro
from torchcop.training._run import Run
from torchcop.training._team import Team
from torchcop.training.inference import Sampling, conclude, unchecked
from torchcop.training.posterior import Posterior

with clean_import():
    import lightning.pytorch as lightning

_WARM_UP_STEPS = 30
_DECAY_SHARE = 0.7
_VALIDATION_DRAWS = 32
_START_ADVANTAGE = 2.0  # Nats, over all the validation rows.
_SCORE_PLAN = TrainingPlan(steps=5000, learning_rate=1.0)
_PROGRESS = ("_steps", "_best_step", "_best_score", "_best_state", "_diverged_at")


class SVISteps(lightning.LightningModule):
    """Steps on the evidence lower bound, with early stopping and a guard against divergence.

    Each of several processes scales the likelihood of its rows to all the rows, and adds the whole prior. DDP takes
    the mean of their gradients, which counts both once. A guide with state beside its parameters lists it as
    ``carried``, for checkpoints.
    """

    def __init__(
        self, model: Model, guide: GuideChoice, learning_rate: float | None, patience: float | None = 1 / 3
    ) -> None:
        super().__init__()
        self.model, self.guide = model, make_guide(model, guide)
        self.learning_rate, self.patience = learning_rate, patience
        self.latest: dict[str, Any] = {}
        self._data: Data | None = None
        self._logs = True
        self._horizon = self._steps = self._best_step = 0
        self._best_score, self._best_state = -math.inf, None  # type: tuple[float, dict[str, Tensor] | None]
        self._guard, self._team = Guard(), Team()
        self._diverged_at: int | None = None
        # If this process has rows of its own, their share of all the rows, times the number of processes.
        self._share: float | None = None

    @property
    def plan(self) -> TrainingPlan:
        plan = _SCORE_PLAN if self._by_score else self.model.training_plan()
        return plan if self.learning_rate is None else replace(plan, learning_rate=self.learning_rate)

    @property
    def _by_score(self) -> bool:
        """Whether the guide follows Loaiza-Maya and Smith (2019), whose optimiser then replaces the model's."""
        return isinstance(self.guide, VBDA) and self.guide.estimator == "score"

    @without_autocast
    def _adopt(self, data: Data) -> Data:
        """Keep the data, and give the guide its parameters, which it sizes on first use."""
        self._data, size = data, self.model.training_plan().batch_size
        self._scales_itself, self._can_split = size is not None, size is not None or not self.model.stream_obstacle
        example = {name: values[:size] for name, values in data.training.items()}
        with local_pyro():
            self._approximation = Approximation(self.model, self.guide, example, self.model.broadcasts)
        particles = self.plan.particles
        self._elbo = DeviceELBO(
            particles, self._approximation.plate_nesting, vectorize_particles=self.model.broadcasts and particles > 1
        )
        return data

    @without_autocast
    def _conclude(self, method: str, sampling: Sampling, run: Run) -> Posterior:
        # A copy, so that the posterior and further training leave each other alone.
        with local_pyro():
            model = copy.deepcopy(self.model).eval()
            return conclude(method, model, self._report(run), self._approximate(), sampling, run)

    def _partial(self, sampling: Sampling, run: Run) -> Posterior:
        if not is_finite(self):
            self._retreat()
        model, data = copy.deepcopy(self.model).eval(), self._report(run)
        with local_pyro():
            return unchecked(model, data, model.refine(self._approximate(), data), sampling, run)

    def _report(self, run: Run) -> Data:
        """Tell the run how training went, and give the data."""
        assert self._data is not None
        run.notes |= {"steps": self._steps, **({"best_step": self._best_step} if self._best_state else {})}
        if self._diverged_at is not None:
            run.notes["diverged_at"] = self._diverged_at
            run.problems.append(self._divergence())
        return Data(*(None if each is None else self._on_device(each) for each in self._data))  # type: ignore[arg-type]

    def _divergence(self) -> str:
        assert self._guard.good is not None
        kept = self._best_step if self._best_state else self._guard.good[0]
        return f"SVI diverged by step {self._diverged_at}, and went back to step {kept} (lower learning_rate)"

    def _approximate(self) -> Approximation:
        self._approximation.example = self._on_device(self._approximation.example)
        return self._approximation

    def _on_device(self, batch: Batch) -> Batch:
        device = next(self.guide.parameters()).device
        return {name: values.to(device) for name, values in batch.items()}

    def _own_rows(self, batch: Batch) -> Batch:
        """This process's part of a batch that all of them have."""
        rank, size = self._team.rank, self._team.size
        if size == 1 or self._share is not None or not self._can_split or count_rows(batch) < size:
            return batch
        own = {name: values[rank::size] for name, values in batch.items()}
        return own | {"weight": own["weight"] * size} if "weight" in own else self._scaled(own)

    def _scaled(self, batch: Batch) -> Batch:
        """Some rows, made to stand for all."""
        if self._scales_itself or (count := count_rows(batch)) == self.model.rows:
            return batch
        weight = torch.full((count,), self.model.rows / count, dtype=torch.float64)
        return batch | self._on_device({"weight": weight})

    @without_autocast
    def _validate(self, rows: Batch, counts: bool = True) -> None:
        """Score the present state, keep it if it is the best, and stop if the best is long past."""
        if self._diverged_at is not None or not is_finite(self):
            return
        with torch.no_grad(), local_pyro():
            draws = self._approximate().sample(_VALIDATION_DRAWS)
            own = self.model.validate({name: values[None] for name, values in draws.items()}, rows)
        score = self._team.first(lambda: own)
        self._record("validation_loss", -score, count_rows(rows))
        if not counts:
            return
        # The best of many noisy scores flatters, so a trained state must beat the start by a margin.
        score += _START_ADVANTAGE / count_rows(rows) if not self._steps else 0
        if score > self._best_score:
            self._best_score, self._best_step, self._best_state = score, self._steps, copy_state(self)
        if self.patience is not None and self._steps - self._best_step >= self.patience * self._horizon > 0:
            self.trainer.should_stop = True

    def _retreat(self) -> None:
        assert self._guard.good is not None
        self._load(self._guard.good[1])
        self._carried().restore(self._first_carried)
        self._guard.candidate, self._guard.losses = self._guard.good, []
        self._diverged_at, self.trainer.should_stop = self._steps, True

    def _load(self, state: dict[str, Tensor]) -> None:
        self.load_state_dict(state, strict=False)

    def _carried(self) -> Snapshots:
        return Snapshots([getattr(each, "carried", None) for each in self.guide.modules()])

    def _record(self, name: str, value: Tensor | float, rows: int) -> None:
        self.latest[name] = value
        if self._logs:
            self.log(name, value, prog_bar=True, batch_size=rows)

    # The hooks of torch and of Lightning

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # The guide's parameters and the model's buffers enter densities directly.
        if fn(torch.empty(0, dtype=torch.float32)).dtype.itemsize < 4:
            raise ValueError(
                "A guide cannot be held in half precision. Use precision='bf16-mixed' or '16-mixed', "
                "or cast only your own network."
            )
        return super()._apply(fn, recurse)

    def get_extra_state(self) -> dict[str, Any]:
        progress = {name: getattr(self, name) for name in _PROGRESS}
        return progress | {"guard": dict(vars(self._guard)), "carried": self._carried().take()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for name in _PROGRESS:
            setattr(self, name, state[name])
        vars(self._guard).update(state["guard"], losses=list(state["guard"]["losses"]))
        self._carried().restore(state["carried"])

    def configure_optimizers(self) -> Any:
        if self._by_score:
            return torch.optim.Adadelta(self.parameters(), self.plan.learning_rate, rho=0.95, eps=1e-6)
        optimizer = self.model.optimizer(self.guide, self.plan.learning_rate)
        # A function, so that the horizon is this trainer's and not a checkpoint's.
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _rate(step, self._horizon))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        self._diverged_at, carried = None, self._carried()
        self._first_carried = tree_map_only(Tensor, lambda each: each.to(self.device, copy=True), carried.take())
        carried.restore(self._first_carried)
        if self._guard.good is None:
            self._guard.good = self._guard.candidate = self._steps, copy_state(self)

    @without_autocast
    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor | None:
        batch = self._own_rows(batch)
        try:
            with local_pyro():
                loss = self._elbo.differentiable_loss(self.model, self.guide, batch) / self.model.rows
        except (ArithmeticError, IndexError, RuntimeError, ValueError):
            if self._guard.good is None or (is_finite(self) and not self._guard.is_ruined()):
                raise
            self._retreat()
            return None
        self._steps += 1
        self._record("loss", loss.detach() / self.model.members, count_rows(batch))
        self._guard.losses.append(self.latest["loss"])
        # ADADELTA's constant is meant for the gradient of the whole bound.
        loss = loss * self.model.rows if self._by_score else loss
        return loss if self._share is None else loss * self._share

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One badly predicted row can have a gradient thousands of times the usual.
        if self.model.has_weights and not self.trainer.gradient_clip_val:
            torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)

    def on_train_batch_end(self, *arguments: Any) -> None:
        if self._steps % PERIOD == 0 and self._guard.has_diverged(self, self._steps, self._team):
            self._retreat()

    def on_train_end(self) -> None:
        if self._guard.has_diverged(self, self._steps, self._team):
            self._retreat()
        if self._best_state is not None:
            self._load(self._best_state)


def _rate(step: int, horizon: int) -> float:
    """The learning rate's factor at a step: a short rise, a plateau, and a straight fall to a hundredth."""
    return min((step + 1) / _WARM_UP_STEPS, 1) * min(max(1 - step / horizon, 0) / _DECAY_SHARE + 0.01, 1)
