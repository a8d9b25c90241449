"""The filter against a joint grid and a plain particle filter, neither of which treats the series one by one."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchcop.models.dynamic_factor._dynamics import Autoregressive, Constant
from torchcop.models.dynamic_factor._filter import JointFilter, Pass, SeriesFilter, filter_for
from torchcop.models.dynamic_factor._filter_beliefs import Beliefs, normal_rule
from torchcop.models.dynamic_factor._filter_common import Common, Day, Nodes
from torchcop.models.dynamic_factor._layout import BlockLayout, FactorLayout
from torchcop.models.dynamic_factor._mixing import LAWS
from torchcop.models.dynamic_factor._structure import Cells, Structure

VALUES = {"loading_mean": 0.7, "persistence": 0.9, "innovation_variance": 0.004, "df": 5.0, "tempering": 1.5}
VALUES |= {"skewness": -0.3, "coefficients": 0.5}


def build(series, copula="student_t", groups=None, comonotone=False, factors=1, blocks=None, covariates=0, moves=True):
    layout = FactorLayout(series, factors) if blocks is None else BlockLayout(torch.tensor(blocks))
    law = LAWS[copula](series, None if groups is None else torch.tensor(groups), comonotone)
    structure, p = Structure(layout, Autoregressive() if moves else Constant(), law, covariates), {}
    for name, shape in structure.shapes.items():
        uneven = torch.linspace(0.6, 1.05, math.prod(shape), dtype=torch.float64).view(shape)
        p[name] = VALUES[name] * uneven
    return structure, p


def simulate(structure, p, days, gaps=0.0):
    torch.manual_seed(1)
    covariates = torch.randn(1, structure.covariates, days).double() if structure.covariates else None
    loadings = structure.loadings(p, structure.dynamics.draw(p, days), covariates).expand(-1, -1, days)
    seen = (torch.rand(structure.series, days) >= gaps).double()
    return Cells(structure.draw(p, loadings) * seen, seen, covariates)


def run(structure, p, cells, particles=None, replicates=8, kind=filter_for):
    runner = kind(structure, p, particles, replicates)
    return Pass.before(runner).then(runner, cells)


def day_density(structure, p, cells):
    """Maps a day and states ``(units, factors, count)`` to the log copula densities."""
    x, log_margins = structure.law.values(p, cells.scores)

    def density(at, states):
        covariates = None if cells.covariates is None else cells.covariates[..., [at] * states.shape[-1]]
        joint = structure.log_joint(p, structure.loadings(p, states, covariates), x[:, [at]], cells.seen[:, [at]])
        return joint - log_margins[:, at] @ cells.seen[:, at]

    return density


def grid_filter(p, density, days, points=41):
    """For two series: each day's log density, and the last day's mean states."""
    mean, persistence, variance = (p[name][:, 0].numpy() for name in list(VALUES)[:3])
    axis = np.linspace(-1, 1, points) * 0.5 * (points - 1) * 1.3
    moves = [stats.norm.pdf(axis, each * axis[:, None]) for each in persistence]
    moves = [each / each.sum(1, keepdims=True) for each in moves]
    states = mean[:, None, None] + variance[:, None, None] ** 0.5 * np.stack(np.meshgrid(axis, axis, indexing="ij"))
    weights, terms = np.outer(*[stats.norm.pdf(axis, 0, 10)] * 2), []
    weights /= weights.sum()
    for at in range(days):
        weights = weights * np.exp(np.asarray(density(at, torch.tensor(states).view(2, 1, -1)))).reshape(weights.shape)
        terms.append(np.log(weights.sum()))
        last = weights / weights.sum()
        weights = moves[0].T @ last @ moves[1]
    return np.array(terms), (states * last).sum((1, 2))


def plain_filter(p, density, days, particles):
    mean, persistence, sd = p["loading_mean"][..., None], p["persistence"][..., None], p["innovation_variance"].sqrt()
    states, total = mean + 10 * sd[..., None] * torch.randn(*sd.shape, particles), 0.0
    for at in range(days):
        log_weights = density(at, states)
        total += float(log_weights.logsumexp(0)) - math.log(particles)
        states = states[..., torch.multinomial(log_weights.softmax(0), particles, replacement=True)]
        states = mean + persistence * (states - mean) + sd[..., None] * torch.randn_like(states)
    return total


@pytest.mark.parametrize("kind", [SeriesFilter, JointFilter])
def test_two_series_match_a_grid_filter_of_scipys_t_copula(kind):
    structure, p = build(2)
    cells, df = simulate(structure, p, 40), float(p["df"])
    x = stats.t.ppf(stats.norm.cdf(cells.scores), df)

    def density(at, states):
        loadings = np.stack([np.exp(states[0, 0].numpy()), states[1, 0].numpy()])
        rho = (loadings / np.sqrt(1 + loadings**2)).prod(0)
        scale = np.sqrt((1 - rho**2) * (df + x[0, at] ** 2) / (df + 1))
        return stats.t.logpdf(x[1, at], df + 1, rho * x[0, at], scale) - stats.t.logpdf(x[1, at], df)

    (terms, last), done = grid_filter(p, density, 40, 61), run(structure, p, cells, kind=kind)
    assert abs(float(done.scores().sum()) - terms.sum()) < 4 * done.error() < 0.4
    np.testing.assert_allclose(done.scores(), terms, atol=0.05)
    np.testing.assert_allclose(done.filtered.mean[:, 0, -1], last, atol=0.005)


@pytest.mark.parametrize(
    "options",
    [
        {"copula": "gaussian", "covariates": 1},
        {"groups": [0, 1]},
        {"groups": [0, 1], "comonotone": True},
        {"copula": "skew_t"},
        {"copula": "generalized_hyperbolic", "groups": [0, 1]},
    ],
    ids=str,
)
def test_each_law_matches_a_grid_filter(options):
    structure, p = build(2, **options)
    cells = simulate(structure, p, 12, gaps=0.1)
    terms, done = grid_filter(p, day_density(structure, p, cells), 12)[0], run(structure, p, cells, kind=SeriesFilter)
    assert abs(float(done.scores().sum()) - terms.sum()) < 4 * done.error(run=1) < 0.3


@pytest.mark.parametrize(
    "options",
    [
        {"factors": 2},
        {"blocks": [0, 0, 0, 0], "copula": "gaussian"},
        {"blocks": [0, 1, 0, 1]},
        {"blocks": [0, 1, 0, 1], "covariates": 1},
    ],
    ids=str,
)
def test_four_series_match_a_plain_particle_filter(options):
    structure, p = build(4, **options)
    cells = simulate(structure, p, 12, gaps=0.15)
    plain = np.array([plain_filter(p, day_density(structure, p, cells), 12, 2000) for _ in range(6)])
    done = run(structure, p, cells, kind=filter_for if "blocks" in options else SeriesFilter)
    error = math.hypot(done.error(run=1), stats.sem(plain))
    assert abs(float(done.scores().sum()) - plain.mean()) < 4 * error < 0.4


@pytest.mark.parametrize("copula", ["student_t", "skew_t"])
def test_the_sums_over_blocks_give_the_density_of_the_series(copula):
    structure, p = build(7, copula, groups=[0, 0, 1, 1, 1, 0, 1], blocks=[0, 1, 2, 0, 1, 2, 2])
    cells, runner = simulate(structure, p, 1, gaps=0.2), filter_for(structure, p)
    day, states = Day(cells.scores, cells.seen), torch.randn(3, 3, 5).double()
    found = runner._log_joint(states, day, None, runner._foresee(day, None)[..., 0])
    torch.testing.assert_close(found, structure.log_joint(p, structure.loadings(p, states), *day))


@pytest.mark.parametrize("options", [{"copula": "gaussian"}, {"groups": [0, 1, 2] * 20}, {"copula": "skew_t"}])
def test_states_that_barely_move_give_the_constant_copula_even_on_wild_days(options):
    structure, p = build(60, **options)
    p["innovation_variance"] *= 1e-12
    cells = simulate(structure, p, 6)
    cells.scores[:, 1] += 5
    cells.scores[7, 2] = 12.0 if "skewness" in p else -20.0
    cells.scores[:, 3] = 0.0
    cells.seen[:, 4], cells.seen[1:, 5] = 0.0, 0.0
    exact, done = structure.log_density(p, p["loading_mean"][..., None], cells), run(structure, p, cells)
    errors = done.log_densities.std(-1) / math.sqrt(8)
    assert ((done.scores() - exact).abs() < 5 * errors + 2e-3 + 1e-5 * exact.abs()).all()
    assert errors.max() < 0.03
    assert done.log_densities[4:].eq(0).all()


def test_the_search_ends_at_the_mode_and_has_its_curvature():
    structure, p = build(30, "skew_t", groups=[0, 1] * 15, factors=2)
    cells, common = simulate(structure, p, 1, gaps=0.1), Common(structure, p)
    day = Day(structure.law.values(p, cells.scores)[0], cells.seen)
    nodes = Nodes.of(0.7 + 0.3 * torch.randn(30, 2, 5, 1).double(), torch.full((5,), 0.2).double())
    peak = common.climb(torch.zeros(4, 1).double(), nodes, day, 20)
    # One width along each axis, a normal log density falls by a half.
    offsets = 0.2 * (peak.axes * peak.widths)[0]
    top, up, down = (common.weigh(peak.mode + each * offsets, nodes, day)[0] for each in (0, 1, -1))
    torch.testing.assert_close(up - down, torch.zeros(4).double(), atol=5e-3, rtol=0)
    torch.testing.assert_close((2 * top - up - down) / 0.04, torch.ones(4).double(), atol=0.03, rtol=0)


def test_the_reported_error_is_the_spread_of_independent_passes():
    structure, p = build(20)
    done = run(structure, p, simulate(structure, p, 20), particles=16, replicates=160)
    passes = [done._replace(log_densities=each) for each in done.log_densities.split(4, -1)]
    spread = np.std([float(each.scores().sum()) for each in passes], ddof=1)
    reported = math.sqrt(np.mean([each.error() ** 2 for each in passes]))
    assert abs(math.log(reported / spread)) < 4 * math.sqrt(1 / 78 + 1 / 240)


@pytest.mark.parametrize("factors", [1, 2, 3, 4, 6])
def test_reweighting_by_a_normal_likelihood_is_kalmans_update(factors):
    torch.manual_seed(0)
    mean, root, row = (
        torch.randn(factors).double(),
        torch.randn(factors, factors).double(),
        torch.randn(factors).double(),
    )
    covariance = root @ root.T + torch.eye(factors)
    row = 0.3 * row / (row @ covariance @ row).sqrt()
    beliefs, (nodes, weights) = Beliefs(mean[None, :, None], covariance[None, ..., None]), normal_rule(factors, mean)
    states = beliefs.at(nodes.unsqueeze(-1))[0, :, :, 0]
    shares = (weights.log() - (row @ (states - mean[:, None]) - 1).square() / 2).softmax(0)
    found, gain = beliefs.reweighted(nodes, shares[None, :, None]), covariance @ row / 1.09
    scale = float(covariance.max())
    torch.testing.assert_close(found.mean[0, :, 0], mean + gain, atol=0.02 * scale**0.5, rtol=0)
    torch.testing.assert_close(
        found.covariance[0, ..., 0], covariance - gain.outer(gain) * 1.09, atol=0.02 * scale, rtol=0
    )
