"""The natural-gradient family for paths, where the posterior is known."""

import torch

from torchcop.inference.path_guide import AutoregressivePaths
from torchcop.inference.path_sites import QuadraticSites


def test_it_finds_a_gaussian_posterior_and_its_bound_is_then_the_evidence():
    weights, seen = 3 * torch.rand(2, 40).double(), torch.randn(2, 40).double()
    weights[0, 10:20] = 0
    prior = AutoregressivePaths(
        torch.tensor([0.3, -0.2]).double(), torch.tensor(0.9).double(), torch.tensor(0.1).double(), 40
    )

    def log_likelihood(paths):
        return -(weights * (paths - seen).square()).sum((-2, -1)) / 2

    sites = QuadraticSites(torch.zeros_like(seen), log_likelihood)
    optimizer = torch.optim.SGD(sites.parameters(), 0.3)
    for _ in range(250):
        draw = sites(prior.expand([4]))
        optimizer.zero_grad()
        (draw.log_prob(draw.v) - prior.log_prob(draw.v) - log_likelihood(draw.v)).mean().backward()
        optimizer.step()

    lags = torch.arange(40)
    precision = (0.1 / 0.19 * 0.9 ** (lags[:, None] - lags).abs().double()).inverse()
    posterior = precision + weights.diag_embed()
    mean = prior.mean + torch.linalg.solve(posterior, weights * (seen - prior.mean))
    exact, draw = torch.distributions.MultivariateNormal(mean, precision_matrix=posterior), sites(prior.expand([4]))
    torch.testing.assert_close(sites.mirrored(prior).mean(0), mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(draw.log_prob(draw.v), exact.log_prob(draw.v).sum(-1), atol=1e-3, rtol=0)
