"""The sampler of a Markov vine, against a grid filter, quadrature, and the joint distribution of all its unknowns."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchcop as tc
from tests.models.markov_vine import grid_filter
from torchcop.copulas.latent import Intervals
from torchcop.inference.chains import ChainPlan, OutOfTimeError
from torchcop.inference.hmc import evaluate
from torchcop.models import MarkovVine
from torchcop.models._table import margins as table_margins
from torchcop.models.markov_vine._family import MarkovFamily
from torchcop.models.markov_vine._sampler import Sampler
from torchcop.models.markov_vine._sampler_cells import CellSweep
from torchcop.models.markov_vine._sampler_parameters import move_spikes
from torchcop.models.markov_vine._sampler_target import Target

BINARY, COUNTS = stats.bernoulli(0.45), stats.poisson(1.2)
SLOW = pytest.mark.slow


def run(model, y, chains=32, warmup=40, draws=60):
    batch = model.prepare(y).training
    return model.sample_posterior(batch, ChainPlan(chains, warmup, draws)).samples, batch


def assert_agrees(draws, mean, sd):
    """Within four standard errors, which come from the spread between chains, and must be small enough to tell."""
    standard = (draws.flatten(1) - mean) / sd
    for by_chain, most_error in ((standard.mean(1), 0.1), (standard.square().mean(1) - 1, 0.16)):
        error = float(by_chain.std()) / len(by_chain) ** 0.5
        assert error < most_error
        assert abs(float(by_chain.mean())) < 4 * error


def moments(log_density, values):
    weights = special.softmax(log_density)
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum())


def with_gaps(y):
    y[[0, 17, 40, 41, 42, 43, 44, -1]] = np.nan
    return y


@pytest.mark.parametrize(("pair", "tau"), [("gaussian", -0.5), ("clayton", 0.6), ("gumbel", 0.6)])
def test_the_grid_filter_gives_a_pairs_cdf_and_skips_a_gap(pair, tau):
    u, v, rho = 0.3, 0.65, np.sin(np.pi / 2 * tau)
    a, b = special.ndtri([u, v])
    exact = {
        "gaussian": lambda: stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([a, b]),
        "clayton": lambda: (u**-3 + v**-3 - 1) ** (-1 / 3),
        "gumbel": lambda: np.exp(-(((-np.log(u)) ** 2.5 + (-np.log(v)) ** 2.5) ** 0.4)),
    }[pair]()
    found = grid_filter.log_likelihood(pair, tau, [-np.inf] * 4, [np.inf, a, b, np.inf])
    assert found == pytest.approx(np.log(exact), abs=1e-3)
    # Two steps of a Gaussian chain have the correlation rho squared, and an orthant has a closed form.
    found = grid_filter.log_likelihood("gaussian", tau, [0, -np.inf, 0], [np.inf] * 3)
    assert found == pytest.approx(np.log(0.25 + np.arcsin(rho**2) / (2 * np.pi)), abs=1e-3)


@pytest.mark.parametrize(
    ("pair", "tau", "margin", "length", "draws"),
    [
        ("gaussian", 0.15, BINARY, 100, 60),
        ("gaussian", 0.71, BINARY, 100, 80),
        ("gumbel", 0.2, COUNTS, 100, 60),
        ("clayton", 0.65, COUNTS, 100, 80),
        pytest.param("gaussian", 0.71, BINARY, 200, 400, marks=SLOW),
        pytest.param("gaussian", -0.7, COUNTS, 200, 300, marks=SLOW),
        pytest.param("gumbel", 0.7, BINARY, 200, 300, marks=SLOW),
        pytest.param("clayton", 0.15, BINARY, 200, 300, marks=SLOW),
    ],
)
def test_the_posterior_agrees_with_a_grid_filter(pair, tau, margin, length, draws):
    y = with_gaps(grid_filter.simulate(pair, tau, margin, length))
    samples, batch = run(MarkovVine(1, pair), y, draws=draws)
    exact = grid_filter.posterior(pair, batch["score_lower"], batch["score_upper"])["kendall_tau"]
    assert_agrees(samples["kendall_tau"], exact.mean, exact.sd)


def test_a_joint_margin_of_counts_agrees_with_a_grid_filter():
    y, model = with_gaps(grid_filter.simulate("gaussian", 0.5, COUNTS, 60)), MarkovVine(1, "gaussian", "poisson")
    samples, _ = run(model, y, chains=24)
    (name,) = set(samples) - {"rho", "kendall_tau"}
    centre, unit = (float(model.fitted_margins.columns[0].learnt[each]) for each in ("centre", "unit"))
    rhos, logs = np.meshgrid(np.linspace(0.05, 0.97, 24), centre + np.linspace(-1.6, 1.6, 25))

    @np.vectorize
    def log_likelihood(rho, log_mean):
        lower, upper = (special.ndtri(stats.poisson.cdf(each, np.exp(log_mean))) for each in (y - 1, y))
        ends = np.where(np.isnan(y), -np.inf, lower), np.where(np.isnan(y), np.inf, upper)
        return grid_filter.log_likelihood("gaussian", 2 / np.pi * np.arcsin(rho), *ends, pieces=120)

    log_density = log_likelihood(rhos, logs) + stats.norm.logpdf(logs, centre, unit * table_margins.PRIOR_SD)
    assert_agrees(samples["rho"], *moments(log_density, rhos))
    assert_agrees(samples[name].log(), *moments(log_density, logs))


# Near a unit root the mean's posterior has heavy tails, which only a long run measures.
@pytest.mark.parametrize(
    ("tau", "gaps", "chains", "draws"),
    [(0.0, False, 32, 60), (0.0, True, 32, 60), pytest.param(0.4, False, 128, 800, marks=SLOW)],
)
def test_a_normal_autoregression_agrees_with_quadrature(tau, gaps, chains, draws):
    y, model = grid_filter.simulate("gaussian", tau, stats.norm(3, 2), 60), MarkovVine(1, "gaussian", "normal")
    samples, _ = run(model, pd.Series(with_gaps(y) if gaps else y, name="y"), chains, draws=draws)
    centre, unit = (model.fitted_margins.columns[0].learnt[each].numpy() for each in ("centre", "unit"))
    rho, loc, log_scale = np.meshgrid(np.linspace(-0.5, 0.998, 100), np.linspace(-9, 15, 100), np.linspace(0, 3, 50))
    log_density = sum(
        stats.norm.logpdf(*each) for each in zip((loc, log_scale), centre, unit * table_margins.PRIOR_SD, strict=True)
    )
    times, before = np.flatnonzero(~np.isnan(y)), None
    for time in times:
        kept, last = (0, 0) if before is None else (rho ** (time - before), y[before])
        variance, before = np.exp(2 * log_scale) * (1 - kept**2), time
        log_density -= ((y[time] - loc - kept * (last - loc)) ** 2 / variance + np.log(variance)) / 2
    for draws, values in ((samples["rho"], rho), (samples["y.loc"], loc), (samples["y.scale"].log(), log_scale)):
        assert_agrees(draws, *moments(log_density, values))


def test_a_zero_inflated_regression_beside_a_censored_series_is_fitted_and_repeats():
    random = np.random.default_rng(0)
    x = pd.DataFrame({"trend": np.linspace(-1, 1, 50)})
    level = random.normal(size=50) + 2 * x["trend"]
    y = pd.DataFrame({"count": random.poisson(4, 50) * (random.random(50) < 0.6), "level": level.clip(upper=1)})
    y["flag"] = (level > 1).astype(int)
    model = MarkovVine(1, "frank", ["zero_inflated_poisson", "normal"], censored={"level": "flag"})
    with pytest.warns(Warning, match="effective sample size|R-hat"):
        first, second = [tc.fit(model, y, x, method="mcmc", warmup=20, draws=15, progress=False) for _ in range(2)]
    torch.testing.assert_close(first.samples, second.samples, rtol=0, atol=0)
    for name, truth in (("count.gate", 0.4), ("level.scale", 1.0)):
        assert abs(first.samples[name].mean() - truth) < 3 * first.samples[name].std()


@pytest.mark.parametrize(("chains", "warmup", "draws"), [(1, 0, 1), (1, 7, 2), (2, 21, 2)])
def test_the_smallest_plans_run_and_report_progress(chains, warmup, draws):
    model, shares = MarkovVine(2, ["gumbel", "independence"]), []
    batch = model.prepare([0, 1, 1, 0, 1]).training
    samples, _ = model.sample_posterior(batch, ChainPlan(chains, warmup, draws, report=shares.append))
    assert samples["kendall_tau"].shape == (chains, draws, 2)
    assert all(each.isfinite().all() for each in samples.values())
    assert shares == pytest.approx(np.arange(1, warmup + draws + 1) / (warmup + draws))


def test_chains_begin_at_the_start_and_stop_at_the_time_limit():
    model = MarkovVine(1, "gaussian")
    batch = model.prepare(grid_filter.simulate("gaussian", 0.0, BINARY, 1000)).training
    start = {"copula": torch.tensor([[-1.0], [1.0]], dtype=torch.float64)}
    first = model.sample_posterior(batch, ChainPlan(2, 0, 1), start).samples["rho"].flatten()
    assert first[0] < -0.3 < 0.3 < first[1]
    with pytest.raises(OutOfTimeError):
        model.sample_posterior(batch, ChainPlan(2, 10, 10, max_time=0.0))
    with pytest.raises(FloatingPointError, match="where the chains start"):
        model.sample_posterior(batch, ChainPlan(2, 0, 1), {"copula": start["copula"] * np.nan})


@SLOW
def test_the_joint_distribution_is_invariant(monkeypatch):
    """Geweke (2004): simulating new data and moving the parameters, in turn, must leave them with their prior.

    Each chain has a table of its own: counts and a continuous series of order 2, with gaps and joint margins. The
    priors are narrowed, since under the model's own the tables' posteriors differ too much to share a step size.
    """
    chains, length, prior_sd = 200, 8, 0.4
    monkeypatch.setattr(table_margins, "PRIOR_SD", prior_sd)
    y = pd.DataFrame({"count": [0, 1, 0, np.nan, 2, 0, 1, 3], "level": [0.3, np.nan, -1, 0.5, 2, 0.1, np.nan, -0.4]})
    model = MarkovVine(2, ["gaussian", "gumbel_mixture", "clayton"], ["poisson", "normal"])
    template, family, margins = model.prepare(y).training, model.family, model.fitted_margins
    centre = family.start_at(torch.full((len(family.edges),), 0.3, dtype=torch.float64))
    monkeypatch.setattr(family, "log_prior", lambda free: -((free - centre) / prior_sd).square().sum(-1) / 2)
    free, own = (prior_sd * torch.randn(chains, each.size, dtype=torch.float64) for each in (family, margins))

    def simulate(sites):
        noise = torch.randn(chains, length, 2, dtype=torch.float64)
        process = family.process(sites["copula"])
        scores = process.follow(process.link(), noise)
        reported = margins.report(sites["margins"])
        values = margins.quantile(scores, reported)
        batch = template | {"lower": values, "upper": values}
        cells = margins.cells(batch, reported)[0]
        return Target(model, batch | {"score_lower": cells.lower, "score_upper": cells.upper}), scores

    def features(sites, scores):
        """Functions of the latent values, whose means a move must not change."""
        terms = family.process(sites["copula"]).log_conditionals(scores).div(4).tanh()
        return torch.cat([each.flatten(1) for each in (terms, scores.tanh(), scores.square().div(4).tanh())], -1)

    with torch.no_grad():
        sites = {"copula": centre + free, "margins": own}
        target, _ = simulate(sites)
        sampler, uniforms, changes = Sampler(target, target.position(sites, chains)), [], []
        sampler.parameters.angle = 0.4
        for _ in range(60):
            sampler.target, scores = simulate(sites)
            sampler.restart(scores)
            before = features(sites, scores)
            sampler.step(tune=False)
            sites = sampler.target.sites(sampler.position)
            changes.append(features(sites, sampler.scores) - before)
            uniforms.append(torch.special.ndtr(torch.cat([sites["copula"] - centre, sites["margins"]], -1) / prior_sd))
    uniforms = torch.stack(uniforms)
    # Chains that never moved would pass, so they must have forgotten their start.
    assert float(((uniforms[0] - 0.5) * (uniforms[-1] - 0.5)).mean(0).max()) * 12 < 0.35
    for values in (uniforms - 0.5, (uniforms - 0.5).square() - 1 / 12, torch.stack(changes)):
        by_chain = values.mean(0)
        assert (by_chain.mean(0).abs() <= 4 * by_chain.std(0) / chains**0.5 + 1e-9).all()


def test_a_sweep_keeps_the_latent_values_distribution():
    """Tables drawn from the vine, and then hidden in cells, must have the same moments after sweeps as before."""
    family, tables, length = MarkovFamily(["gaussian", "clayton", "gumbel_90"], 2), 4000, 8
    process = family.process(torch.linspace(-1, 0.3, family.size, dtype=torch.float64))
    before = process.follow(process.link(), torch.randn(tables, length, 2, dtype=torch.float64))
    ends = torch.tensor([-np.inf, -0.2, 0.9, np.inf], dtype=torch.float64)
    lower, upper = (ends[torch.bucketize(before.contiguous(), ends) - back] for back in (1, 0))
    lower[:, ::3, 1] = upper[:, ::3, 1] = before[:, ::3, 1]
    lower[:, 4], upper[:, 4] = -np.inf, np.inf
    cells = Intervals(lower, upper, (lower == upper)[0], (lower.isinf() & upper.isinf())[0])
    sweep, after = CellSweep(cells.exact, 2, before), before
    sweep.learn(before, memory=0.0)
    for _ in range(4):
        after = sweep.step(process, cells, after)
    assert ((lower <= after) & (after <= upper)).all()
    assert ((after != before).double().mean(0)[~cells.exact] > 0.4).all()
    for feature in (torch.tanh, torch.square, lambda scores: process.log_conditionals(scores).div(4).tanh()):
        change = feature(after) - feature(before)
        assert (change.mean(0).abs() <= 4 * change.std(0) / tables**0.5).all()


def test_moves_of_spikes_pick_a_mixtures_taus_and_keep_a_normal_target():
    model = MarkovVine(3, ["gumbel_mixture", "frank", "gumbel_mixture"])
    target = Target(model, model.prepare([0, 1, 1, 0, 1, 2]).training)
    moved = target.position({}, 1).index_fill(-1, target.spikes, 3.0)
    report = model.report(target.sites(moved))
    assert [(report[name][0] > 0.98).tolist() for name in ("tau_a", "tau_b")] == [[False, True]] * 2

    def log_density(position):
        return -position.square().sum(-1) / 2

    start = position = torch.randn(20_000, 4, dtype=torch.float64)
    for _ in range(10):
        position = move_spikes(log_density, evaluate(log_density, position), torch.tensor([0, 2, 3]))
    assert (position != start).any(-1).double().mean() > 0.99
    assert stats.kstest(position.flatten(), "norm").pvalue > 1e-3
