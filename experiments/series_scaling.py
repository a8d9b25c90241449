"""The time and memory of one variational step as a series grows."""

import numpy as np
import torch
from _common import cost, run, show_growth
from scipy import signal, stats

import torchcop as tc

# The order, the number of series, the counts' mean (None for continuous values), and the latent family.
CASES = {
    "continuous": (3, 1, None, "auto"),
    "va2": (3, 1, 7.0, "va2"),
    "va3": (3, 1, 7.0, "va3"),
    "va2, three series": (1, 3, 7.0, "va2"),
    "grid": (1, 1, 1.0, "grid"),
    "sequential": (2, 1, 0.5, "sequential"),
}
AUTOREGRESSIVE = {
    "AR": (4, 1, None, "auto"),
    "VAR": (2, 5, None, "auto"),
    "AR, va2": (4, 1, 7.0, "va2"),
    "AR, sequential": (2, 1, 0.5, "sequential"),
}


def measure(case: str, length: int, repeats: int, device: str) -> dict[str, float]:
    order, series, mean, latent = (CASES | AUTOREGRESSIVE)[case]
    y = signal.lfilter([0.8], [1, -0.6], np.random.default_rng(0).normal(size=(length, series)), axis=0)
    y = y if mean is None else stats.poisson(mean).ppf(stats.norm.cdf(y))
    kind = tc.models.Autoregressive if case in AUTOREGRESSIVE else tc.models.MarkovVine
    model = kind(order, margins="rank" if mean is None else "discrete")
    # The default plan takes fewer draws a step on a longer series, which would flatter the ratio.
    model.training_plan = lambda: tc.models.base.TrainingPlan(particles=2)
    module = tc.training.CopulaModule(model, tc.guides.VBDA(model, latent))
    module._logs, batch = False, next(iter(module.dataloaders(y)[0]))
    module, batch = module.to(device), {name: each.to(device) for name, each in batch.items()}
    return cost(lambda: module.training_step(batch).backward(), repeats, device)


def main(cases: list[str], short: int, long: int, repeats: int, device: str = "cpu"):
    """Print the median processor time of the loss and its gradient, the peak of its tensors' memory, and the growth.

    Args:
        cases: Keys of ``CASES``, for Markov vines, and of ``AUTOREGRESSIVE``.
        short: The length of the shorter series.
        long: That of the longer.
        repeats: The steps that are timed.
        device: Where the steps run.
    """
    torch.manual_seed(0)
    results = {(case, length): measure(case, length, repeats, device) for case in cases for length in (short, long)}
    show_growth(results)


if __name__ == "__main__":
    run(main)
