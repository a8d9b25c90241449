"""Steps for the paths' mean, persistence and innovation variance."""

import torch
from torch import Tensor
from torch.distributions import Gamma

from torchcop.inference.diagnostics import Samples
from torchcop.inference.metropolis import LearntProposal, accept
from torchcop.inference.path_guide import AutoregressivePaths
from torchcop.inference.path_hmc import PathApproximation, PathLikelihood
from torchcop.models.dynamic_factor._dynamics import Autoregressive
from torchcop.models.dynamic_factor._priors import InverseGammaPrior, NormalPrior
from torchcop.models.dynamic_factor.samplers._state import State, choose
from torchcop.special.truncated import truncated_normal

_NAMES = ("loading_mean", "persistence", "innovation_variance")


def path_prior(state: State, free: Samples, shape: torch.Size) -> AutoregressivePaths:
    """The prior of the states, when they are laid out in the ``shape`` ``(chain, problems, paths, time)``."""
    dynamics = state.structure.dynamics
    assert isinstance(dynamics, Autoregressive)
    level, persistence, variance = (dynamics.priors[name].constrain(free[name]).reshape(shape[:-1]) for name in _NAMES)
    return AutoregressivePaths(level, persistence, variance, shape[-1], dynamics.inflation)


def draw_given_paths(state: State) -> None:
    """Each in turn from its conjugate conditional distribution (Creal and Tsay 2015, section 4.2)."""
    (of_level, of_persistence, of_variance), states = (state.structure.priors[name] for name in _NAMES), state.states
    assert isinstance(of_level, NormalPrior)
    assert isinstance(of_persistence, NormalPrior)
    assert isinstance(of_variance, InverseGammaPrior)
    prior = path_prior(state, state.free, states.shape)
    centred, variance = states - prior.level, prior.innovation_variance[..., 0]
    scale = of_variance.scale + prior.squares(centred) * variance / 2
    shape = torch.full_like(scale, of_variance.shape + states.shape[-1] / 2)
    variance = Gamma(shape, scale, validate_args=False).sample().reciprocal()
    before, after = centred[..., :-1], centred[..., 1:]
    mean, sd = _update(of_persistence, *(torch.linalg.vecdot(before, each) / variance for each in (before, after)))
    persistence = mean + sd * truncated_normal((-1 - mean) / sd, (1 - mean) / sd, torch.randn_like(mean))[0]
    state.free |= {"persistence": persistence.atanh(), "innovation_variance": variance.log()}
    mean, sd = _update(of_level, *_evidence_on_level(path_prior(state, state.free, states.shape), states))
    state.free["loading_mean"] = mean + sd * torch.randn_like(mean)


class JointMove:
    """Proposes a path's three parameters at once, and carries the path along.

    A path pins its own innovation variance down, so the conjugate draws alone move it very slowly. The proposal's
    coordinates make the posterior nearly elliptical: the mean in standard deviations from its expectation, which widen
    as the persistence nears 1; the root of 1 less the persistence; and the log of the variance.
    """

    def __init__(self, paths: Tensor) -> None:
        self.proposal = LearntProposal(paths.new_tensor([1.0, 0.03, 0.2]).expand(*paths.shape[1:-1], 3))

    def step(
        self,
        state: State,
        likelihood: PathLikelihood,
        approximation: PathApproximation,
        paths: Tensor,
        typical: Tensor,
        tune: bool,
    ) -> Tensor:
        """Returns the paths. ``typical`` ones, which must not depend on these, set the mean's expectation."""
        of_level, information = state.structure.priors["loading_mean"], approximation.information.sum(-1)
        assert isinstance(of_level, NormalPrior)

        def level_frame(free: Samples) -> tuple[Tensor, Tensor]:
            precision, pull = _evidence_on_level(path_prior(state, free, paths.shape), typical)
            # The path's own level is uncertain too.
            share = information / (information + precision)
            return _update(of_level, share * precision, share * pull)

        def log_weight(free: Samples, root: Tensor, sd: Tensor) -> Tensor:
            """The prior in the proposal's coordinates. It is NaN for a persistence beyond (-1, 1)."""
            return torch.stack(list(state.log_prior(free).values())).sum(0) + (sd / (root * (2 - root.square()))).log()

        old = {name: state.free[name].reshape(paths.shape[:-1]) for name in _NAMES}
        (mean, sd), root = level_frame(old), (1 - old["persistence"].tanh()).sqrt()
        position = torch.stack([(old["loading_mean"] - mean) / sd, root, old["innovation_variance"]], -1)
        proposed, log_ratio = self.proposal.propose(position)
        log_ratio = log_ratio - log_weight(old, root, sd)
        score, root, log_variance = proposed.unbind(-1)
        new = old | {"persistence": (1 - root.square()).atanh(), "innovation_variance": log_variance}
        mean, sd = level_frame(new)
        new["loading_mean"] = mean + sd * score
        carried, log_change = approximation.carry(paths, path_prior(state, new, paths.shape))
        log_ratio = log_ratio + log_weight(new, root, sd) + log_change
        current, accepted = likelihood.log_density(paths), torch.zeros_like(log_ratio, dtype=torch.bool)
        # The paths of a problem share its likelihood, so they take turns.
        for turn in range(paths.shape[-2]):
            tried = paths.clone()
            tried[..., turn, :] = choose(log_ratio[..., turn].isfinite(), carried[..., turn, :], paths[..., turn, :])
            value = likelihood.log_density(tried)
            log_ratio[..., turn] += value - current
            accepted[..., turn] = passed = accept(log_ratio[..., turn])
            paths, current = choose(passed, tried, paths), torch.where(passed, value, current)
        shape = state.states.shape[:-1]
        state.adopt(accepted.view(shape), {name: values.reshape(shape) for name, values in new.items()})
        if tune:
            self.proposal.learn(choose(accepted, proposed, position), log_ratio)
        return paths


def _evidence_on_level(prior: AutoregressivePaths, paths: Tensor) -> tuple[Tensor, Tensor]:
    """The precision of the paths' estimate of their mean, and its product with that estimate."""
    gap, first, last, whole = 1 - prior.persistence, paths[..., :1], paths[..., -1:], paths.sum(-1, keepdim=True)
    precision = prior._first + (paths.shape[-1] - 1) * gap.square()
    pull = prior._first * first + gap * (whole - first - prior.persistence * (whole - last))
    return (precision / prior.innovation_variance)[..., 0], (pull / prior.innovation_variance)[..., 0]


def _update(prior: NormalPrior, precision: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the sd of a normal posterior."""
    precision = precision + 1 / prior.variance
    return (pull + prior.mean / prior.variance) / precision, precision.rsqrt()
