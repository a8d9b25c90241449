"""What each particle of the filter believes about the states: a normal distribution for each unit."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.models.dynamic_factor._dynamics import Constant
from torchcop.models.dynamic_factor._integrals import _NODES_BY_FACTORS, _normal_rule
from torchcop.special._peaks import sobol_scores

_SCATTERED_PAIRS, _LEAST_PIVOT = 48, 1e-14


class Beliefs(NamedTuple):
    """Equally weighted particles, within each of which the units are independent. The last axis may also be time.

    Attributes:
        mean: Of shape ``(units, factors, particles)``.
        covariance: ``(units, factors, factors, particles)``.
    """

    mean: Tensor
    covariance: Tensor

    @classmethod
    def first(cls, dynamics: Constant, p: Samples, particles: int) -> Beliefs:
        parts = dynamics.first(p)
        return cls(*(each.unsqueeze(-1).expand(*each.shape, particles) for each in (parts[0], parts[1].diag_embed())))

    def ahead(self, dynamics: Constant, p: Samples) -> Beliefs:
        """One day later. Each state's mean must be linear in that state alone."""
        slope, (intercept, variance) = _slope(dynamics, p), dynamics.step(p, torch.zeros_like(p["loading_mean"]))
        square = (slope.unsqueeze(-1) * slope.unsqueeze(-2)).unsqueeze(-1)
        return Beliefs(
            torch.addcmul(intercept.unsqueeze(-1), slope.unsqueeze(-1), self.mean),
            torch.addcmul(variance.diag_embed().unsqueeze(-1), square, self.covariance),
        )

    def given_next(self, dynamics: Constant, p: Samples, states: Tensor) -> Beliefs:
        """One particle's beliefs, given each of the next day's ``states``, ``(units, factors, draws)``."""
        ahead, covariance = self.ahead(dynamics, p), self.covariance[..., 0]
        cross = _slope(dynamics, p).unsqueeze(-1) * covariance
        gain = torch.linalg.solve(ahead.covariance[..., 0], cross).mT
        return Beliefs(self.mean + gain @ (states - ahead.mean), (covariance - gain @ cross).unsqueeze(-1))

    def take(self, index: Tensor) -> Beliefs:
        return Beliefs(*(each.gather(-1, index.expand(*each.shape[:-1], -1)) for each in self))

    def pooled(self, parts: int = 1) -> Beliefs:
        """The means and covariances of so many equal runs of the particles."""
        mean, covariance = (each.unflatten(-1, (parts, -1)) for each in self)
        centre = mean.mean(-1)
        apart = mean - centre.unsqueeze(-1)
        return Beliefs(centre, torch.addcmul(covariance, apart.unsqueeze(1), apart.unsqueeze(2)).mean(-1))

    def root(self) -> Tensor:
        """The Cholesky factors. torch's own is slow on many tiny matrices, and refuses singular ones."""
        rest, columns = self.covariance, []
        for at in range(rest.shape[1]):
            columns.append(column := rest[:, :, at] * rest[:, at, at].clamp(min=_LEAST_PIVOT).rsqrt().unsqueeze(1))
            if at + 1 < rest.shape[1]:
                rest = rest - column.unsqueeze(1) * column.unsqueeze(2)
        return torch.stack(columns, 2)

    def at(self, noise: Tensor) -> Tensor:
        """The states ``(units, factors, points, particles)`` of standard normal values that broadcast to that shape."""
        states = self.mean.unsqueeze(2)
        for column, each in zip(self.root().unbind(2), noise.unbind(-3), strict=True):
            states = torch.addcmul(states, column.unsqueeze(2), each.unsqueeze(-3))
        return states

    def draw(self) -> Tensor:
        """One set of states from each particle."""
        return self.at(torch.randn_like(self.mean).unsqueeze(2))[:, :, 0]

    def reweighted(self, nodes: Tensor, shares: Tensor) -> Beliefs:
        """The normals with the moments that weights ``(units, points, particles)`` give to a rule's nodes."""
        size, root = len(nodes), self.root()
        powers = torch.cat([nodes, (nodes.unsqueeze(0) * nodes.unsqueeze(1)).flatten(0, 1)])
        shift, second = (powers @ shares).split([size, size * size], 1)
        spread = second.unflatten(1, (size, size)) - shift.unsqueeze(1) * shift.unsqueeze(2)
        left = (root.unsqueeze(3) * spread.unsqueeze(1)).sum(2)
        return Beliefs(self.mean + (root * shift.unsqueeze(1)).sum(2), (left.unsqueeze(2) * root.unsqueeze(1)).sum(3))


def normal_rule(factors: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes ``(factors, points)`` and weights ``(points,)`` for the mean over a standard normal vector."""
    nodes, weights = _rule(factors)
    return nodes.to(like), weights.to(like)


@functools.cache
def _rule(factors: int) -> tuple[Tensor, Tensor]:
    if factors in _NODES_BY_FACTORS:
        nodes, log_weights = map(torch.from_numpy, _normal_rule(factors))
        return nodes.T.contiguous(), (log_weights - nodes.square().sum(-1) / 2).exp()
    # A product rule grows too fast. These points have the right moments up to the third.
    half = sobol_scores(factors, max(_SCATTERED_PAIRS, 4 * factors), torch.device("cpu")).T
    half = torch.linalg.solve_triangular(torch.linalg.cholesky(half @ half.T / half.shape[1]), half, upper=False)
    return torch.cat([half, -half], 1), half.new_full((2 * half.shape[1],), 0.5 / half.shape[1])


def _slope(dynamics: Constant, p: Samples) -> Tensor:
    zeros = torch.zeros_like(p["loading_mean"])
    return dynamics.step(p, zeros + 1)[0] - dynamics.step(p, zeros)[0]
