"""Pyro's SVI as a Lightning module, for a ``Trainer`` of the user's own."""

import math
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor

from torchcop.data import DataError
from torchcop.margins._precision import without_autocast
from torchcop.models.base import Batch, Data, Model
from torchcop.training import _coreset
from torchcop.training._batches import Batches, count_rows
from torchcop.training._guides import GuideChoice
from torchcop.training._identity import digest, from_plain
from torchcop.training._isolation import local_pyro, seeded
from torchcop.training._module_state import describe_settings, rebuild_settings, small_copy
from torchcop.training._run import Run
from torchcop.training._steps import SVISteps
from torchcop.training._stream import Stream, Summary, encode_window, response_first
from torchcop.training._team import Team
from torchcop.training.inference import FitWarning, Sampling
from torchcop.training.posterior import Posterior


class CopulaModule(SVISteps):
    """Trains a model and its guide, in place, on Pyro's evidence lower bound::

        module = tc.training.CopulaModule(tc.models.Regression())
        lightning.Trainer(max_steps=600).fit(module, *module.dataloaders(y, x))
        posterior = module.posterior()

    Loaders of your own work too, if each batch is ``(y, x)``. The training loader is read once before training, to fit
    the margin and the scaling; for a model that can stream, in bounded memory. The module logs ``loss``, the negative
    bound for each row, and ``validation_loss``, the negative log score. With validation rows, it ends with the state
    that scored best.

    Args:
        model: A model of ``tc.models``.
        guide: A guide of that model, a function from a model to a guide, or a name that ``fit`` takes.
            By default the model's own.
        learning_rate: The peak rate, which falls to a hundredth by the trainer's last step. By default the model's own.
        patience: Stop once this share of the trainer's steps has passed with no better validation score. None never
            stops early.
        seed: Of the first weights and the held-out rows, which every process and a resumed run must share.
    """

    def __init__(
        self,
        model: Model,
        guide: GuideChoice = None,
        *,
        learning_rate: float | None = None,
        patience: float | None = 1 / 3,
        seed: int = 0,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model must be a model of tc.models, such as Regression(), not {model!r}.")
        super().__init__(model, guide, learning_rate, patience)
        self.seed = seed
        self._settings = describe_settings(model, guide)
        self._settings |= {"learning_rate": learning_rate, "patience": patience, "seed": seed}
        # What the model was prepared on: its digest, and a loader's summary or a small table's copy.
        self._source: dict[str, Any] = {}
        self._stream: Stream | None = None
        self._weights: Tensor | None = None
        self._validation_batches: list[Batch] = []

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: Any = "cpu",
        *,
        y: Any = None,
        x: Any = None,
        **given: Any,
    ) -> Self:
        """The module that one of Lightning's checkpoints holds. Reading it runs no code.

        Args:
            checkpoint_path: The file.
            map_location: The device for the module.
            y: The training response, if the table was over 64 MB, and so is not in the checkpoint.
            x: Likewise the covariates.
            given: Keywords of the module. A ``model`` or a ``guide`` with code of your own must be given again.
        """
        weights = torch.load(checkpoint_path, "cpu", weights_only=True).get("state_dict", {})
        if "settings" not in weights.get("_extra_state", {}):
            raise DataError(f"{checkpoint_path} is not the checkpoint of a CopulaModule.")
        module = cls(**rebuild_settings(weights["_extra_state"]["settings"], given))
        if y is not None:
            module.dataloaders(y, x)
        module.load_state_dict(weights)
        return module.to(map_location or "cpu")

    @without_autocast
    def dataloaders(self, y: Any, x: Any = None, batch_size: int | None = None) -> tuple[Iterable[Batch], ...]:
        """Prepare the model, and give the training loader and, if the model holds rows out, the validation loader."""
        data, known = self._data, digest((y, x))
        if data is None or known != self._source["digest"]:
            with seeded(self.seed, cuda=torch.cuda.is_initialized()):
                data = self._adopt(self.model.prepare(y, x))
            self._source = {"digest": known, "table": small_copy(y, x)}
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
        processes: int = Sampling.processes,
    ) -> Posterior:
        """Check the fit and, with ``fallback``, go on to MCMC if it fails. The keywords are those of ``fit``."""
        if not self._steps or self._data is None:
            raise RuntimeError("The module has not been trained. Call trainer.fit(module, ...) first.")
        sampling = Sampling(chains, draws, warmup, max_time, progress, processes)
        run = Run(notes={"seed": seed}, streamed="summary" in self._source and bool(self._summary().table))
        if "weight" in self._data.training:
            if self._weights is None:
                run.problems.append("training did not end, so the fit was not compared with all the rows")
            else:
                self._data = self._data._replace(training=self._data.training | {"weight": self._weights})
        with seeded(seed, cuda=self.device.type == "cuda"):
            return self._conclude("auto" if fallback else "svi", sampling, run)

    def _summary(self) -> Summary:
        return Summary(*self._source["summary"])

    def _adopt_summary(self, summary: Summary) -> None:
        self._source = {"digest": summary.digest, "summary": tuple(summary)}
        with seeded(self.seed, cuda=torch.cuda.is_initialized()):
            self._adopt(summary.prepare(self.model, split=False))

    @without_autocast
    def _encode(self, batch: Any) -> Batch:
        return self._on_device(encode_window(self.model, response_first(batch)))

    # The hooks of torch and of Lightning

    def get_extra_state(self) -> dict[str, Any]:
        own = {"settings": self._settings, "source": self._source, "weights": self._weights}
        return super().get_extra_state() | own

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """It comes before the parameters, so it can make the parts that they belong to."""
        source = state["source"]
        if self._data is None and "summary" in source:
            self._adopt_summary(Summary(*source["summary"]))
        elif self._data is None and source:
            if source["table"] is None:
                raise DataError("The checkpoint does not hold its training table. Pass it again, as y= and x=.")
            self.dataloaders(*map(from_plain, source["table"]))
        if (source.get("digest"), state["settings"]["seed"]) != (self._source.get("digest"), self.seed):
            raise DataError("The checkpoint was trained on other rows, or with another seed. Pass the same ones.")
        self._weights = state["weights"]
        super().set_extra_state(state)

    @without_autocast
    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        self._team = Team(self.trainer.world_size > 1, self.trainer.strategy.root_device)
        # Lightning's public view of the loader comes later, and shows each process only its own share.
        loader = self.trainer.fit_loop._data_source.dataloader()
        if isinstance(loader, Batches) or "table" in self._source:
            return
        # A model that cannot stream holds all its rows in any case.
        size = None if self.model.stream_obstacle is None else sys.maxsize
        self._stream = Stream(loader, size, self.seed, self._team, progress=False)
        if self._data is None:
            self._adopt_summary(self._stream.summary)

    def teardown(self, stage: str) -> None:
        self._team, self._stream = Team(), None

    def configure_optimizers(self) -> Any:
        planned = self.trainer.estimated_stepping_batches
        self._horizon = int(planned) if 0 < planned < math.inf else self.plan.steps
        return super().configure_optimizers()

    def on_train_start(self) -> None:
        super().on_train_start()
        self._weights = None
        if self.model.has_weights and not self.trainer.val_dataloaders and self._logs:
            message = "With no validation loader, nothing stops the network from overfitting or corrects its intervals."
            warnings.warn(f"{message} Pass one, or use module.dataloaders(y, x).", FitWarning, stacklevel=1)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor | None:
        if not isinstance(batch, dict):
            # Lightning has already given each process its own rows.
            self._share, batch = 1.0, self._encode(batch)
            if not self._can_split and count_rows(batch) != self.model.rows:
                raise DataError(f"{type(self.model).__name__} takes no minibatches. Use module.dataloaders(y, x).")
            batch = self._scaled(batch)
        return super().training_step(batch, batch_idx)

    def validation_step(self, batch: Any, batch_idx: int = 0) -> None:
        # Scored together at the end, since a model may tune itself on all of them.
        self._validation_batches.append(batch if isinstance(batch, dict) else self._encode(batch))

    def on_validation_epoch_end(self) -> None:
        batches, self._validation_batches = self._validation_batches, []
        if not batches or self._data is None:
            return
        # A sanity check reads only the first batches. If those are all, it has scored the starting point.
        counts = not self.trainer.sanity_checking or len(batches) < self.trainer.num_sanity_val_steps
        if not isinstance(self.trainer.val_dataloaders, Batches):
            batches = [each for own in self._team.gather(batches) for each in own]
        # Lightning validates in inference mode, whose tensors no gradient may touch.
        with torch.inference_mode(False):
            rows = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
            self._validate(rows, counts)
        if counts:
            self._data = Data(self._data.training, rows)

    @without_autocast
    def on_train_end(self) -> None:
        super().on_train_end()
        if self._diverged_at is not None:
            warnings.warn(f"{self._divergence()}.", FitWarning, stacklevel=1)
        if self._stream is not None and self._data is not None and "weight" in self._data.training:
            # So that the check compares the fit with all the rows.
            with local_pyro():
                draws = _coreset.draw_anchors(self._approximate(), self._team)
            self._weights = _coreset.calibrate(self.model, draws, self._data.training, self._stream, 1)[1]
