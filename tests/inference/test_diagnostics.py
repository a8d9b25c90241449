import arviz
import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from torchcop.inference.diagnostics import bulk_ess, check_chains, check_importance_weights, pareto_k, r_hat


def chains(persistence):
    return torch.from_numpy(lfilter([1], [1, -persistence], np.random.default_rng(0).normal(size=(4, 1001))))


@pytest.mark.parametrize("persistence", [-0.3, 0.0, 0.9])
def test_ess_and_r_hat_agree_with_arviz(persistence):
    draws = chains(persistence).exp()
    assert float(bulk_ess(draws)) == pytest.approx(arviz.ess(draws.numpy()), rel=0.03)
    assert float(r_hat(draws)) == pytest.approx(arviz.rhat(draws.numpy()), abs=1e-4)


@pytest.mark.parametrize("spread", [0.3, 1.0, 3.0])
def test_pareto_k_agrees_with_arviz(spread):
    log_ratios = spread * torch.randn(4000, dtype=torch.float64)
    assert pareto_k(log_ratios) == pytest.approx(float(arviz.psislw(log_ratios.numpy().copy())[1]), abs=0.02)


@pytest.mark.parametrize(("loc", "scale", "passed"), [(0.1, 1.05, True), (0.0, 5.0, False), (0.6, 1.0, False)])
def test_importance_check_on_a_normal_posterior(loc, scale, passed):
    draws = torch.randn(4000, dtype=torch.float64)
    log_ratios = torch.distributions.Normal(loc, scale).log_prob(draws) + draws**2 / 2
    assert check_importance_weights({"theta": draws}, log_ratios)["passed"] is passed


def test_chain_check_catches_each_fault():
    good = chains(0.0)
    assert check_chains({"theta": good}, 0)["passed"]
    assert "R-hat" in check_chains({"theta": good + torch.arange(4)[:, None]}, 0)["problems"][0]
    assert "diverged" in check_chains({"theta": good}, 100)["problems"][0]
    assert not check_chains({"theta": chains(0.995)}, 0)["passed"]
    assert not check_chains({"theta": torch.ones(4, 100)}, 0)["passed"]
