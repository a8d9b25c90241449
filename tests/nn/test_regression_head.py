import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchcop as tc


@pytest.mark.parametrize(("prior", "heteroscedastic"), [("ridge", False), ("horseshoe", True)])
def test_a_network_learns_the_true_density(prior, heteroscedastic):
    x = 4 * torch.rand(3000, 1) - 2
    centre = torch.sin(2 * x[:, 0])
    y = (centre + 0.3 * torch.randn(3000)).exp()
    network = nn.Sequential(nn.Linear(1, 32), nn.SiLU(), nn.Linear(32, 16), nn.SiLU())
    head = tc.nn.RegressionHead(16, tc.margins.KernelDensity(y[:1000]), prior=prior, heteroscedastic=heteroscedastic)
    optimizer = torch.optim.Adam([*network.parameters(), *head.parameters()], 0.02)
    for _ in range(400):
        optimizer.zero_grad()
        (-head(network(x[:1000])).log_prob(y[:1000]).mean() + head.penalty() / 1000).backward()
        optimizer.step()
    best = torch.distributions.LogNormal(centre[1000:], 0.3).log_prob(y[1000:]).mean()
    assert head(network(x[1000:])).log_prob(y[1000:]).mean() > best - 0.08


def test_density_and_penalty_by_the_formulas():
    head = tc.nn.RegressionHead(
        3, torch.distributions.Normal(0.0, 1.0), prior="horseshoe", heteroscedastic=True
    ).double()
    for parameter in head.parameters():
        nn.init.normal_(parameter, std=0.5)
    head.requires_grad_(False)
    b, y = torch.randn(2, 5, 3).double(), torch.randn(2, 5).double()
    variance = (b @ head.alpha).exp()
    s = (variance + b**2 @ head.prior_scale**2) ** -0.5
    np.testing.assert_allclose(head(b).log_prob(y), stats.norm.logpdf(y, s * (b @ head.beta), s * variance.sqrt()))

    scales = torch.cat([head.log_global_scale, head.log_local_ratio]).exp().numpy()
    log_prior = stats.norm.logpdf(torch.cat([head.weight, head.noise_weight])).sum()
    log_prior += (stats.halfcauchy.logpdf(scales) + np.log(scales)).sum()
    log_prior += stats.norm.logpdf(float(head.log_alpha_scale), np.log(0.25))
    assert float(head.penalty()) == pytest.approx(-log_prior)
    torch.testing.assert_close(head.copula(b).loadings, b * head.prior_scale / variance.sqrt()[..., None])


def test_a_training_step_runs_on_the_meta_device(monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    head = tc.nn.RegressionHead(4, tc.margins.KernelDensity(torch.randn(50)), heteroscedastic=True).to("meta")
    loss = head.penalty() - head(torch.empty(8, 4, device="meta")).log_prob(torch.empty(8, device="meta")).mean()
    loss.backward()
    assert head.weight.grad.device.type == "meta"


def test_bad_arguments():
    margin = torch.distributions.Normal(0.0, 1.0)
    with pytest.raises(ValueError, match="takes 4 features"):
        tc.nn.RegressionHead(4, margin)(torch.zeros(2, 8))
    with pytest.raises(ValueError, match="lasso"):
        tc.nn.RegressionHead(4, margin, prior="lasso")
    with pytest.raises(ValueError, match="discrete"):
        tc.nn.RegressionHead(4, torch.distributions.Poisson(2.0))
    with pytest.raises(TypeError, match="KernelDensity"):
        tc.nn.RegressionHead(4, "kde")
