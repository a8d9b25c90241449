"""The peaks of a costly density, and their widths."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference.hmc import evaluate
from torchcop.inference.maximize import Maximum, maximize

LogDensity = Callable[[Tensor], Tensor]

_STEP = 1e-3
_LEAST_PRECISION = 0.15  # About that of the vaguest default prior.
_HOP, _APART, _NEGLIGIBLE = 1.5, 2.5, 8.0  # In free numbers, standard deviations and nats.


class Peak(NamedTuple):
    """A local maximum, with the lower Cholesky factor and the log mass of the Laplace approximation there."""

    centre: Tensor
    root: Tensor
    height: float
    log_mass: float


def climb(log_density: LogDensity, start: Tensor, root: Tensor, tolerance: float = 1e-5) -> Maximum:
    """L-BFGS along the columns of ``root``, until a step adds less than ``tolerance`` of the gain so far."""
    with torch.no_grad():
        first = float(log_density(start))
    if not math.isfinite(first):
        return Maximum(start, -math.inf, False)
    with warnings.catch_warnings():
        # A line search tries wild values, at which GPyTorch may have to help a matrix to its factor.
        warnings.filterwarnings("ignore", "A not p.d., added jitter")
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


def find_peaks(log_density: LogDensity, first: Maximum, hops: int) -> list[Peak]:
    """``first``, and the other peaks that are reached from random places around the best so far, heaviest first.

    Covariates that can stand in for each other give the length scales several.
    """

    def measure(top: Maximum) -> Peak:
        root = laplace_root(log_density, top.position)
        return Peak(top.position, root, top.value, top.value + float(root.diagonal().log().sum()))

    peaks, steps = [measure(first)], torch.diag(torch.full_like(first.position, 0.5))
    for _ in range(hops):
        top = climb(log_density, peaks[0].centre + _HOP * torch.randn_like(first.position), steps)
        apart = all(torch.linalg.solve(each.root, top.position - each.centre).norm() > _APART for each in peaks)
        if apart and top.converged and top.value > peaks[0].height - _NEGLIGIBLE:
            peaks = sorted([*peaks, measure(top)], key=lambda peak: -peak.log_mass)
    return [each for each in peaks if each.log_mass > peaks[0].log_mass - _NEGLIGIBLE]


def shares(peaks: list[Peak]) -> Tensor:
    return peaks[0].centre.new_tensor([each.log_mass for each in peaks]).softmax(0)
