"""Priors, guides and samplers against quadrature."""

import numpy as np
import pytest
import torch
from gpytorch import constraints, kernels, priors
from scipy import stats

import torchcop as tc
from tests.models.gaussian_process.process_reference import LOGNORMAL, correlation, field, fit, log_copula, matern
from torchcop.inference.chains import ChainPlan
from torchcop.inference.diagnostics import bulk_ess
from torchcop.models.gaussian_process import _sampler
from torchcop.models.gaussian_process._guide import SkewedNormal
from torchcop.models.gaussian_process._search import climb, find_peaks, shares

Y, X = field(25, features=1, noise=0.3)


def kernel():
    return kernels.MaternKernel(lengthscale_prior=priors.GammaPrior(2.0, 3.0))


@pytest.fixture(scope="module")
def truth():
    """The posterior mean and sd of each parameter's logarithm."""
    grids = {"lengthscale": np.linspace(-6, 2.5, 70), "noise": np.linspace(-9, 7, 90)}
    matrices = [matern(X, X, np.exp(each)) for each in grids["lengthscale"]]
    height = np.array([[log_copula(correlation(k, np.exp(n)), np.log(Y)) for n in grids["noise"]] for k in matrices])
    height += (stats.gamma(2, scale=1 / 3).logpdf(np.exp(grids["lengthscale"])) + grids["lengthscale"])[:, None]
    weights = np.exp(height + stats.norm(np.log(0.1), 2.5).logpdf(grids["noise"]))
    moments = {}
    for (name, grid), mass in zip(grids.items(), (weights.sum(1), weights.sum(0)), strict=True):
        mean = np.average(grid, weights=mass)
        moments[name] = mean, np.average((grid - mean) ** 2, weights=mass) ** 0.5
    return moments


@pytest.mark.parametrize("hamiltonian", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_mcmc_matches_quadrature(hamiltonian, truth, monkeypatch):
    monkeypatch.setattr(_sampler, "_MOST_WITHOUT_GRADIENTS", 0 if hamiltonian else 14)
    posterior = fit(Y, X, kernel(), method="mcmc", chains=2, draws=700, warmup=100)
    assert posterior.diagnostics["passed"]
    for name, (mean, sd) in truth.items():
        draws = posterior.samples[name].log()
        for values, expected in ((draws, mean), ((draws - mean).square(), sd**2)):
            assert float(values.mean()) == pytest.approx(
                expected, abs=4 * float(values.std() / bulk_ess(values).sqrt())
            )


@pytest.mark.parametrize("inducing", [None, pytest.param(25, marks=pytest.mark.slow)])
def test_svi_is_as_close_to_quadrature_as_its_check_promises(inducing, truth):
    posterior = fit(Y, X, kernel(), inducing, method="svi")
    assert posterior.diagnostics["passed"]
    for name, (mean, sd) in truth.items():
        draws = posterior.samples[name].log()
        assert abs(draws.mean() - mean) < 0.3 * sd
        assert 1 / 1.3 < draws.std() / sd < 1.3


@pytest.mark.slow
def test_auto_falls_back_from_a_guide_that_saw_only_minibatches():
    y, x = field(400, features=1)
    with pytest.warns(tc.FallbackWarning):
        posterior = fit(y, x, inducing=20, guide="mean_field", batch_size=8, draws=200, warmup=50)
    assert posterior.method == "mcmc"
    assert posterior.diagnostics["passed"]


def on_raw():
    made = kernels.RBFKernel()
    made.register_prior("raw_prior", priors.NormalPrior(1.0, 0.5), "raw_lengthscale")
    return made


@pytest.mark.parametrize(
    ("make", "cdf"),
    [
        (kernel, stats.gamma(2, scale=1 / 3).cdf),
        (lambda: kernels.RBFKernel(lengthscale_prior=priors.UniformPrior(2.0, 5.0)), stats.uniform(2, 3).cdf),
        (
            lambda: kernels.RBFKernel(lengthscale_prior=priors.NormalPrior(0.0, 0.5, transform=torch.log)),
            stats.lognorm(0.5).cdf,
        ),
        (
            lambda: kernels.RBFKernel(
                lengthscale_prior=priors.LogNormalPrior(0.0, 1.0), lengthscale_constraint=constraints.Interval(1, 3)
            ),
            lambda value: stats.truncnorm(0, np.log(3)).cdf(np.log(value)),
        ),
        (on_raw, lambda value: stats.norm(1, 0.5).cdf(value + np.log(-np.expm1(-value)))),
        (kernels.RBFKernel, stats.lognorm(1.5).cdf),
    ],
    ids=["gamma", "uniform", "transformed", "truncated", "raw", "default"],
)
def test_the_length_scale_has_the_kernels_own_prior(make, cdf):
    model = tc.models.GaussianProcess(make(), LOGNORMAL)
    model.prepare(Y, X)
    process, prior = model.target.process, model.target.prior
    grid = torch.stack([torch.linspace(-7, 7, 141).double(), torch.zeros(141)], -1)
    mass = torch.stack([prior.log_density(process, free) for free in grid]).softmax(0)
    np.testing.assert_allclose(mass.cumsum(0) - mass / 2, cdf(process.constrain(grid)[:, 0].numpy()), atol=0.005)


def test_the_skewed_normal_has_the_density_of_its_draws():
    loc, scale, skew = torch.tensor([[1.0, -2.0], [0.5, 2.0], [0.8, -0.4]]).double()
    family = SkewedNormal(loc, scale, torch.tensor([[1.0, 0.0], [0.6, 0.8]]).double(), skew)
    white = torch.tensor([0.7, -1.3]).double()
    expected = stats.norm.logpdf(white).sum() - torch.autograd.functional.jacobian(family.push, white).logdet()
    torch.testing.assert_close(family.log_prob(family.push(white)), expected)


@pytest.mark.parametrize("hamiltonian", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_separate_peaks_are_found_and_visited_in_proportion(hamiltonian, monkeypatch):
    monkeypatch.setattr(_sampler, "_MOST_WITHOUT_GRADIENTS", 0 if hamiltonian else 14)
    centres, scales, weights = torch.tensor([[0.0, 2.0], [0.1, 0.2], [0.3, 0.7]]).double()

    def log_density(at):
        return (weights.log() - scales.log() - ((at - centres) / scales).square() / 2).logsumexp(-1)

    first = climb(log_density, centres[:1], torch.eye(1).double())
    peaks = find_peaks(log_density, first, 16)
    torch.testing.assert_close(shares(peaks), weights.flip(0), atol=1e-3, rtol=0)
    guide = SkewedNormal(centres[:1], scales[:1], torch.eye(1).double(), torch.tensor([0.3]).double())
    draws, _ = _sampler.sample(log_density, guide, peaks, centres[:1].expand(4, 1), ChainPlan(4, 20, 300))
    far = (draws[..., 0] > 0.7).double()
    assert bulk_ess(far) > 200
    assert float(far.mean()) == pytest.approx(0.7, abs=4 * float(far.std() / bulk_ess(far).sqrt()))
