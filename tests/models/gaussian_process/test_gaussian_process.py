"""The model as a user meets it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels, priors

import torchcop as tc
from tests.models.gaussian_process.process_reference import DeepKernel, field, fit
from torchcop.models import GaussianProcess

Y, X = field(40)
ignore_checks = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")


def quick(model, y=Y, x=X, **options):
    return tc.fit(model, y, x, **{"method": "mle", "progress": False} | options)


@pytest.fixture(scope="module")
def fitted(train):
    return quick(GaussianProcess(), *(each[:150] for each in train))


def test_predicts_a_table_nearly_as_well_as_the_truth(fitted, table, held_out):
    truth = torch.distributions.LogNormal(torch.tensor(table["centre"][400:].to_numpy()), 0.25)
    assert fitted.log_score(*held_out).mean() > truth.log_prob(torch.tensor(held_out[0].to_numpy())).mean() - 0.2
    prediction = fitted.predict(held_out[1])
    assert isinstance(prediction, tc.margins.ScoreMixture)
    assert 0.84 < tc.evaluation.interval_coverage(prediction, held_out[0], 0.9) < 0.96
    assert {"lengthscale[curve]", "noise"} <= set(fitted.summary().index)


def test_simulates_plots_and_reloads(fitted, held_out, tmp_path):
    y, x = (each[:20] for each in held_out)
    for joint in (False, True):
        rows = fitted.simulate(40, x, joint=joint)
        assert list(rows.columns) == ["price"]
        assert list(rows.index) == 2 * list(x.index)
    assert len(fitted.plot(y, x).axes) == 2
    fitted.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    assert torch.equal(loaded.log_score(y, x), fitted.log_score(y, x))
    pd.testing.assert_frame_equal(loaded.summary(), fitted.summary())


@ignore_checks
@pytest.mark.parametrize("inducing", [None, 10])
def test_a_deep_kernel_is_trained_frozen_and_saved(inducing, tmp_path):
    x = torch.rand(200, 6) * 4 - 2
    y, kernel = (x[:, 0] + 0.05 * torch.randn(200)).exp(), DeepKernel(6)
    before = kernel.network[0].weight.detach().clone()
    options = {"method": "mcmc", "steps": 24, "learning_rate": 0.3, "chains": 1, "draws": 8, "warmup": 0}
    posterior = quick(GaussianProcess(kernel, inducing=inducing), y, x, **options)
    assert set(posterior.samples) == {"base.lengthscale", "noise"}
    assert not torch.allclose(posterior.model.kernel.network[0].weight.float(), before, atol=0.01)
    assert not posterior.model.has_weights
    assert posterior.samples["noise"].median() < 0.2
    assert torch.equal(kernel.network[0].weight, before)
    assert all(each.requires_grad for each in kernel.parameters())
    assert posterior.log_score(y, x).dtype == torch.float32
    posterior.save(tmp_path / "fit")
    for given in (DeepKernel(6), posterior.model.kernel):
        assert torch.equal(tc.load(tmp_path / "fit", {"kernel": given}).log_score(y, x), posterior.log_score(y, x))
    with pytest.raises(tc.DataError, match="your own kernel"):
        tc.load(tmp_path / "fit")


def test_loading_refuses_another_kernel(tmp_path):
    quick(GaussianProcess(kernels.MaternKernel(lengthscale_prior=priors.LogNormalPrior(0, 1)))).save(tmp_path / "fit")
    with pytest.raises(tc.DataError, match="not the function that was fitted"):
        tc.load(tmp_path / "fit", {"kernel": kernels.RBFKernel(lengthscale_prior=priors.LogNormalPrior(0, 1))})
    with pytest.raises(tc.DataError, match="no parameter 'raw_lengthscale'"):
        tc.load(tmp_path / "fit", {"kernel": kernels.LinearKernel()})


def frozen():
    kernel = kernels.RBFKernel()
    kernel.raw_lengthscale.requires_grad_(False)
    return kernel


@ignore_checks
@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda: kernels.ScaleKernel(kernels.MaternKernel(0.5)), {"outputscale", "base_kernel.lengthscale"}),
        (lambda: kernels.PolynomialKernel(3), {"offset"}),
        (
            lambda: kernels.RQKernel(active_dims=[0]) * kernels.PeriodicKernel(active_dims=[1]),
            {"kernels.0.lengthscale", "kernels.0.alpha", "kernels.1.lengthscale", "kernels.1.period_length"},
        ),
        (lambda: kernels.SpectralMixtureKernel(2, 2), {"mixture_weights", "mixture_means", "mixture_scales"}),
        (frozen, set()),
    ],
)
def test_kernels_name_the_draws(make, names):
    posterior = quick(GaussianProcess(make()))
    assert set(posterior.samples) == names | {"noise"}
    z = torch.special.ndtri(posterior.model.margin.cdf(torch.tensor(Y)))
    density = (
        posterior.copula(X).log_prob(torch.special.ndtr(z)) + posterior.model.margin.log_prob(torch.tensor(Y)).sum()
    )
    assert posterior.diagnostics["log_likelihood"] == pytest.approx(float(density), abs=1e-5)


def test_units_of_x_do_not_matter_without_standardizing():
    near, far = (fit(Y, unit * X, kernels.MaternKernel(), method="mle") for unit in (1, 1e5))
    assert float(far.samples["lengthscale"] / near.samples["lengthscale"]) == pytest.approx(1e5, rel=1e-3)


@ignore_checks
@pytest.mark.filterwarnings("ignore::torchcop.DataWarning")
def test_repeated_rows_of_rounded_values_do_not_make_spikes():
    y, x = field(300)
    y = np.round(2 * np.log(y))
    posterior = quick(GaussianProcess(), np.tile(y[:50], 3), np.tile(x[:50], (3, 1)))
    # No density can honestly be much above 1 at values that are rounded to whole numbers.
    assert posterior.log_score(y[:50], x[:50]).mean() < 1


def test_auto_smooths_the_margin_where_there_is_little_noise():
    x = np.random.default_rng(0).uniform(-2, 2, (400, 2))
    y = np.exp(x[:, 0] + np.sin(x[:, 1]) + 0.01 * np.random.default_rng(1).normal(size=400))
    auto, plain = (quick(GaussianProcess(margin=each), y[:100], x[:100]) for each in ("auto", "kde"))
    assert auto.summary().attrs["bandwidth"] > 1
    assert auto.log_score(y[100:], x[100:]).median() > plain.log_score(y[100:], x[100:]).median()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"kernel": "rbf"}, TypeError, "GPyTorch kernel"),
        ({"inducing": 0}, ValueError, "inducing must be"),
        ({"inducing": True}, ValueError, "inducing must be"),
        ({"margin": "discrete"}, ValueError, "margin must be"),
        ({"margin": torch.distributions.Poisson(2.0)}, ValueError, "must be continuous"),
        ({"kernel": kernels.RBFKernel(ard_num_dims=3)}, ValueError, "failed on rows of 2"),
        ({"kernel": kernels.RBFKernel(batch_shape=torch.Size([3]))}, ValueError, "no batch_shape"),
        ({"kernel": kernels.MultitaskKernel(kernels.RBFKernel(), 2)}, ValueError, "one output"),
        ({"kernel": kernels.CosineKernel()}, ValueError, "not positive semidefinite"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        quick(GaussianProcess(**options))


def test_bad_data_are_named(fitted, held_out):
    with pytest.raises(tc.DataError, match="needs covariates"):
        quick(GaussianProcess(), Y, None)
    with pytest.raises(tc.DataError, match="at least 10 rows"):
        quick(GaussianProcess(), Y[:5], X[:5])
    with pytest.raises(tc.DataError, match=r"(?i)text|labels|number"):
        quick(GaussianProcess(), pd.Series(["a", "b"] * 20), X)
    with pytest.raises(tc.DataError, match="no rows"):
        fitted.predict(held_out[1][:0])
    with pytest.raises(ValueError, match="draws must be"):
        fitted.predict(held_out[1], draws=0)


@pytest.mark.slow
def test_gpytorch_is_imported_on_first_use_and_leaves_the_warning_filters_alone():
    script = """
import sys, warnings, torch, torchcop as tc
model = tc.models.GaussianProcess()
assert not {"gpytorch", "linear_operator"} & set(sys.modules)
filters = list(warnings.filters)
tc.fit(model, torch.randn(20), torch.randn(20, 1), method="mcmc", draws=50, warmup=10, progress=False)
assert "gpytorch" in sys.modules and warnings.filters == filters
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_many_rows_take_inducing_points_and_predict_as_well_as_the_truth():
    x = torch.rand(5000, 1).double() * 6
    truth = torch.distributions.LogNormal((2 * x[:, 0]).sin(), 0.3)
    y = truth.sample()
    posterior = tc.fit(GaussianProcess(kernels.RBFKernel()), y[:4000], x[:4000], progress=False)
    assert posterior.summary().attrs["inducing"] < 512
    assert posterior.diagnostics["passed"]
    assert posterior.log_score(y[4000:], x[4000:]).mean() > truth.log_prob(y)[4000:].mean() - 0.05


@pytest.mark.parametrize("y", [np.arange(40) % 10, np.r_[np.zeros(8), np.linspace(1, 2, 32)], np.arange(40) % 2])
def test_counts_and_masses_are_sent_to_regression(y):
    with pytest.warns(tc.DataWarning, match="Regression") as caught:
        GaussianProcess(margin="kde").prepare(y, X)
    assert sum(each.category is tc.DataWarning for each in caught) == 1


@pytest.mark.filterwarnings("error::torchcop.DataWarning")
def test_a_log_margin_and_an_idle_covariate(tmp_path):
    random = np.random.default_rng(0)
    x = pd.DataFrame({"a": np.linspace(0, 6, 15).repeat(4), "idle": [0.0, 0.0, 1.0, 1.0] * 15})
    # The noise cancels within each cell, so that chance lends the idle covariate no effect.
    noise = np.outer(random.normal(size=30), [0.2, -0.2]).ravel()
    y = np.exp(np.sin(x["a"]) + noise).rename("amount")
    posterior = quick(GaussianProcess(margin="log_kde"), y, x)
    assert posterior.diagnostics["passed"]
    assert posterior.diagnostics["flat"] == ["lengthscale[idle]"]
    assert list(posterior.summary()["sd"].isna()) == [False, True, False]
    assert (posterior.predict(x).icdf(1e-9) > 0).all()
    posterior.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    assert torch.equal(loaded.log_score(y, x), posterior.log_score(y, x))
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    with pytest.raises(tc.DataError, match="no logarithm"):
        quick(GaussianProcess(margin="log_kde"), y - 1, x)
