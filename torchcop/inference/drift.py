"""A check of a variational fit: start short Markov chains from it, and see whether they drift away."""

from collections.abc import Callable
from typing import Any

import torch

from torchcop.inference.chains import ChainPlan
from torchcop.inference.diagnostics import Samples, verdict

_LARGEST_SHIFT = 0.35
_LARGEST_RATIO = 1.25


def check_drift(draw: Callable[[int], Samples], run: Callable[[ChainPlan], Samples]) -> dict[str, Any]:
    """Compare a guide's means and sds with those of chains that start from its draws.

    Args:
        draw: Gives that many of the guide's draws, each of shape ``(count, ...)``.
        run: Gives the chains' draws ``(chain, draw, ...)`` of the same parameters.
    """
    fitted, chains = draw(2000), run(ChainPlan(8, 40, 60))
    guide = torch.cat([fitted[name].reshape(2000, -1) for name in fitted], -1)
    exact = torch.cat([chains[name].reshape(8 * 60, -1) for name in fitted], -1)
    shift = float(((guide.mean(0) - exact.mean(0)) / exact.std(0)).abs().max())
    ratio = float((exact.std(0) / guide.std(0)).log().abs().max().exp())
    problems = []
    if not shift <= _LARGEST_SHIFT:
        problems.append(f"a short MCMC run moves a mean by {shift:.2f} sd")
    elif not ratio <= _LARGEST_RATIO:
        problems.append(f"a short MCMC run changes an sd by a factor of {ratio:.2f}")
    return verdict(problems, mean_shift=shift, sd_ratio=ratio)
