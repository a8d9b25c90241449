"""The links from linear predictors to copulas and margins, and the priors that beliefs imply."""

import itertools
import math

import pytest
import torch
from scipy import integrate, stats

import torchcop as tc
from torchcop.copulas.point import Point
from torchcop.models.covariate_dependent import _features, _joe_clayton
from torchcop.models.covariate_dependent._families import FactorFamily, PairFamily
from torchcop.models.covariate_dependent._margins import _split_t
from torchcop.models.covariate_dependent._target import InclusionPrior
from torchcop.special import Probability

JOE_CLAYTON = [("lower", "upper"), ("lower", "tau"), ("upper", "tau")]
FAMILIES = [("joe_clayton", each) for each in JOE_CLAYTON] + [
    *(("clayton", (each,)) for each in ("tau", "lower")),
    *(("gumbel", (each,)) for each in ("tau", "upper")),
    ("student_t", None),
    ("gaussian", None),
]


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def grid(values):
    return torch.cartesian_prod(double(values), double(values)).unbind(-1)


@pytest.mark.parametrize(
    ("feature", "expected"),
    [
        (_features.LOC, (0, 1)),
        (_features.SCALE, (-0.346574, 0.693147)),
        (_features.MARGIN_DF, (1.441202, 0.336472)),
        (_features.LOWER, (-2.548955, 6.911010)),
    ],
)
def test_default_intercept_priors_are_the_papers_table_3(feature, expected):
    assert feature.intercept_prior(feature.belief) == pytest.approx(expected, abs=1e-6)


def test_a_belief_about_a_signed_tau_matches_quadrature():
    law = stats.beta(3, 5, loc=-1, scale=2)
    mean, variance = _features.SIGNED_TAU.intercept_prior(tuple(map(float, law.stats())))
    assert mean == pytest.approx(law.expect(lambda tau: 2 * math.atanh(tau)))
    assert variance == pytest.approx(law.expect(lambda tau: (2 * math.atanh(tau) - mean) ** 2))


def test_the_beta_inclusion_prior_integrates_the_probability_out():
    expected = integrate.quad(lambda p: p**2 * (1 - p) ** 5 * stats.beta(1.5, 4).pdf(p), 0, 1)[0]
    assert InclusionPrior(shapes=(1.5, 4)).log_prob(torch.tensor(2), 7).exp().item() == pytest.approx(expected)
    assert InclusionPrior(0.2).log_prob(torch.tensor(2), 7).exp().item() == pytest.approx(0.2**2 * 0.8**5)


def test_the_quick_tau_is_the_exact_one_even_where_its_formula_cancels():
    thetas = double([1, 1.2, 1.999, 2 - 1e-8, 2, 2.0005, 3, 50, 3000])
    theta, delta = torch.cartesian_prod(thetas, double([0, 1e-6, 2e-4, 1e-3, 0.8, 5, 300, 1e4])).unbind(-1)
    quick = 1 - _joe_clayton.Discordance(2 / theta, delta).value
    torch.testing.assert_close(quick, tc.JoeClaytonCopula(theta, delta).kendall_tau(), rtol=0, atol=3e-8)


@pytest.mark.parametrize(("lower", "tau", "theta"), [(0.5, 0.6, 3.0), (0.3, 0.5, 2.354453228)])
def test_the_inverse_of_tau_has_its_reference_values(lower, tau, theta):
    delta = -1 / math.log2(lower)
    share = (tau - delta / (delta + 2)) * (delta + 2) / 2
    found = _joe_clayton.given_lower(double(lower).logit(), double(share).logit())
    assert [each.item() for each in found] == pytest.approx([theta, delta], rel=1e-8)


@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_tau_takes_its_share_of_the_room_above_its_bound(tail):
    own, share = grid([-12, -3, -1, 0, 0.3466, 1, 1.5, 2.2, 4, 7])
    copula = PairFamily("joe_clayton", (tail, "tau"), 0).build({tail: own, "tau": share})
    if tail == "lower":
        least, most = copula.delta / (copula.delta + 2), 1
    else:
        least, most = (tc.JoeClaytonCopula(copula.theta, end).kendall_tau() for end in (0.0, 1e4))
    torch.testing.assert_close(copula.tail_dependence()[tail == "upper"], own.sigmoid())
    torch.testing.assert_close(copula.kendall_tau(), least + (most - least) * share.sigmoid(), rtol=0, atol=1e-7)


@pytest.mark.parametrize("solve", [_joe_clayton.given_lower, _joe_clayton.given_upper])
def test_the_inverse_of_tau_has_the_right_first_and_second_derivatives(solve):
    inputs = [each.requires_grad_() for each in (double([-2, 0.2, 1.0, 2.5]), double([1.0, -1.5, 0.3, -0.5]))]
    assert torch.autograd.gradcheck(solve, inputs, eps=1e-4, atol=1e-5, rtol=1e-4)
    assert torch.autograd.gradgradcheck(solve, inputs, eps=1e-4, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(("name", "features"), FAMILIES)
def test_any_predictors_give_a_valid_copula_with_a_finite_density_and_gradient(name, features):
    family = PairFamily(name, features, 0)
    values = [each.clone().requires_grad_() for each in grid([-1e4, -25, -6, 0, 2.2, 8, 1e4])]
    predictors = dict(zip((each.name for each in family.features), values, strict=False))
    family.build(predictors)._validate_parameters()
    scores = double([[-30, -29], [-8, 8], [0, 0], [9, 10]]).unsqueeze(1)
    density = family.log_density(predictors, Point(Probability.from_normal_score(scores)), None)
    assert density.isfinite().all()
    assert all(each.isfinite().all() for each in torch.autograd.grad(density.sum(), list(predictors.values())))


@pytest.mark.parametrize(("name", "features"), [each for each in FAMILIES if each[1] not in JOE_CLAYTON[1:]])
def test_each_feature_is_the_measure_that_it_names(name, features):
    family, predictor = PairFamily(name, features, 0), double([-1.5, 0.5, 2.0])
    measures = family.measures({each.name: predictor + 2 * (each.name == "df") for each in family.features}, (0, 1))
    expected = {
        "tau": ("kendall_tau", predictor.sigmoid() if features else 2 * predictor.sigmoid() - 1),
        "lower": ("lower_tail", predictor.sigmoid()),
        "upper": ("upper_tail", predictor.sigmoid()),
        "df": ("df", (predictor + 2).exp()),
    }
    for feature in family.features:
        torch.testing.assert_close(measures[expected[feature.name][0]], expected[feature.name][1])


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
def test_a_rotation_names_the_corner_that_has_the_dependence(rotation):
    family, predictors = PairFamily("clayton", None, rotation), {"tau": double(0.0)}
    u, measures = family.build(predictors).sample((40_000,)), family.measures(predictors, (0, 1))
    low, high = u < 0.02, u > 0.98
    corners = {"lower": (low, low), "upper": (high, high), "upper_left": (low, high), "lower_right": (high, low)}
    for name in measures.keys() - {"kendall_tau"}:
        first, second = corners[name.removesuffix("_tail")]
        assert second[first[:, 0], 1].double().mean() == pytest.approx(measures[name].item(), abs=0.07)
    assert measures["kendall_tau"].item() == pytest.approx(stats.kendalltau(*u.T).statistic, abs=0.015)


@pytest.mark.parametrize("name", ["factor_gaussian", "factor_student_t"])
def test_missing_series_are_integrated_out_of_a_factor_copula(name):
    family, missing = FactorFamily(name, "abcd", 2), torch.tensor(list(itertools.product([False, True], repeat=4)))
    predictors = {each.name: torch.randn(16).double() + 2 * (each.name == "df") for each in family.features}
    u = torch.rand(16, 4).double().masked_fill(missing, 0.5)
    found, copula = family.log_density(predictors, Point(Probability(u)), missing), family.build(predictors)
    for row, seen in enumerate(~missing):
        expected, matrix = 0.0, copula.correlation[row][seen][:, seen].numpy()
        if seen.any():
            df = copula.df[row].item() if name == "factor_student_t" else math.inf
            x = stats.t(df).ppf(u[row, seen])
            joint = (
                stats.multivariate_t(shape=matrix, df=df) if df < math.inf else stats.multivariate_normal(cov=matrix)
            )
            expected = joint.logpdf(x) - stats.t(df).logpdf(x).sum()
        assert found[row].item() == pytest.approx(expected, abs=1e-8)


def test_the_split_t_keeps_its_tails_and_its_gradients():
    y = double([-1e12, -40, -1, 0.2, 1.5, 300, 1e12])
    loc, scale, df, skewness = inputs = [double([each] * 7).requires_grad_() for each in (0.2, 1.3, 5, 1.8)]
    density, u = _split_t(y, loc, scale, df, skewness, True)
    assert density[[2, 4]].exp().tolist() == pytest.approx([0.1300899424, 0.1742698159])
    assert u.value[[2, 4]].tolist() == pytest.approx([0.1422586294, 0.6127078182])
    assert u.log[0].item() == pytest.approx(stats.t(5).logcdf((-1e12 - 0.2) / 1.3) + math.log(2 / 2.8))
    assert torch.autograd.grad(u.value[2], df, retain_graph=True)[0][2].item() == pytest.approx(-0.002864842587)
    whole = tc.margins.SplitT(loc, scale, skewness, df)
    exact = whole.probability(y)
    for ours, theirs in ((density, whole.log_prob(y)), (u.log, exact.log), (u.log_complement, exact.log_complement)):
        torch.testing.assert_close(ours, theirs)
        slopes = (torch.autograd.grad(each.sum(), inputs, retain_graph=True) for each in (ours, theirs))
        torch.testing.assert_close(*slopes)
