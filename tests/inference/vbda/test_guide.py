"""VBDA on three binary columns with one correlation, whose posterior is a double quadrature."""

import copy

import lightning
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy.special import ndtr

import torchcop as tc
from torchcop.inference.approximation import Approximation
from torchcop.inference.elbo import DeviceELBO
from torchcop.models.base import Data, TrainingPlan

FAMILIES = ["va1", "va2", "va3", "sequential"]
pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")


def simulate(rho, rows=150):
    random = np.random.default_rng(0)
    scores = rho**0.5 * random.normal(size=(rows, 1)) + (1 - rho) ** 0.5 * random.normal(size=(rows, 3))
    return torch.tensor(scores > 0).double()


def exact_moments(y):
    rho, (factor, weights) = np.linspace(0.001, 0.995, 500), np.polynomial.hermite_e.hermegauss(151)
    one = ndtr(np.sqrt(rho / (1 - rho))[:, None] * factor)
    counts = np.bincount(y.sum(1).long(), minlength=4)
    log_density = sum(
        count * np.log((one**ones * (1 - one) ** (3 - ones)) @ weights) for ones, count in enumerate(counts)
    )
    mass = np.exp(log_density - log_density.max())
    mean = np.average(rho, weights=mass)
    return mean, np.average((rho - mean) ** 2, weights=mass) ** 0.5


def model(y):
    rho = pyro.sample("rho", dist.Uniform(y.new_zeros(()), 1.0))[..., None, None, None]
    correlation = rho + (1 - rho) * torch.eye(3, dtype=y.dtype, device=y.device)
    pyro.sample("latent", tc.LatentUniforms(tc.GaussianCopula(correlation), y / 2, (y + 1) / 2))


class Binary(tc.models.Model):
    broadcasts = True

    def prepare(self, y, x=None, *, split=True):
        self.rows = len(y)
        return Data({"y": y})

    def joint(self, batch):
        model(batch["y"])

    def training_plan(self):
        return TrainingPlan(steps=250, learning_rate=0.1, particles=4)

    def check(self, approximation, data):
        return {"passed": True, "problems": []}


def assert_close_to_exact(draws, y, shift, ratio):
    mean, sd = exact_moments(y)
    assert abs(draws.mean() - mean) < shift * sd
    assert abs(draws.std() / sd - 1) < ratio


def test_sequential_guide_is_accurate_under_strong_dependence():
    y = simulate(0.9)
    posterior = tc.fit(Binary(), y, guide="sequential", method="svi", progress=False)
    assert list(posterior.samples) == ["rho"]
    assert_close_to_exact(posterior.samples["rho"], y, 0.25, 0.15)


@pytest.mark.slow
def test_persistence_removes_the_bias_of_one_particle():
    y = simulate(0.9, 2000)
    mean, sd = exact_moments(y)
    errors = []
    for persistent in (False, True):
        guide = tc.guides.VBDA(binary := Binary(), particles=1, persistent=persistent)
        draws = tc.fit(binary, y, guide=guide, method="svi", progress=False, steps=400).samples["rho"]
        errors.append(abs(draws.mean() - mean) / sd)
    assert errors[0] > 1
    assert errors[1] < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("latent", ["va2", "va3"])
def test_score_and_pathwise_estimators_reach_the_same_optimum(latent):
    y, binary = simulate(0.4, 40), Binary()
    guide = tc.guides.VBDA(binary, latent, estimator="score", particles=200)
    # At the paper's rate of 1, ADADELTA takes thousands of steps to cover the two logits from the start.
    score = tc.fit(binary, y, guide=guide, method="svi", progress=False, steps=600, learning_rate=8.0).samples["rho"]
    pathwise = tc.fit(binary, y, guide=latent, method="svi", progress=False, steps=700).samples["rho"]
    assert abs(score.mean() - pathwise.mean()) < 0.35 * pathwise.std()
    assert score.std() / pathwise.std() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("latent", ["va1", "va3"])
def test_score_and_pathwise_gradients_agree(latent):
    y, guide = simulate(0.5, 4), tc.guides.VBDA(model, latent, estimator="score", particles=40_000)
    for _ in range(2):
        loss = Trace_ELBO(max_plate_nesting=0).differentiable_loss(model, guide, y)
    score = torch.autograd.grad(loss, list(guide.parameters()))
    guide._score = None
    loss = Trace_ELBO(40_000, 0, vectorize_particles=True).differentiable_loss(model, guide, y)
    pathwise = torch.autograd.grad(loss, list(guide.parameters()))
    assert max(each.abs().max() for each in pathwise if each.numel()) > 0.5
    torch.testing.assert_close(score, pathwise, atol=0.12, rtol=0.05)


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("options", [*({"latent": each} for each in FAMILIES), {"latent": "va2", "estimator": "score"}])
def test_plain_svi_trains_every_parameter(options, vectorize):
    y, guide = simulate(0.5, 12), tc.guides.VBDA(model, **options)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO(2, vectorize_particles=vectorize))
    svi.step(y)
    before = copy.deepcopy(dict(guide.named_parameters()))
    assert np.isfinite([svi.step(y) for _ in range(2)]).all()
    assert all(not torch.equal(each, before[name]) for name, each in guide.named_parameters())
    assert guide(y)["latent"].shape == y.shape
    assert list(guide.median()) == ["rho"]


def test_the_short_cut_changes_neither_the_bound_nor_its_gradient():
    y, guide, results = simulate(0.7, 20), tc.guides.VBDA(model, persistent=False), []
    guide(y)
    for objective in (Trace_ELBO, DeviceELBO):
        torch.manual_seed(3)
        loss = objective(3, 0, vectorize_particles=True).differentiable_loss(model, guide, y)
        results.append([loss, *torch.autograd.grad(loss, list(guide.parameters()))])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("latent", ["va1", "sequential"])
def test_weights_estimate_the_marginal_likelihood(latent):
    # For one row of ones, the orthant probability is 1/8 + 3 arcsin(rho) / (4 pi).
    y = torch.ones(1, 3).double()
    guide = tc.guides.VBDA(model, latent, global_guide=lambda each: tc.guides.FactorCovariance(each, init_scale=2.0))
    weights = Approximation(model, guide, y, True).weighted_sample(y, 20_000, 20_000)[1].exp()
    assert weights.mean().item() == pytest.approx(1 / 8 + 3 * (np.pi / 2 - 1) / (4 * np.pi), rel=0.06)


def test_minibatches_keep_the_models_rows_and_scale():
    def in_batches(y):
        rho = pyro.sample("rho", dist.Uniform(y.new_zeros(()), 1.0))
        with pyro.plate("rows", len(y), subsample_size=5) as rows:
            cells = y[rows, None, :2]
            pyro.sample("latent", tc.LatentUniforms(tc.GaussianCopula(rho=rho), cells / 2, (cells + 1) / 2))

    y, guide = simulate(0.5, 20), tc.guides.VBDA(in_batches)
    joint, proposal = Trace_ELBO(max_plate_nesting=1)._get_trace(in_batches, guide, (y,), {})
    assert proposal.nodes["latent"]["scale"] == 4
    assert torch.equal(proposal.nodes["latent"]["fn"].site.intervals.lower, joint.nodes["latent"]["fn"].intervals.lower)
    with pytest.raises(ValueError, match="cannot subsample"):
        tc.guides.VBDA(in_batches, "va2")(y)


def test_a_model_with_no_global_site_trains_its_parameters():
    def point_estimate(y):
        rho = pyro.param("rho", y.new_tensor(0.1), constraint=dist.constraints.unit_interval)
        pyro.sample("latent", tc.LatentUniforms(tc.GaussianCopula(rho=rho), y / 2, (y + 1) / 2))

    y = simulate(0.7)[:, :2]
    svi = SVI(
        point_estimate, tc.guides.VBDA(point_estimate), pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.98}), Trace_ELBO()
    )
    for _ in range(120):
        svi.step(y)
    agreement = (y[:, 0] == y[:, 1]).double().mean()
    assert pyro.param("rho").item() == pytest.approx(np.sin(np.pi * (agreement.item() - 0.5)), abs=0.02)


def test_without_latent_uniforms_it_is_its_global_guide():
    def plain():
        pyro.sample("centre", dist.Normal(torch.zeros(3), 1).to_event(1))

    guide = tc.guides.VBDA(plain, "va3", factors=2)
    assert list(guide()) == ["centre"]
    assert sum(each.numel() for each in guide.parameters()) == 12


@pytest.mark.parametrize(
    "make",
    [
        lambda each: "factor_covariance",
        lambda each: "va3",
        lambda each: tc.guides.VBDA(each, global_guide=AutoNormal),
        lambda each: tc.guides.VBDA(each, global_guide=AutoNormal(each)),
        lambda each: tc.guides.VBDA(each, "va2", estimator="score", particles=10),
        lambda each: AutoNormal(pyro.poutine.block(each, hide=["latent"])),
    ],
)
def test_any_guide_fits_and_no_posterior_holds_latent_values(make):
    binary = Binary()
    posterior = tc.fit(binary, simulate(0.5, 10), guide=make(binary), method="svi", steps=3, progress=False)
    assert {name: each.shape for name, each in posterior.samples.items()} == {"rho": (1, 1000)}


def test_nuts_drops_the_latent_values():
    options = {"chains": 1, "draws": 2, "warmup": 0, "progress": False}
    assert list(tc.fit(Binary(), simulate(0.5, 3), method="mcmc", **options).samples) == ["rho"]


def test_under_a_users_trainer_and_without_latent_draws(monkeypatch):
    module = tc.training.CopulaModule(Binary(), "sequential")
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_steps=3, enable_model_summary=False, **options).fit(
        module, *module.dataloaders(simulate(0.5))
    )
    monkeypatch.setattr(tc.LatentUniforms, "walk", None)
    assert list(module.posterior(progress=False).samples) == ["rho"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latent": "va4"}, "latent must be one of"),
        ({"estimator": "reinforce"}, "estimator must be"),
        ({"estimator": "score"}, "is the paper's"),
        ({"particles": 0}, "particles must be"),
        ({"latent": "va2", "particles": 4}, "num_particles"),
        ({"factors": -1}, "factors must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tc.guides.VBDA(model, **options)


def test_a_guide_with_parameters_for_each_cell_refuses_another_table():
    guide = tc.guides.VBDA(model, "va2")
    guide(simulate(0.5, 5))
    with pytest.raises(ValueError, match="Make a new guide"):
        guide(simulate(0.5, 6))
