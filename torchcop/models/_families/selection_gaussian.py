"""Selection in a Gaussian copula (Smith 2013, section 3.2). The edges follow ``torch.tril_indices(dim, dim, -1)``."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchcop.copulas import Copula
from torchcop.copulas._correlation import cholesky, identity_like
from torchcop.inference.diagnostics import Samples
from torchcop.models._families._priors import log_signed_uniform, sample_signed_uniform
from torchcop.models._families._start import rough_correlation, unit_diagonal
from torchcop.models._families.correlation import from_triangle, multiply_out, to_triangle
from torchcop.models._families.dense import DenseFamily
from torchcop.models._families.selection_base import SelectingFamily


class _GaussianSelection(SelectingFamily):
    """Reports ``correlation``, ``inclusion``, and the partial correlations that are selected, as symmetric matrices."""

    base: DenseFamily
    nested = True
    log_slab_at_zero = math.log(0.5)
    partial_name: str

    def __init__(self, base: DenseFamily) -> None:
        super().__init__(base, range(base.size))

    def scale_tril(self, free: Tensor) -> Tensor:
        """The Cholesky factor of the correlation matrix."""
        raise NotImplementedError

    def partials(self, free: Tensor) -> Tensor:
        """The partial correlation of each edge."""
        raise NotImplementedError

    def parameters(self, free: Tensor) -> Samples:
        return {"scale_tril": self.scale_tril(free)}

    def report(self, free: Tensor) -> Samples:
        correlation = multiply_out(self.scale_tril(free))
        pair = {"rho": correlation[..., 1, 0]} if self.dim == 2 else {}
        own = {self.partial_name: self.partials(free), "inclusion": self.split(free)[1]}
        return {"correlation": correlation} | pair | {name: _symmetric(each) for name, each in own.items()}

    def build(self, reported: Mapping[str, Tensor]) -> Copula:
        return self.base.build(reported)

    def axes(self, names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        return dict.fromkeys(("correlation", self.partial_name, "inclusion"), self.base.axes(names)["correlation"])

    def shown(self) -> dict[str, Tensor]:
        above = torch.ones(self.dim, self.dim, dtype=torch.bool).triu(1)
        return self.base.shown() | {self.partial_name: above & (self.dim > 2), "inclusion": above}

    def _kept(self, free: Tensor) -> Tensor:
        return torch.mul(*self.split(free))


class SemiPartialSelection(_GaussianSelection):
    r"""Each :math:`\mathrm{Corr}(X_t, X_s \mid X_{s+1}, \dots, X_{t-1})` is zero, or a uniform ``tanh(number)``."""

    prior, partial_name = "semi_partial", "semi_partial_correlation"

    def scale_tril(self, free: Tensor) -> Tensor:
        return self.base.scale_tril(self._kept(free))

    def partials(self, free: Tensor) -> Tensor:
        return self._kept(free).tanh()

    def log_slabs(self, free: Tensor) -> Tensor:
        return log_signed_uniform(self.split(free)[0])

    def start(self, scores: Tensor) -> Tensor:
        return self.complete(self.base.start(scores))


class CovarianceSelection(_GaussianSelection):
    r"""Zeros in the inverse of the correlation matrix, as in Pitt, Chan and Kohn (2006).

    Up to the scale of its rows and columns, that inverse is :math:`K = L'L` for just one lower triangular :math:`L`
    with a unit diagonal. An edge's number is its entry of :math:`K`, and any values of those give a valid matrix. An
    edge that is in has :math:`L_{ts} / \sqrt{1 + L_{ts}^2}` uniform. The other entries of :math:`L` follow from the
    zeros, as in Atay-Kayis and Massam (2005), with a Jacobian of 1. So every graph's prior is normalised exactly, which
    the paper's uniform prior on the partial correlations is only through volumes that must be simulated.
    """

    prior, partial_name = "covariance_selection", "partial_correlation"

    def scale_tril(self, free: Tensor) -> Tensor:
        root = self._root(free)
        inverse = torch.linalg.solve_triangular(root, identity_like(root), upper=False, unitriangular=True)
        return normalize(inverse, dim=-1)

    def partials(self, free: Tensor) -> Tensor:
        root = self._root(free)
        # The product only turns rounding errors into exact zeros.
        return -from_triangle(unit_diagonal(root.mT @ root)) * self.split(free)[1]

    def log_slabs(self, free: Tensor) -> Tensor:
        return math.log(0.5) - 1.5 * from_triangle(self._root(free)).square().log1p()

    def sample_numbers(self, inclusion: Tensor) -> Tensor:
        drawn, edges = to_triangle(sample_signed_uniform(inclusion.shape).sinh()), to_triangle(inclusion) > 0
        root = identity_like(drawn).expand_as(drawn).clone()
        for row in range(self.dim - 1, 0, -1):
            filled = -(root[..., row + 1 :, row, None] * root[..., row + 1 :, :row]).sum(-2)
            root[..., row, :row] = torch.where(edges[..., row, :row], drawn[..., row, :row], filled)
        return from_triangle(root.mT @ root) * inclusion

    def start(self, scores: Tensor) -> Tensor:
        factor = cholesky(rough_correlation(scores))
        root = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        root = root / root.diagonal()
        return self.complete(from_triangle(root.mT @ root).to(scores.dtype))

    def _root(self, free: Tensor) -> Tensor:
        """:math:`L`, by elimination from the last row up."""
        rest, rows = to_triangle(self._kept(free)), []
        for at in range(self.dim - 1, -1, -1):
            row = rest[..., at, :at]
            rest = torch.addcmul(rest[..., :at, :at], row.unsqueeze(-1), row.unsqueeze(-2), value=-1)
            rows.append(pad(row, (0, self.dim - at)))
        below = torch.stack(rows[::-1], -2)
        return below + identity_like(below)


def _symmetric(entries: Tensor) -> Tensor:
    below = to_triangle(entries)
    return below + below.mT + identity_like(below)
