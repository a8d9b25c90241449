import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoGuideList, AutoNormal

import torchcop as tc
from torchcop.inference.elbo import DeviceELBO
from torchcop.inference.factor_covariance import FactorNormal


def train(model, guide, nesting, steps=500):
    elbo = Trace_ELBO(num_particles=32, vectorize_particles=True, max_plate_nesting=nesting)
    svi = SVI(
        model,
        guide,
        pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.02 ** (1 / steps), "clip_norm": 1e6, "betas": (0.9, 0.95)}),
        elbo,
    )
    for _ in range(steps):
        svi.step()


def test_reference_density_and_gradients():
    loc, d, b, offset = (
        torch.tensor(each, dtype=torch.float64, requires_grad=True)
        for each in ([0, 0, 0], [0.3, 0.6, 0.9], [[0.5, 0], [0.2, 0.4], [-0.3, 0.1]], [0.4, -0.2, 0.7])
    )
    log_q = FactorNormal(loc, d.log(), b / d[:, None]).log_prob(offset)
    log_q.backward()
    assert log_q.item() == pytest.approx(-2.61627008, abs=1e-8)
    assert loc.grad.tolist() == pytest.approx([1.83308338, -0.64672297, 1.05717368], abs=1e-8)
    assert d.grad.tolist() == pytest.approx([0.00324350, -0.88134106, -0.06210660], abs=1e-8)


def test_recovers_a_gaussian_with_factor_structure_in_plain_svi():
    loadings = torch.tensor([[1.0, 0.0], [0.8, 0.5], [-0.6, 0.7], [0.3, -0.9], [0.0, 0.4]])
    truth = dist.MultivariateNormal(torch.arange(5.0) - 2, loadings @ loadings.T + 0.25 * torch.eye(5))

    def model():
        pyro.sample("theta", truth)

    guide = tc.guides.FactorCovariance(model, factors=2)
    train(model, guide, 0)
    torch.testing.assert_close(guide.median()["theta"], truth.mean, atol=0.06, rtol=0)
    torch.testing.assert_close(guide.get_posterior().covariance_matrix, truth.covariance_matrix, atol=0.1, rtol=0)
    assert (guide.loadings.triu(1) == 0).all()


@pytest.mark.parametrize("factors", [0, 3, 100])
def test_constrained_sites_in_nested_plates(factors):
    def model():
        pyro.sample("weights", dist.Dirichlet(torch.tensor([20.0, 40.0, 60.0])))
        with pyro.plate("rows", 2, dim=-2):
            pyro.sample("rate", dist.LogNormal(torch.tensor([[0.0], [1.0]]), 0.5))
            with pyro.plate("columns", 3, dim=-1):
                pyro.sample("cell", dist.Normal(torch.arange(3.0), 1))

    guide = tc.guides.FactorCovariance(model, factors)
    train(model, guide, 2, steps=250)
    draws = Predictive(guide, num_samples=4000, parallel=True)()
    assert draws["weights"].mean(0).flatten().tolist() == pytest.approx([1 / 6, 1 / 3, 1 / 2], abs=0.015)
    assert draws["rate"].log().mean(0).flatten().tolist() == pytest.approx([0, 1], abs=0.07)
    assert draws["cell"].mean(0).flatten().tolist() == pytest.approx([0, 1, 2] * 2, abs=0.15)


def test_a_plate_around_everything_gets_factors_for_each_slice():
    covariance = torch.tensor([[[1.0, 0.8], [0.8, 1.0]], [[1.0, -0.8], [-0.8, 1.0]]])

    def model():
        with pyro.plate("member", 2):
            pyro.sample("theta", dist.MultivariateNormal(torch.zeros(2), covariance))

    guide = tc.guides.FactorCovariance(model, factors=1)
    train(model, guide, 1)
    torch.testing.assert_close(guide.get_posterior().covariance_matrix, covariance, atol=0.1, rtol=0)


def test_as_part_of_a_guide_list_with_subsampled_data():
    data = 3 + torch.randn(400)

    def model():
        mean = pyro.sample("mean", dist.Normal(0, 10))
        pyro.sample("other", dist.Normal(-1, 1))
        with pyro.plate("data", 400, subsample_size=50) as rows:
            pyro.sample("y", dist.Normal(mean, 1), obs=data[rows])

    guide = AutoGuideList(model)
    guide.append(tc.guides.FactorCovariance(pyro.poutine.block(model, expose=["mean"])))
    guide.append(AutoNormal(pyro.poutine.block(model, expose=["other"])))
    train(model, guide, 1)
    assert float(guide.median()["mean"]) == pytest.approx(float(data.mean()), abs=0.05)


def test_a_million_parameters_need_no_square_matrix():
    def model():
        pyro.sample("theta", dist.Normal(torch.zeros(1_000_000), 1).to_event(1))

    guide = tc.guides.FactorCovariance(model, factors=2, init_loc_fn=pyro.infer.autoguide.init_to_mean)
    Trace_ELBO().differentiable_loss(model, guide).backward()
    assert sum(parameter.grad.numel() for parameter in guide.parameters()) == 4_000_000


@pytest.mark.parametrize("prior", [dist.Gamma(2.0, 2.0), dist.Poisson(2.0)])
def test_device_elbo_equals_pyros(prior):
    free = torch.tensor(0.3, requires_grad=True)

    def model():
        pyro.sample("y", dist.Normal(pyro.sample("mean", prior), 1), obs=torch.tensor(1.0))

    def guide():
        pyro.sample("mean", dist.LogNormal(free, 0.5) if prior.has_rsample else dist.Poisson(free.exp()))

    results = []
    for elbo in (Trace_ELBO(3), DeviceELBO(3)):
        torch.manual_seed(1)
        loss = elbo.differentiable_loss(model, guide)
        results.append((loss, *torch.autograd.grad(loss, free)))
    torch.testing.assert_close(*results)


def test_copying_leaves_both_guides_working():
    def model():
        pyro.sample("theta", dist.Normal(0.0, 1.0))

    guide = tc.guides.FactorCovariance(model)
    assert set(copy.deepcopy(guide)()) == set(guide()) == {"theta"}


def test_clear_errors():
    def local():
        with pyro.plate("data", 100, subsample_size=5):
            pyro.sample("z", dist.Normal(0.0, 1.0))

    with pytest.raises(NotImplementedError, match="subsampled plate 'data'"):
        tc.guides.FactorCovariance(local)()
    with pytest.raises(ValueError, match="discrete"):
        tc.guides.FactorCovariance(lambda: pyro.sample("z", dist.Bernoulli(0.5)))()
    with pytest.raises(ValueError, match="factors"):
        tc.guides.FactorCovariance(local, factors=-1)
