"""Spreading independent jobs over fresh processes."""

import multiprocessing
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import torch


def map_in_processes(function: Callable[[Any], Any], items: Iterable[Any], processes: int) -> Iterator[Any]:
    """``map(function, items)``, in order. With more than one process, they are spawned and share the caller's threads.

    The jobs have the caller's default dtype, and their warnings and errors are raised here. Each must seed itself.
    """
    if isinstance(processes, bool) or not isinstance(processes, int) or processes < 1:
        raise ValueError(f"processes must be a whole number, 1 or more, not {processes!r}.")
    items = list(items)
    if min(processes, len(items)) <= 1:
        return map(function, items)
    try:
        # As bytes, because torch would otherwise move every tensor to shared memory, which dies with its process.
        jobs = [pickle.dumps((function, item)) for item in items]
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(f"The job cannot be sent to another process ({error}). {_IMPORTABLE}") from error
    return _spread(jobs, min(processes, len(jobs)))


_IMPORTABLE = "Define its classes and functions at the top of a module, or pass processes=1."


def _spread(jobs: list[bytes], processes: int) -> Iterator[Any]:
    settings = max(torch.get_num_threads() // processes, 1), torch.get_default_dtype()
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _set_up, settings)
    try:
        for answer in pool.map(_work, jobs):
            result, raised = pickle.loads(answer)
            for warning in raised:
                warnings.warn(warning, stacklevel=2)
            yield result
    except BrokenProcessPool as error:
        raise RuntimeError(
            "A process died before it finished. Each one imports your script, so put the script's work under "
            "`if __name__ == '__main__':`. If it is there already, memory may have run out: use fewer processes."
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)


def _set_up(threads: int, dtype: torch.dtype) -> None:
    torch.set_num_threads(threads)
    torch.set_default_dtype(dtype)


def _work(job: bytes) -> bytes:
    try:
        function, item = pickle.loads(job)
    except (AttributeError, ImportError) as error:
        raise ValueError(f"Another process cannot rebuild the job ({error}). {_IMPORTABLE}") from error
    with warnings.catch_warnings(record=True) as caught:
        result = function(item)
    return pickle.dumps((result, [each.message for each in caught]))
