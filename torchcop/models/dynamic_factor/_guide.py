"""The variational family of a dynamic factor copula."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroModule
from torch import Tensor, nn

from torchcop.inference.diagnostics import Samples
from torchcop.inference.factor_covariance import FactorNormal
from torchcop.inference.path_guide import LOG_ROOT_TWO_PI
from torchcop.inference.path_sites import QuadraticSites
from torchcop.models.base import Batch
from torchcop.models.dynamic_factor._structure import Cells

if TYPE_CHECKING:
    from torchcop.models.dynamic_factor._panel import PanelModel

_FACTORS = 4
# For each parameter, on the real line: a usual posterior sd, and how far a step of rate 1 moves it.
_SCALES = {
    "loading_mean": (0.08, 0.2),
    "persistence": (0.15, 0.7),
    "innovation_variance": (0.15, 0.7),
    "df": (0.1, 0.5),
    "tempering": (0.3, 0.7),
    "skewness": (0.05, 0.15),
}


class FactorGuide(PyroModule):
    """Gaussian in the free parameters and, given those, in each path, with a tridiagonal precision.

    The parameters of one path have a full covariance, and all the others share a factor covariance. The factors and the
    mixing variables need no guide, since the model integrates them out.
    """

    def __init__(self, model: PanelModel) -> None:
        super().__init__(name=type(self).__name__)
        # In a tuple, so that the model is no part of the guide's state.
        self._model = (model,)
        self._parts: list[tuple[str, list[str]]] = []

    def forward(self, *args: object) -> Samples:
        """Draw every latent variable. Takes the model's arguments."""
        drawn, structure = self.draw_globals(*args), self._model[0].structure
        if structure.dynamics.moves:
            prior = structure.dynamics.paths(structure.constrain(drawn), self.sites.points.shape[-1])
            drawn["paths"] = pyro.sample("paths", self.sites(prior))
        return drawn

    def draw_globals(self, *args: object) -> Samples:
        """Draw only the parameters, which takes no time for the paths."""
        model = self._model[0]
        if not self._parts:
            if not model.rows:
                model.prepare(*args, split=False)
            self._setup(args[0] if isinstance(args[0], dict) else model.observed)
        drawn, shapes = {}, model.structure.shapes
        for label, names in self._parts:
            part = getattr(self, label)
            source = dist.Normal(part.origin.new_zeros(part.noise_shape), 1.0).to_event().mask(False)
            joined, log_density = part(pyro.sample(f"_{label}_noise", source, infer={"is_auxiliary": True}))
            for name, values in zip(names, joined.split([math.prod(shapes[each]) for each in names], -1), strict=True):
                site = dist.Delta(values.reshape(joined.shape[:-1] + shapes[name]), log_density, len(shapes[name]))
                drawn[name], log_density = pyro.sample(name, site), torch.zeros_like(log_density)
        return drawn

    def _setup(self, batch: Batch) -> None:
        structure, cells = self._model[0].structure, Cells.of(batch)
        start = {name: each.to(cells.scores) for name, each in self._model[0].start.items()}
        free, days = structure.unconstrain(start), len(batch["scores"])
        # What stays the same on all days is known the better, the more of them there are.
        sharp = (days**-0.5, 5 * days**-0.5)
        scales: dict[str, tuple[float | Tensor, ...]] = {**_SCALES}
        if not structure.dynamics.moves:
            scales["loading_mean"] = sharp
        if cells.covariates is not None:
            scales["coefficients"] = tuple(each * cells.covariates.square().mean((0, 2)).rsqrt() for each in sharp)
        own = list(structure.dynamics.priors) if structure.dynamics.moves else []
        for label, names in (("by_path", own), ("shared", [name for name in free if name not in own])):
            if names:
                columns = [torch.stack([free[n], *(torch.zeros_like(free[n]) + s for s in scales[n])]) for n in names]
                joined = torch.cat([each.reshape(3, -1) for each in columns], -1)
                setattr(self, label, _Blocks(joined, len(names)) if names is own else _LowRank(joined))
                self._parts.append((label, names))
        if structure.dynamics.moves:
            self.sites = QuadraticSites(
                start["loading_mean"].reshape(-1, 1).expand(-1, days),
                lambda paths: structure.log_density(start, paths.unflatten(0, structure.layout.shape), cells).sum(),
            )


class _Normal(nn.Module):
    """Maps noise to a draw and its log density, whose gradient leaves out the score (Roeder et al. 2017).

    Args:
        start: Three rows: the first means, the first sds, and how far a unit of ``loc`` moves each mean.
    """

    origin: Tensor
    unit: Tensor

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.register_buffer("origin", start[0].clone())
        self.register_buffer("unit", start[2].clone())
        self.loc, self.log_scale = nn.Parameter(torch.zeros_like(start[0])), nn.Parameter(start[1].log())


class _LowRank(_Normal):
    def __init__(self, start: Tensor) -> None:
        super().__init__(start)
        size = start.shape[-1]
        # A step in each of many entries adds up, so they are held in smaller units. Zeros would be a saddle point.
        self._shrink, factors = min(3 * size**-0.5, 0.5), min(_FACTORS, size - 1)
        self.loadings = nn.Parameter(start.new_empty(size, factors).normal_(std=0.1))
        self.noise_shape = (size + factors,)

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        loc, loadings = self.origin + self.unit * self.loc, self._shrink * self.loadings
        own, shared = noise.split(list(loadings.shape), -1)
        value = loc + self.log_scale.exp() * (own + shared @ loadings.T)
        return value, FactorNormal(loc.detach(), self.log_scale.detach(), loadings.detach()).log_prob(value)


class _Blocks(_Normal):
    """The vector is ``size`` equal stretches, and only entries at the same place in them are dependent."""

    def __init__(self, start: Tensor, size: int) -> None:
        super().__init__(start)
        self.lower = nn.Parameter(start.new_zeros(start.shape[-1] // size, size, size))
        self.noise_shape = (start.shape[-1] // size, size, 1)

    def forward(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        size = self.lower.shape[-1]
        loc, scale = (
            each.view(size, -1, 1).transpose(0, 1) for each in (self.origin + self.unit * self.loc, self.log_scale)
        )
        root = scale.exp() * (self.lower.tril(-1) / 2 + torch.eye(size).to(loc))
        value = loc + root @ noise
        white = torch.linalg.solve_triangular(root.detach(), value - loc.detach(), upper=False)
        log_density = -(white.square() / 2 + scale.detach() + LOG_ROOT_TWO_PI).sum((-3, -2, -1))
        return value[..., 0].mT.flatten(-2), log_density
