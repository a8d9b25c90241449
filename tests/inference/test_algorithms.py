import math

import pytest
import torch
from scipy import stats

from torchcop.inference import chains
from torchcop.inference.diagnostics import bulk_ess
from torchcop.inference.hmc import AdaptiveHMC
from torchcop.inference.maximize import maximize
from torchcop.inference.muon import BatchedMuon


def run_hmc(log_density, start, warmup=200, draws=400):
    kernel = AdaptiveHMC(log_density, start, torch.ones_like(start[0]), warmup)
    positions = []
    for _ in range(warmup + draws):
        kernel.step()
        positions.append(kernel.state.position)
    return torch.stack(positions[warmup:], 1)


def test_hmc_adapts_to_each_of_two_badly_scaled_gaussians():
    root = torch.tensor([[[100.0, 0], [0.99, 0.02]], [[0.01, 0], [-3, 0.5]]], dtype=torch.float64)
    target = torch.distributions.MultivariateNormal(torch.zeros(2).double(), scale_tril=root, validate_args=False)
    draws = run_hmc(target.log_prob, torch.zeros(8, 2, 2).double())
    white = torch.linalg.solve(root, draws[..., None])[..., 0]
    assert bulk_ess(white).min() > 1000
    assert (white.mean((0, 1)).abs() < 4 / bulk_ess(white).sqrt()).all()
    assert ((white.square().mean((0, 1)) - 1).abs() < 4 * (2 / bulk_ess(white.square())).sqrt()).all()


def test_hmc_treats_nan_as_zero_density():
    draws = run_hmc(lambda x: (3 * x.log() - x).sum(-1), torch.ones(16, 1).double())
    assert stats.kstest(draws[:, ::5].flatten(), stats.gamma(4).cdf).pvalue > 0.001


def test_maximize_backs_away_from_where_the_objective_is_undefined():
    best = maximize(lambda x: x.log() - 50 * x, torch.tensor([0.5], dtype=torch.float64))
    assert best.converged
    assert (float(best.position), best.value) == pytest.approx((0.02, math.log(0.02) - 1), abs=1e-6)


def test_muon_steps_along_the_polar_factor_and_leaves_the_rest_to_adamw():
    matrices, vector, twin = torch.zeros(2, 12, 4), torch.ones(3), torch.ones(3)
    gradient = torch.randn(2, 12, 4)
    matrices.grad, vector.grad, twin.grad = gradient.clone(), torch.arange(3.0), torch.arange(3.0)
    BatchedMuon([{"params": [matrices], "orthogonal": True}, {"params": [vector]}], lr=0.1).step()
    torch.optim.AdamW([twin], lr=0.1).step()
    left, _, right = torch.linalg.svd(gradient, full_matrices=False)
    singular = left.mT @ -matrices @ right.mT / (0.1 * 0.2 * math.sqrt(12))
    torch.testing.assert_close(singular, torch.eye(4).expand(2, 4, 4), atol=0.35, rtol=0)
    torch.testing.assert_close(vector, twin)


@pytest.mark.parametrize(("seconds_a_step", "stops_at"), [(0.05, None), (0.3, 334), (3.0, 2)])
def test_a_run_stops_at_its_limit_or_when_it_is_hopeless(monkeypatch, seconds_a_step, stops_at):
    plan, step, stopped = chains.ChainPlan(2, 500, 500, max_time=100), 0, None
    monkeypatch.setattr(chains.time, "monotonic", lambda: plan._started + step * seconds_a_step)
    try:
        for _ in plan.iterations():
            step += 1
    except chains.OutOfTimeError:
        stopped = step
    assert stopped == stops_at
