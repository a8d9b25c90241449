"""The stages of one fit, as each of its processes runs them."""

from __future__ import annotations

import os
import secrets
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch.utils.data import DataLoader

from torchcop.models.base import Data, Model
from torchcop.training import _coreset
from torchcop.training._batches import Batches, count_rows
from torchcop.training._checkpoint import Checkpoint
from torchcop.training._guides import GuideChoice
from torchcop.training._identity import describe_model, digest
from torchcop.training._isolation import local_pyro, seeded
from torchcop.training._run import FitInterrupted, Run
from torchcop.training._stream import Stream, StreamBatches, Summary
from torchcop.training._team import Hardware, Team
from torchcop.training.inference import FitWarning, Sampling, conclude, warn
from torchcop.training.posterior import Posterior

if TYPE_CHECKING:
    from torchcop.training._trainer import FitModule

_MOST_ROUNDS = 6
_PILOT_SHARE = 4


@dataclass
class Fitting:
    """The arguments of ``fit``, checked. The model and the guide are its own copies."""

    model: Model
    y: Any
    x: Any
    method: str
    guide: GuideChoice
    seed: int | None
    steps: int | None
    batch_size: int | None
    learning_rate: float | None
    sample_rows: int | None
    sampling: Sampling
    hardware: Hardware
    folder: str | os.PathLike[str] | None
    on_data_device: bool

    def __call__(self, team: Team) -> Posterior:
        self.run = run = Run(team=team, streamed=isinstance(self.y, DataLoader))
        self.module: FitModule | None = None
        run.notes["seed"] = seed = team.first(self._open_checkpoint)
        with seeded(seed, cuda=self.hardware.accelerator != "cpu"), torch.enable_grad():
            try:
                return self._fit_stream(seed) if run.streamed else self._fit(self.model.prepare(self.y, self.x))
            except FitInterrupted:
                raise
            except KeyboardInterrupt:
                raise run.interruption(self._partial()) from None

    def _partial(self) -> Posterior | None:
        return self.module._partial(self.sampling, self.run) if self.module and self.module._steps else None

    def _open_checkpoint(self) -> int:
        """Gives the seed."""
        self.run.checkpoint = checkpoint = Checkpoint(self.folder)
        seed = checkpoint.recorded.get("seed", secrets.randbits(32)) if self.seed is None else self.seed
        if self.folder is not None:
            own = {
                name: getattr(self, name) for name in ("method", "steps", "batch_size", "learning_rate", "sample_rows")
            }
            own |= {name: getattr(self.sampling, name) for name in ("chains", "draws", "warmup", "processes")}
            own |= {"seed": seed, "accelerator": self.hardware.accelerator, "number of devices": self.run.team.size}
            own |= {"default dtype": str(torch.get_default_dtype()), "guide": digest(self.guide)}
            checkpoint.claim(describe_model(self.model) | own)
            if not self.run.streamed:
                checkpoint.claim({"data": digest((self.y, self.x))})
        return seed

    def _fit(self, data: Data) -> Posterior:
        model, method, run = self.model, self.method, self.run
        direct = method in ("mcmc", "mle") or (method == "auto" and model.needs_mcmc and not run.streamed)
        if (direct or not model.has_unknowns) and not model.has_weights and self.on_data_device:
            with local_pyro():
                return run.team.first(lambda: conclude(method, model, data, None, self.sampling, run))
        module = self._adopt(data)
        if self.batch_size is not None and module.plan.batch_size is None:
            raise ValueError(f"{type(model).__name__} takes no minibatches. Leave batch_size out.")
        if run.team.size > 1 and not module._can_split:
            warn(FitWarning(f"The rows of {type(model).__name__} cannot be split, so every process does all the work."))
        self._train(module, Batches(data.training, self.batch_size or module.plan.batch_size), "svi")
        return self._conclude(module)

    def _fit_stream(self, seed: int) -> Posterior:
        run, model = self.run, self.model
        stream = Stream(self.y, self.sample_rows, seed, run.team, self._progress)
        run.team.first(lambda: run.checkpoint.claim({"data": stream.summary.digest}))
        # A loader may shuffle by a generator of its own, and so give another sample next time.
        stream.summary = summary = Summary(*run.remembered("sample", lambda: tuple(stream.summary)))
        data = summary.prepare(model, split=True)
        run.notes["rows"] = summary.rows
        if not summary.table or not model.has_unknowns:
            return self._fit(data)
        if not model.has_weights:
            return self._conclude(self._weigh(stream, data))
        if summary.ordered:
            warn(FitWarning("The loader's rows come sorted or grouped, and a network forgets the first. Shuffle them."))
        module, held = self._adopt(data), 0 if data.validation is None else count_rows(data.validation)
        if stream.sharded:
            module._share = stream.own_rows * run.team.size / summary.rows
        batch_size = self.batch_size or module.plan.batch_size or stream.size
        self._train(module, StreamBatches(stream, model, batch_size, held), "svi")
        return self._conclude(module)

    def _weigh(self, stream: Stream, data: Data) -> FitModule:
        """Fit the weighted sample and correct its weights, in turn, until a pass finds that they were right."""
        if self.batch_size is not None:
            raise ValueError(
                "A stream without a network is fitted on a sample, whose size is sample_rows, not batch_size."
            )
        run, sample = self.run, data.training
        for number in range(1, _MOST_ROUNDS + 1):
            module = self._adopt(Data(sample))
            self._train(module, Batches(sample, None), f"svi-{number}", pilot=number == 1)
            with local_pyro():
                draws = _coreset.draw_anchors(module._approximate(), run.team)
            error, weights = run.remembered(
                f"weights-{number}",
                lambda: _coreset.calibrate(self.model, draws, sample, stream, number),  # noqa: B023
            )
            run.notes |= {"stream_error": error, "passes": number + 1}
            if number > 1 and error <= _coreset.tolerance(module._approximation):
                return module
            sample = module._on_device(sample | {"weight": weights})
            if number < _MOST_ROUNDS:
                self.model.stand_for(sample, stream.summary.rows, draws)
        run.problems.append(_coreset.describe_error(error))
        return module

    @property
    def _progress(self) -> bool:
        return self.sampling.progress and self.run.team.rank == 0

    def _adopt(self, data: Data) -> FitModule:
        from torchcop.training._trainer import FitModule

        module = FitModule(self.model, self.guide, self.learning_rate)
        module._adopt(data)
        return module

    def _train(self, module: FitModule, batches: Batches | StreamBatches, name: str, pilot: bool = False) -> None:
        self.module, steps = module, self.steps or module.plan.steps
        steps = max(steps // _PILOT_SHARE, 1) if pilot else steps
        module.run_steps(batches, steps, name, self.run, self._progress, self.hardware.options())

    def _conclude(self, module: FitModule) -> Posterior:
        return self.run.team.first(lambda: module._conclude(self.method, self.sampling, self.run))
