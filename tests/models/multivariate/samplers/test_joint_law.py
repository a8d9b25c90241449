"""Every sampler of ``Multivariate`` passes Geweke's joint test, and none does with a term of its target spoilt."""

from dataclasses import replace

import pytest
import torch
from torch.distributions import Bernoulli, Normal, Poisson

from tests.models.multivariate.samplers.geweke import Case, joint_test
from torchcop.models._families.selection_vine import VineSelection
from torchcop.models._table.margins import TableMargins
from torchcop.models.multivariate.samplers import _gaussian
from torchcop.models.multivariate.samplers._placement import Marginal, Sequential
from torchcop.models.multivariate.samplers._ranks import RankedColumns
from torchcop.models.multivariate.samplers._submodel import Submodel

# A case has about 50 statistics, so a right sampler passes this 999 times in 1000.
LIMIT = 4.3

NORMAL, RANKED = [Normal(0.0, 1.0)] * 3, ["rank_likelihood"] * 3
MIXED = [Bernoulli(0.4), Normal(0.5, 1.0), Poisson(2.0)]
GAPS, CENSORED = ((0, 1), (1, 0), (2, 2)), ((3, 1),)

CASES = {
    "gaussian_complete": Case({"prior": "inverse_wishart"}, NORMAL),
    "gaussian_mixed": Case({}, MIXED, GAPS, CENSORED),
    "gaussian_joint_margins": Case({"prior": "cholesky"}, ["probit", "normal", "poisson"], GAPS, CENSORED),
    "gaussian_joint_complete": Case({}, ["normal", "lognormal", "logistic"]),
    "probit": Case({}, ["probit"] * 3, covariates=1),
    "student_t_mixed": Case({"copula": "student_t"}, MIXED, GAPS, CENSORED),
    "clayton_mixed": Case({"copula": "clayton"}, MIXED, GAPS, CENSORED),
    "frank_joint_margins": Case({"copula": "frank"}, ["probit", "normal", "poisson"], GAPS),
    "ranks": Case({}, RANKED),
    "ranks_tied": Case({}, [*RANKED[:2], Poisson(2.0)], GAPS, tied=(0,)),
    "ranks_frank": Case({"copula": "frank"}, [*RANKED[:2], "normal"], GAPS, tied=(0,)),
    "semi_partial_selection": Case({"select": True}, MIXED, GAPS),
    "covariance_selection": Case({"prior": "covariance_selection"}, MIXED, GAPS),
    "ranks_selection": Case({"select": True}, RANKED, tied=(0,)),
    "vine_selection": Case({"copula": "d_vine", "select": True, "pair": [["clayton", "frank"], ["gaussian"]]}, NORMAL),
    "vine_selection_mixed": Case({"copula": "d_vine", "select": True}, MIXED, GAPS),
}
CASES |= {
    f"{name}_sequential": replace(case, sequential=True)
    for name, case in CASES.items()
    if case.gaps or case.tied or case.covariates
}
QUICK = [
    "gaussian_mixed",
    "gaussian_joint_margins",
    "probit",
    "clayton_mixed",
    "gaussian_mixed_sequential",
    "ranks_tied",
    "semi_partial_selection",
    "covariance_selection",
    "vine_selection",
]


@pytest.mark.parametrize("name", QUICK)
def test_steps_keep_the_joint_law(name, monkeypatch):
    outcome = joint_test(CASES[name], monkeypatch, replicates=400, steps=6)
    assert abs(outcome.z).max() < LIMIT
    # A sampler that stood still would pass the first check too. Under selection, some stay in the empty model.
    assert outcome.moved > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_steps_keep_the_joint_law_of_many_tables(name, monkeypatch):
    torch.manual_seed(1)
    case = CASES[name]
    outcome = joint_test(case, monkeypatch, replicates=500 if case.sequential else 1500, steps=8)
    assert abs(outcome.z).max() < LIMIT
    assert outcome.moved > 0.7


def _wider_latent_values(draw):
    return lambda lower, upper, mean, scale: draw(lower, upper, mean, torch.ones_like(scale))


def _halved(method):
    return lambda *arguments: method(*arguments) / 2


def _without_jacobian(rescale):
    def wrong(self, scores, log_scales):
        table, weight = rescale(self, scores, log_scales)
        return table, weight - log_scales.sum(-1)

    return wrong


FAULTS = {
    "marginal_sd": ("gaussian_mixed", _gaussian, "draw_between", _wider_latent_values),
    "half_the_proposal_density": ("semi_partial_selection", Submodel, "log_density", _halved),
    "half_the_weights": ("clayton_mixed", Marginal, "weigh", _halved),
    "half_the_sequential_weights": ("gaussian_mixed_sequential", Sequential, "weigh", _halved),
    "half_the_interval_mass": ("probit", _gaussian, "log_normal_mass", _halved),
    "half_the_margins_prior": ("gaussian_joint_margins", TableMargins, "log_prior", _halved),
    "no_jacobian_of_the_scale": ("ranks_frank", RankedColumns, "rescale", _without_jacobian),
    "half_the_slab": ("vine_selection", VineSelection, "log_slabs", _halved),
}


@pytest.mark.parametrize(
    ("name", "replicates"),
    [
        ("marginal_sd", 400),
        ("half_the_weights", 400),
        *(pytest.param(name, 400 if "jacobian" in name else 1200, marks=pytest.mark.slow) for name in FAULTS),
    ],
)
def test_a_wrong_sampler_fails(name, replicates, monkeypatch):
    case, owner, attribute, spoil = FAULTS[name]
    monkeypatch.setattr(owner, attribute, spoil(getattr(owner, attribute)))
    assert abs(joint_test(CASES[case], monkeypatch, replicates=replicates, steps=6).z).max() > LIMIT
