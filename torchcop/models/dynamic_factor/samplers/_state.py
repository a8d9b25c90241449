"""Where the chains are."""

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.models.dynamic_factor._structure import Cells, Structure


class State:
    """All that lasts from one sweep to the next, with chains first and time last. The factors are drawn afresh.

    Attributes:
        free: The parameters on the real line.
        states: ``(chain, units, factors, time)``. Constant states are ``loading_mean``, with a time of length 1.
        latents: Behind the mixing variables, ``(chain, latent_count, time)``.
        x: The cells on the copula's own scale, which changes with the mixing law's parameters.
        log_margins: The sum over the days of their margins' log densities, ``(chain, series)``.
    """

    def __init__(self, structure: Structure, cells: Cells, free: Samples, states: Tensor, latents: Tensor) -> None:
        self.structure, self.cells = structure, cells
        self.free, self.states, self.latents = dict(free), states, latents
        self.x, self.log_margins = self.values(self.parameters)

    @property
    def parameters(self) -> Samples:
        return self.structure.constrain(self.free)

    def loadings(self) -> Tensor:
        return self.structure.loadings(self.parameters, self.states, self.cells.covariates)

    def values(self, p: Samples) -> tuple[Tensor, Tensor]:
        """What ``x`` and ``log_margins`` would be under these parameters."""
        x, log_margins = self.structure.law.values(p, self.cells.scores)
        return x, torch.linalg.vecdot(log_margins, self.cells.seen)

    def log_prior(self, free: Samples) -> Samples:
        """Of each entry of these parameters."""
        return {name: self.structure.priors[name].log_prob(values) for name, values in free.items()}

    def log_prior_change(self, free: Samples, axes: int) -> Tensor:
        """On a move to these parameters, summed over them and over all but their first ``axes`` axes."""
        old = self.log_prior({name: self.free[name] for name in free})
        changes = [new - old[name] for name, new in self.log_prior(free).items()]
        return torch.stack([each.reshape(*each.shape[:axes], -1).sum(-1) for each in changes]).sum(0)

    def adopt(self, accepted: Tensor, free: Samples) -> None:
        """Take the entries of these parameters that were accepted."""
        self.free.update({name: choose(accepted, values, self.free[name]) for name, values in free.items()})

    def adopt_values(self, accepted: Tensor, x: Tensor, log_margins: Tensor) -> None:
        """Likewise, for whole chains or for single series."""
        self.x, self.log_margins = choose(accepted, x, self.x), choose(accepted, log_margins, self.log_margins)


def choose(accepted: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """``accepted`` has the leading axes of the other two."""
    return torch.where(accepted.view(*accepted.shape, *(1,) * (new.dim() - accepted.dim())), new, old)
