"""Finite mixtures of families."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.copulas import Copula, MixtureCopula
from torchcop.inference.diagnostics import Samples
from torchcop.models._families.base import Family


class MixtureFamily(Family):
    """``free`` holds each component's numbers, and then the log ratios of the weights to the last, which are uniform.

    A component's parameters are reported under its name, as ``clayton_theta``. Components of one family are numbered,
    as ``gaussian_1_rho``, in the order of their first free number, so that they cannot swap labels.
    """

    name = "mixture"

    def __init__(self, components: Sequence[Family]) -> None:
        if len(components) < 2:
            raise ValueError(f"A mixture needs two or more families, but got {[each.name for each in components]}.")
        self.components, self.dim = list(components), components[0].dim
        self._sizes = [*(each.size for each in components), len(components) - 1]
        self.size = sum(self._sizes)
        names = [each.name for each in components]
        self.labels = [
            f"{name}_{names[: at + 1].count(name)}" if names.count(name) > 1 else name for at, name in enumerate(names)
        ]
        places = ([at for at, each in enumerate(names) if each == name] for name in dict.fromkeys(names))
        self._twins = [group for group in places if len(group) > 1 and self._sizes[group[0]]]

    def adapt(self, scores: Tensor) -> MixtureFamily:
        return MixtureFamily([each.adapt(scores) for each in self.components])

    def log_prior(self, free: Tensor) -> Tensor:
        parts, log_weights = self._split(free)
        own = (each.log_prior(part) for each, part in zip(self.components, parts, strict=True))
        return sum(own, log_weights.sum(-1) + math.lgamma(len(parts)))

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        logs = torch.empty(*shape, len(self.components), dtype=torch.float64).exponential_().log()
        return torch.cat([*(each.sample_prior(shape) for each in self.components), logs[..., :-1] - logs[..., -1:]], -1)

    def start(self, scores: Tensor) -> Tensor:
        parts = [each.start(scores) for each in self.components]
        for group in self._twins:
            # Equal components are a saddle point.
            for rank, at in enumerate(group):
                parts[at][0] += (rank - (len(group) - 1) / 2) / 2
        return torch.cat([*parts, scores.new_zeros(len(parts) - 1)])

    def report(self, free: Tensor) -> Samples:
        parts, log_weights = self._split(free)
        weights = list(log_weights.exp().unbind(-1))
        for group in self._twins:
            stacked = torch.stack([torch.cat([parts[at], weights[at].unsqueeze(-1)], -1) for at in group])
            for at, each in zip(group, stacked.take_along_dim(stacked[..., :1].argsort(0), 0), strict=True):
                parts[at], weights[at] = each[..., :-1], each[..., -1]
        reports = [each.report(part) for each, part in zip(self.components, parts, strict=True)]
        return {"weights": torch.stack(weights, -1)} | self._prefixed(reports)

    def build(self, reported: Mapping[str, Tensor]) -> Copula:
        components = [
            each.build({name.removeprefix(f"{label}_"): reported[name] for name in reported if name.startswith(label)})
            for each, label in zip(self.components, self.labels, strict=True)
        ]
        return MixtureCopula(components, reported["weights"], validate_args=False)

    def copula(self, free: Tensor) -> Copula:
        parts, log_weights = self._split(free)
        components = [each.copula(part) for each, part in zip(self.components, parts, strict=True)]
        return MixtureCopula(components, log_weights.exp(), validate_args=False)

    def axes(self, names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        return {"weights": {"component": self.labels}} | self._prefixed([each.axes(names) for each in self.components])

    def shown(self) -> dict[str, Tensor]:
        return self._prefixed([each.shown() for each in self.components])

    def to_json(self) -> dict[str, Any]:
        return {"name": self.name, "components": [each.to_json() for each in self.components]}

    def _split(self, free: Tensor) -> tuple[list[Tensor], Tensor]:
        *parts, ratios = free.split(self._sizes, -1)
        return parts, pad(ratios, (0, 1)).log_softmax(-1)

    def _prefixed(self, entries: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        return {f"{label}_{name}": own[name] for label, own in zip(self.labels, entries, strict=True) for name in own}
