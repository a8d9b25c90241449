"""What the studies share: their data, their command line, and their tables."""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from jsonargparse import auto_cli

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
