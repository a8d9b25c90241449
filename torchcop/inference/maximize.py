"""The likelihood optimiser."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchcop.inference.hmc import evaluate


class Maximum(NamedTuple):
    position: Tensor
    value: float
    converged: bool


def maximize(
    objective: Callable[[Tensor], Tensor],
    start: Tensor,
    *,
    unit: Tensor | float = 1.0,
    reach: float | None = None,
    iterations: int = 500,
    tolerance: float = 1e-12,
) -> Maximum:
    """Maximise the sum of a differentiable function by L-BFGS.

    Args:
        objective: Maps a tensor like ``start`` to a tensor. Where it is not finite, the search steps back.
        start: The first position.
        unit: The natural size of a step in each coordinate.
        reach: If given, how many units from the start the search may go.
        iterations: The most that are run.
        tolerance: The relative gain at which the search stops.
    """
    worst = 0.0

    def place(offset: np.ndarray) -> Tensor:
        return start + unit * torch.tensor(offset).to(start).view_as(start)

    def loss(offset: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal worst
        state = evaluate(objective, place(offset))
        value, slope = -float(state.log_density.sum()), -(state.gradient * unit).flatten().double().cpu().numpy()
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            # SciPy's line search gives up on an infinity, but backs away from a wall.
            return 2 * abs(worst) + 1, np.zeros_like(offset)
        worst = max(worst, abs(value))
        return value, slope

    bounds = None if reach is None else [(-reach, reach)] * start.numel()
    options = {"maxiter": iterations, "ftol": tolerance}
    result = minimize(loss, np.zeros(start.numel()), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return Maximum(place(result.x), -float(result.fun), bool(result.success or np.abs(result.jac).max() < 1e-2))
