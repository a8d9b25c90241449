"""Correlation matrices that are a diagonal plus a term of low rank, at a cost linear in the dimension."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcop.copulas._correlation import Order, Root, Structure, cholesky, identity_like, reorder, solve_lower, times


class Factors(Structure):
    r"""The correlation matrix of :math:`\Lambda f + e`, for standard normal factors and noise."""

    def __init__(self, loadings: Tensor) -> None:
        self.loadings, self.noise_size = loadings, sum(loadings.shape[-2:])
        self.signal = loadings.square().sum(-1)
        self.spread = (1 + self.signal).sqrt()

    def dense(self) -> Tensor:
        scaled = self.loadings / self.spread.unsqueeze(-1)
        return _with_unit_diagonal(scaled @ scaled.mT)

    def quadratic(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # In float32 the identity would be lost beside large loadings, and with it the matrix's rank.
        wide = self.loadings.double()
        gram = wide.mT @ wide
        root = cholesky(gram + identity_like(gram))
        inverse = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
        unscaled = x * self.spread
        factors = times(inverse.mT, times(inverse, times(self.loadings.mT, unscaled).double())).to(x.dtype)
        # A sum of squares at its minimum over the factors. Woodbury's difference would cancel for large loadings.
        quadratic = (unscaled - times(self.loadings, factors)).square().sum(-1) + factors.square().sum(-1)
        return quadratic, root.diagonal(dim1=-2, dim2=-1).log().sum(-1).to(x.dtype) - self.signal.log1p().sum(-1) / 2

    def mix(self, noise: Tensor) -> Tensor:
        own, factors = noise.split(list(self.loadings.shape[-2:]), -1)
        return (own + times(self.loadings, factors)) / self.spread

    def root(self, order: Order = None) -> Root:
        return _Filter(reorder(self.loadings, order), reorder(self.spread.unsqueeze(-1), order).squeeze(-1), None)


class Blocks(Structure):
    """Correlations ``(..., blocks, blocks)`` that depend only on the columns' ``labels``, which occur ``sizes`` times.

    A vector splits into its block means and the deviations from them, and the matrix acts on each part alone.
    """

    def __init__(self, correlations: Tensor, labels: Tensor, sizes: Tensor) -> None:
        self.labels, self.sizes, self.noise_size = labels, sizes, len(labels)
        # A block of one has no pair inside it, so its entry means nothing and may be 1.
        self.correlations = ((correlations + correlations.mT) / 2).masked_fill((sizes < 2).diag_embed(), 0.0)
        self.own_variance = 1 - self.correlations.diagonal(dim1=-2, dim2=-1)

    def dense(self) -> Tensor:
        return _with_unit_diagonal(self.correlations.index_select(-1, self.labels).index_select(-2, self.labels))

    def quadratic(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sums, deviations = self._split(x)
        root = self.root_of_sums()
        within = (deviations.square() / self._by_column(self.own_variance)).sum(-1)
        half_log_det = root.diagonal(dim1=-2, dim2=-1).log() + (self.sizes - 1) * self.own_variance.log() / 2
        return within + solve_lower(root, sums).square().sum(-1), half_log_det.sum(-1)

    def mix(self, noise: Tensor) -> Tensor:
        sums, deviations = self._split(noise)
        means = times(self.root_of_sums(), sums) * self.sizes.clamp(min=1).rsqrt()
        return self._by_column(means) + deviations * self._by_column(self.own_variance.sqrt())

    def root(self, order: Order = None) -> Root:
        loadings = reorder(self.own_variance.rsqrt().diag_embed().index_select(-2, self.labels), order)
        return _Filter(loadings, loadings.sum(-1), self.correlations)

    def root_of_sums(self) -> Tensor:
        """The Cholesky factor of the covariance of each block's sum over the root of its size."""
        weight = self.sizes.double().sqrt()
        return cholesky(self.correlations * weight * weight[:, None] + self.own_variance.diag_embed()).to(self.sizes)

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sums, sizes = x.new_zeros(*x.shape[:-1], len(self.sizes)).index_add(-1, self.labels, x), self.sizes.clamp(min=1)
        return sums * sizes.rsqrt(), x - self._by_column(sums / sizes)

    def _by_column(self, values: Tensor) -> Tensor:
        return values.gather(-1, self.labels.expand(*values.shape[:-1], -1))


class _Filter(Root):
    r"""The Cholesky factor of the covariance of :math:`(\Lambda f + e) / \mathrm{spread}`, as a Kalman filter.

    The state is the mean of the factors given the columns so far. Their precision is a running sum, so all the steps
    are taken at once. The factors' ``covariance`` is the identity if None, and need not be positive definite.
    """

    def __init__(self, loadings: Tensor, spread: Tensor, covariance: Tensor | None) -> None:
        column = loadings.double().unsqueeze(-1)
        seen, target = _sum_before(column * column.mT, -3), column
        if covariance is not None:
            prior = covariance.double().unsqueeze(-3)
            seen, target = prior @ seen, prior @ column
        weights = torch.linalg.solve_ex(seen + identity_like(seen), target).result
        deviation = (1 + (weights * column).sum((-2, -1))).sqrt().to(loadings.dtype)
        self.loadings, self.spread, self.weights = loadings, spread, weights.squeeze(-1).to(loadings.dtype)
        self.scale, self.gain = deviation / spread, self.weights / deviation.unsqueeze(-1)

    @functools.cached_property
    def gains(self) -> Sequence[Tensor]:
        return self.gain.unbind(-2)

    @functools.cached_property
    def _readouts(self) -> Sequence[Tensor]:
        return (self.loadings / self.spread.unsqueeze(-1)).unbind(-2)

    def mean(self, state: Tensor, column: int) -> Tensor:
        return (state * self._readouts[column]).sum(-1)

    def whiten(self, x: Tensor) -> Tensor:
        evidence = _sum_before(self.loadings * (x * self.spread).unsqueeze(-1), -2)
        return (x - (self.weights * evidence).sum(-1) / self.spread) / self.scale

    def colour(self, residuals: Tensor) -> Tensor:
        states = _sum_before(self.gain * residuals.unsqueeze(-1), -2)
        return (self.loadings * states).sum(-1) / self.spread + self.scale * residuals


def _sum_before(terms: Tensor, axis: int) -> Tensor:
    """The running sum that leaves out each entry itself, with no subtraction that could cancel."""
    zero = torch.zeros_like(terms.narrow(axis, 0, 1))
    return torch.cat([zero, terms.narrow(axis, 0, terms.shape[axis] - 1)], axis).cumsum(axis)


def _with_unit_diagonal(matrix: Tensor) -> Tensor:
    return matrix.masked_fill(identity_like(matrix).bool(), 1.0)
