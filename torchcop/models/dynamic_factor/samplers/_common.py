"""A Metropolis step along the directions in which all the series move together, with the factors integrated out."""

import torch
from torch import Tensor

from torchcop.inference.metropolis import LearntProposal, accept, step_each
from torchcop.models.dynamic_factor._layout import BlockLayout
from torchcop.models.dynamic_factor.samplers._collapsed import Collapsed, log_days, pooled_frame
from torchcop.models.dynamic_factor.samplers._mixing import TAILS
from torchcop.models.dynamic_factor.samplers._state import State, choose


class CommonMove:
    """Moves the loadings' scale, the tails and the skewing at once, each along one fixed direction.

    A path is shifted with its mean, which keeps its prior density. If one latent sets all of a day's mixing variables,
    it first takes a step of its own.
    """

    def __init__(self, state: State) -> None:
        law, layout, level = state.structure.law, state.structure.layout, state.free["loading_mean"].mean(0)
        self.directions = {}
        # The paths of blocks move with the factors integrated out anyway. Given those paths their level is so narrow
        # that moving it too would hold the tails back.
        if not (isinstance(layout, BlockLayout) and state.structure.dynamics.moves and law.latent_count == 1):
            self.directions["loading_mean"] = torch.where(layout.in_logs(level.device), 1.0, level)
        if law.latent_count == 1:
            self.directions |= {name: torch.ones_like(state.free[name][0]) for name in TAILS if name in law.priors}
        if "skewness" in law.priors:
            # The first factor can take up a skewing in proportion to its loadings.
            loadings = layout.loadings(level.unsqueeze(-1))[..., 0]
            self.directions["skewness"] = loadings[:, 0] * (1 + loadings.square().sum(-1)).rsqrt()
        scales = [0.7 if name == "loading_mean" else 3.0 for name in self.directions]
        self.proposal = LearntProposal(level.new_tensor(scales) / (state.cells.seen.shape[-1] + 20) ** 0.5)

    def step(self, state: State, tune: bool) -> None:
        target, position, law = Collapsed(state), self._position(state), state.structure.law
        if law.latent_count == 1:
            frame = pooled_frame(law, p := state.parameters, target.days)
            state.latents = step_each(lambda y: log_days(law, p, target.days, y).unsqueeze(-2), state.latents, *frame)
            target.hold(state)
        proposed, log_ratio = self.proposal.propose(position)
        steps = dict(zip(self.directions, (proposed - position).T, strict=True))
        shifts = {name: torch.tensordot(steps[name], direction, 0) for name, direction in self.directions.items()}
        free = {name: state.free[name] + shift for name, shift in shifts.items()}
        p, law_moves = state.structure.constrain(state.free | free), set(free) != {"loading_mean"}
        states = state.states + shifts["loading_mean"].unsqueeze(-1) if "loading_mean" in shifts else state.states
        x, log_margins = state.values(p) if law_moves else (state.x, state.log_margins)
        value, latents = target(p, states, x)
        log_ratio = log_ratio + value - target.value - (log_margins - state.log_margins).sum(-1)
        accepted = accept(log_ratio := log_ratio + state.log_prior_change(free, 1))
        state.adopt(accepted, free)
        state.states, state.latents = choose(accepted, states, state.states), choose(accepted, latents, state.latents)
        if law_moves:
            state.adopt_values(accepted, x, log_margins)
        if tune:
            self.proposal.learn(choose(accepted, proposed, position), log_ratio)

    def _position(self, state: State) -> Tensor:
        # The data fix the paths' averages much better than their means.
        values = state.free | {"loading_mean": state.states.mean(-1)}
        along = [
            torch.tensordot(values[name], each, each.dim()) / each.square().sum()
            for name, each in self.directions.items()
        ]
        return torch.stack(along, -1)
