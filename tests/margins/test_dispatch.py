import math

import pyro.distributions as pyro_dist
import pytest
import torch
import torch.distributions as dist
from scipy import stats
from torch.autograd import gradcheck

from torchcop.margins import Margin, probability, quantile
from torchcop.special import Probability


def double(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(
    ("margin", "x", "expected"),
    [
        (dist.Normal(0.0, 1.0), -10, 7.61985302416053e-24),
        (dist.StudentT(3.5), -2, 0.0630692612879568),
        (dist.StudentT(0.5), -1e6, 3.20700975414199e-4),
        (dist.Gamma(2.5, 1.0), 1.5, 0.300014164121372),
        (dist.Gamma(2.5, 3.0), 0.5, 0.300014164121372),
    ],
)
def test_values_from_mpmath_with_parameters_given_as_numbers(margin, x, expected):
    assert probability(margin, double(x)).value.item() == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("family", "shape", "x", "expected"),
    [(dist.StudentT, 3.5, -2, -0.0113938153402387), (lambda a: dist.Gamma(a, 1), 2.5, 1.5, -0.252175400423628)],
)
def test_shape_derivatives_from_mpmath(family, shape, x, expected):
    shape = double(shape).requires_grad_()
    (slope,) = torch.autograd.grad(probability(family(shape), double(x)).value, shape)
    assert slope.item() == pytest.approx(expected, rel=1e-11)


def test_normal_margins_stay_on_the_normal_scale():
    z = double([-1e8, -40, 40])
    assert torch.equal(probability(dist.Normal(0.0, 1.0), z).normal_score, z)


def test_tails_too_small_for_a_float():
    log = double(-3000)
    assert probability(dist.Uniform(-2.0, 0.0), double(-2e-200)).log_complement.item() == pytest.approx(
        math.log(1e-200)
    )
    assert quantile(dist.Uniform(-2.0, 0.0), Probability(double(1e-200)).complement()) / -2e-200 == pytest.approx(1)
    assert probability(dist.Weibull(1.0, 10.0), (log / 10).exp()).log.item() == pytest.approx(-3000)
    assert quantile(dist.Weibull(1.0, 10.0), Probability.from_log(log)).log().item() == pytest.approx(-300)
    assert quantile(dist.Gumbel(0.0, 1.0), Probability.from_log_complement(log)).item() == pytest.approx(3000)


def test_kumaraswamy_matches_its_formula():
    x, margin = double([0.1, 0.6]), dist.Kumaraswamy(2.0, 3.0)
    torch.testing.assert_close(probability(margin, x).value, 1 - (1 - x**2) ** 3)
    torch.testing.assert_close(quantile(margin, 1 - (1 - x**2) ** 3), x)


def test_a_transform_may_rise_in_one_column_and_fall_in_another():
    margin = dist.TransformedDistribution(
        dist.Exponential(double([1, 1])), dist.transforms.AffineTransform(0, double([1, -1]))
    )
    p = double([-math.expm1(-2), math.exp(-2)])
    torch.testing.assert_close(probability(margin, double([2, -2])).value, p)
    torch.testing.assert_close(quantile(margin, p), double([2, -2]))


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-12), (1e6, 1e-3), (0, 1e12)])
def test_mixture_quantiles_in_any_units(shift, scale):
    locs = double([-30, 0, 2])
    margin = dist.MixtureSameFamily(dist.Categorical(double([1, 1, 1])), dist.Normal(shift + scale * locs, scale))
    z = double([-31, -29, -1, 0.5, 4])
    x = quantile(margin, torch.tensor(stats.norm.cdf(z[:, None] - locs).mean(-1)))
    torch.testing.assert_close((x - shift) / scale, z, rtol=0, atol=1e-11 + 1e-15 * shift / scale)


def test_mixture_of_one_component_and_infinite_scores():
    margin = dist.MixtureSameFamily(dist.Categorical(double([1])), dist.Normal(double([1]), 2))
    z = double([-math.inf, -0.5, 3, math.inf])
    torch.testing.assert_close(quantile(margin, Probability.from_normal_score(z)), 1 + 2 * z)


class OnlyCdf(dist.Distribution):
    arg_constraints = {}
    support = dist.constraints.real

    def __init__(self, base):
        self.base, self.support = base, base.support
        super().__init__(base.batch_shape)

    def cdf(self, value):
        return self.base.cdf(value)


@pytest.mark.parametrize(
    ("family", "reference"),
    [
        (lambda s: pyro_dist.Logistic(0 * s, s), stats.logistic),
        (lambda s: dist.Pareto(s, 0.25), lambda scale: stats.pareto(0.25, scale=scale)),
        (lambda s: dist.Uniform(0, s), stats.uniform),
    ],
)
def test_root_finding_when_there_is_no_icdf(family, reference):
    p, scale = double([[1e-6], [0.3], [0.5], [0.999]]), double([1e-5, 3, 1e7])
    expected = torch.tensor(reference(scale=scale).ppf(p))
    torch.testing.assert_close(quantile(OnlyCdf(family(scale)), p), expected, rtol=1e-10, atol=1e-8)
    assert gradcheck(lambda s: quantile(OnlyCdf(family(s)), p[1]), double(3).requires_grad_())


def test_own_cdf_and_icdf_are_used():
    margin, p = pyro_dist.SkewLogistic(double(1), 2, 3), double([0.1, 0.8])
    x = torch.tensor(stats.genlogistic(3, 1, 2).ppf(p))
    torch.testing.assert_close(quantile(margin, p), x)
    torch.testing.assert_close(probability(margin, x).value, p)


def test_a_subclass_with_its_own_cdf_overrides_the_rule():
    class LargerOfTwo(dist.Normal):
        def cdf(self, value):
            return super().cdf(value) ** 2

    assert probability(LargerOfTwo(0.0, 1.0), torch.tensor(0.0)).value == 0.25


@pytest.mark.parametrize(
    ("margin", "error", "message"),
    [
        (
            dist.TransformedDistribution(dist.Poisson(3.0), dist.AffineTransform(1.0, 2.0)),
            NotImplementedError,
            "Poisson is discrete",
        ),
        (
            pyro_dist.ZeroInflatedDistribution(pyro_dist.Gamma(2.0, 1.0), gate=torch.tensor(0.3)),
            NotImplementedError,
            "partly each",
        ),
        (dist.VonMises(0.0, 1.0), NotImplementedError, "VonMises has no cdf"),
        (pyro_dist.FoldedDistribution(pyro_dist.Normal(1.0, 1.0)), NotImplementedError, "AbsTransform"),
        (dist.Dirichlet(torch.ones(2)), ValueError, "univariate"),
    ],
)
@pytest.mark.parametrize("function", [probability, quantile])
def test_unusable_margins(margin, error, message, function):
    with pytest.raises(error, match=message):
        function(margin, torch.tensor(0.5))


class Exponential(Margin):
    support = dist.constraints.nonnegative

    def __init__(self, rate):
        self.rate = rate
        super().__init__(rate.shape)

    def probability(self, value):
        return Probability.from_log_complement(-self.rate * value)

    def quantile(self, p):
        return -p.log_complement / self.rate


def test_margin_base_class():
    margin = Exponential(double(2))
    assert margin.icdf(double([0, 0.5, 1])).tolist() == pytest.approx([0, math.log(2) / 2, math.inf])
    assert margin.cdf(0.1).item() == pytest.approx(-math.expm1(-0.2), rel=1e-15)
    torch.manual_seed(0)
    draws = margin.rsample((2000,))
    assert draws.dtype == torch.float64
    assert stats.kstest(draws, stats.expon(scale=0.5).cdf).pvalue > 0.01


def test_expanded_margin():
    margin = Exponential(double(2)).expand((3,))
    torch.testing.assert_close(probability(margin, double(1)).log_complement, double([-2, -2, -2]))
    torch.testing.assert_close(quantile(margin, double(0.5)), double([math.log(2) / 2] * 3))


def test_a_probability_outside_the_unit_interval_is_named():
    with pytest.raises(ValueError, match=r"got 1\.2"):
        Exponential(double(2)).icdf(double([0.5, 1.2]))
    with pytest.raises(ValueError, match=r"got -0\.1"):
        quantile(dist.Normal(0.0, 1.0), double(-0.1))
