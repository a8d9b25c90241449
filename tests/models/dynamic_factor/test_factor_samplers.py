"""The samplers' likelihoods against the model's, and whole fits."""

import pytest
import torch
from torch.testing import assert_close

import torchcop as tc
from tests.models.dynamic_factor.test_factor_geweke import DAYS, HALVES, SERIES, build, from_the_prior
from tests.training.test_resuming import SHORT, assert_same, fit_through_kills, slow
from torchcop.inference.diagnostics import bulk_ess
from torchcop.inference.hmc import evaluate
from torchcop.models.dynamic_factor._structure import Cells
from torchcop.models.dynamic_factor.samplers import _loadings
from torchcop.models.dynamic_factor.samplers._collapsed import Collapsed
from torchcop.models.dynamic_factor.samplers._conditional import Conditional, draw_factors

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")


def some_state(chains=3, **options):
    structure, seen = build(**options), (torch.rand(SERIES, DAYS) > 0.2).double()
    covariates = torch.randn(1, structure.covariates, DAYS, dtype=torch.float64) if structure.covariates else None
    return from_the_prior(structure, Cells(seen, seen, covariates), chains)


def panel(series=5, days=60):
    """Uniform data whose loadings rise from 0.3 to 1.5."""
    loadings = torch.linspace(0.3, 1.5, days, dtype=torch.float64)[:, None]
    normal = (loadings * torch.randn(days, 1) + torch.randn(days, series)) * (1 + loadings.square()).rsqrt()
    return torch.special.ndtr(normal)


def test_the_hand_written_likelihood_and_gradient_are_the_models():
    state = some_state(groups=HALVES, factors=2, covariates=1)
    structure, p, factors = state.structure, state.parameters, draw_factors(state)

    def by_the_model(states):
        loadings, log_mixing = structure.loadings(p, states, state.cells.covariates), state.latents
        return structure.log_conditional(p, loadings, state.x, factors, log_mixing) * state.cells.seen

    likelihood, other = Conditional.of(state, factors), state.states + torch.randn_like(state.states)
    change = by_the_model(other) - by_the_model(state.states)
    value, gradient = likelihood.with_gradient(other)
    assert_close(value - likelihood.log_density(state.states), change.sum(-1))
    assert_close(gradient, evaluate(by_the_model, other).gradient)
    particles = torch.stack([state.states[..., 3], other[..., 3]], -1)
    for part in (slice(0, 2), slice(2, 4)):
        assert_close(likelihood.of_series(part).log_weights(particles[:, part], 3).diff()[..., 0], change[:, part, 3])


def test_the_expected_information_is_the_variance_of_the_gradient():
    state, count = some_state(1, copula="gaussian", factors=2, covariates=1), 20_000
    factors, loadings = draw_factors(state), state.loadings().expand(count, -1, -1, -1)
    state.x = state.structure.draw_given(state.parameters, loadings, factors, torch.zeros_like(factors[:, :1]))
    gradient, information = Conditional.of(state, factors).expansion(state.states)
    squares = gradient.square()
    assert ((squares.mean(0) - information[0]).abs() <= 4.5 * squares.std(0) / count**0.5).all()


@pytest.mark.parametrize("copula", ["gaussian", "student_t"])
def test_carrying_one_mixing_variable_along_integrates_it_out(copula):
    state = some_state(copula=copula, factors=2)
    target, other, p = Collapsed(state), state.states + torch.randn_like(state.states), state.parameters
    before, after = (state.structure.log_density(p, each, state.cells).sum(-1) for each in (state.states, other))
    assert_close(target(p, other, state.x)[0] - target.value, after - before)


def test_particle_gibbs_takes_few_series_at_a_time_when_memory_is_short(monkeypatch):
    state, exact, sizes = some_state(factors=2), _loadings.particle_gibbs, []
    monkeypatch.setattr(_loadings, "_STORED_PARTICLES", 1)
    monkeypatch.setattr(_loadings, "particle_gibbs", lambda *given: sizes.append(given[2].shape[1]) or exact(*given))
    before = state.states
    # A lone particle is the current path, so the parts must come back in their places.
    _loadings.ParticlePaths(1).step(state, draw_factors(state), tune=False)
    assert sizes == [2, 2]
    assert torch.equal(state.states, before)


@pytest.mark.parametrize(
    "keywords",
    [
        {"groups": [0, 0, 1, 1, 1]},
        {"dynamics": "constant", "copula": "gaussian"},
        slow({"sampler": "particle_gibbs", "particles": 5}),
        slow({"blocks": [0, 0, 1, 1, 1]}),
    ],
    ids=str,
)
def test_a_resumed_run_equals_an_unbroken_one(keywords, monkeypatch, tmp_path):
    call = tc.models.DynamicFactor(margins="uniform", **keywords), panel(days=20)
    resumed, names = fit_through_kills(monkeypatch, tmp_path, 7, *call, method="mcmc", **SHORT)
    assert len(names) == 3
    assert_same(resumed, tc.fit(*call, method="mcmc", **SHORT))


@pytest.mark.parametrize("keywords", [{}, {"equicorrelation": True}, {"sampler": "particle_gibbs"}], ids=str)
def test_a_short_float32_panel_with_an_empty_day_needs_no_warm_up(keywords):
    u = panel(3, 6).float()
    u[2], u[:2, 0] = torch.nan, torch.nan
    model = tc.models.DynamicFactor(margins="uniform", **keywords)
    posterior = tc.fit(model, u, method="mcmc", chains=1, warmup=0, draws=5, progress=False)
    assert all(each.isfinite().all() for each in (*posterior.samples.values(), posterior.states["loadings"].sd))


@pytest.mark.slow
def test_the_samplers_agree_and_find_rising_loadings():
    u, options = panel(6, 80), {"method": "mcmc", "chains": 16, "warmup": 60, "draws": 150, "progress": False}
    fast, particle = (
        tc.fit(tc.models.DynamicFactor(margins="uniform", sampler=name, particles=16), u, **options)
        for name in ("hamiltonian", "particle_gibbs")
    )
    for name in fast.samples:
        first, second = (each.samples[name] for each in (fast, particle))
        error = sum(each.var((0, 1)) / bulk_ess(each) for each in (first, second)).sqrt()
        assert ((first.mean((0, 1)) - second.mean((0, 1))).abs() < 4 * error).all(), name
    first, second = (each.states["loadings"] for each in (fast, particle))
    # The summaries are of 2400 draws, and a fifth of those is a low guess at their effective number.
    assert ((first.mean - second.mean).abs() < 4 * first.sd * (2 / 480) ** 0.5).all()
    assert (first.sd / second.sd).log().abs().mean() < (1 / 480) ** 0.5
    assert first.mean[-20:].mean() > first.mean[:20].mean() + 0.4
    assert bulk_ess(fast.samples["innovation_variance"]).median() > 0.2 * 2400
