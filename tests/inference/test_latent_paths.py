import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torchcop as tc
from torchcop.inference.path_guide import Sightings
from torchcop.inference.paths import PathRecorder
from torchcop.models._table.draws import thin


def covariance(persistence, innovation_variance, length):
    lags = (torch.arange(length)[:, None] - torch.arange(length)).abs()
    return (innovation_variance / (1 - persistence**2))[:, None, None] * persistence[:, None, None] ** lags


@pytest.mark.parametrize("length", [1, 2, 9])
def test_autoregressive_paths_have_the_dense_normal_law(length):
    level, persistence, variance = torch.tensor([[1.0, -2.0], [0.9, -0.4], [0.2, 1.5]], dtype=torch.float64)
    paths = tc.guides.AutoregressivePaths(level, persistence, variance, length)
    exact = dist.MultivariateNormal(level[:, None].expand(2, length), covariance(persistence, variance, length))
    draws = paths.sample((4000,))
    assert_close(paths.log_prob(draws), exact.log_prob(draws).sum(-1))
    assert_close(paths.factor(torch.zeros(length)).log_det(), -exact.covariance_matrix.logdet())
    white = torch.linalg.solve_triangular(exact.scale_tril, (draws - exact.mean).permute(1, 2, 0), upper=False)
    assert (white @ white.mT / 4000 - torch.eye(length)).abs().max() < 4 * (2 / 4000) ** 0.5


def test_the_guide_gives_the_density_of_its_draws():
    level, persistence, variance = torch.tensor([[1.0, -2.0], [0.9, -0.4], [0.2, 1.5]], dtype=torch.float64)
    prior, offset = tc.guides.AutoregressivePaths(level, persistence, variance, 40), torch.randn(2, 3).double()
    sightings = Sightings(prior, 3, torch.rand(40) > 0.2).requires_grad_(False)
    for each in sightings.parameters():
        each.normal_()
    images, log_det = sightings.place(prior, offset, torch.eye(41).double()[:, None, 1:])
    root = (images[1:] - images[0]).permute(1, 2, 0)
    paths, log_density = sightings(prior.expand((5,)), offset)
    assert_close(log_density, dist.MultivariateNormal(images[0], root @ root.mT).log_prob(paths).sum(-1))
    assert_close(log_det, root.slogdet()[1].sum())


@pytest.mark.slow
def test_the_guide_finds_the_posterior_of_a_batch_of_noisy_series_in_plain_pyro():
    persistence, variance, length = torch.tensor([0.9, 0.5, -0.6]).double(), torch.full((3,), 0.3).double(), 40
    # Each series' level is standard normal, so the posterior is a dense normal.
    prior = covariance(persistence, variance, length) + 1
    y = dist.MultivariateNormal(prior.new_zeros(length), prior + 0.25 * torch.eye(length)).sample()

    def model(y):
        level = pyro.sample("level", dist.Normal(y.new_zeros(3, 1), 1.0).to_event(2))[..., 0]
        paths = tc.guides.AutoregressivePaths(level, persistence, variance, length)
        paths = pyro.sample("paths", paths, infer={"given": "level"})
        pyro.sample("y", dist.Normal(paths, 0.5).to_event(2), obs=y)

    guide = tc.guides.BandedPaths(model)
    guide(y)
    elbo = pyro.infer.Trace_ELBO(32, 0, vectorize_particles=True)
    svi = pyro.infer.SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.994, "clip_norm": 1e3}), elbo)
    for _ in range(600):
        svi.step(y)
    with torch.no_grad(), pyro.plate("draws", 4000):
        draws = guide(y)["paths"]
    gain = prior @ (prior + 0.25 * torch.eye(length)).inverse()
    sd = (0.25 * gain.diagonal(dim1=-2, dim2=-1)).sqrt()
    assert ((draws.mean(0) - (gain @ y[..., None])[..., 0]) / sd).abs().max() < 0.2
    assert (draws.std(0) / sd - 1).abs().max() < 0.15


def test_the_guide_refuses_a_model_with_no_paths():
    with pytest.raises(ValueError, match="no latent paths"):
        tc.guides.BandedPaths(lambda: pyro.sample("a", dist.Normal(0.0, 1.0)))()


def test_a_recorder_summarises_all_draws_and_keeps_those_that_thinning_picks():
    values = 1e6 + torch.randn(3, 500, 7, 2, dtype=torch.float64)
    recorder = PathRecorder(3, 500)
    with pytest.raises(RuntimeError, match="announced"):
        recorder.summary()
    for count, part in enumerate(values.split(37, 1), 1):
        recorder.add(part)
        assert_close(recorder.summary().sd, values[:, : 37 * count].std((0, 1), correction=0))
    summary = recorder.summary()
    assert_close(summary.mean, values.mean((0, 1)))
    assert_close(summary.sd, values.std((0, 1), correction=0))
    assert torch.equal(summary.draws, thin({"x": values}, 400)["x"].float())
    levels = torch.tensor([0.05, 0.5], dtype=torch.float64)
    assert_close(summary.quantile(levels), summary.draws.double().quantile(levels, 0))
    assert summary.quantile(0.9).shape == (7, 2)
    with pytest.raises(ValueError, match="between 0 and 1"):
        summary.quantile(95)


def test_fewer_draws_of_a_long_path_are_kept():
    recorder = PathRecorder(1, 1000)
    for _ in range(100):
        recorder.add(torch.zeros(1, 10, 50_000))
    assert len(recorder.summary().draws) == 100
