"""The peak of a costly density, and its width there."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcop.inference.hmc import evaluate
from torchcop.inference.maximize import Maximum, maximize

LogDensity = Callable[[Tensor], Tensor]

_STEP = 1e-3
_LEAST_PRECISION = 0.15  # About that of the vaguest default prior.


def climb(log_density: LogDensity, start: Tensor, root: Tensor, tolerance: float = 1e-5) -> Maximum:
    """L-BFGS along the columns of ``root``, until a step adds less than ``tolerance`` of the gain so far."""
    with torch.no_grad():
        first = float(log_density(start))
    best = maximize(
        lambda white: log_density(start + root @ white) - first,
        torch.zeros_like(start),
        iterations=200,
        tolerance=tolerance,
    )
    return Maximum(start + root @ best.position, first + best.value, best.converged)


def information(log_density: LogDensity, position: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of minus the Hessian, by differences of the gradient."""
    here = evaluate(log_density, position).gradient
    steps = _STEP * torch.eye(len(position)).to(position)
    change = torch.stack([here - evaluate(log_density, position + step).gradient for step in steps]) / _STEP
    if not change.isfinite().all():
        raise FloatingPointError("The likelihood has no finite gradient in the kernel's parameters. Constrain them.")
    return torch.linalg.eigh((change + change.T) / 2)


def laplace_root(log_density: LogDensity, position: Tensor) -> Tensor:
    """The lower Cholesky factor of the covariance of the Laplace approximation."""
    values, vectors = information(log_density, position)
    return torch.linalg.cholesky((vectors / values.abs().clamp(min=_LEAST_PRECISION)) @ vectors.T)
