r"""The states' likelihood given the factors and the mixing variables, under which the units are independent.

With :math:`q = 1 + \|C\|^2`, a cell's log density is :math:`\log \sqrt q - \epsilon^2 / 2` plus a constant, where
:math:`\epsilon = \sqrt q\, w - C'z`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcop.models.dynamic_factor._layout import BlockLayout, FactorLayout
from torchcop.models.dynamic_factor.samplers._state import State


def draw_factors(state: State) -> Tensor:
    """From their normal conditional distribution, ``(chain, factors + covariates, time)``."""
    loadings, seen = state.loadings(), state.cells.seen
    stretched, columns = _normal_cells(state) * _total(loadings, seen.new_ones(())).sqrt(), loadings.unbind(-2)
    pull = torch.stack([(each * stretched).sum(-2) for each in columns], -1).unsqueeze(-1)
    gram = torch.stack([(loadings * (each * seen).unsqueeze(-2)).sum(-3) for each in columns], -2).movedim(-1, -3)
    root = torch.linalg.cholesky_ex(gram + torch.eye(len(columns)).to(gram)).L
    white = torch.linalg.solve_triangular(root, pull, upper=False) + torch.randn_like(pull)
    return torch.linalg.solve_triangular(root.mT, white, upper=True).squeeze(-1).mT.contiguous()


@dataclass(frozen=True)
class Conditional:
    """Time is last in each tensor. In a gap ``normal``, ``factors`` and ``offset`` are 0, and so is the log density.

    Attributes:
        layout: None for units below the top rows, whose states are their loadings.
        normal: :math:`w`, ``(chain, series, time)``.
        factors: The latent ones for each series, ``(chain, series, factors, time)``.
        base: 1 plus the covariates' part of :math:`q`, which broadcasts with ``normal``.
        offset: Their part of :math:`C'z`, or None.
    """

    layout: FactorLayout | None
    seen: Tensor
    normal: Tensor
    factors: Tensor
    base: Tensor
    offset: Tensor | None

    @classmethod
    def of(cls, state: State, factors: Tensor) -> Conditional:
        layout, seen, covariates = state.structure.layout, state.cells.seen, state.cells.covariates
        latent, observed = (factors.unsqueeze(-3) * seen.unsqueeze(-2)).tensor_split([layout.shape[1]], -2)
        base, offset = seen.new_ones(()), None
        if covariates is not None:
            loadings = state.parameters["coefficients"].unsqueeze(-1) * covariates
            base, offset = _total(loadings, base), (loadings * observed).sum(-2)
        return cls(layout, seen, _normal_cells(state), latent, base, offset)

    def of_series(self, part: slice) -> Conditional:
        """For some units of a ``FactorLayout``. A part that starts at 0 must hold all the top rows."""
        shape = self.factors[:, part].shape[1:3]
        cut = self._mapped(lambda each: each[..., part, :], self.factors[:, part])
        return replace(cut, layout=None if part.start else FactorLayout(*shape))

    def log_weights(self, particles: Tensor, time: int) -> Tensor:
        """Of one day's states ``(chain, units, factors, particles)``."""
        day = self._mapped(lambda each: each[..., time, None], self.factors[..., time, None])
        total, _, noise = day._residuals(self._loadings(particles))
        terms = (total.log() * day.seen).addcmul_(noise, noise, value=-1).mul_(0.5)
        if not isinstance(self.layout, BlockLayout):
            return terms
        return torch.zeros_like(particles[..., 0, :]).index_add(-2, self.layout.blocks.to(terms.device), terms)

    # The rest is for a FactorLayout, whose units are its series.

    def log_density(self, paths: Tensor) -> Tensor:
        total, _, noise = self._residuals(self._loadings(paths))
        return self._value(total, noise)

    def with_gradient(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        total, shrink, noise = self._residuals(loadings := self._loadings(paths))
        return self._value(total, noise), self._gradient(loadings, shrink, noise)

    def expansion(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        r"""The gradient, and the expected information :math:`(z_j - C_j C'z / q)^2 + 2 C_j^2 / q^2`."""
        total, shrink, noise = self._residuals(loadings := self._loadings(paths))
        common = (loadings * self.factors).sum(-2)
        common, share = common if self.offset is None else common + self.offset, loadings / total.unsqueeze(-2)
        mean = torch.addcmul(self.factors, share, common.unsqueeze(-2), value=-1)
        information = torch.addcmul(2 * share.square() * self.seen.unsqueeze(-2), mean, mean)
        return self._gradient(loadings, shrink, noise), self._to_states(information, loadings, 2)

    def _loadings(self, states: Tensor) -> Tensor:
        return states if self.layout is None else self.layout.loadings(states)

    def _residuals(self, loadings: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        r""":math:`q`, :math:`1 / \sqrt q` and :math:`\epsilon`."""
        total = _total(loadings, self.base)
        shrink = total.rsqrt()
        noise = self.normal / shrink
        for column, factor in zip(loadings.unbind(-2), self.factors.unbind(-2), strict=True):
            noise.addcmul_(column, factor, value=-1)
        return total, shrink, noise if self.offset is None else noise.sub_(self.offset)

    def _value(self, total: Tensor, noise: Tensor) -> Tensor:
        return total.log().mul_(self.seen).addcmul_(noise, noise, value=-1).sum(-1) / 2

    def _gradient(self, loadings: Tensor, shrink: Tensor, noise: Tensor) -> Tensor:
        along = torch.addcmul(shrink * self.seen, noise, self.normal, value=-1).mul_(shrink)
        gradient = (loadings * along.unsqueeze(-2)).addcmul_(noise.unsqueeze(-2), self.factors)
        return self._to_states(gradient, loadings, 1)

    def _to_states(self, values: Tensor, loadings: Tensor, power: int) -> Tensor:
        """Multiply in place by this power of the loadings' slopes in the states, which are 1 below the top rows."""
        if self.layout is not None:
            count = self.layout.shape[1]
            logs, free = (each(values.device)[:count, :, None] for each in (self.layout.in_logs, self.layout.free))
            values[..., :count, :, :] *= torch.where(logs, loadings[..., :count, :, :] ** power, free)
        return values

    def _mapped(self, cut: Callable[[Tensor], Tensor], factors: Tensor) -> Conditional:
        base, offset = (self.base, None) if self.offset is None else (cut(self.base), cut(self.offset))
        return Conditional(self.layout, cut(self.seen), cut(self.normal), factors, base, offset)


def _normal_cells(state: State) -> Tensor:
    law, p = state.structure.law, state.parameters
    return law.unmix(p, state.x, law.log_mixing(p, state.latents)).mul_(state.cells.seen)


def _total(loadings: Tensor, base: Tensor) -> Tensor:
    for column in loadings.unbind(-2):
        base = torch.addcmul(base, column, column)
    return base
