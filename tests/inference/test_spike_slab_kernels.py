"""The two kernels for spike-and-slab posteriors, against sums over every model."""

import functools
import itertools
import math

import pytest
import torch
from scipy.stats import betabinom, multivariate_normal

from torchcop.inference import harmonic, jumps, newton, sticky
from torchcop.inference.curvature import Metric
from torchcop.inference.hmc import evaluate, metropolis_test
from torchcop.inference.spike_slab import Selection, Spikes

CHAINS = 3000
MODELS = list(itertools.product((0.0, 1.0), repeat=2))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


class Counts:
    """A Poisson regression on so few rows that it is far from Gaussian, with a Beta(1, 2) prior on inclusion."""

    def __init__(self, groups, slab):
        self.groups, self.slab, self.counts = groups, slab, tensor([0, 0, 1, 1, 4])
        columns = [[1] * 5, [-1.2, -0.4, 0.1, 0.6, 1.3], [-0.8, -0.9, 0.5, 0.2, 1.1], [0.5, -0.6, 0.1, -0.7, 0.6]]
        self.design, self.start = tensor(columns[: len(slab)]).T, tensor([0.1] * len(slab))

    def __call__(self, position):
        return self.log_likelihood(position) - (position @ self.slab * position).sum(-1) / 2

    def log_likelihood(self, position):
        predictor = position @ self.design.T
        return (self.counts * predictor - predictor.exp()).sum(-1)

    def spikes(self, error=0.0):
        return Spikes(self.slab, self.groups, [0, 0], tensor([1 / 3, 1]).log().expand(2, 2) + error)

    def expand(self, position):
        rates = (position @ self.design.T).exp().unsqueeze(-1)
        return evaluate(self, position), self.design.T @ (rates * self.design) + self.slab

    def figures(self, position):
        indicators = position[:, [each[0] for each in self.groups]] != 0
        return torch.cat([(indicators[:, None] == tensor(MODELS)).all(-1), position, position.square()], -1)

    @functools.cached_property
    def exact(self):
        """The posterior means and standard deviations of the figures, by the midpoint rule in each model."""
        axis, points, weights = (torch.arange(20).double() - 9.5) * 0.4, [], []
        for model in MODELS:
            inside = [0, *(at for group, on in zip(self.groups, model, strict=True) for at in group if on)]
            grid = torch.cartesian_prod(*(axis if at in inside else tensor([0]) for at in range(len(self.slab))))
            slab = multivariate_normal(cov=self.slab[inside][:, inside].inverse()).pdf(grid[:, inside])
            prior = betabinom.pmf(sum(model), 2, 1, 2) / math.comb(2, int(sum(model))) * 0.4 ** len(inside) * slab
            points.append(self.figures(grid))
            weights.append(tensor(prior) * self.log_likelihood(grid).exp())
        values, weight = torch.cat(points), torch.cat(weights) / torch.cat(weights).sum()
        return weight @ values, (weight @ values.square() - (weight @ values).square()).sqrt()

    def largest_error(self, position):
        """In Monte Carlo standard errors."""
        mean, sd = self.exact
        return float(((self.figures(position).mean(0) - mean) / sd).abs().max()) * math.sqrt(len(position))


PLAIN = Counts([(1,), (2,)], torch.diag(tensor([1, 2, 1.5])))
TIED = Counts([(1,), (2, 3)], torch.block_diag(tensor([1]), tensor([[3, 2.2, 0.5], [2.2, 3, 1], [0.5, 1, 2]])))
both_priors = pytest.mark.parametrize("target", [PLAIN, TIED], ids=["plain", "grouped and tied"])


def run_sticky(target, spikes):
    torch.manual_seed(0)
    state = evaluate(target, target.start.repeat(CHAINS, 1))
    surrogate = sticky.Surrogate(target.expand(target.start)[1], spikes)
    for _ in range(25):
        state, _ = sticky.transition(target, state, surrogate, 0.5 + torch.rand(CHAINS).double(), 2)
    return state.position


@both_priors
def test_sticky_trajectories_reach_the_posterior(target):
    assert target.largest_error(run_sticky(target, target.spikes())) < 3.5


def test_the_comparison_sees_wrong_prior_odds():
    assert PLAIN.largest_error(run_sticky(PLAIN, PLAIN.spikes(error=0.4))) > 5


@both_priors
def test_newton_proposals_reach_the_posterior(target):
    torch.manual_seed(0)
    position = target.start.repeat(CHAINS, 1)
    for _ in range(25):
        position, _ = newton.transition(target.expand, position, target.spikes())
    assert target.largest_error(position) < 3.5


@both_priors
def test_jumps_alone_carry_the_chains_between_models(target, monkeypatch):
    """The random walk between them cannot flip. The span is lowered to one that this small sample can reach."""
    monkeypatch.setattr(jumps, "_LEAST_SPAN", 2.0)
    torch.manual_seed(0)
    state, spikes = evaluate(target, target.start.repeat(CHAINS, 1)), target.spikes()
    precision = target.expand(target.start)[1]
    linear, pairs = target.start @ precision + state.gradient[0], jumps.related_pairs(precision, spikes)
    for _ in range(30):
        state, _ = jumps.transition(target, state, sticky.Surrogate(precision, spikes), linear, pairs, 0.7)
        for _ in range(2):
            proposal = evaluate(target, state.position + 0.3 * torch.randn_like(state.position) * (state.position != 0))
            state, _ = metropolis_test(state, proposal, proposal.log_density - state.log_density)
    assert target.largest_error(state.position) < 3.5


def random_precision(size):
    factor = torch.randn(size, 2 * size, dtype=torch.float64)
    return factor @ factor.T


def test_a_gaussian_of_the_surrogates_shape_is_never_refused():
    torch.manual_seed(0)
    precision, mean = random_precision(12), 0.3 * torch.randn(12, dtype=torch.float64)
    groups = [(2,), (3, 4, 5), (6,), (7, 8), (9,), (10,), (11,)]
    spikes = Spikes(random_precision(12) / 20, groups, [0, 0, 0, 1, 1, 1, 1], torch.randn(7, 4, dtype=torch.float64))

    def gaussian(position):
        return -((position - mean) @ precision * (position - mean)).sum(-1) / 2

    state, angle = evaluate(gaussian, mean.repeat(20, 3, 1)), torch.rand(20, 3, dtype=torch.float64) + 0.5
    moved, record = sticky.transition(gaussian, state, sticky.Surrogate(precision, spikes), angle, 3)
    assert record.acceptance.min() > 1 - 1e-9
    assert (moved.position == 0).sum(-1).double().mean() > 2
    assert torch.equal(moved.position != 0, spikes.included(spikes.indicators(moved.position)))


def test_without_spikes_a_trajectory_is_the_harmonic_one():
    state, angle = evaluate(PLAIN, tensor([[0.1, 0.4, 0.2]])), tensor([0.4])
    precision = PLAIN.expand(state.position[0])[1]
    surrogate = sticky.Surrogate(precision, Spikes(PLAIN.slab, [], [], torch.zeros(0, 1)))
    torch.manual_seed(1)
    ours = sticky.transition(PLAIN, state, surrogate, angle, 3)
    torch.manual_seed(1)
    theirs = harmonic.transition(PLAIN, state, Metric(torch.linalg.cholesky(precision).inverse().T), angle, 3)
    assert not torch.equal(ours[0].position, state.position)
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_a_scan_leaves_the_tableau_of_its_new_set(unit):
    torch.manual_seed(0)
    precision, vector, included = random_precision(9), torch.randn(5, 9, dtype=torch.float64), torch.rand(5, 9) < 0.5
    precision, vector = precision * unit**2, vector * unit
    spikes = Spikes(
        9 * unit**2 * torch.eye(9).double(), [(at,) for at in range(9)], range(9), torch.zeros(9, 1).double()
    )
    selection = Selection(precision, spikes, included.double())
    selection.scan(vector, tensor([1.0]))
    tableau = selection.tableau
    assert ((tableau.outside == 0) != included).sum() > 10
    for inside, solved, given in zip(tableau.outside == 0, tableau.solve(vector), vector, strict=True):
        coefficients = torch.linalg.solve(precision[inside][:, inside], given[inside])
        torch.testing.assert_close(solved[inside] * unit, coefficients * unit)
        torch.testing.assert_close(solved[~inside], (given - precision[:, inside] @ coefficients)[~inside])


def test_a_proposal_with_no_density_is_refused():
    def walled(position):
        return PLAIN(position) + 0 * (0.2 - position[..., 0]).sqrt()

    torch.manual_seed(0)
    state, spikes = evaluate(walled, PLAIN.start.repeat(200, 1)), PLAIN.spikes()
    surrogate = sticky.Surrogate(PLAIN.expand(PLAIN.start)[1], spikes)
    first = sticky.transition(walled, state, surrogate, torch.ones(200, dtype=torch.float64), 3)[0].position
    second = newton.transition(lambda at: (evaluate(walled, at), PLAIN.expand(at)[1]), state.position, spikes)[0]
    for position in (first, second):
        assert (position[:, 0] < 0.2).all()
        assert (position != state.position).any()
