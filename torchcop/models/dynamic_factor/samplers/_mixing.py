"""Metropolis steps, given the factors, for the mixing variables and the parameters of one group or one series."""

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.inference.metropolis import LearntProposal, accept, step_each
from torchcop.models.dynamic_factor._integrals import Days, MixingPrior, _Scales
from torchcop.models.dynamic_factor._mixing import StudentT
from torchcop.models.dynamic_factor.samplers._state import State, choose

TAILS = ("df", "tempering")


class GroupMove:
    """Given the factors, each group moves its own tails. Independent mixing variables are drawn, then carried along."""

    def __init__(self, state: State) -> None:
        self.names = [name for name in TAILS if name in state.free]
        like = torch.stack([state.free[name][0] for name in self.names], -1)
        self.proposal = LearntProposal(torch.full_like(like, 4 / (state.cells.seen.shape[-1] + 40) ** 0.5))

    def step(self, state: State, tune: bool) -> None:
        structure, law, p, loadings = state.structure, state.structure.law, state.parameters, state.loadings()
        assert isinstance(law, StudentT)
        days = structure.days(p, loadings, state.x, state.cells.seen)[0]
        # The whitened factors are normal about this, with unit variance.
        pull = days.pull_at(-law.log_mixing(p, state.latents).mT / 2).sum(-2)
        old = _Groups(law, p, days, pull + torch.randn_like(pull))
        if not law.comonotone:
            state.latents = step_each(old.log_density, state.latents, old.centre, old.spread)
        position = torch.stack([state.free[name] for name in self.names], -1)
        proposed, log_ratio = self.proposal.propose(position)
        free = dict(zip(self.names, proposed.unbind(-1), strict=True))
        x, log_margins = state.values(p := structure.constrain(state.free | free))
        new = _Groups(law, p, structure.days(p, loadings, x, state.cells.seen)[0], old.factors)
        stretch, groups = new.spread / old.spread, law.groups.to(x.device)
        latents = new.centre + stretch * (state.latents - old.centre)
        change = (new.log_density(latents) - old.log_density(state.latents) + stretch.log()).sum(-1)
        log_ratio = log_ratio + change.index_add(-1, groups, state.log_margins - log_margins)
        accepted = accept(log_ratio := log_ratio + state.log_prior_change(free, 2))
        state.adopt(accepted, free)
        state.adopt_values(accepted[:, groups], x, log_margins)
        if not law.comonotone:
            state.latents = choose(accepted, latents, state.latents)
        if tune:
            self.proposal.learn(choose(accepted, proposed, position), log_ratio)


class _Groups:
    """The latents' distribution given whitened factors. A comonotone latent is shared, so its frame is fixed."""

    def __init__(self, law: StudentT, p: Samples, days: Days, factors: Tensor) -> None:
        self.law, self.p, self.days, self.factors = law, p, days, factors
        self.centre, self.spread = factors.new_zeros(()), factors.new_ones(())
        if not law.comonotone:
            scale, curvature = _Scales(days, MixingPrior(*(each.mT for each in law.mixing_prior(p))))._mode(factors)
            self.centre, self.spread = -2 * scale.log().mT, 2 * curvature.rsqrt().mT

    def log_density(self, latents: Tensor) -> Tensor:
        """Of shape ``(chain, groups, time)``."""
        log_scale = -self.law.log_mixing(self.p, latents).mT / 2
        common = (self.days.pull_at(log_scale) * self.factors.unsqueeze(-2)).sum(-1)
        return (self.days.exponent_at(log_scale) + common).mT + self.law.log_prior(self.p, latents)


class SkewnessMove:
    """Given the factors and the mixing variables, each series moves its own skewness."""

    def __init__(self, state: State) -> None:
        self.proposal = LearntProposal(2 * (state.cells.seen.sum(-1, keepdim=True) + 16).rsqrt())

    def step(self, state: State, factors: Tensor, tune: bool) -> None:
        structure, p, loadings = state.structure, state.parameters, state.loadings()
        log_mixing, position = structure.law.log_mixing(p, state.latents), state.free["skewness"].unsqueeze(-1)

        def log_density(p: Samples, x: Tensor, log_margins: Tensor) -> Tensor:
            terms = structure.log_conditional(p, loadings, x, factors, log_mixing)
            return torch.linalg.vecdot(terms, state.cells.seen) - log_margins

        proposed, log_ratio = self.proposal.propose(position)
        free = {"skewness": proposed.squeeze(-1)}
        x, log_margins = state.values(p | free)
        log_ratio = log_ratio + log_density(p | free, x, log_margins) - log_density(p, state.x, state.log_margins)
        accepted = accept(log_ratio := log_ratio + state.log_prior_change(free, 2))
        state.adopt(accepted, free)
        state.adopt_values(accepted, x, log_margins)
        if tune:
            self.proposal.learn(choose(accepted, proposed, position), log_ratio)
