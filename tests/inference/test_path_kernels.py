"""The kernels for paths, against a linear Gaussian model's dense posterior, and the Metropolis proposals."""

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from torchcop.inference.metropolis import LearntProposal, accept, step_each
from torchcop.inference.particle_gibbs import particle_gibbs
from torchcop.inference.path_guide import AutoregressivePaths
from torchcop.inference.path_hmc import PathApproximation, PathHMC

LENGTH, CHAINS = 40, 1500


class Sightings:
    """Each point is seen with normal noise of its own precision, which is 0 in a gap."""

    def __init__(self):
        self.values = torch.randn(LENGTH, dtype=torch.float64)
        self.precision = 2 * torch.rand(LENGTH, dtype=torch.float64)
        self.precision[10:20] = 0

    def log_density(self, paths):
        return -(self.precision * (paths - self.values).square()).sum((-2, -1)) / 2

    def with_gradient(self, paths):
        return self.log_density(paths), self.precision * (self.values - paths)

    def log_weights(self, particles, time):
        return -self.precision[time] * (particles[..., 0, :] - self.values[time]).square() / 2


def autoregression(level, persistence, variance, inflation):
    """For a batch of chains with one problem of one path, and as a dense normal."""
    given = (torch.full((CHAINS, 1, 1), each, dtype=torch.float64) for each in (level, persistence, variance))
    times = torch.arange(LENGTH, dtype=torch.float64)
    root = (persistence ** (times[:, None] - times)).tril() * variance**0.5
    root[:, 0] *= (inflation or 1 / (1 - persistence**2)) ** 0.5
    return AutoregressivePaths(*given, LENGTH, inflation), MultivariateNormal(0 * times + level, scale_tril=root)


def posterior(dense, data):
    precision = dense.precision_matrix + data.precision.diag()
    pull = dense.precision_matrix @ dense.mean + data.precision * data.values
    return MultivariateNormal(torch.linalg.solve(precision, pull), precision_matrix=precision)


def assert_drawn_from(paths, exact):
    white = torch.linalg.solve_triangular(exact.scale_tril, (paths.view(CHAINS, LENGTH) - exact.mean).T, upper=False)
    assert white.mean(1).abs().max() < 4 * CHAINS**-0.5
    assert (white.var(1) - 1).abs().max() < 4 * (2 / CHAINS) ** 0.5
    assert abs(white.var() - 1) < 4 * (2 / white.numel()) ** 0.5


@pytest.mark.parametrize("inflation", [None, 100.0])
def test_particle_gibbs_reaches_the_smoother_with_few_particles(inflation):
    data, (prior, dense) = Sightings(), autoregression(0.5, 0.8, 0.2, inflation)
    paths = prior.mean.clone()
    for _ in range(15):
        paths = particle_gibbs(data.log_weights, prior, paths, 6)
    assert_drawn_from(paths, posterior(dense, data))


@pytest.mark.parametrize("inflation", [None, 100.0])
def test_trajectories_are_never_refused_on_their_approximation_and_correct_a_poor_one(inflation):
    data, (prior, dense) = Sightings(), autoregression(0.5, 0.9, 0.1, inflation)
    paths, information = prior.sample(), data.precision.expand(prior.shape())
    kernel, poor = PathHMC(paths), PathApproximation(prior, 0.3 * information, information)
    record = kernel.step(data, PathApproximation(prior, information, information * data.values), paths, False)[1]
    assert record.acceptance.min() > 1 - 1e-9
    for step in range(20):
        paths, record = kernel.step(data, poor, paths, tune=step < 8)
    assert 0.6 < record.acceptance.mean() < 0.95
    assert_drawn_from(paths, posterior(dense, data))


def test_carrying_paths_along_is_as_good_as_integrating_them_out():
    data, (old, old_dense), (new, new_dense) = (
        Sightings(),
        autoregression(0.5, 0.9, 0.1, 100.0),
        autoregression(-0.2, 0.6, 0.3, 100.0),
    )
    information, seen = data.precision.expand(old.shape()), data.precision > 0
    paths = posterior(old_dense, data).sample((CHAINS, 1, 1))
    carried, log_change = PathApproximation(old, information, information * data.values).carry(paths, new)

    def log_evidence(dense):
        covariance = dense.covariance_matrix[seen][:, seen] + (1 / data.precision[seen]).diag()
        return MultivariateNormal(dense.mean[seen], covariance).log_prob(data.values[seen])

    log_ratio = log_change[..., 0] + data.log_density(carried) - data.log_density(paths)
    assert_close(log_ratio, (log_evidence(new_dense) - log_evidence(old_dense)).expand_as(log_ratio))
    assert_drawn_from(carried, posterior(new_dense, data))


def log_gamma_density(values):
    return 3 * values - values.exp()


def test_a_learnt_proposal_finds_a_skewed_correlated_target_and_then_mostly_jumps():
    def log_density(position):
        return log_gamma_density(position[..., 0]) - (position[..., 1] - 20 * position[..., 0]).square() / 200

    position = torch.zeros(CHAINS, 1, 2, dtype=torch.float64)
    proposal = LearntProposal(torch.ones_like(position[0]))
    for step in range(90):
        proposed, log_ratio = proposal.propose(position)
        accepted = accept(log_ratio := log_ratio + log_density(proposed) - log_density(position))
        position = torch.where(accepted[..., None], proposed, position)
        if step < 60:
            proposal.learn(position, log_ratio)
    first, second = position[:, 0].T
    assert stats.kstest(first.exp(), stats.gamma(3).cdf).pvalue > 0.001
    assert stats.kstest((second - 20 * first) / 10, "norm").pvalue > 0.001
    assert proposal.jump_share > 0.8
    assert accepted.double().mean() > 0.6


def test_single_steps_are_exact_with_a_poor_guess():
    values = torch.zeros(20_000, dtype=torch.float64)
    for _ in range(40):
        values = step_each(log_gamma_density, values, values.new_tensor(2.0), values.new_tensor(0.5))
    assert stats.kstest(values.exp(), stats.gamma(3).cdf).pvalue > 0.001
