"""How the time and memory of a log density with its gradient grow with the dimension, for the structured copulas."""

import time

import numpy as np
import pandas as pd
import torch
from _common import run, show
from torch.profiler import ProfilerActivity, profile

from torchcop.copulas.equicorrelation import BlockEquicorrelationCopula
from torchcop.copulas.factor_gaussian import FactorGaussianCopula
from torchcop.copulas.factor_student_t import FactorStudentTCopula


def make_step(family: str, dim: int, rows: int, factors: int):
    """A function that builds the copula, and takes the gradient of a batch's log density in every parameter."""
    loadings = torch.randn(dim, factors, dtype=torch.float64, requires_grad=True)
    blocks = (0.2 + 0.3 * torch.eye(factors, dtype=torch.float64)).requires_grad_()
    df, labels = torch.tensor(6.0, dtype=torch.float64, requires_grad=True), torch.arange(dim) % factors
    build, parameters = {
        "factor_gaussian": (lambda: FactorGaussianCopula(loadings), [loadings]),
        "factor_student_t": (lambda: FactorStudentTCopula(df, loadings), [df, loadings]),
        "block_student_t": (lambda: BlockEquicorrelationCopula(blocks, df=df, labels=labels), [df, blocks]),
    }[family]
    u = build().sample((rows,))
    return lambda: torch.autograd.grad(build().log_prob(u).sum(), parameters)


def seconds(step) -> float:
    started = time.process_time()
    step()
    return time.process_time() - started


def peak_megabytes(step) -> float:
    """The most that the step's tensors hold at once. The process's own peak would be that of the imports."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
        step()
    changes = [event for event in record.profiler.kineto_results.events() if event.name() == "[memory]"]
    return np.cumsum([event.nbytes() for event in sorted(changes, key=lambda event: event.start_ns())]).max() / 2**20


def main(families: list[str], small: int, large: int, rows: int, factors: int, repeats: int):
    """Print median processor times and peak memory on one thread, in float64, and their ratios.

    Args:
        families: Any of factor_gaussian, factor_student_t and block_student_t.
        small: The dimension to compare with.
        large: The larger dimension.
        rows: The rows in a batch.
        factors: The number of factors, or of blocks.
        repeats: The number of timed steps at each dimension.
    """
    torch.set_num_threads(1)
    torch.manual_seed(0)
    results = {}
    for family in families:
        steps = [make_step(family, dim, rows, factors) for dim in (small, large)]
        # The sizes take turns, so that a busy machine slows both alike. The first round warms up.
        times = 1000 * np.median([[seconds(step) for step in steps] for _ in range(repeats + 1)][1:], 0)
        memory = [peak_megabytes(step) for step in steps]
        results[family] = {
            f"ms at {small}": times[0],
            f"ms at {large}": times[1],
            "time ratio": times[1] / times[0],
            f"MB at {small}": memory[0],
            f"MB at {large}": memory[1],
            "memory ratio": memory[1] / memory[0],
        }
    show(pd.DataFrame(results).T, 1)


if __name__ == "__main__":
    run(main)
