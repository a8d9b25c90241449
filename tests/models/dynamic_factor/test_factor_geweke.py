"""Geweke's (2004) test of the samplers, with independent chains in place of one long one.

Each chain starts with parameters, paths and data from their joint prior, and then takes turns to sweep and to draw new
data. An exact sweep keeps that distribution, so no statistic's mean may change.
"""

import pytest
import torch

from torchcop.inference import metropolis
from torchcop.models.dynamic_factor._dynamics import DYNAMICS
from torchcop.models.dynamic_factor._layout import BlockLayout, FactorLayout
from torchcop.models.dynamic_factor._mixing import LAWS
from torchcop.models.dynamic_factor._structure import Cells, Structure
from torchcop.models.dynamic_factor.samplers import _loadings
from torchcop.models.dynamic_factor.samplers._scheme import Scheme
from torchcop.models.dynamic_factor.samplers._state import State
from torchcop.special.banded import TridiagonalFactor

SERIES, DAYS, HALVES = 4, 8, torch.tensor([0, 1, 0, 1])
BOUND = 4.0  # Standard errors. One of 30 statistics passes it by chance in 1 run of 500.


def build(copula="student_t", factors=1, dynamics="ar1", groups=None, comonotone=False, blocks=None, covariates=0):
    layout = FactorLayout(SERIES, factors) if blocks is None else BlockLayout(blocks)
    return Structure(layout, DYNAMICS[dynamics](), LAWS[copula](SERIES, groups, comonotone), covariates)


def with_new_data(structure, cells, free, states, latents):
    p = structure.constrain(free)
    loadings = structure.loadings(p, states, cells.covariates).expand(-1, -1, -1, DAYS)
    scores = structure.draw_given(p, loadings, torch.randn_like(loadings[:, 0]), structure.law.log_mixing(p, latents))
    return State(structure, cells._replace(scores=scores * cells.seen), free, states, latents)


def from_the_prior(structure, cells, chains):
    like = cells.seen.new_empty
    free = {name: prior.sample(like(chains, *structure.shapes[name])) for name, prior in structure.priors.items()}
    p = structure.constrain(free)
    states, latents = structure.dynamics.draw(p, DAYS), structure.law.draw(p, like(chains, SERIES, DAYS))
    return with_new_data(structure, cells, free, states, latents)


def statistics(state):
    """Bounded functions of all that a chain holds, the data included."""
    level = state.free["loading_mean"].unsqueeze(-1)
    values = state.free | {"first": state.states[:, 0], "others": state.states[:, -1], "away": state.states - level}
    values |= {"latents": state.latents, "shocks": 5 * state.states.diff(), "scores": state.cells.scores}
    values["pairs"] = state.cells.scores[:, 0] * state.cells.scores[:, -1] * state.states[:, -1, 0]
    # What the paths know of the data is the first thing that a wrong sweep loses.
    loadings = state.loadings()
    stretched = state.cells.scores * (1 + loadings.square().sum(-2)).sqrt()
    common = (loadings[:, :, 0] * stretched).sum(1, keepdim=True) / (
        1 + loadings[:, :, 0].square().sum(1, keepdim=True)
    )
    values["residuals"] = (stretched - loadings[:, :, 0] * common) * state.cells.seen
    for name, centre in (("persistence", 2.0), ("innovation_variance", -4.3), ("df", 1.5)):
        if name in values:
            values[name] = values[name] - centre
    bounded = {name: (each.reshape(len(each), -1) / 2).tanh() for name, each in values.items() if each.numel()}
    return {(name, power): each.pow(power).mean(-1) for name, each in bounded.items() for power in (1, 2)}


def geweke(structure, sampler="hamiltonian", chains=600, sweeps=10):
    """The change in each statistic's mean, in standard errors, and the least share of a quantity that has moved."""
    torch.manual_seed(0)
    seen = torch.ones(SERIES, DAYS, dtype=torch.float64)
    seen[1, :3] = seen[:, 5] = 0
    covariates = torch.randn(SERIES, structure.covariates, DAYS, dtype=torch.float64) if structure.covariates else None
    cells = Cells(seen, seen, covariates)
    # Tuned on other data, so that the tuning is independent of the chains.
    scheme = Scheme(from_the_prior(structure, cells, 8), sampler, particles=4)
    for step in range(metropolis._FIRST_JUMP):
        scheme.sweep(step / metropolis._FIRST_JUMP)
    scheme.state = first = from_the_prior(structure, cells, chains)
    before, held = statistics(first), first.free | {"states": first.states, "latents": first.latents}
    for _ in range(sweeps):
        scheme.sweep(1.0)
        state = scheme.state
        scheme.state = with_new_data(structure, cells, state.free, state.states, state.latents)
    changes = {key: each - before[key] for key, each in statistics(state).items()}
    now = state.free | {"states": state.states, "latents": state.latents}
    moved = min(float((now[name] != each).double().mean()) for name, each in held.items() if each.numel())
    return {key: float(each.mean() / each.std() * chains**0.5) for key, each in changes.items()}, moved


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        ("hamiltonian", {}),
        ("particle_gibbs", {}),
        ("hamiltonian", {"groups": HALVES, "factors": 2}),
        slow("particle_gibbs", {"copula": "gaussian", "factors": 2, "covariates": 1}),
        slow("hamiltonian", {"copula": "gaussian", "covariates": 1}),
        slow("hamiltonian", {"groups": HALVES, "dynamics": "constant", "factors": 2}),
        slow("hamiltonian", {"blocks": HALVES}),
        slow("particle_gibbs", {"blocks": HALVES}),
    ],
    ids=str,
)
def test_a_sweep_keeps_the_joint_distribution(sampler, options):
    changes, moved = geweke(build(**options), sampler)
    assert max(map(abs, changes.values())) < BOUND, changes
    assert moved > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"groups": HALVES, "comonotone": True},
        {"copula": "skew_t"},
        {"copula": "generalized_hyperbolic", "groups": HALVES},
    ],
    ids=str,
)
def test_so_it_does_with_the_laws_that_are_tabulated(options):
    changes, moved = geweke(build(**options), chains=150)
    assert max(map(abs, changes.values())) < BOUND, changes
    assert moved > 0.7


def test_it_notices_a_missing_jacobian(monkeypatch):
    monkeypatch.setattr(TridiagonalFactor, "log_det", lambda self: 0.0)
    assert max(map(abs, geweke(build("gaussian"))[0].values())) > BOUND


def test_it_notices_a_particle_filter_that_forgets_the_current_path(monkeypatch):
    exact = _loadings.particle_gibbs
    monkeypatch.setattr(_loadings, "particle_gibbs", lambda f, prior, _, count: exact(f, prior, prior.sample(), count))
    assert max(map(abs, geweke(build("gaussian"), "particle_gibbs")[0].values())) > BOUND
