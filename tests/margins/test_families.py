"""The contract of ``probability`` and ``quantile``, for each family that has a rule."""

import math

import pyro.distributions as pyro_dist
import pytest
import torch
import torch.distributions as dist
from scipy import stats
from torch.autograd import gradcheck
from torch.distributions import transforms

from torchcop.margins import AsymmetricLaplace, margin_to, probability, quantile
from torchcop.special import Probability


class Mixed:
    def __init__(self, weight, first, second):
        self.cdf = lambda x: weight * first.cdf(x) + (1 - weight) * second.cdf(x)
        self.sf = lambda x: weight * first.sf(x) + (1 - weight) * second.sf(x)


class Negated:
    def __init__(self, base):
        self.cdf, self.sf = lambda x: base.sf(-x), lambda x: base.cdf(-x)


def mixture(family):
    def build(weight, a, b):
        weights = dist.Categorical(torch.stack([weight, 1 - weight], -1))
        return dist.MixtureSameFamily(weights, family(torch.stack([a, 3 * a], -1), torch.stack([b, 2 * b], -1)))

    return build


def negated_gamma(a, scale):
    return dist.TransformedDistribution(dist.Gamma(a, torch.ones_like(a)), transforms.AffineTransform(0, -scale))


def logit_normal(loc, scale):
    return dist.TransformedDistribution(dist.Normal(loc, scale), transforms.SigmoidTransform())


def inverse_weibull(rate, power):
    steps = transforms.ComposeTransform([transforms.AffineTransform(0, 1), transforms.PowerTransform(-power)])
    return dist.TransformedDistribution(dist.Exponential(rate), steps)


# The constructor, its arguments, and the same distribution in SciPy.
CASES = {
    "Normal": (dist.Normal, (1, 2), stats.norm(1, 2)),
    "LogNormal": (pyro_dist.LogNormal, (1, 0.5), stats.lognorm(0.5, scale=math.e)),
    "HalfNormal": (dist.HalfNormal, (2,), stats.halfnorm(scale=2)),
    "StudentT": (pyro_dist.StudentT, (3.5, 1, 2), stats.t(3.5, 1, 2)),
    "Gamma": (dist.Gamma, (2.5, 3), stats.gamma(2.5, scale=1 / 3)),
    "Chi2": (dist.Chi2, (3,), stats.chi2(3)),
    "InverseGamma": (dist.InverseGamma, (2.5, 3), stats.invgamma(2.5, scale=3)),
    "PyroInverseGamma": (pyro_dist.InverseGamma, (2.5, 3), stats.invgamma(2.5, scale=3)),
    "Beta": (dist.Beta, (2, 50), stats.beta(2, 50)),
    "FisherSnedecor": (dist.FisherSnedecor, (3, 7), stats.f(3, 7)),
    "Exponential": (dist.Exponential, (3,), stats.expon(scale=1 / 3)),
    "Laplace": (dist.Laplace, (1, 2), stats.laplace(1, 2)),
    "Cauchy": (dist.Cauchy, (1, 2), stats.cauchy(1, 2)),
    "HalfCauchy": (dist.HalfCauchy, (2,), stats.halfcauchy(scale=2)),
    "Gumbel": (dist.Gumbel, (1, 2), stats.gumbel_r(1, 2)),
    "Weibull": (dist.Weibull, (2, 1.5), stats.weibull_min(1.5, scale=2)),
    "Pareto": (dist.Pareto, (2, 3), stats.pareto(3, scale=2)),
    "Kumaraswamy": (dist.Kumaraswamy, (1, 50), stats.beta(1, 50)),
    "Uniform": (pyro_dist.Uniform, (-3, 0), Negated(stats.uniform(0, 3))),
    "Logistic": (pyro_dist.Logistic, (1, 2), stats.logistic(1, 2)),
    "PyroAsymmetricLaplace": (pyro_dist.AsymmetricLaplace, (1, 2, 3), stats.laplace_asymmetric(3, 1, 2)),
    "AsymmetricLaplace": (AsymmetricLaplace, (1, 2, 3), stats.laplace_asymmetric(3, 1, 2)),
    "normal mixture": (mixture(dist.Normal), (0.25, -4, 1), Mixed(0.25, stats.norm(-4, 1), stats.norm(-12, 2))),
    "Cauchy mixture": (mixture(dist.Cauchy), (0.25, 4, 1), Mixed(0.25, stats.cauchy(4, 1), stats.cauchy(12, 2))),
    "gamma mixture": (mixture(dist.Gamma), (0.25, 2, 1), Mixed(0.25, stats.gamma(2), stats.gamma(6, scale=0.5))),
    "Pareto mixture": (mixture(dist.Pareto), (0.25, 1, 2), Mixed(0.25, stats.pareto(2), stats.pareto(4, scale=3))),
    "negated gamma": (negated_gamma, (2.5, 3), Negated(stats.gamma(2.5, scale=3))),
    "logit-normal": (logit_normal, (-20, 0.75), stats.johnsonsb(20 / 0.75, 1 / 0.75)),
    "inverse Weibull": (inverse_weibull, (1, 0.5), stats.invweibull(2)),
}
# Next to an end of the support that is not zero, floats are too coarse to hold an extreme quantile.
SCORE_RANGES = {"Pareto": (-4, 35), "Pareto mixture": (-4, 35), "Uniform": (-4, 4)}
every_case = pytest.mark.parametrize("name", CASES)


def build(name, dtype=torch.float64, shape=()):
    constructor, numbers, _ = CASES[name]
    parameters = [torch.full(shape, number, dtype=dtype, requires_grad=True) for number in numbers]
    return constructor(*parameters), parameters


@pytest.mark.filterwarnings("ignore:overflow encountered:RuntimeWarning:scipy")
@every_case
def test_both_tails_match_scipy(name):
    margin, parameters = build(name)
    scores = torch.tensor([-35, -20, -7, -2, -0.3, 0, 0.3, 2, 7, 20, 35], dtype=torch.float64)
    scores = scores.clamp(*SCORE_RANGES.get(name, (-35, 35)))
    x = quantile(margin, Probability.from_normal_score(scores))
    points, reference = x.detach().numpy(), CASES[name][2]
    expected = torch.tensor(stats.norm.cdf(-scores.abs()))
    p = probability(margin, x)
    for lower, upper in [
        (torch.tensor(reference.cdf(points)), torch.tensor(reference.sf(points))),
        (p.value, p.complement().value),
    ]:
        torch.testing.assert_close(torch.where(scores < 0, lower, upper), expected, rtol=1e-9, atol=0)
    # The round trip does not depend on the parameters, so the two sets of gradients must cancel.
    for gradient in torch.autograd.grad(p.normal_score.sum(), parameters):
        assert gradient.abs() < 1e-7


@every_case
def test_gradients(name):
    margin, parameters = build(name)
    constructor = CASES[name][0]
    scores = torch.tensor([-1.5, 0, 2], dtype=torch.float64, requires_grad=True)
    x = quantile(margin, Probability.from_normal_score(scores)).detach().requires_grad_()
    step = 1e-6 * min(1, x.abs().max().item())
    assert gradcheck(lambda x: probability(margin, x).normal_score, x, eps=step)
    assert gradcheck(lambda *args: probability(constructor(*args), x.detach()).normal_score, parameters)
    assert gradcheck(
        lambda z, *args: quantile(constructor(*args), Probability.from_normal_score(z)), [scores, *parameters]
    )


@every_case
def test_float32_and_broadcasting(name):
    p = torch.tensor([[0.01], [0.5], [0.9]])
    margin, _ = build(name, torch.float32, (2,))
    x = quantile(margin, p)
    torch.testing.assert_close(x, quantile(build(name)[0], p.double()).float().expand(3, 2), rtol=2e-5, atol=1e-6)
    torch.testing.assert_close(probability(margin, x).value, p.expand(3, 2), rtol=1e-4, atol=0)


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_nan_at_or_beyond_the_ends(name, dtype):
    margin, parameters = build(name, dtype)
    x = torch.tensor([-math.inf, -1e6, -3, 0, 1e-20, 1, 2, 1e6, math.inf], dtype=dtype, requires_grad=True)
    p = probability(margin, x)
    assert p.value[[0, -1]].tolist() == [0, 1]
    assert (p.value.diff() >= 0).all()
    views = torch.stack([p.value, p.log, p.log_complement, p.normal_score])
    assert views.isfinite().all()
    assert not any(gradient.isnan().any() for gradient in torch.autograd.grad(views.sum(), [x, *parameters]))
    assert not quantile(margin, torch.tensor([0, 1], dtype=dtype)).isnan().any()


@pytest.fixture
def no_validation():
    before = dist.Distribution._validate_args
    dist.Distribution.set_default_validate_args(False)
    yield
    dist.Distribution.set_default_validate_args(before)


# The meta device runs every iteration, slowly, so quantiles that repeat another case's search are left out.
REPEATED_SEARCHES = {"Chi2", "InverseGamma", "PyroInverseGamma", "Beta", "FisherSnedecor", "negated gamma"}


@pytest.mark.usefixtures("no_validation")
@every_case
def test_meta_device(name):
    margin, parameters = build(name, torch.float32, (2,))
    margin = margin_to(margin, device="meta")
    x = torch.empty(3, 1, device="meta", requires_grad=True)
    result = probability(margin, x)
    skip_search = name in REPEATED_SEARCHES or ("mixture" in name and name != "normal mixture")
    result = result.log if skip_search else quantile(margin, result)
    (gradient,) = torch.autograd.grad(result.sum(), x)
    assert (result.shape, result.dtype, gradient.device.type) == ((3, 2), parameters[0].dtype, "meta")
