"""A Gaussian's shape, fitted to a log density by differences of its gradient."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference.hmc import LogDensity, evaluate

LARGEST_DENSE = 1500
_LEAST_PRECISION = 0.05
_LARGEST_WIDENING = 16.0
_FEWEST_PROBES, _DIAGONAL_PROBES = 32, 128


class Metric(NamedTuple):
    """A square root of a covariance matrix, ``(n, n)``, or the standard deviations ``(n,)`` of a diagonal one."""

    root: Tensor

    def push(self, white: Tensor) -> Tensor:
        """From a step in standard deviations to one in position."""
        return white * self.root if self.root.dim() == 1 else white @ self.root.mT

    def pull(self, gradient: Tensor) -> Tensor:
        """The transpose of :meth:`push`."""
        return gradient * self.root if self.root.dim() == 1 else gradient @ self.root

    def variances(self) -> Tensor:
        return self.root.square() if self.root.dim() == 1 else self.root.square().sum(-1)

    def precision(self) -> Tensor:
        """The inverse of the covariance, in the shape of ``root``."""
        if self.root.dim() == 1:
            return self.root**-2
        inverse = torch.linalg.inv(self.root)
        return inverse.mT @ inverse


def fit_metric(log_density: LogDensity, position: Tensor, guess: Metric, at_once: int, reach: float = 1.0) -> Metric:
    """The inverse of the negative Hessian, averaged over the chains. It costs about one chain's gradient a coordinate.

    The differences span a standard deviation, so a kink counts as the curvature that a trajectory meets there. Above
    ``LARGEST_DENSE`` coordinates only the diagonal is estimated, from random directions (Bekas et al. 2007).

    Args:
        log_density: Maps positions ``(..., chain, n)`` to ``(..., chain)``.
        position: Shape ``(chain, n)``.
        guess: The metric so far, along whose axes the differences are taken.
        at_once: How many batches of chains may be evaluated together.
        reach: The length of the differences, in standard deviations of ``guess``.
    """
    chains, size = position.shape
    dense = size <= LARGEST_DENSE
    count = math.ceil((max(size, _FEWEST_PROBES) if dense else _DIAGONAL_PROBES) / chains) * chains
    probes = position.new_empty(count, size).bernoulli_() * 2 - 1
    if dense:
        axes = torch.arange(count, device=position.device)
        probes = torch.nn.functional.one_hot(axes % size, size) * (1 - 2 * (axes // size % 2))[:, None] * probes[0]
    else:
        reach = reach * size**-0.5
    steps = guess.push(reach * probes).view(-1, chains, size)
    moved = torch.cat([evaluate(log_density, position + each).gradient for each in steps.split(at_once)])
    changes = guess.pull(evaluate(log_density, position).gradient - moved).flatten(0, 1) / reach
    # Where a probe leaves the density's support, the guess stands.
    changes = torch.where(changes.isfinite().all(-1, keepdim=True), changes, probes)
    if not dense:
        stiffness = (probes * changes).mean(0).clamp(1 / _LARGEST_WIDENING)
        return Metric((guess.root * stiffness.rsqrt()).clamp(max=_LEAST_PRECISION**-0.5))
    hessian = probes.mT @ changes / probes.square().sum(0)[:, None]
    values, vectors = torch.linalg.eigh((hessian + hessian.mT) / 2)
    root = guess.root if guess.root.dim() == 2 else torch.diag(guess.root)
    root = root @ vectors
    # A flat or convex direction has no width of its own, so it is held to that of a vague prior.
    least = (_LEAST_PRECISION * root.square().sum(0)).clamp(min=reach**2 / _LARGEST_WIDENING if reach == 1 else 0)
    return Metric(root * values.abs().maximum(least).rsqrt())
