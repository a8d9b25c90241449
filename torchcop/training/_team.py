"""The processes of a distributed fit, and how they are started."""

import io
import pickle
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed
from torch import Tensor

# The others wait while the first runs MCMC. Its death ends the wait at once.
_PATIENCE = timedelta(days=30)


class Team:
    """Exchanges among the processes. Every one must make the same calls. By default there is only one."""

    def __init__(self, distributed: bool = False, device: torch.device | None = None) -> None:
        self.rank, self.size, self.device = 0, 1, device
        if distributed:
            self.rank, self.size = torch.distributed.get_rank(), torch.distributed.get_world_size()
            self._group: Any = torch.distributed.new_group(backend="gloo", timeout=_PATIENCE)

    def first(self, work: Callable[[], Any]) -> Any:
        """Only the first process does the work. All get its result, or its error."""
        if self.size == 1:
            return work()
        result, error = None, None
        if self.rank == 0:
            try:
                result = work()
            except (Exception, KeyboardInterrupt) as raised:
                error = raised
        message = [_pack((result, error)) if self.rank == 0 else b""]
        torch.distributed.broadcast_object_list(message, 0, self._group, torch.device("cpu"))
        if self.rank:
            result, error = self._unpack(message[0])
        if error is not None:
            raise error
        return result

    def gather(self, value: Any) -> list[Any]:
        if self.size == 1:
            return [value]
        messages: list[Any] = [None] * self.size
        torch.distributed.all_gather_object(messages, _pack(value), self._group)
        return [self._unpack(each) for each in messages]

    def sum(self, values: Tensor) -> Tensor:
        """On the host."""
        total = values.to("cpu", copy=True)
        if self.size > 1:
            torch.distributed.all_reduce(total, group=self._group)
        return total

    def _unpack(self, message: bytes) -> Any:
        own = {f"cuda:{index}": str(self.device) for index in range(torch.cuda.device_count())} if self.device else None
        return torch.load(io.BytesIO(message), own, weights_only=False)


@dataclass
class Hardware:
    """The keywords of ``fit`` that go to Lightning."""

    accelerator: str
    devices: Any = 1
    num_nodes: int = 1
    strategy: Any = "auto"
    _launched: Any = field(default=None, init=False)

    def options(self) -> dict[str, Any]:
        """For a ``Trainer``. Once the processes are running, it joins them."""
        strategy = self.strategy
        if (launched := self._launched) is not None:
            from lightning.pytorch.strategies import DDPStrategy

            # Buffers can be as large as the data, and a guide need not use every parameter in every step.
            settings = {"broadcast_buffers": False, "find_unused_parameters": True} | launched._ddp_kwargs
            strategy = DDPStrategy(cluster_environment=launched.cluster_environment, **settings)
        return {name: getattr(self, name) for name in ("accelerator", "devices", "num_nodes")} | {"strategy": strategy}

    def launch(self, job: Callable[[Team], Any]) -> Any:
        """Run the job in every process. Where they are children of this one, it gets the first one's result."""
        one = self.devices == 1 or (isinstance(self.devices, list | tuple) and len(self.devices) == 1)
        if one and self.num_nodes == 1 and self.strategy == "auto":
            return job(Team())
        from lightning.pytorch.strategies import DDPStrategy, ParallelStrategy

        from torchcop.training._trainer import quiet_trainer

        with quiet_trainer(**self.options()) as trainer:
            strategy = trainer.strategy
        if not isinstance(strategy, ParallelStrategy):
            self.strategy = "auto"
            return job(Team())
        if not isinstance(strategy, DDPStrategy) or strategy.launcher is None:
            raise ValueError(f"strategy must be a form of DDP, such as 'ddp' or 'ddp_spawn', not {self.strategy!r}.")
        self._launched = strategy
        if strategy._start_method == "popen":
            return strategy.launcher.launch(self._work, job)
        # Through a file, because Lightning's queue blocks on a result of any size.
        with tempfile.TemporaryDirectory() as folder:
            work = partial(self._work_for_parent, job, Path(folder, "result"))
            # As bytes, because torch would otherwise give all the processes one copy of every tensor.
            strategy.launcher.launch(partial(_call, pickle.dumps(work)) if strategy._start_method != "fork" else work)
            result, error, raised = torch.load(Path(folder, "result"), weights_only=False)
        for warning in raised:
            warnings.warn(warning, stacklevel=3)
        if error is not None:
            raise error
        return result

    def _work(self, job: Callable[[Team], Any]) -> Any:
        from torchcop.training._isolation import quiet_lightning

        with quiet_lightning():
            self._launched.setup_environment()
        return job(Team(distributed=True, device=self._launched.root_device))

    def _work_for_parent(self, job: Callable[[Team], Any], path: Path) -> None:
        result, error = None, None
        with warnings.catch_warnings(record=True) as caught:
            try:
                result = self._work(job)
            except (ValueError, FileExistsError, KeyboardInterrupt) as raised:
                error = raised
        if self._launched.local_rank == 0:
            path.write_bytes(_pack((result, error, [each.message for each in caught])))
        torch.distributed.destroy_process_group()


def _call(work: bytes) -> None:
    pickle.loads(work)()


def _pack(value: Any) -> bytes:
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()
