"""How the time and memory of a log density with its gradient grow with the dimension, for the structured copulas."""

import numpy as np
import pandas as pd
import torch
from _common import peak_megabytes, run, seconds, show

from torchcop.copulas.equicorrelation import BlockEquicorrelationCopula
from torchcop.copulas.factor_gaussian import FactorGaussianCopula
from torchcop.copulas.factor_student_t import FactorStudentTCopula


def make_step(family: str, dim: int, rows: int, factors: int, device: str):
    """A function that builds the copula, and takes the gradient of a batch's log density in every parameter."""
    loadings = torch.randn(dim, factors, dtype=torch.float64, device=device, requires_grad=True)
    blocks = (0.2 + 0.3 * torch.eye(factors, dtype=torch.float64, device=device)).requires_grad_()
    df, labels = torch.tensor(6.0, dtype=torch.float64, device=device, requires_grad=True), torch.arange(dim) % factors
    build, parameters = {
        "factor_gaussian": (lambda: FactorGaussianCopula(loadings), [loadings]),
        "factor_student_t": (lambda: FactorStudentTCopula(df, loadings), [df, loadings]),
        "block_student_t": (lambda: BlockEquicorrelationCopula(blocks, df=df, labels=labels), [df, blocks]),
    }[family]
    u = build().sample((rows,))
    return lambda: torch.autograd.grad(build().log_prob(u).sum(), parameters)


def main(families: list[str], small: int, large: int, rows: int, factors: int, repeats: int, device: str = "cpu"):
    """Print median processor times and peak memory on one thread, in float64, and their ratios.

    Args:
        families: Any of factor_gaussian, factor_student_t and block_student_t.
        small: The dimension to compare with.
        large: The larger dimension.
        rows: The rows in a batch.
        factors: The number of factors, or of blocks.
        repeats: The number of timed steps at each dimension.
        device: Where the copulas are.
    """
    torch.set_num_threads(1)
    torch.manual_seed(0)
    results = {}
    for family in families:
        steps = [make_step(family, dim, rows, factors, device) for dim in (small, large)]
        # The sizes take turns, so that a busy machine slows both alike. The first round warms up.
        times = 1000 * np.median([[seconds(step, device) for step in steps] for _ in range(repeats + 1)][1:], 0)
        memory = [peak_megabytes(step, device) for step in steps]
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
