"""What the studies share: their data, their command line, and their tables."""

import functools
import multiprocessing
import os
import re
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from jsonargparse import auto_cli
from torch.profiler import ProfilerActivity, profile

ROOT = Path(__file__).resolve().parents[1]


def read(name: str) -> pd.DataFrame:
    """A file from the folder that TORCHCOP_DATA names."""
    if "TORCHCOP_DATA" not in os.environ:
        sys.exit(f"Set TORCHCOP_DATA to the folder that holds {name}. docs/benchmarks.md gives the sources.")
    return pd.read_csv(Path(os.environ["TORCHCOP_DATA"]) / name)


def run(main: Callable[..., None]) -> None:
    """Call a study with its config from configs/, overridden by the command line."""

    @functools.wraps(main)
    def checked(**options: Any) -> None:
        check_device(options.get("device", "cpu"))
        main(**options)

    auto_cli(checked, default_config_files=[ROOT / "configs" / f"{Path(sys.argv[0]).stem}.yaml"], as_positional=False)


def check_device(device: str) -> None:
    if not (found := re.fullmatch(r"cpu|cuda(?::(\d+))?", device)):
        sys.exit(f"--device must be cpu, cuda or cuda:N, not {device!r}.")
    if device != "cpu" and int(found[1] or 0) >= (count := torch.cuda.device_count()):
        sys.exit(f"--device {device} needs a CUDA device, and torch finds {count or 'none'}. Use --device cpu.")


def clock(device: str) -> float:
    """Seconds: the processor's time, or for CUDA the wall clock once the device has finished its work."""
    if device == "cpu":
        return time.process_time()
    torch.cuda.synchronize(device)
    return time.perf_counter()


def hardware(device: str) -> dict[str, Any]:
    """The keywords that put ``tc.fit`` or a ``Trainer`` on the device."""
    kind, _, index = device.partition(":")
    return {"accelerator": kind, "devices": [int(index)] if index else 1}


def process_megabytes(device: str) -> float:
    """The most memory that this process has held so far, on the host or on the CUDA device."""
    if device != "cpu":
        return torch.cuda.max_memory_allocated(device) / 2**20
    import resource  # Windows lacks it, and most studies do without.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def in_processes(function: Callable[..., Any], jobs: Iterable[tuple], workers: int, fresh: bool = False) -> list[Any]:
    """The results of ``function(*job)``, on one thread in each process. ``fresh`` gives each job a new process."""
    os.environ["OMP_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, torch.set_num_threads, (1,), max_tasks_per_child=fresh or None) as pool:
        results = []
        for future in [pool.submit(function, *job) for job in jobs]:
            results.append(future.result())
            print(results[-1], file=sys.stderr, flush=True)
    return results


def show(table: pd.DataFrame, digits: int = 3) -> None:
    print(table.round(digits).to_string())


def seconds(step: Callable[[], Any], device: str) -> float:
    started = clock(device)
    step()
    return clock(device) - started


def peak_megabytes(step: Callable[[], Any], device: str) -> float:
    """The most that a call's own tensors hold at once. The process's peak would be that of the imports."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        step()
        return (torch.cuda.max_memory_allocated(device) - before) / 2**20
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        step()
    events = [each for each in profiler.profiler.kineto_results.events() if each.name() == "[memory]"]
    return np.cumsum([each.nbytes() for each in sorted(events, key=lambda each: each.start_ns())]).max() / 2**20


def cost(step: Callable[[], Any], repeats: int, device: str) -> dict[str, float]:
    """The median time of a call, after one to warm up, and the peak memory of the tensors that it makes."""
    times = [seconds(step, device) for _ in range(repeats + 1)][1:]
    return {"ms": 1000 * np.median(times), "MB": peak_megabytes(step, device)}


def show_growth(costs: dict[tuple[str, int], dict[str, float]]) -> None:
    """Print each case's :func:`cost` at two lengths, and their ratio."""
    table = pd.DataFrame(costs).T.unstack().loc[list(dict.fromkeys(case for case, _ in costs))]
    short, long = table["ms"].columns
    for figure in ("ms", "MB"):
        table[figure, "growth"] = table[figure, long] / table[figure, short]
    show(table[["ms", "MB"]], 1)
