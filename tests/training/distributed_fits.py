"""The fits that test_distributed.py runs in two processes and in one. As a script, it saves each process's results."""

import os
import signal
import sys
import warnings

import lightning
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchcop as tc
from torchcop.models import Multivariate, Regression
from torchcop.training._steps import SVISteps

AT_THIRD_STEP = []


def data(rows):
    x = torch.randn(rows, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return x[:, 0] + x[:, 1], x[:, 1:]


def fits(devices, strategy="auto", folder=None):
    """By name, functions that give a posterior."""
    hardware = {"accelerator": "cpu", "devices": devices, "strategy": strategy}
    options = {"method": "svi", "steps": 30, "draws": 50, "progress": False, **hardware}
    # So few rows that a prior counted twice, or a likelihood halved, would show at once.
    (y, x), linear = data(12), Regression("linear", prior="ridge", margin="normal")
    many = torch.column_stack(data(900))

    def streamed(sharded):
        own = many.tensor_split([300])[int(os.environ["LOCAL_RANK"])] if sharded and devices > 1 else many
        loader = DataLoader(TensorDataset(own), batch_size=100)
        return tc.fit(Multivariate(), loader, sample_rows=256, **options | {"steps": 60})

    def streamed_network():
        rows = many.tensor_split([300])[int(os.environ["LOCAL_RANK"])] if devices > 1 else many
        loader = DataLoader(TensorDataset(rows[:, 0], rows[:, 1:]), batch_size=100)
        return tc.fit(Regression(members=1, hidden=(4,)), loader, sample_rows=256, **options)

    def interrupted():
        """Only the second process gets Ctrl-C, in its third step."""
        signal.signal(signal.SIGINT, signal.default_int_handler)
        AT_THIRD_STEP[:] = [signal.SIGINT] * (os.environ.get("LOCAL_RANK") == "1")
        try:
            return tc.fit(linear, y, x, checkpoint=folder, **options)
        except tc.training.FitInterrupted as stop:
            return stop.posterior

    def own_trainer():
        torch.manual_seed(0)
        module = tc.training.CopulaModule(linear)
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar"], False)
        lightning.Trainer(max_steps=30, **quiet, **hardware).fit(module, *module.dataloaders(y, x))
        return module.posterior(fallback=False, draws=50)

    return {
        "interrupted": interrupted,
        "regression": lambda: tc.fit(linear, y, x, checkpoint=folder, **options),
        "table": lambda: tc.fit(Multivariate(margins="normal"), torch.column_stack([y, x[:, 1]]), **options),
        "network": lambda: tc.fit(Regression(members=1, hidden=(4,)), *data(50), **options),
        "stream": lambda: streamed(False),
        "shards": lambda: streamed(True),
        "network shards": streamed_network,
        "own trainer": own_trainer,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    seen, results, record = [], {}, SVISteps._record

    def watch(self, name, value, rows):
        seen.append(rows)
        if len(seen) == 3 and AT_THIRD_STEP:
            signal.raise_signal(AT_THIRD_STEP.pop())
        record(self, name, value, rows)

    SVISteps._record = watch
    every = fits(2, sys.argv[1], "kept")
    for name in sys.argv[2:]:
        seen.clear()
        posterior = every[name]()
        results[name] = posterior.samples, posterior.diagnostics, seen.copy()
    torch.save(results, f"results-{os.environ.get('LOCAL_RANK', 'parent')}")
    if torch.distributed.is_initialized():
        torch.distributed.barrier()
