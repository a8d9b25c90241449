"""What a user does with a fit."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal, stats
from torch.testing import assert_close

import torchcop as tc
from tests.models.state_space.state_examples import STANDARD, ClosedNoisyAR, Leverage, correlation, known
from torchcop.inference.diagnostics import verdict

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
SHORT = {"method": "mcmc", "warmup": 10, "draws": 10, "progress": False}


@pytest.fixture(scope="module")
def series():
    random = np.random.default_rng(0)
    values = signal.lfilter([0.4], [1, -0.9], random.normal(size=90)) + 0.4 * random.normal(size=90)
    values[[20, 21, 79, 84]] = np.nan
    return pd.Series(np.exp(values), pd.period_range("2000Q1", periods=90, freq="Q"), name="sales")


@pytest.fixture(scope="module")
def fitted(series):
    return tc.fit(tc.models.UCSV(), series[:80], **SHORT)


def test_the_results_have_the_usual_names_and_shapes(fitted, series):
    assert list(fitted.summary().index) == ["rho_mu", "sigma2_mu", "rho_zeta", "sigma2_zeta"]
    assert fitted.samples["rho_mu"].shape == (4, 10)
    assert (fitted.samples["sigma2_mu"] < 1 - fitted.samples["rho_mu"] ** 2).all()
    assert list(fitted.states) == ["mu", "zeta"]
    mu = fitted.states["mu"]
    assert ((mu.quantile(0.05) < mu.mean) & (mu.mean < mu.quantile(0.95))).all()
    assert series[:80].corr(pd.Series(mu.mean, series.index[:80]), "spearman") > 0.8
    assert fitted.forecast(3).sample((2, 5)).shape == (2, 5, 3)
    assert fitted.forecast(1).quantile([0.1, 0.9]).shape == (2, 1)
    assert fitted.predict().sample().shape == ()
    assert list(fitted.simulate(7)) == ["sales"]
    assert len(fitted.plot(series[80:]).axes) == 3


def test_the_next_value_has_the_density_that_scores_it(fitted, series):
    following, scores = fitted.predict(), fitted.log_score(series[80:])
    assert_close(following.log_prob(series.iloc[80]), scores[0])
    assert abs(scores[4]) < 1e-12
    grid = torch.linspace(*following.quantile([0.05, 0.95]), 80, dtype=torch.float64)
    assert float(torch.trapezoid(following.log_prob(grid).exp(), grid)) == pytest.approx(0.9, abs=0.015)
    assert following.log_prob(torch.tensor([1e300, -1e300, torch.inf])).lt(-100).all()


def test_an_extended_fit_is_saved_whole(fitted, series, tmp_path):
    longer = fitted.extend(series[80:86])
    assert (fitted.model.rows, len(fitted.states["mu"].mean), len(longer.states["mu"].mean)) == (80, 80, 86)
    longer.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    for name, path in longer.states.items():
        assert_close(vars(loaded.states[name]), vars(path), rtol=0, atol=0)
    assert torch.equal(loaded.log_score(series[86:]), longer.log_score(series[86:]))
    assert loaded.impute(quantile=0.5).index.equals(series.index[:86])


def test_a_model_of_ones_own_is_handed_back_on_loading(series, tmp_path):
    posterior = tc.fit(Leverage(nodes=400), series[:20], **SHORT | {"warmup": 2, "draws": 3, "chains": 2})
    posterior.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit", modules={"model": Leverage(nodes=400)})
    assert torch.equal(loaded.predict().mean, posterior.predict().mean)
    assert loaded.copula().log_prob(torch.tensor([0.3, 0.6], dtype=torch.float64)).isfinite()


def test_imputations_follow_the_conditional_normal():
    y, matrix = torch.tensor([1.0, 1.5, torch.nan, 2.0, -0.5]).double(), correlation(0.9, 0.7, 5)
    gain = torch.linalg.solve(matrix[y.isfinite()][:, y.isfinite()], matrix[2, y.isfinite()])
    law = stats.norm(float(gain @ y[y.isfinite()]), float(1 - gain @ matrix[2, y.isfinite()]) ** 0.5)
    posterior = known(ClosedNoisyAR(STANDARD), y, rho=0.9, share=0.7)
    for table in (posterior.impute(y, draws=1000), posterior.extend(y[2:3]).impute(draws=400)):
        assert stats.kstest(table.xs(2, level="row").iloc[:, 0], law.cdf).pvalue > 1e-3
        assert (table.xs(3, level="row") == 2.0).all(axis=None)


def test_a_simulated_series_has_the_margin_and_the_dependence():
    p = {"rho_mu": 0.6, "sigma2_mu": 0.32, "rho_zeta": 0.5, "sigma2_zeta": 1.5}
    posterior = known(tc.models.UCSV(torch.distributions.Uniform(0.0, 1.0)), torch.rand(5), **p)
    u = posterior.simulate(100_000).to_numpy()[:, 0]
    assert stats.kstest(u[::15], "uniform").pvalue > 1e-3
    grid = (torch.arange(12).double() + 0.5) / 30 + 0.5
    share = float(posterior.copula().log_prob(torch.cartesian_prod(grid, grid)).exp().mean()) * 0.4**2
    inside = (u > 0.5) & (u < 0.9)
    assert np.mean(inside[1:] & inside[:-1]) == pytest.approx(share, abs=0.005)


def test_counts_get_masses_that_sum_to_one(series):
    counts = (2 * series[:40]).round()
    posterior = tc.fit(tc.models.UCSV("discrete"), counts, **SHORT | {"warmup": 5, "draws": 5})
    masses = posterior.predict().log_prob(torch.arange(60.0)).exp()
    assert float(masses.sum()) == pytest.approx(1, abs=1e-3)
    assert posterior.impute(draws=5)["sales"].isin(counts.dropna()).all()


@pytest.mark.slow
def test_covariates_move_a_margin_that_is_estimated_with_the_copula(series):
    x = pd.DataFrame({"price": np.random.default_rng(1).normal(size=90)}, series.index)
    y = series * np.exp(2 * x["price"])
    posterior = tc.fit(tc.models.UCSV("lognormal", standardize=False), y.rename("sales")[:80], x[:80], **SHORT)
    assert float(posterior.samples["sales.coefficients"].mean()) == pytest.approx(2, abs=0.3)
    assert posterior.log_score(y.rename("sales")[80:], x[80:]).isfinite().all()
    median = posterior.forecast(10, x[80:]).quantile(0.5).log()
    assert np.corrcoef(median, x["price"][80:])[0, 1] > 0.9
    assert posterior.impute(draws=3).notna().all(axis=None)
    assert len(posterior.simulate(10, x[80:])) == 10


@pytest.mark.parametrize("guide", [None, "mean_field"])
def test_a_variational_fit_keeps_the_paths_of_its_guide(series, guide, monkeypatch):
    def short_check(draw, run):
        run(tc.inference.chains.ChainPlan(2, 1, 2))
        return verdict([])

    monkeypatch.setattr("torchcop.models.base.check_drift", short_check)
    posterior = tc.fit(tc.models.UCSV(), series, guide=guide, steps=20, draws=150, progress=False)
    assert posterior.method == "svi"
    assert posterior.states["zeta"].draws.shape == (150, 90)


@pytest.mark.parametrize(("max_time", "method", "kept"), [(None, "mcmc", 20), (0.0, "svi", 5)])
def test_the_paths_are_those_of_the_method_that_ran_in_the_end(series, monkeypatch, max_time, method, kept):
    monkeypatch.setattr("torchcop.models.base.check_drift", lambda draw, run: verdict(["it drifts"]))
    with pytest.warns(tc.FitWarning, match="it drifts"):
        posterior = tc.fit(tc.models.UCSV(), series[:15], steps=3, warmup=2, draws=5, max_time=max_time, progress=False)
    assert (posterior.method, len(posterior.states["mu"].draws)) == (method, kept)


def test_bad_input_names_its_cause(fitted, series):
    with pytest.raises(tc.DataError, match="one series, but y has 2 columns"):
        tc.fit(tc.models.UCSV(), np.random.default_rng(0).normal(size=(30, 2)))
    with pytest.raises(tc.DataError, match="out of order"):
        tc.fit(tc.models.UCSV(), series[::-1])
    with pytest.raises(tc.DataError, match="Pass only the later rows"):
        fitted.log_score(series[70:])
    with pytest.raises(ValueError, match="Leave batch_size out"):
        tc.fit(tc.models.UCSV(), series[:20], batch_size=8, progress=False)
    with pytest.raises(NotImplementedError, match="must define prior"):
        tc.fit(tc.models.StateSpace(), series)
    with pytest.raises(ValueError, match="nodes"):
        tc.models.UCSV(nodes=2)
