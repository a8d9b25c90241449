import pickle

import pytest
import torch
from torch import distributions as d

from torchcop.margins import margin_to, probability, quantile
from torchcop.margins.interpolated import InterpolatedMargin
from torchcop.special import Probability


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


CASES = {
    "far and narrow": d.Normal(tensor(1e3), tensor(0.01)),
    "very wide": d.Normal(tensor(-1e20), tensor(1e21)),
    "heavy": d.StudentT(tensor([0.3, 2.0, 30.0])),
    "positive": d.Gamma(tensor([0.3, 5.0]), tensor(2.0)),
    "bounded": d.Beta(tensor([0.5, 3.0]), tensor([4.0, 2.0])),
    "kinked": d.Laplace(tensor(1.0), tensor(2.0)),
    "two modes": d.MixtureSameFamily(d.Categorical(tensor([0.3, 0.7])), d.Normal(tensor([-5, 6]), tensor([0.5, 1]))),
}


def levels(exact, reach):
    scores = torch.linspace(-reach, reach, 101, dtype=torch.float64)
    return Probability.from_normal_score(scores.view(-1, *[1] * len(exact.batch_shape)))


@pytest.mark.parametrize("name", CASES)
def test_both_tails_agree_with_the_exact_ones(name):
    exact, margin = CASES[name], InterpolatedMargin(CASES[name])
    p = levels(exact, 7)
    x = quantile(exact, p)
    torch.testing.assert_close(
        margin.probability(x).normal_score, probability(exact, x).normal_score, atol=1e-8, rtol=0
    )
    reached = probability(exact, margin.quantile(p)).normal_score
    torch.testing.assert_close(reached, p.normal_score.expand_as(x), atol=1e-8, rtol=0)
    torch.testing.assert_close(margin.log_prob(x), exact.log_prob(x), atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", ["far and narrow", "kinked", "two modes"])
def test_tails_stay_close_beyond_the_range_of_floats(name):
    exact, margin = CASES[name], InterpolatedMargin(CASES[name])
    p = levels(exact, 45)
    x = margin.quantile(p)
    assert (x.diff() > 0).all()
    torch.testing.assert_close(probability(exact, x).normal_score, p.normal_score, atol=1e-9, rtol=2e-3)
    torch.testing.assert_close(margin.probability(x).normal_score, p.normal_score)


def test_gradients_are_those_of_the_exact_functions():
    shape, rate = tensor([0.7, 4.0], requires_grad=True), tensor(2.0, requires_grad=True)
    x, u = tensor([[1e-4], [1.5], [20.0]], requires_grad=True), tensor([[1e-8], [0.4], [0.999]], requires_grad=True)
    gradients = [
        torch.autograd.grad((probability(each, x).normal_score + quantile(each, u).log()).sum(), [shape, rate, x, u])
        for each in (InterpolatedMargin(d.Gamma(shape, rate)), d.Gamma(shape, rate))
    ]
    torch.testing.assert_close(*gradients)


def test_it_is_a_margin_like_any_other():
    margin = InterpolatedMargin(d.Gamma(torch.tensor([2.0, 3.0]), 1.0), validate_args=False)
    assert (margin.rsample((4,)).shape, margin.rsample().dtype) == ((4, 2), torch.float32)
    assert margin.cdf(torch.tensor([-1.0, torch.inf])).tolist() == [0, 1]
    assert margin.log_prob(torch.tensor(-1.0)).tolist() == [-torch.inf] * 2
    assert torch.equal(pickle.loads(pickle.dumps(margin)).icdf(0.3), margin.icdf(0.3))
    assert margin_to(margin, dtype=torch.float64).rsample().dtype == torch.float64


def test_it_moves_to_another_device():
    margin = InterpolatedMargin(d.Normal(tensor(0.0), tensor(1.0), validate_args=False), validate_args=False)
    assert margin_to(margin, "meta").rsample((3,)).is_meta


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Poisson is not"):
        InterpolatedMargin(d.Poisson(1.0))
    with pytest.raises(ValueError, match="panels"):
        InterpolatedMargin(d.Normal(0.0, 1.0), panels=1)
