"""Metropolis steps for the mixing variables and their law's parameters."""

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.inference.metropolis import LearntProposal, accept, step_each
from torchcop.models.dynamic_factor._integrals import Days, MixingPrior, _Scales
from torchcop.models.dynamic_factor._mixing import StudentT
from torchcop.models.dynamic_factor.samplers._collapsed import Collapsed, group_terms, log_days, pooled_frame
from torchcop.models.dynamic_factor.samplers._state import State, choose

_TAILS = ("df", "tempering")


class CommonMove:
    """Moves what all the series share, under :class:`Collapsed`: the loadings' scale, the tails, and the skewing.

    Each is one coordinate, along a fixed direction. A path moves with its mean, so its prior density stays as it is.
    """

    def __init__(self, state: State) -> None:
        law, layout, level = state.structure.law, state.structure.layout, state.free["loading_mean"].mean(0)
        self.directions = {"loading_mean": torch.where(layout.in_logs(level.device), 1.0, level)}
        self.directions["loading_mean"] *= layout.free(level.device)
        if law.latent_count == 1:
            self.directions |= {name: torch.ones_like(state.free[name][0]) for name in _TAILS if name in law.priors}
        if "skewness" in law.priors:
            # The first factor can take up a skewing in proportion to its loadings.
            loadings = layout.loadings(level.unsqueeze(-1))[..., 0]
            self.directions["skewness"] = loadings[:, 0] * (1 + loadings.square().sum(-1)).rsqrt()
        scales = [0.7 if name == "loading_mean" else 3.0 for name in self.directions]
        self.proposal = LearntProposal(level.new_tensor(scales) / (state.cells.seen.shape[-1] + 20) ** 0.5)

    def step(self, state: State, tune: bool) -> None:
        target, position = Collapsed(state), self._position(state)
        if state.structure.law.latent_count == 1:
            law, p = state.structure.law, state.parameters
            frame = pooled_frame(law, p, target.days)
            state.latents = step_each(lambda y: log_days(law, p, target.days, y).unsqueeze(-2), state.latents, *frame)
            target.hold(state)
        proposed, log_ratio = self.proposal.propose(position)
        shifts = {
            name: shift.view(-1, *(1,) * direction.dim()) * direction
            for (name, direction), shift in zip(self.directions.items(), (proposed - position).T, strict=True)
        }
        free = {name: state.free[name] + shift for name, shift in shifts.items()}
        p, states = state.structure.constrain(state.free | free), state.states + shifts["loading_mean"].unsqueeze(-1)
        reshaped = len(free) > 1
        x, log_margins = state.values(p) if reshaped else (state.x, state.log_margins)
        value, latents = target(p, states, x)
        log_ratio = log_ratio + value - target.value - (log_margins - state.log_margins).sum(-1)
        accepted = accept(log_ratio := log_ratio + _prior_change(state, free, 1))
        state.adopt(accepted, free)
        state.states, state.latents = choose(accepted, states, state.states), choose(accepted, latents, state.latents)
        if reshaped:
            state.adopt_values(accepted, x, log_margins)
        if tune:
            self.proposal.learn(choose(accepted, proposed, position), log_ratio)

    def _position(self, state: State) -> Tensor:
        values = state.free | {"loading_mean": state.states.mean(-1)}
        along = [
            values[name].reshape(len(state.states), -1) @ direction.flatten() / direction.square().sum()
            for name, direction in self.directions.items()
        ]
        return torch.stack(along, -1)


class GroupMove:
    """Given the factors, each group moves its own tails. Independent mixing variables are drawn, then carried along."""

    def __init__(self, state: State) -> None:
        self.names = [name for name in _TAILS if name in state.free]
        like = torch.stack([state.free[name][0] for name in self.names], -1)
        self.proposal = LearntProposal(torch.full_like(like, 4 / (state.cells.seen.shape[-1] + 40) ** 0.5))

    def step(self, state: State, tune: bool) -> None:
        structure, law, p, loadings = state.structure, state.structure.law, state.parameters, state.loadings()
        assert isinstance(law, StudentT)
        days = structure.days(p, loadings, state.x, state.cells.seen)[0]
        pull = group_terms(days, law.log_mixing(p, state.latents))[1].sum(-2)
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
        accepted = accept(log_ratio := log_ratio + _prior_change(state, free, 2))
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
        own, pull = group_terms(self.days, self.law.log_mixing(self.p, latents))
        return (own + (pull * self.factors.unsqueeze(-2)).sum(-1)).mT + self.law.log_prior(self.p, latents)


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
        accepted = accept(log_ratio := log_ratio + _prior_change(state, free, 2))
        state.adopt(accepted, free)
        state.adopt_values(accepted, x, log_margins)
        if tune:
            self.proposal.learn(choose(accepted, proposed, position), log_ratio)


def _prior_change(state: State, free: Samples, axes: int) -> Tensor:
    """Summed over the parameters, and over all but their first ``axes`` axes."""
    old = state.log_prior({name: state.free[name] for name in free})
    changes = [new - old[name] for name, new in state.log_prior(free).items()]
    return torch.stack([each.reshape(*each.shape[:axes], -1).sum(-1) for each in changes]).sum(0)
