"""Variational fits of a Markov vine, and their check, against a grid filter and MCMC."""

import warnings

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import stats

import torchcop as tc
from tests.models.markov_vine import grid_filter
from torchcop.inference.traces import sample_sites
from torchcop.models.markov_vine._guide import MixtureGuide

BINARY, COUNTS, STRONG, WEAK = stats.bernoulli(0.5), stats.poisson(1.0), 0.713, 0.15
slow = pytest.mark.slow


def fit(pair, tau, margin, missing=False, **options):
    """The posterior, its mean's error in sds, and its sd over the exact one."""
    y, model = grid_filter.simulate(pair, tau, margin, 200), tc.models.MarkovVine(pair=pair, margins="discrete")
    y[5::9] = np.nan if missing else y[5::9]
    batch = model.prepare(y).training
    exact = grid_filter.posterior(pair, batch["score_lower"], batch["score_upper"], 20, 150)["kendall_tau"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.FitWarning)
        posterior = tc.fit(model, y, progress=False, **options)
    taus = posterior.samples["kendall_tau"]
    return posterior, abs(taus.mean().item() - exact.mean) / exact.sd, taus.std().item() / exact.sd


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(tc.models.MarkovVine, "check", lambda *_: {"passed": True, "problems": []})


@pytest.mark.parametrize(
    ("pair", "tau", "margin", "options"),
    [
        ("gaussian", STRONG, BINARY, {}),
        pytest.param("gaussian", WEAK, BINARY, {}, marks=slow),
        pytest.param("gaussian", WEAK, COUNTS, {}, marks=slow),
        pytest.param("clayton", STRONG, COUNTS, {}, marks=slow),
        pytest.param("gumbel", STRONG, BINARY, {"missing": True}, marks=slow),
        pytest.param("gaussian", STRONG, BINARY, {"guide": "sequential"}, marks=slow),
    ],
)
def test_the_fit_is_near_the_exact_posterior(unchecked, pair, tau, margin, options):
    _, shift, ratio = fit(pair, tau, margin, method="svi", **options)
    assert shift < 0.5
    assert ratio == pytest.approx(1, abs=0.3)


@slow
@pytest.mark.parametrize(
    ("guide", "tau", "margin", "method"),
    [
        ("va2", STRONG, BINARY, "mcmc"),
        ("va3", STRONG, BINARY, "mcmc"),
        (None, STRONG, BINARY, "svi"),
        ("va2", WEAK, stats.poisson(3.0), "svi"),
    ],
)
def test_auto_keeps_a_good_fit_and_replaces_a_bad_one(guide, tau, margin, method):
    posterior, shift, ratio = fit("gaussian", tau, margin, guide=guide, warmup=60, draws=300)
    assert posterior.method == method
    assert shift < 0.5
    assert ratio == pytest.approx(1, abs=0.3)


def test_the_bent_guides_density_is_that_of_its_draws():
    torch.manual_seed(0)
    y = np.random.default_rng(0).gamma(2.0, size=20)
    model = tc.models.MarkovVine(3, ["gumbel_mixture", "frank", "gumbel_mixture"], margins="gamma")
    batch, guide = model.prepare(y).training, MixtureGuide(model)
    guide(batch)
    with torch.no_grad():
        for each in guide.parameters():
            each.add_(0.5 * torch.randn_like(each))
    auxiliary, *sites = sample_sites(poutine.trace(guide).get_trace(batch)).values()
    jacobian = torch.autograd.functional.jacobian(
        lambda each: guide._bend(each, auxiliary["fn"])[0], auxiliary["value"]
    )
    change = sum(site["fn"].log_prob(site["value"]) for site in sites)
    assert change.item() == pytest.approx(-torch.linalg.slogdet(jacobian).logabsdet.item())
    assert (jacobian.diagonal() == 1).tolist() == [False] * 5 + [True] + [False] * 5 + [True] * 2


@slow
def test_the_default_fit_of_order_three_is_near_mcmc(unchecked):
    y, model = grid_filter.simulate("gumbel", 0.2, stats.poisson(6.0), 200), tc.models.MarkovVine(3)
    fitted = tc.fit(model, y, method="svi", draws=3000, progress=False).samples
    exact = tc.fit(model, y, method="mcmc", warmup=100, draws=400, progress=False).samples
    for name, values in exact.items():
        mean, sd = values.mean((0, 1)), values.std((0, 1))
        assert ((fitted[name].mean((0, 1)) - mean).abs() < 0.5 * sd).all(), name
        assert ((fitted[name].std((0, 1)) / sd - 1).abs() < 0.3).all(), name


@pytest.mark.parametrize("guide", [None, "va1", "va3", "sequential"])
@pytest.mark.parametrize("series", [1, 2])
def test_every_family_trains_with_margins_covariates_and_gaps(unchecked, guide, series):
    random = np.random.default_rng(0)
    y = np.stack([random.poisson(1.0, 30), random.normal(size=30)], -1)[:, :series]
    y[4] = np.nan
    model = tc.models.MarkovVine(margins=["poisson", "normal"][:series])
    posterior = tc.fit(
        model, y, random.normal(size=(30, 1)), method="svi", guide=guide, steps=2, draws=5, progress=False
    )
    assert all(each.isfinite().all() for each in posterior.samples.values())
