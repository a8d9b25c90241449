"""Discrete margins against sums of their masses in mpmath."""

import json
import math

import mpmath as mp
import pyro.distributions as pyro_dist
import pytest
import torch
import torch.distributions as dist

from torchcop.margins import Margin, interval, margin_from_state, margin_state, probability, quantile
from torchcop.margins._density import log_density
from torchcop.special import Probability


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def poisson(k, rate):
    return mp.exp(-rate) * rate**k / mp.factorial(k)


def negative_binomial(k, size, p):
    return mp.binomial(k + size - 1, k) * p**k * (1 - p) ** size


def ordered_logistic(k, predictor):
    steps = [0, *(mp.sigmoid(cut - predictor) for cut in (-1, 0.5, 2)), 1]
    return steps[k + 1] - steps[k]


def poisson_mixture(rate):
    return dist.MixtureSameFamily(
        dist.Categorical(tensor([0.25, 0.75])), dist.Poisson(rate[..., None] * tensor([1, 8]))
    )


# The margin, its mass, its parameters, and how many values it takes to hold all but 1e-100 of the tails tested.
CASES = {
    "bernoulli": (dist.Bernoulli, lambda k, p: p if k else 1 - p, [0.3], 2),
    "bernoulli_logits": (lambda x: dist.Bernoulli(logits=x), lambda k, x: mp.sigmoid(x if k else -x), [-90.0], 2),
    "binomial": (
        lambda p: dist.Binomial(70, p),
        lambda k, p: mp.binomial(70, k) * p**k * (1 - p) ** (70 - k),
        [0.2],
        71,
    ),
    "poisson": (pyro_dist.Poisson, poisson, [3.0], 200),
    "negative_binomial": (dist.NegativeBinomial, negative_binomial, [2.5, 0.4], 300),
    "geometric": (dist.Geometric, lambda k, p: p * (1 - p) ** k, [0.6], 300),
    "gamma_poisson": (pyro_dist.GammaPoisson, lambda k, a, b: negative_binomial(k, a, 1 / (1 + b)), [0.4, 1.5], 300),
    "beta_binomial": (
        lambda a, b: pyro_dist.BetaBinomial(a, b, 40),
        lambda k, a, b: mp.binomial(40, k) * mp.beta(k + a, 40 - k + b) / mp.beta(a, b),
        [0.7, 90.0],
        41,
    ),
    "categorical": (
        lambda x: dist.Categorical(logits=x[..., None] * tensor([0, 1, 2])),
        lambda k, x: mp.exp(k * x) / (1 + mp.exp(x) + mp.exp(2 * x)),
        [-50.0],
        3,
    ),
    "ordered_logistic": (lambda x: pyro_dist.OrderedLogistic(x, tensor([-1, 0.5, 2])), ordered_logistic, [-60.0], 4),
    "zero_inflated_poisson": (
        lambda rate, gate: pyro_dist.ZeroInflatedPoisson(rate, gate=gate),
        lambda k, rate, gate: gate * (k == 0) + (1 - gate) * poisson(k, rate),
        [4.0, 0.3],
        200,
    ),
    "zero_inflated_negative_binomial": (
        lambda p, x: pyro_dist.ZeroInflatedNegativeBinomial(tensor(3.0), probs=p, gate_logits=x),
        lambda k, p, x: mp.sigmoid(x) * (k == 0) + mp.sigmoid(-x) * negative_binomial(k, 3, p),
        [0.3, 1.0],
        300,
    ),
    "mixture": (poisson_mixture, lambda k, rate: poisson(k, rate) / 4 + 3 * poisson(k, 8 * rate) / 4, [1.5], 300),
}
each_case = pytest.mark.parametrize("name", CASES)


def make(name, **options):
    build, _, parameters, count = CASES[name]
    return build(*(tensor(each, **options) for each in parameters)), torch.arange(min(count, 71)).double()


@each_case
@mp.workdps(60)
def test_cells_agree_with_mpmath(name):
    (margin, k), (_, mass, parameters, count) = make(name), CASES[name]
    masses = [mass(each, *map(mp.mpf, parameters)) for each in range(count)]
    lower, upper = interval(margin, k)
    for found, sums in [
        (log_density(margin, k)[0], [masses[each] for each in range(len(k))]),
        (lower.log, [mp.fsum(masses[:each]) for each in range(len(k))]),
        (upper.log, [mp.fsum(masses[: each + 1]) for each in range(len(k))]),
        (upper.log_complement, [mp.fsum(masses[each + 1 :]) for each in range(len(k))]),
    ]:
        torch.testing.assert_close(found, tensor([float(mp.log(each)) for each in sums]), atol=1e-12, rtol=1e-12)


@each_case
def test_quantile_is_the_least_value_that_reaches_p(name):
    margin, k = make(name)
    lower, upper = interval(margin, k)
    assert torch.equal(quantile(margin, upper), k)
    assert torch.equal(quantile(margin, Probability.from_normal_score(lower.normal_score[1:] + 1e-9)), k[1:])
    resolved = upper.log_complement > -25
    assert torch.equal(quantile(margin, upper.value[resolved]), k[resolved])


@each_case
def test_gradients(name):
    build, _, parameters, _ = CASES[name]
    k = make(name)[1][[0, 1, -1]]

    def function(*values):
        p = probability(build(*values), k)
        return p.log, p.log_complement, log_density(build(*values), k)[0]

    assert torch.autograd.gradcheck(function, [tensor(each, requires_grad=True) for each in parameters])


@each_case
def test_batches_and_saving(name):
    build, _, parameters, _ = CASES[name]
    margin, k = build(*(tensor([each, each / 2]) for each in parameters)), make(name)[1][:, None]
    p = interval(margin, k)[1]
    torch.testing.assert_close(p.log_complement[:, 0], interval(*make(name))[1].log_complement)
    assert torch.equal(quantile(margin, p), k.expand(-1, 2))
    description, tensors = margin_state(margin)
    loaded = margin_from_state(json.loads(json.dumps(description)), tensors)
    assert type(loaded) is type(margin)
    torch.testing.assert_close(interval(loaded, k)[1].log_complement, p.log_complement, atol=1e-13, rtol=1e-13)


@each_case
def test_between_and_beyond_the_support(name):
    margin, _ = make(name, requires_grad=True)
    p = probability(margin, tensor([-math.inf, -1, 0, 0.5, math.inf, math.nan]))
    assert p.value[[0, 1, 4]].tolist() == [0, 0, 1]
    assert p.value[2] == p.value[3]
    assert p.value[5].isnan()
    logs, inside = log_density(margin, tensor([-1, 0.5, math.inf]))
    assert (logs == -math.inf).all()
    assert not inside.any()


def test_reference_value_and_dtype():
    assert float(probability(dist.Poisson(3.0), torch.tensor(2)).value) == pytest.approx(0.423190081126844, rel=1e-12)
    assert probability(dist.Poisson(3.0), torch.ones(2)).dtype == torch.float32
    k = torch.arange(30.0)
    assert torch.equal(quantile(dist.Poisson(3.0), probability(dist.Poisson(3.0), k)), k)


@mp.workdps(40)
def test_large_counts():
    margin, k = dist.Poisson(tensor(1e6)), tensor([960_000, 1_000_000, 1_040_000])
    expected = tensor([float(mp.log(poisson(int(each), mp.mpf(1e6)))) for each in k])
    torch.testing.assert_close(log_density(margin, k)[0], expected, atol=1e-10, rtol=0)
    assert torch.equal(quantile(margin, probability(margin, k)), k)


@pytest.mark.parametrize(
    ("build", "parameter", "only"),
    [
        (dist.Poisson, 0.0, 0),
        (dist.Bernoulli, 1.0, 1),
        (dist.Geometric, 1.0, 0),
        (lambda p: dist.Binomial(4, p), 1.0, 4),
        (lambda p: dist.Binomial(0, p), 0.5, 0),
        (lambda p: dist.NegativeBinomial(0, p), 0.5, 0),
        (dist.Categorical, [0.0, 1.0, 0.0], 1),
    ],
)
def test_a_certain_value(build, parameter, only):
    parameter, k = tensor(parameter, requires_grad=True), torch.arange(6).double()
    margin = build(parameter)
    p, masses = probability(margin, k), log_density(margin, k)[0].exp()
    torch.testing.assert_close(masses, (k == only).double())
    assert torch.equal(p.value, (k >= only).double())
    assert (quantile(margin, tensor([1e-300, 0.5, 1 - 1e-15])) == only).all()
    assert torch.autograd.grad((p.value + masses).sum(), parameter)[0].isfinite().all()


def test_a_count_of_ones_own():
    class Die(dist.Distribution):
        arg_constraints, support = {}, dist.constraints.integer_interval(1, 6)

        def cdf(self, value):
            return value / 6

    class Coin(Margin):
        support, has_rsample = dist.constraints.boolean, False

        def probability(self, value):
            return Probability.from_log(((value.floor() + 1) / 2).clamp(0, 1).log())

    assert quantile(Die(), tensor([0.01, 0.5, 0.51, 1])).tolist() == [1, 3, 4, 6]
    assert [end.value.tolist() for end in interval(Coin(), tensor([0, 1]))] == [[0, 0.5], [0.5, 1]]


def test_a_continuous_cell_is_a_point():
    lower, upper = interval(dist.Normal(0.0, 1.0), tensor([40.0]))
    assert lower.normal_score == upper.normal_score == 40
