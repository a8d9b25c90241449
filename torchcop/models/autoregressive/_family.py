"""Stationary autoregressions, as one vector of free numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcop.copulas import AutoregressiveCopula, Copula, VectorAutoregressiveCopula
from torchcop.copulas.autoregressive import AutoregressiveProcess
from torchcop.inference.diagnostics import Samples
from torchcop.models._families._start import unit_diagonal
from torchcop.models.markov_vine._family import MarkovFamily

_ENTRIES_AT_ONCE = 2**20


class AutoregressiveFamily(MarkovFamily):
    """``tanh(free)`` are the partial autocorrelations, which are independent and uniform under the prior."""

    name = "autoregressive"

    def __init__(self, order: int, series: int) -> None:
        super().__init__(["gaussian"] * (order + (series > 1)), series)

    def process(self, free: Tensor) -> AutoregressiveProcess:
        ((pair, part),) = self._parts(free)
        return AutoregressiveProcess(pair.parameters(part)["rho"], self.series)

    def report(self, free: Tensor) -> Samples:
        partials = self.process(free).partials
        coefficients, covariance = self._regression(partials)
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        if self.series == 1:
            own = {"coefficients": coefficients[..., 0, 0], "innovation_variance": variance[..., 0]}
        else:
            own = {"coefficients": coefficients, "innovation_variance": variance}
            own["innovation_correlation"] = unit_diagonal(covariance)
        return own | {"partial_autocorrelation": partials}

    def build_process(self, reported: Mapping[str, Tensor]) -> AutoregressiveProcess:
        return AutoregressiveProcess(reported["partial_autocorrelation"], self.series)

    def build(self, reported: Mapping[str, Tensor]) -> Copula:
        """From the partial autocorrelations alone, since the medians of the coefficients need not be stationary."""
        coefficients, covariance = self._regression(reported["partial_autocorrelation"])
        if self.series == 1:
            return AutoregressiveCopula(coefficients[..., 0, 0], self.order + 1, validate_args=False)
        return VectorAutoregressiveCopula(coefficients, covariance, self.order + 1, validate_args=False)

    def axes(self, names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        lags = {"lag": [f"lag {lag}" for lag in range(1, self.order + 1)]}
        if self.series == 1:
            return {"coefficients": lags, "partial_autocorrelation": lags}
        own, other = {"series": list(names)}, {"other_series": list(names)}
        return {
            "coefficients": lags | own | other,
            "innovation_variance": own,
            "innovation_correlation": own | other,
            "partial_autocorrelation": {"pair": self.edge_labels(names)},
        }

    def shown(self) -> dict[str, Tensor]:
        above = torch.ones(self.series, self.series, dtype=torch.bool).triu(1)
        return {"innovation_correlation": above} if self.series > 1 else {}

    def _regression(self, partials: Tensor) -> tuple[Tensor, ...]:
        """A few draws at a time, since each takes a square matrix of ``order + 1`` times."""
        parts = partials.reshape(-1, self.size).split(max(_ENTRIES_AT_ONCE // self.dim**2, 1))
        results = zip(*(AutoregressiveProcess(part, self.series).regression() for part in parts), strict=True)
        return tuple(torch.cat(each).reshape(*partials.shape[:-1], *each[0].shape[1:]) for each in results)
