r"""The density with the factors integrated out, and with the mixing variables carried along.

Many series pin a day's factors and its :math:`\zeta` down, and those pin down whatever moves all the series together.
Here a latent is held at its distance, in standard deviations, from the mode of its conditional distribution. For the t
copula that is as good as integrating it out, and for the other laws it is nearly so, without a quadrature's error.
"""

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.models.dynamic_factor._integrals import Days
from torchcop.models.dynamic_factor._mixing import Gaussian, StudentT
from torchcop.models.dynamic_factor.samplers._state import State


class Collapsed:
    """A function of the parameters and the states, for the latents' present distances from their modes.

    Attributes:
        days: The sums at ``state``.
        value: The log density there, ``(chain,)``.
    """

    def __init__(self, state: State) -> None:
        self.structure, self.cells = state.structure, state.cells
        self.days, self._constant = self.structure.days(state.parameters, state.loadings(), state.x, self.cells.seen)
        self.hold(state)

    def hold(self, state: State) -> None:
        """Measure the distances again, after nothing but the latents has moved."""
        centre, spread = pooled_frame(self.structure.law, p := state.parameters, self.days)
        self._held = (state.latents - centre) / spread
        self.value = self._finish(p, self.days, self._constant)[0]

    def __call__(self, p: Samples, states: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log density of ``x`` and of the latents' distances, ``(..., chain)``, and the latents."""
        loadings = self.structure.loadings(p, states, self.cells.covariates)
        return self._finish(p, *self.structure.days(p, loadings, x, self.cells.seen))

    def _finish(self, p: Samples, days: Days, constant: Tensor) -> tuple[Tensor, Tensor]:
        law = self.structure.law
        centre, spread = pooled_frame(law, p, days)
        latents = centre + spread * self._held
        log_jacobian = law.latent_count * spread.squeeze(-2).log()
        return (constant + log_days(law, p, days, latents) + log_jacobian).sum(-1), latents


def log_days(law: Gaussian, p: Samples, days: Days, latents: Tensor) -> Tensor:
    """The terms ``(..., time)`` of the log density that hold the latents."""
    log_scale = -law.log_mixing(p, latents).mT / 2
    common = days.pull_at(log_scale).sum(-2).square().sum(-1) / 2
    return days.exponent_at(log_scale).sum(-1) + common + law.log_prior(p, latents).sum(-2)


def pooled_frame(law: Gaussian, p: Samples, days: Days) -> tuple[Tensor, Tensor]:
    r"""The latents' mode and sd ``(..., 1, time)`` if all groups had one :math:`\zeta`, which would then be GIG."""
    distance, *skewing = (each.unsqueeze(-2) for each in days.pooled())
    if not isinstance(law, StudentT):
        return torch.zeros_like(distance), torch.ones_like(distance)
    inner, outer = (each.sum(-2, keepdim=True) * law.latent_count / law.group_count for each in law.mixing_prior(p)[:2])
    order = (inner - outer + days.count.sum(-1)) / 2
    curvature = (order.square() + (inner + distance) * (outer + skewing[1])).sqrt() if skewing else order
    mode, spread = ((inner + distance) / (order + curvature)).log(), curvature.rsqrt()
    if not law.comonotone:
        return mode, spread
    # To a normal score, as the cube root of a gamma variable is nearly normal.
    root, cube_root = ((inner + outer) / 2).sqrt(), (-mode / 3).exp()
    return 3 * root * (1 - cube_root) - 1 / (3 * root), spread * root * cube_root
