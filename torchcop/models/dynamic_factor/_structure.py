"""The parts of a dynamic factor copula, put together: its parameters, and its density given the states."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.inference.path_guide import LOG_ROOT_TWO_PI
from torchcop.models.base import Batch
from torchcop.models.dynamic_factor._dynamics import Constant
from torchcop.models.dynamic_factor._integrals import Days
from torchcop.models.dynamic_factor._layout import FactorLayout
from torchcop.models.dynamic_factor._mixing import Gaussian
from torchcop.models.dynamic_factor._priors import CoefficientPrior, Prior


class Cells(NamedTuple):
    """A panel with time last.

    Attributes:
        scores: The normal scores of the probability transforms, ``(..., series, time)``, and 0 in a gap.
        seen: 1.0 where there is a value and 0.0 in a gap, ``(series, time)``.
        covariates: ``(series or 1, covariates, time)``, or None.
    """

    scores: Tensor
    seen: Tensor
    covariates: Tensor | None = None

    @classmethod
    def of(cls, batch: Batch) -> "Cells":
        """From a batch, whose ``"scores"``, ``"seen"`` and ``"x"`` have time first."""
        scores, seen = (batch[name].T.contiguous() for name in ("scores", "seen"))
        return cls(scores, seen.to(scores), batch["x"].movedim(0, -1).contiguous() if "x" in batch else None)


@dataclass
class Structure:
    r""":math:`w_i = (C_i' z + \epsilon_i) / \sqrt{1 + \|C_i\|^2}` with standard normal :math:`z` and :math:`\epsilon`.

    The unscaled loadings :math:`C_i` are those of the states, followed by the coefficients times the covariates. The
    mixing law turns :math:`w` into :math:`x`, whose copula this is. Every ``p`` holds the parameters by name, with any
    batch on the left, which broadcasts with that of the other arguments.

    Attributes:
        covariates: How many observed covariates there are.
        sizes: Each one's root mean square in the rows to be fitted, which its coefficients' prior refers to.
    """

    layout: FactorLayout
    dynamics: Constant
    law: Gaussian
    covariates: int = 0
    sizes: Tensor = field(default_factory=lambda: torch.ones((), device="cpu"))

    @property
    def series(self) -> int:
        return len(self.law.groups)

    @property
    def priors(self) -> dict[str, Prior]:
        observed = {"coefficients": CoefficientPrior(0.0, 2.0, self.sizes)} if self.covariates else {}
        return {**self.dynamics.priors, **self.law.priors, **observed}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        observed = {"coefficients": (self.series, self.covariates)} if self.covariates else {}
        own = {name: self.law.shape_of(name) for name in self.law.priors}
        return {**dict.fromkeys(self.dynamics.priors, self.layout.shape), **own, **observed}

    @property
    def parameter_count(self) -> int:
        """Of the parameters that bear on the data."""
        states = int(self.layout.free().sum())
        return sum(states if name in self.dynamics.priors else torch.Size(s).numel() for name, s in self.shapes.items())

    def constrain(self, free: Samples) -> Samples:
        return {name: prior.constrain(free[name]) for name, prior in self.priors.items()}

    def unconstrain(self, p: Samples) -> Samples:
        return {name: prior.unconstrain(p[name]) for name, prior in self.priors.items()}

    def loadings(self, p: Samples, states: Tensor, covariates: Tensor | None = None) -> Tensor:
        """:math:`C`, ``(..., series, factors + covariates, time)``, from states ``(..., units, factors, time)``."""
        return self.with_observed(p, self.layout.loadings(states), covariates)

    def with_observed(self, p: Samples, latent: Tensor, covariates: Tensor | None) -> Tensor:
        """The same, from the series' loadings on the latent factors."""
        if covariates is None:
            return latent
        parts = latent, p["coefficients"].unsqueeze(-1) * covariates
        batch, time = torch.broadcast_shapes(*(each.shape[:-2] for each in parts)), parts[1].shape[-1]
        return torch.cat([each.expand(*batch, -1, time) for each in parts], -2)

    def log_density(self, p: Samples, states: Tensor, cells: Cells) -> Tensor:
        """Each day's log copula density ``(..., time)``, with the factors and the mixing variables integrated out."""
        x, log_margins = self.law.values(p, cells.scores)
        joint = self.log_joint(p, self.loadings(p, states, cells.covariates), x, cells.seen)
        return joint - (log_margins * cells.seen).sum(-2)

    def log_joint(self, p: Samples, loadings: Tensor, x: Tensor, seen: Tensor) -> Tensor:
        """The same for the density of :math:`x`."""
        days, constant = self.days(p, loadings, x, seen)
        return constant + self.law.integrate(p, days)

    def days(self, p: Samples, loadings: Tensor, x: Tensor, seen: Tensor) -> tuple[Days, Tensor]:
        """The sums that the integrals need, and the terms ``(..., time)`` of the log density that they leave out."""
        columns = loadings.unbind(-2)
        total = sum((each.square() for each in columns), loadings.new_ones(()))
        spread, root = total.sqrt() * seen, self.factor_root(loadings, seen)

        def pull(values: Tensor) -> Tensor:
            sums = torch.stack([self._sum(each * values) for each in columns], -2)
            return torch.linalg.solve_triangular(root, sums, upper=False).mT

        count, stretched = self._sum(seen), x * spread
        sums = [count, self._sum(stretched.square()), pull(stretched)]
        if "skewness" in p:
            skewing = p["skewness"].unsqueeze(-1) * spread
            sums += [self._sum(stretched * skewing), self._sum(skewing.square()), pull(skewing)]
        constant = (total.log() * seen).sum(-2) / 2 - root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return Days(*sums), constant - LOG_ROOT_TWO_PI * count.sum(-1)

    def factor_root(self, loadings: Tensor, seen: Tensor) -> Tensor:
        """:math:`L`, ``(..., time, factors, factors)``: the Cholesky factor of the factors' precision, given a day."""
        columns = loadings.unbind(-2)
        rows = [
            torch.stack([(visible * each).sum(-2) for each in columns], -1) for visible in (c * seen for c in columns)
        ]
        return torch.linalg.cholesky_ex(torch.stack(rows, -1) + torch.eye(len(columns)).to(loadings)).L

    def log_conditional(self, p: Samples, loadings: Tensor, x: Tensor, factors: Tensor, log_mixing: Tensor) -> Tensor:
        """Each cell's log density of :math:`x`, given ``factors`` ``(..., factors, time)`` and the mixing variables."""
        total = 1 + loadings.square().sum(-2)
        noise = self.law.unmix(p, x, log_mixing) * total.sqrt() - (loadings * factors.unsqueeze(-3)).sum(-2)
        return (total.log() - noise.square() - self.law.by_series(log_mixing)) / 2 - LOG_ROOT_TWO_PI

    def draw(self, p: Samples, loadings: Tensor) -> Tensor:
        """Normal scores ``(..., series, time)`` from the copula. The loadings must have the whole shape."""
        factors = torch.randn_like(loadings[..., 0, :, :])
        log_mixing = self.law.log_mixing(p, self.law.draw(p, loadings[..., 0, :]))
        return self.draw_given(p, loadings, factors, log_mixing)

    def draw_given(self, p: Samples, loadings: Tensor, factors: Tensor, log_mixing: Tensor) -> Tensor:
        """The same, given the factors and the mixing variables."""
        common = (loadings * factors.unsqueeze(-3)).sum(-2)
        normal = (common + torch.randn_like(common)) * (1 + loadings.square().sum(-2)).rsqrt()
        return self.law.scores(p, self.law.mix(p, normal, log_mixing))

    def _sum(self, values: Tensor) -> Tensor:
        """From cells to ``(..., time, groups)``."""
        if self.law.group_count == 1:
            return values.sum(-2).unsqueeze(-1)
        sums = values.new_zeros(*values.shape[:-2], self.law.group_count, values.shape[-1])
        return sums.index_add(-2, self.law.groups.to(values.device), values).mT
