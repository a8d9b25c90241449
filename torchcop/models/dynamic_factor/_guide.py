"""The variational family of a dynamic factor copula."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroModule

from torchcop.inference.diagnostics import Samples
from torchcop.inference.path_sites import QuadraticSites
from torchcop.models.base import Batch
from torchcop.models.dynamic_factor._guide_parts import Funnel, LowRankNormal
from torchcop.models.dynamic_factor._structure import Cells

if TYPE_CHECKING:
    from torchcop.models.dynamic_factor._panel import PanelModel

# For each parameter, on the real line: a usual posterior sd, and how far a step of rate 1 moves it.
_SCALES = {"df": (0.1, 0.5), "tempering": (0.3, 0.7), "skewness": (0.05, 0.15)}


class FactorGuide(PyroModule):
    """Given the parameters, each path is Gaussian, with a tridiagonal precision that follows them.

    The parameters of each path are dependent among themselves, and all the others share a factor covariance. The
    factors and the mixing variables need no guide, since the model integrates them out.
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
            source = dist.Normal(part.loc.new_zeros(part.noise_shape), 1.0).to_event().mask(False)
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
        scales = _SCALES | {"loading_mean": sharp, "coefficients": sharp}
        own = list(structure.dynamics.priors) if structure.dynamics.moves else []
        if names := [name for name in free if name not in own]:
            columns = [torch.stack([free[n], *(torch.zeros_like(free[n]) + s for s in scales[n])]) for n in names]
            self.shared = LowRankNormal(*torch.cat([each.reshape(3, -1) for each in columns], -1))
            self._parts.append(("shared", names))
        if own:
            self.by_path = Funnel(start, structure.dynamics, days)
            self._parts.append(("by_path", own))
            self.sites = QuadraticSites(
                start["loading_mean"].reshape(-1, 1).expand(-1, days),
                lambda paths: structure.log_density(start, paths.unflatten(0, structure.layout.shape), cells).sum(),
            )
