"""Running a model's sampler: its checkpoints, its progress bar, and its chains in several processes."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from tqdm.auto import tqdm

from torchcop._processes import map_in_processes
from torchcop.data import DataError
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.inference.snapshot import Snapshots
from torchcop.models.base import Batch, Model
from torchcop.training._isolation import local_pyro, random_state, seeded, set_random_state
from torchcop.training._run import Run


def run_chains(
    model: Model, batch: Batch, start: Samples | None, plan: ChainPlan, processes: int, progress: bool, run: Run
) -> Chains:
    """After Ctrl-C there are fewer draws than planned, or ``KeyboardInterrupt`` is raised if there are none."""
    whole = _Group(model, batch, start, plan, progress, run)
    # Equal groups keep each stored path in step with its draw of the parameters.
    count = max(each for each in range(1, min(processes, plan.chains) + 1) if plan.chains % each == 0)
    if count == 1:
        return whole.sample("chains", lambda: False)
    size, seeds = plan.chains // count, torch.randint(2**62, (count,)).tolist()
    with tempfile.TemporaryDirectory() as folder, run.holding_interrupts(Path(folder, "stop").touch):
        jobs = []
        for at, seed in enumerate(seeds):
            own = start and {name: values[at * size : (at + 1) * size] for name, values in start.items()}
            group = _Group(model, batch, own, replace(plan, chains=size), progress and not at, Run(run.checkpoint))
            jobs.append((group, f"chains-{at}", seed, Path(folder, "stop"), os.getpid()))
        try:
            results = list(map_in_processes(_sample_apart, jobs, count))
        except RuntimeError:
            # Ctrl-C kills a process that is still starting.
            if run.asked_to_stop:
                raise KeyboardInterrupt from None
            raise
    if any(each is None for each in results):
        raise KeyboardInterrupt
    model.join_chains([copy for copy, _ in results])
    parts = [chains.samples for _, chains in results]
    draws = min((values.shape[1] for part in parts for values in part.values()), default=0)
    samples = {name: torch.cat([part[name][:, :draws] for part in parts]) for name in parts[0]}
    return Chains(samples, sum(chains.divergences for _, chains in results))


@dataclass
class _Group:
    """The chains of one process."""

    model: Model
    batch: Batch
    start: Samples | None
    plan: ChainPlan
    progress: bool
    run: Run

    def sample(self, name: str, told_to_stop: Callable[[], bool]) -> Chains:
        total = self.plan.warmup + self.plan.draws
        with tqdm(total=total, desc="MCMC", disable=not self.progress) as bar, torch.enable_grad():
            plan = replace(
                self.plan,
                report=lambda share: bar.update(round(share * total) - bar.n),
                keeper=_Keeper(self.run, name, told_to_stop),
            )
            return self.model.sample_posterior(self.batch, plan, self.start)


def _sample_apart(job: tuple[_Group, str, int, Path, int]) -> tuple[Model, Chains] | None:
    group, name, seed, stop, parent = job
    with seeded(seed, cuda=any(each.is_cuda for each in group.batch.values())), local_pyro():
        try:
            return group.model, group.sample(name, lambda: stop.exists() or os.getppid() != parent)
        except KeyboardInterrupt:
            return None


class _Keeper:
    """Counts the iterations of each of a plan's loops. Between them it writes checkpoints and heeds Ctrl-C."""

    def __init__(self, run: Run, name: str, told_to_stop: Callable[[], bool]) -> None:
        self.run, self.name, self.told_to_stop, self._loops = run, name, told_to_stop, 0

    def __call__(self, plan: ChainPlan, parts: Sequence[Any]) -> Iterator[int]:
        run, checkpoint, total = self.run, self.run.checkpoint, plan.warmup + plan.draws
        # What follows a loop that was cut short is no part of the whole run.
        if run.asked_to_stop:
            raise KeyboardInterrupt
        self._loops += 1
        name, done = f"{self.name}-loop-{self._loops}", 0
        snapshots = None if checkpoint.folder is None else Snapshots(parts)
        if snapshots is not None and (state := checkpoint.read(name)) is not None:
            try:
                snapshots.restore(state["parts"])
            except (KeyError, AttributeError, TypeError) as error:
                raise DataError(
                    f"{checkpoint.folder} holds the state of another sampler ({error!r}). Delete it to start again."
                ) from error
            done = state["done"]
            set_random_state(state["random"])
        with run.holding_interrupts():
            while done < total and not run.asked_to_stop:
                yield done
                done += 1
                run.asked_to_stop = self.told_to_stop() or run.asked_to_stop
                stopping = run.asked_to_stop
                if snapshots is not None and (done == total or stopping or checkpoint.is_due()):
                    checkpoint.write(name, {"done": done, "parts": snapshots.take(), "random": random_state()})
        if done <= plan.warmup:
            raise KeyboardInterrupt
        plan.draws = done - plan.warmup
