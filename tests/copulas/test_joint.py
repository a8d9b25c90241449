import copy
import math
import pickle

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import AffineTransform, biject_to

from tests.copulas.contract import tensor
from torchcop.copulas import ApproximationWarning
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.factor_gaussian import FactorGaussianCopula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.gumbel_mixture import GumbelMixtureCopula
from torchcop.copulas.joint import JointDistribution
from torchcop.margins import Empirical, SplitT

CORRELATION = tensor([[1, 0.7, 0.3], [0.7, 1, -0.2], [0.3, -0.2, 1]])
MARGINS = {
    "continuous": lambda x: [dist.Gamma(x, 1.0), SplitT(0.0, x, 2.0, 5.0)],
    "batched": lambda x: dist.LogNormal(x[..., None] * x.new_tensor([0.1, 0.2]), 1.0),
    "discrete": lambda x: [dist.Poisson(x), dist.Bernoulli(logits=x - 2)],
    "batched counts": lambda x: dist.Poisson(x[..., None] * x.new_tensor([1, 2])),
    "mixed": lambda x: [dist.NegativeBinomial(x, 0.5), dist.Exponential(x)],
}
each_kind = pytest.mark.parametrize("kind", MARGINS)


def make(kind, theta=2.0, x=1.5, dtype=torch.float64, **options):
    theta, x = (torch.as_tensor(each, dtype=dtype) for each in (theta, x))
    return JointDistribution(ClaytonCopula(theta), MARGINS[kind](x), **options)


@pytest.mark.parametrize("margins", [dist.Normal(0.0, 1.0), [dist.Normal(0.0, 1.0)] * 2])
def test_data_far_in_a_tail(margins):
    clayton, gumbel = (JointDistribution(family(2.0), margins) for family in (ClaytonCopula, GumbelCopula))
    assert float(clayton.log_prob(tensor([-40, -39]))) == pytest.approx(-875.206679112116, rel=1e-12)
    assert float(gumbel.log_prob(tensor([9, 10]))) == pytest.approx(-58.3128639970953, rel=1e-12)
    assert float(gumbel.log_prob(torch.tensor([9.0, 10]))) == pytest.approx(-58.3128639970953, rel=1e-5)


def test_normal_margins_give_the_multivariate_normal_and_its_conditionals():
    loc, scale = tensor([1, -2, 0.5]), tensor([2, 0.5, 3])
    covariance, y = CORRELATION * scale * scale[:, None], loc + scale * tensor([[0.3, -1, 2], [40, 35, -40]])
    joint = JointDistribution(GaussianCopula(CORRELATION), dist.Normal(loc, scale))
    torch.testing.assert_close(joint.log_prob(y), dist.MultivariateNormal(loc, covariance).log_prob(y))
    torch.testing.assert_close((joint.mean, joint.variance), (loc, scale**2))
    slopes = torch.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    expected = dist.Normal(1 + (y - loc)[:, 1:] @ slopes, (4 - slopes @ covariance[1:, 0]).sqrt())
    for given in (joint.condition({2: y[:, 2], 1: y[:, 1]}), joint.condition({-1: y[:, 2]}).condition({1: y[:, 1]})):
        torch.testing.assert_close(given.log_prob(y[:, :1]), expected.log_prob(y[:, 0]))
        torch.testing.assert_close(given.cdf(y[:, :1]), expected.cdf(y[:, 0]))
        torch.testing.assert_close((given.mean[:, 0], given.variance[:, 0]), (expected.mean, expected.variance))
        assert stats.kstest(expected.cdf(given.rsample((1000,))[..., 0]).flatten(), "uniform").pvalue > 1e-3


@each_kind
def test_draws_agree_with_the_cdf_the_moments_and_the_measures(kind):
    joint = make(kind)
    y = joint.sample((8000,))
    assert joint.support.check(y).all()
    assert joint.has_rsample == (kind in ("continuous", "batched"))
    torch.testing.assert_close(joint.cdf(y[:8]), (y[:, None] <= y[:8]).all(-1).double().mean(0), atol=0.02, rtol=0)
    assert ((y.mean(0) - joint.mean).abs() < 4 * (joint.variance / len(y)).sqrt()).all()
    concordance = (y - y.roll(1, 0)).sign().prod(-1).mean()
    assert float(joint.kendall_tau()) == pytest.approx(float(concordance), abs=0.04)
    rho = joint.spearman_rho() / (joint.spearman_rho(0, 0) * joint.spearman_rho(1, 1)).sqrt()
    assert float(rho) == pytest.approx(stats.spearmanr(y)[0], abs=0.03)


@each_kind
def test_rosenblatt_gives_independent_uniforms_and_is_undone(kind):
    joint = make(kind, theta=5.0)
    y = joint.sample((2000,))
    w = joint.rosenblatt(y)
    assert stats.chisquare(((5 * w).long() @ torch.tensor([1, 5])).bincount(minlength=25)).pvalue > 1e-3
    torch.testing.assert_close(joint.inverse_rosenblatt(w[:40]), y[:40])


@each_kind
def test_batches_dtypes_and_copies(kind):
    joint, single = make(kind, theta=[[2.0], [1.0], [3.0]], x=[1.0, 1.5]), make(kind)
    y = single.sample((20, 1, 1))
    assert joint.sample((4,)).shape == (4, 3, 2, 2)
    assert joint.kendall_tau().shape == joint.cdf(y[0, 0, 0]).shape == joint.mean.shape[:-1] == (3, 2)
    torch.testing.assert_close(joint.log_prob(y)[:, 0, 1], single.log_prob(y)[:, 0, 0])
    assert joint.rosenblatt(y).shape == (20, 3, 2, 2)
    for clone in (copy.deepcopy(joint), pickle.loads(pickle.dumps(joint))):
        assert torch.equal(clone.log_prob(y), joint.log_prob(y))
    narrow = make(kind, dtype=torch.float32)
    y = narrow.sample((3,))
    assert {each.dtype for each in (y, narrow.log_prob(y), narrow.cdf(y), narrow.rosenblatt(y))} == {torch.float32}
    torch.testing.assert_close(narrow.log_prob(pd.DataFrame(y.numpy())), single.log_prob(y))


@each_kind
def test_gradients(kind):
    def function(theta, x):
        torch.manual_seed(0)
        joint = make(kind, theta, x)
        given = joint.condition({0: y[:, 0]})
        draws = [each.rsample() for each in (joint, given) if each.has_rsample]
        return joint.log_prob(y), joint.cdf(y), given.log_prob(y[:, 1:]), *draws

    y = make(kind).sample((3,))
    assert torch.autograd.gradcheck(function, [tensor(2.0, requires_grad=True), tensor(1.5, requires_grad=True)])


@each_kind
def test_outside_the_support(kind):
    y = tensor([[1, 1], [-3, 1], [math.inf, 1], [math.nan, 1]])
    with pytest.raises(ValueError, match=r"-3 at index \(1,\) is outside the support of column 0's margin"):
        make(kind).log_prob(y)
    with pytest.raises(ValueError, match="-3 is outside"):
        make(kind).condition({0: -3})
    theta, x = tensor(2.0, requires_grad=True), tensor(1.5, requires_grad=True)
    joint = make(kind, theta, x, validate_args=False)
    assert joint.log_prob(y)[1:3].tolist() == [-math.inf] * 2
    assert joint.log_prob(y)[3].isnan()
    assert all(each.isfinite() for each in torch.autograd.grad(joint.log_prob(y[:3]).exp().sum(), [theta, x]))
    assert joint.rosenblatt(y[:3]).isnan().all(-1).tolist() == [False, True, True]
    assert joint.cdf(tensor([[-3, 1], [math.inf, math.inf]])).tolist() == [0, 1]
    assert joint.condition({0: -3}).sample().isnan().all()


def test_a_shifted_margin_has_a_shifted_support():
    shifted = dist.TransformedDistribution(dist.Gamma(2.0, 1.0), AffineTransform(5.0, -2.0))
    joint = JointDistribution(ClaytonCopula(1e-12), [shifted, dist.Uniform(0.0, 1.0)], validate_args=False)
    assert joint.log_prob(tensor([[3, 0.5], [6, 0.5]])).tolist() == pytest.approx([-1 - math.log(2), -math.inf])


@pytest.mark.parametrize("kind", ["batched", "mixed", "batched counts"])
def test_runs_on_the_meta_device(kind, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    # Off the CPU every step of an adaptive rule is taken, and two show as much here as all of them.
    monkeypatch.setattr("torchcop.special.cubature._MOST_SPLITS", 2)
    theta, x = (tensor(each, device="meta", requires_grad=True) for each in (2.0, 1.5))
    make(kind, theta, x).log_prob(torch.empty(3, 2, device="meta")).sum().backward()
    assert theta.grad.is_meta
    assert x.grad.is_meta


@each_kind
def test_works_inside_pyro(kind):
    def model():
        with pyro.plate("rows", 50):
            return pyro.sample("y", joint)

    joint = make(kind)
    trace = pyro.poutine.trace(model).get_trace()
    y = trace.nodes["y"]["value"]
    assert len(y.unique(dim=0)) > 3
    torch.testing.assert_close(trace.log_prob_sum(), joint.log_prob(y).sum())
    if joint.has_rsample:
        assert joint.log_prob(biject_to(joint.support)(torch.randn(9, 2))).isfinite().all()


def test_ten_thousand_columns():
    loadings, scale = torch.randn(10_000, 2).double().requires_grad_(), 1 + torch.rand(10_000).double()
    joint = JointDistribution(FactorGaussianCopula(loadings), dist.Normal(0.0, scale))
    noise = scale / (1 + loadings.square().sum(-1)).sqrt()
    y, same = joint.sample((2,)), dist.LowRankMultivariateNormal(0 * scale, noise[:, None] * loadings, noise**2)
    found, expected = joint.log_prob(y), same.log_prob(y)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), loadings) for each in (found, expected)))


@pytest.mark.parametrize("given", [{0: 1}, {1: 0.4}, {0: 1, 1: 0.4}, {0: 0, 2: 1}])
def test_conditioning_on_discrete_values(given):
    margins = [dist.Poisson(tensor(1.0)), dist.Normal(0.0, 1.0), dist.Bernoulli(0.4)]
    joint = JointDistribution(GaussianCopula(CORRELATION), margins)
    if 2 in given:
        with pytest.warns(ApproximationWarning, match="Importance weights"):
            conditional = joint.condition(given)
    else:
        conditional = joint.condition(given)
    assert conditional.exact == (2 not in given)
    grids = [torch.arange(14.0), torch.linspace(-7, 7, 57), torch.arange(2.0)]
    rows = torch.cartesian_prod(*(tensor([given[at]]) if at in given else grids[at].double() for at in range(3)))
    shares, free = joint.log_prob(rows).softmax(0), rows[:, conditional.columns]
    torch.testing.assert_close(conditional.log_prob(free).exp() * (1 if 1 in given else 0.25), shares)
    mean, variance = shares @ free, shares @ free**2 - (shares @ free) ** 2
    torch.testing.assert_close((conditional.mean, conditional.variance), (mean, variance), atol=5e-3, rtol=0)
    draws = conditional.sample((1500,))
    assert conditional.support.check(draws).all()
    assert ((draws.mean(0) - mean).abs() < 4 * (variance / 1500).sqrt()).all()


def test_rosenblatt_of_three_columns_with_a_continuous_one_between_counts():
    margins = [dist.Bernoulli(0.4), dist.Normal(0.0, 1.0), dist.Poisson(1.0)]
    joint = JointDistribution(GaussianCopula(CORRELATION), margins)
    y = joint.sample((600,))
    w = joint.rosenblatt(y)
    assert stats.chisquare(((3 * w).long() @ torch.tensor([1, 3, 9])).bincount(minlength=27)).pvalue > 1e-3
    torch.testing.assert_close(joint.inverse_rosenblatt(w[:20]), y[:20])


def test_conditioning_a_batched_margin_is_conditioning_its_columns():
    rate, y = tensor([1, 2, 3]), tensor([[0, 4], [2, 2]])
    batched, listed = (
        JointDistribution(GaussianCopula(CORRELATION), margins).condition({1: tensor([1, 3])})
        for margins in (dist.Poisson(rate), [dist.Poisson(each) for each in rate])
    )
    torch.testing.assert_close((batched.log_prob(y), batched.mean), (listed.log_prob(y), listed.mean))
    below = torch.cartesian_prod(torch.arange(3.0), torch.arange(3.0))[:, None]
    torch.testing.assert_close(batched.cdf(y[1]), listed.log_prob(below).exp().sum(0), atol=1e-5, rtol=0)
    assert batched.support.check(batched.expand((4, 2)).sample((3,))).shape == (3, 4, 2)


def test_reference_values_of_discrete_spearman():
    copula, margin = GumbelMixtureCopula(0.5, 0.7, 0.4, 0.2, 0.6), dist.Categorical(tensor([0.2, 0.5, 0.3]))
    assert float(JointDistribution(copula, margin).spearman_rho()) == pytest.approx(0.13279197, abs=1e-8)
    mixed = JointDistribution(copula, [margin, dist.Normal(0.0, 1.0)])
    assert float(mixed.spearman_rho()) == pytest.approx(0.155383, abs=1e-6)
    assert float(JointDistribution(copula, dist.Bernoulli(0.5)).spearman_rho(0, 0)) == pytest.approx(0.75)
    with pytest.raises(NotImplementedError, match="not defined for a discrete margin"):
        mixed.tail_dependence()


def test_empirical_margins():
    data = tensor([[0.5, 10], [0.5, 30], [2.5, 20], [-1, 20]])
    joint = JointDistribution(GumbelCopula(2.0), Empirical(data))
    rows = torch.cartesian_prod(data[:, 0].unique(), data[:, 1].unique())
    masses = joint.log_prob(rows).exp()
    torch.testing.assert_close(masses.view(3, 3).sum(1), tensor([0.25, 0.5, 0.25]))
    torch.testing.assert_close(joint.kendall_tau(), masses @ (rows - rows[:, None]).sign().prod(-1) @ masses)
    assert torch.isin(joint.sample((50,)), data).all()


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        ([dist.Normal(0.0, 1.0)], "2 columns, but got 1"),
        (dist.Normal(torch.zeros(3), 1.0), "last batch dimension is 3"),
        ([dist.Normal(torch.zeros(3), 1.0), dist.Normal(torch.zeros(4), 1.0)], "do not broadcast"),
        (dist.Normal(torch.zeros(2), 1.0).to_event(1), "univariate"),
        (["normal", "normal"], "'normal'"),
        (dist.Normal(0.0, -1.0, validate_args=False), "scale"),
    ],
)
def test_mistakes_are_named(margins, message):
    with pytest.raises(ValueError, match=message):
        JointDistribution(ClaytonCopula(2.0), margins, validate_args=True)
