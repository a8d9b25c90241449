import numpy as np
import pytest
import torch
from scipy import stats

from torchcop.margins import ScoreMixture, score_mixture
from torchcop.special import Probability

LOC = torch.tensor([[-1.0, 0.2, 1.5], [0.3, 0.35, 0.4]], dtype=torch.float64)
SCALE = torch.tensor([[0.05, 0.6, 0.3], [0.1, 0.2, 0.8]], dtype=torch.float64)
WEIGHT = torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64)


def mixture(loc=LOC, scale=SCALE):
    """Under a standard lognormal margin, this is a mixture of lognormals."""
    return ScoreMixture(torch.distributions.LogNormal(*torch.tensor([0.0, 1.0]).double()), loc, scale, WEIGHT)


def reference(method, *args):
    return (getattr(stats.lognorm(SCALE, scale=LOC.exp()), method)(*args) * WEIGHT.numpy()).sum(-1)


def test_agrees_with_a_mixture_of_lognormals():
    y = torch.tensor([[0.01], [0.4], [1.4], [30.0]], dtype=torch.float64)
    np.testing.assert_allclose(mixture().log_prob(y).exp(), reference("pdf", y[..., None]), rtol=1e-10)
    np.testing.assert_allclose(mixture().cdf(y), reference("cdf", y[..., None]), rtol=1e-10)
    np.testing.assert_allclose(mixture().mean, reference("mean"), rtol=1e-10)
    np.testing.assert_allclose(mixture().variance, reference("moment", 2) - reference("mean") ** 2, rtol=1e-10)


def test_quantiles_in_both_tails():
    p = torch.tensor([[1e-200], [1e-9], [0.19], [0.5]], dtype=torch.float64)
    np.testing.assert_allclose(reference("cdf", mixture().icdf(p)[..., None]), p.expand(4, 2), rtol=1e-8)
    upper = mixture().quantile(Probability(p).complement())
    np.testing.assert_allclose(reference("sf", upper[..., None]), p.expand(4, 2), rtol=1e-8)


def test_draws_follow_the_cdf():
    draws = mixture().sample((20_000,))
    for row in reference("cdf", draws[..., None]).T:
        assert stats.kstest(row, "uniform").pvalue > 0.001


def test_gradients_of_draws_and_quantiles():
    loc = LOC.clone().requires_grad_()
    mixture(loc).rsample((200_000,)).mean(0).sum().backward()
    torch.testing.assert_close(loc.grad, WEIGHT * (LOC + SCALE**2 / 2).exp(), rtol=0.03, atol=0)
    assert torch.autograd.gradcheck(lambda *both: mixture(*both).icdf(0.8), (loc, SCALE.clone().requires_grad_()))


def test_blocks_give_the_same_results(monkeypatch):
    y = torch.rand(7, 2, dtype=torch.float64)
    whole = [mixture().log_prob(y), mixture().icdf(y), mixture().variance]
    monkeypatch.setattr(score_mixture, "_BLOCK", 10)
    torch.testing.assert_close([mixture().log_prob(y), mixture().icdf(y), mixture().variance], whole)


def test_expand_index_and_validation():
    assert mixture().expand((5, 2)).sample((3,)).shape == (3, 5, 2)
    torch.testing.assert_close(mixture()[1].mean, mixture().mean[1])
    with pytest.warns(UserWarning, match="flatten"):
        mixture().log_prob(torch.ones(2, 1))
    with pytest.raises(ValueError, match="support"):
        mixture().log_prob(torch.tensor(-1.0))
