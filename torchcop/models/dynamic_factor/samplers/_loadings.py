"""Steps for the loadings: two ways to move their paths, and one for those that are constant."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchcop.inference.diagnostics import Samples
from torchcop.inference.harmonic import HarmonicHMC
from torchcop.inference.hmc import evaluate
from torchcop.inference.particle_gibbs import particle_gibbs
from torchcop.inference.path_hmc import PathApproximation, PathHMC
from torchcop.models.dynamic_factor._layout import BlockLayout
from torchcop.models.dynamic_factor.samplers._collapsed import Collapsed
from torchcop.models.dynamic_factor.samplers._conditional import Conditional
from torchcop.models.dynamic_factor.samplers._dynamics import JointMove, path_prior
from torchcop.models.dynamic_factor.samplers._state import State

_STORED_PARTICLES = 2**25  # At once, which with their weights is 512 MB.
_CELLS_AT_ONCE = 2**19
_WINDOW = 41  # Days over which squared gradients are averaged.


class ParticlePaths:
    """Particle Gibbs for all the units of all the chains, or for as many at a time as memory allows."""

    def __init__(self, particles: int) -> None:
        self.particles = particles

    def step(self, state: State, factors: Tensor, tune: bool) -> Tensor:
        """Returns whether each chain diverged, which it never does."""
        likelihood, (chains, units, count, length) = Conditional.of(state, factors), state.states.shape
        size = max(_STORED_PARTICLES // (chains * count * length * self.particles), count)
        parts = []
        for part in (slice(first, first + size) for first in range(0, units, size)):
            paths, own = state.states[:, part], likelihood if size >= units else likelihood.of_series(part)
            free = {name: state.free[name][:, part] for name in state.structure.dynamics.priors}
            parts.append(particle_gibbs(own.log_weights, path_prior(state, free, paths.shape), paths, self.particles))
        state.states = torch.cat(parts, 1)
        return factors.new_zeros(chains, dtype=torch.bool)


class HamiltonianPaths:
    """A Hamiltonian trajectory of the paths, and then a joint move with their parameters.

    Both use the likelihood's expansion about the mean paths of the warm-up. Each series is a problem of its own, given
    the factors. The few paths of an equicorrelation model are one problem, under :class:`Collapsed`.
    """

    def __init__(self, state: State) -> None:
        self.pooled = isinstance(state.structure.layout, BlockLayout)
        paths = self._paths(state)
        self.trajectories, self.joint = PathHMC(paths), JointMove(paths)
        self.typical, self._tuned = paths.mean(0), 0
        self._information = _Blocks(state).information(paths) if self.pooled else paths.new_zeros(())

    def step(self, state: State, factors: Tensor, tune: bool) -> Tensor:
        """Returns whether each chain diverged."""
        likelihood, paths = _Blocks(state) if self.pooled else Conditional.of(state, factors), self._paths(state)
        if isinstance(likelihood, _Blocks):
            gradient, information = likelihood.with_gradient(self.typical.expand_as(paths))[1], self._information
        else:
            gradient, information = likelihood.expansion(self.typical)
        prior = path_prior(state, state.free, paths.shape)
        approximation = PathApproximation(prior, information, torch.addcmul(gradient, information, self.typical))
        paths, record = self.trajectories.step(likelihood, approximation, paths, tune)
        paths = self.joint.step(state, likelihood, approximation, paths, self.typical, tune)
        state.states = paths.view_as(state.states)
        if isinstance(likelihood, _Blocks):
            state.latents = likelihood.latents(paths)
        if tune:
            self._tuned += 1
            # Later draws count for more, so the start is forgotten.
            weight = 3 / (self._tuned + 2)
            self.typical = self.typical.lerp(paths.mean(0), weight)
            if isinstance(likelihood, _Blocks):
                self._information = self._information.lerp(likelihood.information(paths), weight)
        return record.divergent.any(-1)

    def _paths(self, state: State) -> Tensor:
        return state.states.flatten(1, 2).unsqueeze(1) if self.pooled else state.states


class _Blocks:
    """:class:`Collapsed` as the likelihood of paths ``(chain, 1, blocks * factors, time)``."""

    def __init__(self, state: State) -> None:
        self.target, self.p, self.x, self.shape = Collapsed(state), state.parameters, state.x, state.states.shape

    def log_density(self, paths: Tensor) -> Tensor:
        return self.target(self.p, paths.reshape(self.shape), self.x)[0].unsqueeze(-1)

    def with_gradient(self, paths: Tensor) -> tuple[Tensor, Tensor]:
        return evaluate(self.log_density, paths)[1:]

    def latents(self, paths: Tensor) -> Tensor:
        return self.target(self.p, paths.reshape(self.shape), self.x)[1]

    def information(self, paths: Tensor) -> Tensor:
        """The mean squared gradient of nearby days, since the expected one has no closed form for most laws."""
        squares = self.with_gradient(paths)[1].square().mean(0)
        window = min(_WINDOW, (paths.shape[-1] - 1) // 2 * 2 + 1)
        return avg_pool1d(squares, window, 1, window // 2, count_include_pad=False)


class ConstantLoadings:
    """Hamiltonian Monte Carlo under :class:`Collapsed`, for constant states and the covariates' coefficients."""

    def __init__(self, state: State, names: list[str]) -> None:
        self.names = names
        position, seen = self._position(state), state.cells.seen
        at_once = max(_CELLS_AT_ONCE // (len(position) * seen.numel()), 1)
        self.kernel = HarmonicHMC(torch.full_like(position[0], seen.shape[-1] ** -0.5), at_once)

    def step(self, state: State, progress: float) -> Tensor:
        """Returns whether each chain diverged."""
        target = _Constants(state, self.names)
        position, record = self.kernel.step(target, self._position(state), progress)
        free, state.states, _, state.latents = target.at(position)
        state.free |= free
        return record.divergent

    def _position(self, state: State) -> Tensor:
        return torch.cat([state.free[name].flatten(1) for name in self.names], -1)


class _Constants:
    """The posterior of those parameters, at positions ``(..., chain, n)``."""

    def __init__(self, state: State, names: list[str]) -> None:
        self.state, self.names, self.target = state, names, Collapsed(state)

    def __call__(self, position: Tensor) -> Tensor:
        free, _, value, _ = self.at(position)
        return sum((each.sum((-2, -1)) for each in self.state.log_prior(free).values()), value)

    def at(self, position: Tensor) -> tuple[Samples, Tensor, Tensor, Tensor]:
        """The parameters, the states, the log likelihood and the latents."""
        state = self.state
        shapes = [state.free[name].shape[1:] for name in self.names]
        parts = position.split([each.numel() for each in shapes], -1)
        free = {name: part.unflatten(-1, shape) for name, part, shape in zip(self.names, parts, shapes, strict=True)}
        states = free["loading_mean"].unsqueeze(-1) if "loading_mean" in free else state.states
        return free, states, *self.target(state.structure.constrain(state.free | free), states, state.x)
