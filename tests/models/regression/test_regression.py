import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import nn

import torchcop as tc
from torchcop.models import Regression
from torchcop.models.regression._holdout import NO_RECALIBRATION, fit_recalibration, hold_out

QUICK = {"progress": False, "draws": 50}


def arrays(rows=300, dtype=torch.float32):
    x = torch.randn(rows, 3, dtype=dtype)
    return (x[:, 0].square() / 2 + x[:, 1] + 0.3 * torch.randn(rows, dtype=dtype)), x


def network():
    return nn.Sequential(nn.Linear(3, 32), nn.SiLU(), nn.Linear(32, 8))


def test_default_is_near_the_truth_and_calibrated(default_fit, linear_fit, table, held_out):
    y, x = held_out
    best = stats.lognorm(0.25, scale=np.exp(table["centre"][400:])).logpdf(y).mean()
    score = float(default_fit.log_score(y, x).mean())
    assert best - 0.12 < score < best + 0.02
    assert score > linear_fit.log_score(y, x).mean() + 0.5
    assert float(tc.evaluation.interval_coverage(default_fit.predict(x), y)) == pytest.approx(0.9, abs=0.05)
    assert default_fit.samples["beta"].shape == (1, 1000, 12, 16)
    assert len(default_fit.diagnostics["member_log_score"]) == 12


@pytest.mark.parametrize("plug_in", [False, True])
@pytest.mark.parametrize("which", ["default_fit", "linear_fit"])
def test_the_predictive_is_one_coherent_distribution(request, which, plug_in, held_out):
    prediction = request.getfixturevalue(which).predict(held_out[1][:3], plug_in=plug_in)
    grid = torch.linspace(-7, 9, 8001, dtype=torch.float64).sinh()[:, None].expand(-1, 3)
    density = prediction.log_prob(grid).exp()
    torch.testing.assert_close(
        torch.cumulative_trapezoid(density, grid, dim=0), prediction.cdf(grid[1:]), atol=5e-4, rtol=0
    )
    mean = torch.trapezoid(grid * density, grid, dim=0)
    torch.testing.assert_close(prediction.mean, mean, rtol=3e-3, atol=0)
    torch.testing.assert_close(
        prediction.variance, torch.trapezoid((grid - mean) ** 2 * density, grid, dim=0), rtol=0.02, atol=0
    )
    torch.testing.assert_close(prediction.cdf(prediction.icdf(0.03)), torch.full((3,), 0.03).double())
    assert stats.kstest(prediction.cdf(prediction.rsample((2000,))).flatten(), "uniform").pvalue > 0.001


def test_plug_in_follows_the_papers_formula():
    y, x = arrays(30, torch.float64)
    model = Regression("linear", margin=torch.distributions.Normal(0.0, 2.0), standardize=False)
    posterior = tc.fit(model, y, x, method="mcmc", draws=400, warmup=200, progress=False)
    s = ((1 + posterior.samples["local_scale"] ** 2 @ x.T**2) ** -0.5).mean((0, 1))
    expected = stats.norm.logpdf(y, 2 * s * (x @ posterior.samples["beta"].mean((0, 1))), 2 * s)
    np.testing.assert_allclose(posterior.predict(x, plug_in=True, draws=1600).log_prob(y), expected, rtol=1e-9)


@pytest.mark.parametrize("which", ["default_fit", "linear_fit"])
def test_finite_far_outside_the_training_range(request, which):
    x = pd.DataFrame({"curve": [1e9, -1e4, 0], "line": [-1e12, 50, 1e6], "town": "Oslo"})
    prediction = request.getfixturevalue(which).predict(x)
    far = torch.tensor([[-1e9], [0.0], [1.0], [1e12]], dtype=torch.float64)
    for result in (prediction.log_prob(far), prediction.cdf(far), prediction.icdf(1e-9), prediction.variance):
        assert result.isfinite().all()


def test_a_wild_outcome_costs_a_bounded_amount(default_fit, held_out):
    y = torch.full((50,), 40.0, dtype=torch.float64)
    assert (default_fit.log_score(y, held_out[1][:50]) > default_fit.model.margin.log_prob(y) - 9.22).all()


def test_tables_as_they_come(default_fit, held_out):
    x = held_out[1][:5]
    shuffled = x[["town", "line", "curve"]].assign(extra=1, town=x["town"].astype("category"))
    torch.testing.assert_close(default_fit.predict(shuffled).mean, default_fit.predict(x).mean)
    with pytest.warns(tc.DataWarning, match="Bodø"):
        assert default_fit.predict(x.assign(town="Bodø", line=np.nan)).mean.isfinite().all()
    with pytest.raises(tc.DataError, match="line"):
        default_fit.predict(x.drop(columns="line"))


def test_missingness_can_carry_the_signal():
    random = np.random.default_rng(0)
    gap = random.random(200) < 0.3
    x = pd.DataFrame({"income": np.where(gap, np.nan, random.normal(size=200))})
    posterior = tc.fit(Regression("linear"), 3 * gap + random.normal(size=200), x, method="mle")
    missing, present = posterior.predict(pd.DataFrame({"income": [np.nan, 0.0]})).mean
    assert float(missing - present) == pytest.approx(3, abs=0.6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda y, x: (y[:-1], x), "399 rows but x has 400"),
        (lambda y, x: (y.where(y.index != 7, np.inf), x), "price.*7"),
        (lambda y, x: (y.where(y.index != 7), x), "price.*7"),
        (lambda y, x: (y, x.assign(line=x["line"].where(x.index != 9, -np.inf))), "line.*9"),
        (lambda y, x: (y * 0, x), "constant"),
        (lambda y, x: (y[:4], x[["curve"]][:4]), "at least 10 rows"),
        (lambda y, x: (y, None), "needs covariates"),
        (lambda y, x: (y, np.zeros((400, 2, 2))), "needs a table"),
    ],
)
def test_bad_data(train, spoil, message):
    with pytest.raises(tc.DataError, match=message):
        tc.fit(Regression(), *spoil(*train))


@pytest.mark.parametrize(
    ("spoil", "margin", "message"),
    [
        (lambda y: y.clip(lower=y.median()), "kde", "in 50% of its rows"),
        (lambda y: y.where(y.index != 3, 99_999), "kde", "99999, far from the rest"),
        (lambda y: y, torch.distributions.Normal(1000.0, 1.0), "far from its margin"),
    ],
)
def test_an_awkward_response_warns(train, spoil, margin, message):
    with pytest.warns(tc.DataWarning, match=message):
        Regression(margin=margin).prepare(spoil(train[0]), train[1])


@pytest.mark.slow
def test_one_wild_covariate_does_not_wipe_out_its_column():
    y, x = arrays(600)
    clean = tc.fit(Regression(members=4), y[:400], x[:400], steps=60, **QUICK)
    x[0, 1] = 99_999
    with pytest.warns(tc.DataWarning, match="99999"):
        spoilt = tc.fit(Regression(members=4), y[:400], x[:400], steps=60, **QUICK)
    assert spoilt.log_score(y[400:], x[400:]).mean() > clean.log_score(y[400:], x[400:]).mean() - 0.1


def test_members_differ_even_if_a_layer_cannot_reset_itself():
    class Bare(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.randn(3, 4))

        def forward(self, x):
            return x @ self.weight

    model = Regression(Bare(), members=2)
    model.prepare(*arrays())
    assert not torch.equal(model.basis[0].weight, model.basis[1].weight)
    with pytest.raises(ValueError, match="LazyLinear"):
        Regression(nn.Linear(2, 4)).prepare(*arrays())


def test_a_torch_margin_is_used_as_it_is_and_guards_its_support(train):
    y, x = train
    model = Regression("linear", margin=torch.distributions.Gamma(1.5, 0.8))
    posterior = tc.fit(model, y, x, method="mle")
    assert posterior.predict(x[:20]).icdf(1e-6).min() > 0
    with pytest.raises(tc.DataError, match=r"-1 in row 5.*Gamma"):
        tc.fit(model, y.where(y.index != 5, -1), x)
    with pytest.raises(tc.DataError, match="Gamma"):
        posterior.log_score([-1.0], x[:1])


@pytest.mark.parametrize(
    "options",
    [{"basis": "forest"}, {"margin": "gauss"}, {"prior": "lasso"}, {"members": 0}, {"holdout": 0.9}, {"hidden": [0]}],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Regression(**options)


def test_a_users_network_is_trained_as_a_copy():
    (y, x), basis = arrays(1500), network()
    before = basis[0].weight.clone()
    posterior = tc.fit(Regression(basis), y[:500], x[:500], steps=600, **QUICK)
    assert torch.equal(basis[0].weight, before)
    assert posterior.samples["beta"].shape == (1, 50, 8)
    assert posterior.samples["beta"].dtype == posterior.predict(x).mean.dtype == torch.float32
    assert posterior.log_score(y[500:], x[500:]).mean() > stats.norm(0, 0.3).expect(stats.norm(0, 0.3).logpdf) - 0.25
    new = x[:200].clone().requires_grad_()
    posterior.predict(new).mean.sum().backward()
    assert float(new.grad[:, 1].mean()) == pytest.approx(1, abs=0.15)


def test_a_frozen_network_is_the_linear_basis_on_its_features():
    (y, x), basis = arrays(dtype=torch.float64), nn.Sequential(network(), nn.Dropout()).double().requires_grad_(False)
    frozen = tc.fit(Regression(basis, standardize=False), y, x, method="mle")
    linear = tc.fit(Regression("linear", prior="ridge", standardize=False), y, basis[0](x), method="mle")
    torch.testing.assert_close(frozen.samples, linear.samples)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
def test_an_ensemble_of_a_users_network_under_mcmc():
    basis = nn.Sequential(nn.Linear(3, 3).requires_grad_(False), network())
    options = {"method": "mcmc", "steps": 30, "chains": 2, "warmup": 20} | QUICK
    posterior = tc.fit(Regression(basis, members=3, prior="horseshoe"), *arrays(), **options)
    first, second, _ = posterior.model.basis
    assert torch.equal(first[0].weight, basis[0].weight)
    assert (first[1][0].weight - second[1][0].weight).abs().max() > 0.3
    assert posterior.samples["local_scale"].shape == (2, 50, 3, 8)
    assert len(posterior.diagnostics["r_hat"]) == 3


@pytest.mark.slow
def test_images_and_tokens_as_covariates():
    images, tokens = torch.randn(200, 1, 4, 4), torch.randint(5, (200, 2))
    convolution = nn.Sequential(nn.Conv2d(1, 2, 4), nn.BatchNorm2d(2), nn.Flatten())
    embedding = nn.Sequential(nn.Embedding(5, 3), nn.Flatten())
    for basis, x, signal in ((convolution, images, images.sum((1, 2, 3))), (embedding, tokens, tokens.sum(1))):
        y = signal + 0.3 * torch.randn(200)
        posterior = tc.fit(Regression(basis, standardize=False), y, x, steps=300, learning_rate=0.02, **QUICK)
        assert np.corrcoef(posterior.predict(x).mean, y)[0, 1] > 0.9
    with pytest.raises(ValueError, match="Flatten"):
        tc.fit(Regression(nn.Conv2d(1, 2, 2)), y, images)


def test_heteroscedastic_linear_form_finds_the_noise():
    x = torch.randn(1000, 2, dtype=torch.float64)
    y = (x[:, 0] + (x[:, 1] / 2).exp() * torch.randn(1000)) / (x[:, 1].exp() + x[:, 0] ** 2).sqrt()
    plain, varying = (tc.fit(Regression("linear", heteroscedastic=each), y, x, method="mle") for each in (False, True))
    assert varying.samples["alpha"].flatten().tolist() == pytest.approx([0, 1], abs=0.25)
    assert varying.log_score(y, x).mean() > plain.log_score(y, x).mean() + 0.03


@pytest.mark.slow
def test_a_small_noisy_table_is_not_overfitted():
    x = torch.randn(5300, 10, dtype=torch.float64)
    y = ((0.3 * x[:, 0] - 0.2 * x[:, 1] + torch.randn(5300)) / 2).exp()
    default = tc.fit(Regression(), y[:300], x[:300], **QUICK)
    linear = tc.fit(Regression("linear"), y[:300], x[:300], method="mcmc", draws=200, warmup=100, progress=False)
    assert default.log_score(y[300:], x[300:]).mean() > linear.log_score(y[300:], x[300:]).mean() - 0.01
    assert default.diagnostics["steps"] < Regression().training_plan().steps / 2


@pytest.mark.parametrize(("rows", "members"), [(300, 12), (300, 1), (10, 9), (20_000, 12)])
def test_no_member_trains_on_a_row_that_it_is_validated_on(rows, members):
    training, validation = hold_out({"score": torch.arange(rows)}, 0.12, members)

    def seen(batch, member, used):
        return set((batch["score"][batch["used"][:, member] == used] if "used" in batch else batch["score"]).tolist())

    for member in range(members):
        trains, validates = seen(training, member, True), seen(validation, member, False)
        assert (len(trains | validates), trains & validates) == (rows, set())
        assert len(validates) == max(round(0.12 * rows), 2)


def test_recalibration_mends_overconfidence_and_leaves_the_calibrated_alone():
    batch = {"score": 0.6 * torch.randn(3000), "log_slope": torch.zeros(3000)}
    loc = torch.zeros(3000, 1)
    assert fit_recalibration(loc, loc + 0.6, batch)[0].tolist() == list(NO_RECALIBRATION)
    assert float(fit_recalibration(loc, loc + 0.2, batch)[0][1]) == pytest.approx(3, rel=0.06)


@pytest.mark.parametrize(
    ("options", "counts"), [({}, False), ({}, True), ({"basis": "spline", "prior": "spike_slab", "knots": 4}, True)]
)
def test_one_training_step_runs_on_the_meta_device(train, options, counts):
    module = tc.training.CopulaModule(Regression(**options))
    batch = next(iter(module.dataloaders(train[0].round() if counts else train[0], train[1])[0]))
    module._logs = False
    module.to("meta").training_step({name: values.to("meta") for name, values in batch.items()}).backward()
    assert {parameter.grad.device.type for parameter in module.parameters()} == {"meta"}
