"""A family of copulas as a model sees it: a vector of free numbers, with a prior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyro
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import Copula
from torchcop.inference.diagnostics import Samples


class Family:
    """Maps any ``free`` of shape ``(..., size)`` to a valid copula with the batch shape ``(...)``.

    A family holds no tensors that a device would have to follow: results take their dtype and device from ``free``.

    Attributes:
        name: Its name in snake case.
        dim: The number of columns.
        size: The number of free numbers, which is also the count of parameters in an information criterion.
    """

    name: str
    dim: int
    size: int

    def log_prior(self, free: Tensor) -> Tensor:
        """The normalised log density of ``free``, of shape ``(...)``."""
        raise NotImplementedError

    def sample_prior(self, shape: Sequence[int] = ()) -> Tensor:
        """Draws ``(*shape, size)`` from that density, in float64."""
        raise NotImplementedError

    def adapt(self, scores: Tensor) -> Family:
        """The same copulas and prior, in free numbers that suit these normal scores. Call it before :meth:`start`."""
        return self

    def start(self, scores: Tensor) -> Tensor:
        """A quick estimate ``(size,)`` from normal scores ``(rows, dim)``, which may have NaN for gaps."""
        raise NotImplementedError

    def report(self, free: Tensor) -> Samples:
        """The parameters by the names that the copula's class gives them, each of shape ``(..., *event)``."""
        raise NotImplementedError

    def build(self, reported: Mapping[str, Tensor]) -> Copula:
        """The copula of what :meth:`report` gives. Other entries are ignored."""
        raise NotImplementedError

    def parameters(self, free: Tensor) -> Samples:
        """The least that :meth:`build` needs, in the form that is cheapest and most exact."""
        return self.report(free)

    def copula(self, free: Tensor) -> Copula:
        return self.build(self.parameters(free))

    def axes(self, names: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
        """For each reported parameter that has them, its axes' names and labels, from the columns' names."""
        return {}

    def shown(self) -> dict[str, Tensor]:
        """For a parameter with fixed or repeated entries, as a correlation matrix has, a mask of the others."""
        return {}

    def to_json(self) -> dict[str, Any]:
        """What ``family_from_json`` needs to make this family again."""
        raise NotImplementedError

    # In a Pyro program

    def sample(self, start: Tensor, width: Tensor | float) -> Copula:
        """Declare the site ``"copula"``, and give a copula whose batch shape ends in 1, for the rows.

        A guide starts at ``start``, and expects posterior sds of about ``width``.
        """
        if not self.size:
            return self.copula(start.unsqueeze(-2))
        hints: Any = {"init_value": start, "init_scale": width, "step_unit": 4 * width}
        return self.copula(pyro.sample("copula", FreePrior(self, start), infer=hints).unsqueeze(-2))

    def report_sites(self, draws: Samples) -> Samples:
        """:meth:`report`, from draws of the sites that :meth:`sample` declares."""
        return self.report(draws["copula"]) if self.size else {}


class FreePrior(TorchDistribution):
    """A family's prior, with the dtype and device of ``like``."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, family: Family, like: Tensor) -> None:
        self.family, self.like = family, like
        super().__init__(event_shape=torch.Size((family.size,)), validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.family.sample_prior(sample_shape).to(self.like)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.family.log_prior(value)
