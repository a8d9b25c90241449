"""A guide that starts with the shape of an autoregression's likelihood."""

from typing import Any

import torch
from torch import Tensor

from torchcop.inference.factor_covariance import FactorNormal
from torchcop.inference.likelihood import observed_information
from torchcop.models.autoregressive._family import AutoregressiveFamily
from torchcop.models.markov_vine._guide import SeriesGuide

_ENTRIES_AT_ONCE = 2**21


class CurvedGuide(SeriesGuide):
    """The factor-covariance Gaussian, followed by a fixed linear map that undoes the Fisher information.

    The partial autocorrelations of several series are correlated in too many directions for a few factors to follow.
    """

    curve: Tensor
    log_volume: Tensor

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        super()._setup_prototype(*args, **kwargs)
        model = self._series_model
        values, vectors = torch.linalg.eigh(information(model.family, self.origin[self._span], model.rows))
        # The prior adds a precision of about 1. The map is relative to the Gaussian's first sd.
        stretch = (model.rows / (values.clamp(min=0) + 1)).sqrt()
        self.register_buffer("curve", vectors * stretch @ vectors.T)
        self.register_buffer("log_volume", stretch.log().sum())

    def _bend(self, latent: Tensor, normal: FactorNormal) -> tuple[Tensor, Tensor | float]:
        span, origin = self._span, self.origin[self._span]
        own = origin + (latent[..., span] - origin) @ self.curve
        return torch.cat([latent[..., : span.start], own, latent[..., span.stop :]], -1), self.log_volume


def information(family: AutoregressiveFamily, free: Tensor, rows: int) -> Tensor:
    """The Fisher information ``(size, size)`` of so many rows of exact values."""
    # The log density is quadratic, so its expectation is its mean over any tables that have the right second moments.
    units = torch.eye(family.dim).to(free).view(family.dim, -1, family.series)
    tables = family.process(free).colour(family.dim**0.5 * units)

    def expected(points: Tensor) -> Tensor:
        terms = family.process(points).widen().log_conditionals(tables).mean(-3).sum(-1)
        return terms[..., :-1].sum(-1) + (rows - family.order) * terms[..., -1]

    return observed_information(expected, free, max(_ENTRIES_AT_ONCE // family.dim**3, 1))
