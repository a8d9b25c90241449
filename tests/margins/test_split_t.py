import json
import math

import mpmath as mp
import pytest
import torch
from scipy import integrate, stats

from torchcop.margins import SplitT, margin_from_state, margin_state, margin_to

PARAMETERS = (0.2, 1.3, 1.8, 5.0)


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def test_reference_values():
    df = tensor(5.0, requires_grad=True)
    margin, y = SplitT(0.2, 1.3, 1.8, df), tensor([-1, 1.5])
    assert margin.log_prob(y).exp().tolist() == pytest.approx([0.1300899424, 0.1742698159], abs=1e-10)
    assert margin.cdf(y).tolist() == pytest.approx([0.1422586294, 0.6127078182], abs=1e-10)
    assert margin.mean.item() == pytest.approx(1.186977394, abs=1e-9)
    assert torch.autograd.grad(margin.cdf(y)[0], df)[0].item() == pytest.approx(-0.002864842587, abs=1e-11)


def test_moments_and_draws():
    margin = SplitT(*tensor(PARAMETERS))
    halves = [(-math.inf, 0.2), (0.2, math.inf)]
    second = sum(integrate.quad(lambda y: y**2 * float(margin.log_prob(y).exp()), *half)[0] for half in halves)
    assert float(margin.variance + margin.mean**2) == pytest.approx(float(second), rel=1e-7)
    assert stats.kstest(margin.sample((5000,)), lambda y: margin.cdf(y).numpy()).pvalue > 1e-3
    heavy = SplitT(0, 1, 2, tensor([1.0, 2.0]))
    assert heavy.mean.isnan().tolist() == heavy.variance.isnan().tolist() == [True, False]
    assert heavy.variance[1] == math.inf


def test_tails_and_quantiles():
    margin, y = SplitT(*PARAMETERS), tensor([-1e200, -30, 0.2, 0.21, 1e40])
    p = margin.probability(y)
    tail = mp.betainc(2.5, 0.5, 0, 5 / (5 + mp.mpf(1e40 / 1.8 / 1.3) ** 2), regularized=True) * 1.8 / 2.8
    assert float(p.log_complement[-1]) == pytest.approx(float(mp.log(tail)), rel=1e-12)
    torch.testing.assert_close(margin.quantile(p), y, atol=0, rtol=1e-9)
    assert margin.log_prob(y).isfinite().all()


def test_gradients_at_and_around_the_mode():
    def function(y, *parameters):
        margin = SplitT(*parameters)
        return margin.log_prob(y), margin.cdf(y), margin.icdf(tensor([0.1, 0.9]))

    inputs = [tensor(each, requires_grad=True) for each in ([-2, 0.2, 3], *PARAMETERS)]
    assert torch.autograd.gradcheck(function, inputs)


@pytest.mark.parametrize("loc", [0.2, torch.zeros(3), tensor([0.1, 0.2, 0.3])])
def test_expanding_casting_and_saving(loc):
    margin = SplitT(loc, 1.3, 1.8, 5).expand((2, 3))
    assert margin.sample((4,)).shape == (4, 2, 3)
    assert margin.log_prob(0.5).shape == margin.cdf(0.5).shape == margin.variance.shape == (2, 3)
    for each in (margin, margin_to(margin, dtype=torch.float64)):
        description, tensors = margin_state(each)
        loaded = margin_from_state(json.loads(json.dumps(description)), tensors)
        assert torch.equal(loaded.cdf(tensor(1.0)), each.cdf(tensor(1.0)))
        assert loaded.sample().dtype == each.sample().dtype


@pytest.mark.parametrize(("parameters", "name"), [((0, 1, -1, 3), "skewness"), ((0, 1, 1, math.inf), "finite df")])
def test_bad_parameters_are_named(parameters, name):
    with pytest.raises(ValueError, match=name):
        SplitT(*parameters)
