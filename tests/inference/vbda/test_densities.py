"""The guides' densities and scores against values worked out separately, and against dense algebra."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal

from torchcop.inference.vbda.gaussian import BandedNormal
from torchcop.inference.vbda.score import PlainFactorCovariance, ScoreEstimator


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_factor_covariance_in_the_papers_parameters():
    values = {
        "loc": tensor(0, 0, 0).requires_grad_(),
        "scale": tensor(0.3, 0.6, 0.9).requires_grad_(),
        "loadings": tensor((0.5, 0), (0.2, 0.4), (-0.3, 0.1)).requires_grad_(),
    }
    offset = tensor(0.4, -0.2, 0.7)
    log_density = PlainFactorCovariance(lambda: None, 2)._normal(values).log_prob(offset)
    log_density.backward()
    assert log_density.item() == pytest.approx(-2.61627008, abs=1e-8)
    assert values["loc"].grad.tolist() == pytest.approx([1.83308338, -0.64672297, 1.05717368], abs=1e-8)
    assert values["scale"].grad.tolist() == pytest.approx([0.00324350, -0.88134106, -0.06210660], abs=1e-8)
    loadings = values["loadings"].detach()
    precision = (loadings @ loadings.T + values["scale"].detach().square().diag()).inverse()
    along = precision @ offset
    torch.testing.assert_close(values["loadings"].grad, ((along.outer(along) - precision) @ loadings).tril())


def test_va3_density_and_gradient():
    lower, upper, u = tensor(0.2, 0.5, 0.7), tensor(0.4, 0.7, 0.9), tensor(0.25, 0.6, 0.85)
    diagonal, band = tensor(1.2, 0.9, 1.1).requires_grad_(), tensor(-0.4, 0.5).requires_grad_()
    shares = torch.special.ndtri((u - lower) / (upper - lower))
    guide = BandedNormal(torch.arange(3), (3, 1), (), tensor(0.1, -0.2, 0.3), -diagonal.log(), band)
    log_jacobian = (shares.square() + math.log(2 * math.pi)) / 2 - (upper - lower).log()
    log_density = guide.log_prob(shares[:, None]) + log_jacobian.sum()
    log_density.backward()
    assert log_density.item() == pytest.approx(4.79380846, abs=1e-8)
    assert (diagonal.grad[0].item(), band.grad[0].item()) == pytest.approx((0.05157291, 0.20187754), abs=1e-8)


@pytest.mark.parametrize("length", [1, 2, 7, 12])
def test_va3_draws_have_the_banded_precision(length):
    loc, log_scale, band = (0.5 * torch.randn(size, dtype=torch.float64) for size in (length, length, length - 1))
    guide = BandedNormal(torch.arange(length), (length, 1), (), loc, log_scale, band)
    root = (-log_scale).exp().diag() + band.diag(-1)
    torch.manual_seed(1)
    draws = guide.rsample((5,))
    torch.manual_seed(1)
    torch.testing.assert_close((draws[..., 0] - loc) @ root, loc.new_empty(5, length).normal_())
    dense = MultivariateNormal(loc, precision_matrix=root @ root.T)
    torch.testing.assert_close(guide.log_prob(draws), dense.log_prob(draws[..., 0]))


def test_control_variates_come_from_the_previous_step():
    estimator, parameter = ScoreEstimator(50), torch.zeros(3, dtype=torch.float64, requires_grad=True)
    (first, second), (early, late) = torch.randn(2, 50).double() - 40, torch.randn(2, 50, 3).double()
    assert not torch.autograd.grad(estimator.surrogate([parameter], first, [early]), parameter)[0].any()
    (gradient,) = torch.autograd.grad(estimator.surrogate([parameter], second, [late]), parameter)
    for at in range(3):
        covariance = torch.stack([first * early[:, at], early[:, at]]).cov()
        expected = ((second - covariance[0, 1] / covariance[1, 1]) * late[:, at]).mean()
        assert gradient[at].item() == pytest.approx(expected.item())
