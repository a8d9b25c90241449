import random
import subprocess
import sys
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoNormal

import torchcop as tc
from torchcop.models import Regression


class Mean(tc.models.Model):
    """A normal mean with a conjugate prior, and nothing but its Pyro program."""

    def joint(self, batch):
        mean = pyro.sample("mean", dist.Normal(batch["y"].new_zeros(()), 1))
        with pyro.plate("rows", len(batch["y"])):
            pyro.sample("y", dist.Normal(mean, 1), obs=batch["y"])


def linear_data(correlation):
    shared = torch.randn(300, 1, dtype=torch.float64)
    x = correlation**0.5 * shared + (1 - correlation) ** 0.5 * torch.randn(300, 3)
    return 0.3 * x.sum(1) + torch.randn(300), x


@pytest.mark.parametrize("method", ["svi", "mcmc"])
def test_a_users_model_gets_svi_and_nuts(method):
    y = torch.tensor([1.0, 2.5, 0.3])
    posterior = tc.fit(Mean(), y, method=method, chains=2, draws=600, warmup=100, progress=False)
    assert posterior.method == method
    assert posterior.samples["mean"].shape == (2 if method == "mcmc" else 1, 600)
    assert posterior.summary().loc["mean", ["mean", "sd"]].tolist() == pytest.approx([3.8 / 4, 0.5], abs=0.09)


def test_auto_keeps_a_variational_fit_that_is_right():
    model, (y, x) = Regression("linear", prior="ridge"), linear_data(0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", tc.FitWarning)
        posterior = tc.fit(model, y, x, progress=False)
    assert (posterior.method, posterior.diagnostics["passed"]) == ("svi", True)
    ours, exact = posterior.summary(), tc.fit(model, y, x, method="mcmc", progress=False).summary()
    assert ((ours["mean"] - exact["mean"]).abs() / exact["sd"]).max() < 0.2
    assert (ours["sd"] / exact["sd"] - 1).abs().max() < 0.15


def test_auto_falls_back_from_a_variational_fit_that_is_too_narrow():
    model, (y, x) = Regression("linear", prior="ridge"), linear_data(0.98)
    options = {"guide": "mean_field", "progress": False, "steps": 300, "draws": 300, "warmup": 100}
    with pytest.warns(tc.FitWarning, match="Use method='auto'"):
        narrow = tc.fit(model, y, x, method="svi", **options)
    with pytest.warns(tc.FallbackWarning, match="MCMC ran in its place"):
        exact = tc.fit(model, y, x, **options)
    assert (exact.method, exact.diagnostics["passed"], exact.diagnostics["rejected"]["passed"]) == ("mcmc", True, False)
    assert (narrow.samples["beta"].std((0, 1)) < 0.5 * exact.samples["beta"].std((0, 1))).all()
    with pytest.warns(tc.FitWarning, match="max_time=0"):
        late = tc.fit(model, y, x, max_time=0, **options)
    assert (late.method, late.diagnostics["passed"]) == ("svi", False)


@pytest.mark.filterwarnings("ignore:The MCMC fit failed its check")
def test_auto_falls_back_from_an_undertrained_last_layer():
    x = torch.randn(1000, 3)
    y, model = x.sum(1) + 0.3 * torch.randn(1000), Regression(torch.nn.Linear(3, 4))
    with pytest.warns(tc.FallbackWarning, match="short MCMC run"):
        posterior = tc.fit(model, y, x, steps=5, chains=2, draws=100, warmup=100, progress=False)
    assert posterior.method == "mcmc"
    assert np.corrcoef(posterior.predict(x).mean, y)[0, 1] > 0.9


def test_minibatches_count_the_prior_once_and_the_data_in_full():
    model, (y, x) = Regression("linear", prior="ridge"), linear_data(0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.FitWarning)
        ours = tc.fit(model, y, x, method="svi", batch_size=50, progress=False).summary()
    exact = tc.fit(model, y, x, method="mcmc", draws=400, warmup=100, progress=False).summary()
    assert ((ours["mean"] - exact["mean"]).abs() / exact["sd"]).max() < 0.3
    assert (ours["sd"] / exact["sd"] - 1).abs().max() < 0.2


def test_short_chains_warn():
    with pytest.warns(tc.FitWarning, match="longer chains"):
        tc.fit(Regression("linear"), *linear_data(0.0), method="mcmc", draws=10, warmup=5, progress=False)


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
@pytest.mark.parametrize("kind", [AutoNormal, tc.guides.FactorCovariance])
def test_a_guide_can_be_an_object_and_can_be_used_again(kind):
    model, data = Regression("linear"), linear_data(0.0)
    guide = kind(model)
    bound = guide.model
    first, second, made = (
        tc.fit(model, *data, method="svi", guide=each, steps=20, progress=False) for each in (guide, guide, kind)
    )
    torch.testing.assert_close(first.samples, second.samples)
    torch.testing.assert_close(first.samples, made.samples)
    assert guide.model is bound
    assert model.rows == 0


def test_a_model_and_guide_train_in_plain_pyro_svi():
    (y, x), model = linear_data(0.0), Regression(torch.nn.Linear(3, 2))
    before = model.basis.weight.clone()
    svi = pyro.infer.SVI(
        model, tc.guides.FactorCovariance(model), pyro.optim.Adam({"lr": 0.02}), pyro.infer.Trace_ELBO()
    )
    losses = [svi.step(y, x) for _ in range(150)]
    assert np.mean(losses[-20:]) < np.mean(losses[:5]) - 20
    assert not torch.equal(model.basis.weight, before)


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
def test_one_seed_gives_one_fit_and_no_global_state_changes(train, tmp_path, monkeypatch, capsys):
    def state():
        generators = torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
        flags = torch.get_default_dtype(), torch.get_num_threads(), torch.distributions.Distribution._validate_args
        return generators, flags, list(warnings.filters), list(pyro.get_param_store().keys()), pyro.settings.get()

    monkeypatch.chdir(tmp_path)
    model, before = Regression(members=2), state()
    first, same, other = (
        tc.fit(model, *train, method="svi", seed=seed, steps=10, progress=False) for seed in (1, 1, 2)
    )
    assert state() == before
    assert not list(tmp_path.iterdir())
    assert capsys.readouterr() == ("", "")
    torch.testing.assert_close(first.samples, same.samples, rtol=0, atol=0)
    assert not torch.equal(first.samples["beta"], other.samples["beta"])


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
def test_progress_goes_to_standard_error(train, capsys):
    tc.fit(Regression(members=1), *train, method="mcmc", steps=12, draws=5, warmup=5)
    output = capsys.readouterr()
    assert output.out == ""
    assert "SVI" in output.err
    assert "MCMC: 100%" in output.err


def test_importing_is_light_and_adds_no_warning_filter():
    script = """
import sys, warnings, pandas, pyro, scipy.optimize, scipy.stats, torch
before = list(warnings.filters)
import torchcop
assert not {"lightning", "matplotlib", "arviz"} & set(sys.modules)
torchcop.training.CopulaModule
assert warnings.filters == before
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(
    "options", [{"method": "gibbs"}, {"guide": "flow"}, {"steps": 0}, {"chains": 0}, {"max_time": -1}]
)
def test_bad_options(train, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tc.fit(Regression(), *train, **options)
