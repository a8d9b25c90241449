"""The Gaussian and t factor families."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import scipy.linalg
import torch
from torch import Tensor

from torchcop.copulas import Copula, FactorGaussianCopula, FactorStudentTCopula
from torchcop.inference.diagnostics import Samples
from torchcop.models._families import _priors
from torchcop.models._families._start import rough_correlation, rough_free_df
from torchcop.models._families.base import Family
from torchcop.special.hyperbolic import log_cosh

FACTOR = ("factor_gaussian", "factor_student_t")
_LEAST_NOISE, _LEAST_ANCHOR = 0.005, 0.05  # In a start.


class FactorFamily(Family):
    r"""Loadings in which factor :math:`k` has an *anchor*: a column that loads on it positively, and on no later one.

    That fixes their rotation and signs. Before that rotation, each column's :math:`K` loadings have a density
    proportional to :math:`(1 + \|\lambda\|^2)^{-(K + 2)/2}`, so with one factor the column's correlation with it is
    uniform. The prior of the copula is therefore the same whichever the anchors are (Leung and Drton 2016), and
    :meth:`adapt` may pick them from the data.

    ``free`` holds the logarithms of the anchors' own loadings, then the ``asinh`` of the others, then any ``df``'s.
    """

    def __init__(self, name: str, dim: int, factors: int = 1, anchors: Sequence[int] | None = None) -> None:
        if not (isinstance(factors, int) and 1 <= factors < dim):
            raise ValueError(
                f"With {dim} columns, factors must be a whole number from 1 to {dim - 1}, not {factors!r}."
            )
        self.name, self.dim, self.factors = name, dim, factors
        self.anchors = list(range(factors) if anchors is None else anchors)
        widths = dict.fromkeys(range(dim), factors) | {column: k for k, column in enumerate(self.anchors)}
        self._places = [column * factors + k for k, column in enumerate(self.anchors)]
        self._places += [column * factors + k for column, width in widths.items() for k in range(width)]
        self._dfs = int(name == "factor_student_t")
        self.size = len(self._places) + self._dfs
        # An anchor's own loading is the length of a vector, which brings in the area of a sphere.
        spheres = sum(math.log(2) + k / 2 * math.log(math.pi) - math.lgamma(k / 2) for k in range(1, factors + 1))
        self._log_constant = spheres + dim * (math.lgamma(factors / 2 + 1) - factors / 2 * math.log(math.pi))

    def adapt(self, scores: Tensor) -> FactorFamily:
        """With the anchors that load most clearly. Under a weak one the posterior would have mirrored modes."""
        loadings = self._rough_loadings(scores)
        scaled = loadings * (1 + loadings.square().sum(-1, keepdim=True)).rsqrt()
        pivots = scipy.linalg.qr(scaled.mT.cpu().numpy(), mode="r", pivoting=True)[1]
        return FactorFamily(self.name, self.dim, self.factors, pivots[: self.factors].tolist())

    def log_prior(self, free: Tensor) -> Tensor:
        own, others, df = self._split(free)
        rows = (self.factors / 2 + 1) * self._loadings(free).square().sum(-1).log1p().sum(-1)
        jacobian = (own * torch.arange(self.factors, 0, -1, device=free.device)).sum(-1) + log_cosh(others).sum(-1)
        return self._log_constant - rows + jacobian + _priors.log_df_prior(df).sum(-1)

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        mixing = 2 * torch.empty(*shape, self.dim, 1, dtype=torch.float64).exponential_()
        loadings = torch.randn(*shape, self.dim, self.factors, dtype=torch.float64) * mixing.rsqrt()
        return torch.cat([self._free_of(loadings, 0.0), _priors.sample_df_prior((*shape, self._dfs))], -1)

    def start(self, scores: Tensor) -> Tensor:
        loadings = self._rough_loadings(scores)
        parts = [self._free_of(loadings, _LEAST_ANCHOR)]
        if self._dfs:
            parts.append(rough_free_df(scores, lambda df: self.build({"df": df, "loadings": loadings})))
        return torch.cat(parts).to(scores.dtype)

    def report(self, free: Tensor) -> Samples:
        df = {"df": _priors.degrees_of_freedom(free[..., -1])} if self._dfs else {}
        return {"loadings": self._loadings(free)} | df

    def build(self, reported: Mapping[str, Tensor]) -> Copula:
        if self._dfs:
            return FactorStudentTCopula(reported["df"], reported["loadings"], validate_args=False)
        return FactorGaussianCopula(reported["loadings"], validate_args=False)

    def axes(self, names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        return {"loadings": {"column": list(names), "factor": list(range(self.factors))}}

    def shown(self) -> dict[str, Tensor]:
        return {"loadings": self._loadings(torch.ones(self.size)) != 0}

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, "dim": self.dim, "factors": self.factors, "anchors": self.anchors}

    def _split(self, free: Tensor) -> Sequence[Tensor]:
        return free.split([self.factors, len(self._places) - self.factors, self._dfs], -1)

    def _loadings(self, free: Tensor) -> Tensor:
        own, others, _ = self._split(free)
        flat, places = free.new_zeros(*free.shape[:-1], self.dim * self.factors), torch.tensor(self._places)
        flat = flat.index_copy(-1, places.to(free.device), torch.cat([own.exp(), others.sinh()], -1))
        return flat.unflatten(-1, (self.dim, self.factors))

    def _free_of(self, loadings: Tensor, least: float) -> Tensor:
        """Of the rotation of any loadings that the anchors ask for."""
        rotation, triangle = torch.linalg.qr(loadings[..., self.anchors, :].mT)
        signs = 1 - 2 * (triangle.diagonal(dim1=-2, dim2=-1) < 0).unsqueeze(-2)
        entries = (loadings @ rotation * signs).flatten(-2)[..., self._places]
        return torch.cat(
            [entries[..., : self.factors].clamp(min=least).log(), entries[..., self.factors :].asinh()], -1
        )

    def _rough_loadings(self, scores: Tensor) -> Tensor:
        """By principal axis factoring."""
        correlation = rough_correlation(scores)
        noise = 1 / torch.linalg.inv(correlation).diagonal()
        for _ in range(10):
            values, vectors = torch.linalg.eigh(correlation - noise.diag())
            scaled = vectors[:, -self.factors :] * values[-self.factors :].clamp(min=_LEAST_ANCHOR).sqrt()
            noise = (1 - scaled.square().sum(-1)).clamp(min=_LEAST_NOISE)
        return scaled * noise.rsqrt().unsqueeze(-1)
