"""The sampler, by Geweke's (2004) test and against an exact posterior."""

import math

import pandas as pd
import pyro
import pytest
import torch
from torch.distributions import MultivariateNormal

import torchcop as tc
from tests.models.state_space.state_examples import STANDARD, ClosedNoisyAR, Leverage, NoisyAR, correlation
from torchcop.copulas.latent import Intervals
from torchcop.inference.diagnostics import bulk_ess
from torchcop.inference.harmonic import transition
from torchcop.inference.hmc import evaluate
from torchcop.models.state_space._sampler import Frame, Target
from torchcop.training._isolation import local_pyro

LENGTH = 8


def joint_test(model, discrete, chains, rounds):
    """Start independent chains from the joint law, and in turn move the unknowns and draw the data again.

    The data come from the model's own table of the margin, so a coarse and cheap one is no handicap.

    Returns the z statistics of the changes in some functions of both, and the correlation of the parameters' ends.
    """
    y = torch.randn(LENGTH).double()
    y[3] = math.nan
    batch = model.prepare(y).training
    model._has_intervals, equations, guide = discrete, model._equations, tc.guides.BandedPaths(model)
    guide(batch)
    sightings = guide.sightings[0].requires_grad_(False)
    # Any coordinates must give the right law, so these are arbitrary.
    sightings.points.normal_(std=0.3)[0].sub_(2)
    sightings.trends.normal_(std=0.2)
    target = Target(model, batch, sightings, torch.zeros_like(model.start))

    def parameters(free):
        return model.derive(target.free.constrain(free))

    def observe(free, states):
        p = parameters(free)
        scores = equations.margin(p).score(equations.observe(p, states)).unsqueeze(-1)
        ends = (scores.floor(), scores.floor() + 1) if discrete else (scores, scores)
        lower, upper = (
            end.masked_fill(batch["missing"], side * math.inf) for end, side in zip(ends, (-1, 1), strict=True)
        )
        batch.update(score_lower=lower, score_upper=upper, exact=~batch["missing"] & (not discrete))
        shares = Intervals(lower, upper, batch["exact"], batch["missing"]).locate(scores)[..., 0]
        paths = equations.stack(states)
        paths = torch.cat([paths, scores.mT], -2).tanh()
        products = [paths, paths.square(), paths * paths.roll(1, -1), paths * paths.roll(1, -2)]
        summary = torch.cat([free.tanh(), *(each.mean(-1) for each in products)], -1)
        return shares[:, : LENGTH * discrete], (
            summary[:, :, None] * torch.cat([free[:, :1] ** 0, free.tanh()], -1)[:, None]
        ).flatten(1)

    free = target.free.sample((chains,))
    states = equations.generate(parameters(free), LENGTH)
    shares, before = observe(free, states)
    # The paths are linear in their noise, which a dense solve recovers.
    size = target.sizes[-1]
    probes = torch.cat([torch.zeros(1, size), torch.eye(size)]).double()[:, None].expand(-1, chains, -1)
    images = target.sites(torch.cat([torch.cat([free, shares], -1).expand(size + 1, -1, -1), probes], -1))[
        "paths"
    ].flatten(2)
    drawn = equations.stack(states).flatten(1)[:, -size:]
    noise = torch.linalg.solve((images[1:] - images[0]).permute(1, 2, 0), drawn - images[0])
    position, first = torch.cat([free, shares, noise], -1), free
    frame = Frame(torch.eye(free.shape[1]).double(), torch.ones_like(position[0, free.shape[1] :]))
    for _ in range(rounds):
        angle = 0.1 + 0.5 * torch.rand(chains).double()
        sites = target.sites(position := transition(target, evaluate(target, position), frame, angle, 3)[0].position)
        shares, after = observe(free := sites["parameters"], model._complete(sites, batch))
        position = torch.cat([free, shares, position[:, -size:]], -1)
    change = after - before
    return change.mean(0) / change.std(0) * chains**0.5, torch.stack([first, free]).permute(2, 0, 1)


@pytest.mark.parametrize(
    ("model", "discrete", "chains", "rounds"),
    [
        (tc.models.UCSV(STANDARD, nodes=15), False, 250, 16),
        pytest.param(tc.models.UCSV(STANDARD, nodes=15), False, 1500, 25, marks=pytest.mark.slow),
        pytest.param(tc.models.UCSV(STANDARD, nodes=15), True, 600, 25, marks=pytest.mark.slow),
        pytest.param(Leverage(STANDARD, nodes=25), False, 300, 15, marks=pytest.mark.slow),
    ],
)
def test_the_sampler_keeps_the_joint_law(model, discrete, chains, rounds):
    with local_pyro():
        statistics, ends = joint_test(model, discrete, chains, rounds)
    # Of at most 80 statistics, one passes 4 by chance with a probability of 0.005.
    assert statistics.abs().max() < 4
    assert all(each.corrcoef()[0, 1] < 0.5 for each in ends), "chains that do not move would pass"


@pytest.mark.slow
def test_the_joint_test_notices_a_missing_margin_density(monkeypatch):
    model, auxiliary = tc.models.UCSV(STANDARD, nodes=15), tc.models.UCSV._auxiliary
    monkeypatch.setattr(tc.models.UCSV, "_auxiliary", lambda *given: (auxiliary(*given)[0], 0.0))
    with local_pyro():
        assert joint_test(model, False, 250, 16)[0].abs().max() > 4


def test_the_sampler_and_the_pyro_program_have_one_density():
    y = torch.randn(30).double().exp().round(decimals=1) + 0.1
    table = {"y": y.numpy(), "capped": (torch.arange(30) % 7 == 0).long().numpy()}
    model = tc.models.UCSV("lognormal", censored={"y": "capped"})
    batch = model.prepare(pd.DataFrame(table)).training
    guide = tc.guides.BandedPaths(model)
    guide(batch)
    target, gaps = Target(model, batch, guide.sightings[0], model.start), []
    for position in 0.5 * torch.randn(3, sum(target.sizes)).double():
        sites = target.sites(position)
        joint = pyro.poutine.trace(pyro.condition(model, sites)).get_trace(batch).log_prob_sum()
        moved = target.sites(position + torch.eye(len(position))[-30:])["paths"] - sites["paths"]
        gaps.append(float((target(position) - joint - moved[:, 0].slogdet()[1]).detach()))
    assert gaps == pytest.approx([gaps[0]] * 3, abs=1e-6)


def exact_posterior(y):
    """The means and sds of (rho, share) and of the level, by a grid and dense normal densities."""
    grid = (torch.arange(40).double() + 0.5) / 40
    points, seen = torch.cartesian_prod(2 * grid - 1, grid), y.isfinite()
    matrices = torch.stack([correlation(rho, share, len(y)) for rho, share in points])
    law = MultivariateNormal(0 * y[seen], matrices[:, seen][..., seen])
    weights = law.log_prob(y[seen]).exp() * points[:, 1] * (1 - points[:, 1])
    weights = weights / weights.sum()
    across = (matrices - (1 - points[:, 1, None, None]) * torch.eye(len(y)))[:, seen]
    gain = torch.cholesky_solve(across, law.scale_tril)
    means = torch.cat([points, y[seen] @ gain], -1)
    variances = torch.cat([0 * points, points[:, 1:] - (gain * across).sum(1)], -1)
    return weights @ means, (weights @ (variances + means.square()) - (weights @ means).square()).sqrt()


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
@pytest.mark.parametrize(("model", "draws"), [(ClosedNoisyAR, 100), pytest.param(NoisyAR, 600, marks=pytest.mark.slow)])
def test_a_state_equation_of_ones_own_gets_its_exact_posterior(model, draws):
    y = MultivariateNormal(torch.zeros(50).double(), correlation(0.8, 0.7, 50)).sample()
    y[[10, 11, 30]] = math.nan
    posterior = tc.fit(model(STANDARD), y, method="mcmc", chains=8, warmup=draws // 2, draws=draws, progress=False)
    (mean, sd), level = exact_posterior(y), posterior.states["level"]
    found = torch.stack([posterior.samples["rho"], posterior.samples["share"]], -1)
    ess = float(bulk_ess(found).min())
    assert ess > draws / 2
    assert ((torch.cat([found.mean((0, 1)), level.mean]) - mean) / sd).abs().max() < 4 / ess**0.5
    assert (torch.cat([found.std((0, 1)), level.sd]) / sd - 1).abs().max() < 4 / ess**0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
def test_the_variational_fit_has_the_means_of_mcmc_and_recovers_the_parameters():
    """Its sd of sigma2_zeta is about 30% too small, which is the check's limit, so the verdict may go either way."""
    truth = {"rho_mu": 0.9, "sigma2_mu": 0.1, "rho_zeta": 0.9, "sigma2_zeta": 0.3}
    model = tc.models.UCSV(STANDARD)
    model.prepare(torch.randn(5))
    y = model.simulate({name: torch.tensor([[value]]).double() for name, value in truth.items()}, 600)
    posterior = tc.fit(tc.models.UCSV(STANDARD), y, method="svi", progress=False)
    assert posterior.diagnostics["mean_shift"] < 0.5
    for name, value in truth.items():
        assert abs(posterior.samples[name].mean() - value) < 3.5 * posterior.samples[name].std()
