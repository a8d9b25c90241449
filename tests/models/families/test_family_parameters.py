import pytest
import torch
from scipy import stats

import torchcop as tc
from torchcop.models._families import FactorFamily, make_family


def scores_of(copula, rows):
    return torch.special.ndtri(copula.sample((rows,)).double())


@pytest.mark.parametrize(
    ("name", "dim", "least", "error"),
    [
        ("clayton", 3, 0, 1e-9),
        ("gumbel", 2, 0, 1e-9),
        ("joe", 2, 0, 0.03),
        ("frank", 3, 0, 0.04),
        ("frank", 2, -1, 0.04),
    ],
)
def test_the_prior_is_uniform_on_kendalls_tau(name, dim, least, error):
    levels = torch.linspace(0.001, 0.999, 200, dtype=torch.float64)
    tau = make_family(name, dim).copula(levels.logit().unsqueeze(-1)).kendall_tau()
    torch.testing.assert_close(tau, least + (1 - least) * levels, atol=error, rtol=0)


def test_the_gumbel_mixture_has_uniform_parameters_and_starts_near_independence():
    family = make_family("gumbel_mixture", 2)
    for name, draws in family.report(family.sample_prior((4000,))).items():
        assert stats.kstest(draws / (0.99 if "tau" in name else 1), "uniform").pvalue > 1e-4
    assert family.report(torch.full((5,), 50.0))["tau_a"] <= 0.99
    assert family.report(family.start(torch.randn(9, 2)))["tau_b"] < 0.1


@pytest.mark.parametrize("name", ["clayton_90", "gumbel_180", "frank", "joe_270", "bb1", "joe_clayton", "gaussian"])
def test_a_start_has_about_the_tau_of_the_data(name):
    family = make_family(name, 2)
    truth = family.copula(torch.full((family.size,), -0.4))
    start = family.copula(family.start(scores_of(truth, 3000)))
    assert float(start.kendall_tau()) == pytest.approx(float(truth.kendall_tau()), abs=0.06)


def test_each_group_starts_near_its_own_degrees_of_freedom():
    truth = tc.GroupedTCopula([2.0, 30.0], [0, 1, 0, 1], 0.5 + 0.5 * torch.eye(4))
    family = make_family("grouped_t", 4, groups=[0, 1, 0, 1])
    heavy, light = family.report(family.start(scores_of(truth, 3000)))["df"]
    assert heavy < 3.5
    assert light > 10


def test_factors_are_anchored_on_columns_that_load_on_them():
    loadings = torch.tensor([[0, 0], [0, 0], [2, 0], [-1, 0], [1, 0], [0, -1.5], [0, 1], [0, 1]]).double()
    truth = tc.FactorGaussianCopula(loadings)
    scores = scores_of(truth, 5000)
    family = make_family("factor_gaussian", 8, factors=2).adapt(scores)
    assert family.anchors == [2, 5]
    assert int(family.shown()["loadings"].sum()) == family.size == 15
    torch.testing.assert_close(
        family.report(family.start(scores))["loadings"], loadings * torch.tensor([1, -1]), atol=0.25, rtol=0
    )


def test_anchors_do_not_change_the_prior_of_the_copula():
    families = [FactorFamily("factor_gaussian", 4, 2, anchors) for anchors in ([0, 1], [3, 2])]
    one, other = (each.copula(each.sample_prior((4000,))).correlation[:, 0, 1] for each in families)
    assert stats.ks_2samp(one, other).pvalue > 1e-3


def test_blocks_reach_negative_correlations():
    matrix = torch.tensor([[-0.3, -0.1], [-0.1, 0.6]]).double()
    family = make_family("block_gaussian", 5, groups=[0, 1, 0, 1, 0])
    scores = scores_of(tc.BlockEquicorrelationCopula(matrix, labels=family.groups), 5000)
    torch.testing.assert_close(family.report(family.start(scores))["block_correlation"], matrix, atol=0.03, rtol=0)


def test_components_of_one_family_cannot_swap_labels():
    family = make_family(["frank", "frank"], 2)
    one, other = (family.report(torch.tensor(free)) for free in ([1.0, -2.0, 0.7], [-2.0, 1.0, -0.7]))
    torch.testing.assert_close(one, other)
    assert one["frank_1_theta"] < 0
    assert one["weights"][0] < 0.5
