"""What the studies share: their data, their command line, and their tables."""

import multiprocessing
import os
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
    auto_cli(main, default_config_files=[ROOT / "configs" / f"{Path(sys.argv[0]).stem}.yaml"], as_positional=False)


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


def cost(step: Callable[[], Any], repeats: int) -> dict[str, float]:
    """The median processor time of a call, after one to warm up, and the peak memory of the tensors that it makes."""

    def timed() -> float:
        started = time.process_time()
        step()
        return time.process_time() - started

    seconds = np.median([timed() for _ in range(repeats + 1)][1:])
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        step()
    events = [each for each in profiler.profiler.kineto_results.events() if each.name() == "[memory]"]
    held = np.cumsum([each.nbytes() for each in sorted(events, key=lambda each: each.start_ns())])
    return {"ms": 1000 * seconds, "MB": held.max() / 2**20}


def show_growth(costs: dict[tuple[str, int], dict[str, float]]) -> None:
    """Print each case's :func:`cost` at two lengths, and their ratio."""
    table = pd.DataFrame(costs).T.unstack().loc[list(dict.fromkeys(case for case, _ in costs))]
    short, long = table["ms"].columns
    for figure in ("ms", "MB"):
        table[figure, "growth"] = table[figure, long] / table[figure, short]
    show(table[["ms", "MB"]], 1)
