"""The autoregressive model against statsmodels, normal theory, and posteriors on a grid."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, signal, stats
from statsmodels.tsa.api import ARIMA, VAR
from statsmodels.tsa.vector_ar.var_model import VARProcess
from statsmodels.tsa.vector_ar.var_model import forecast as peer_forecast

import torchcop as tc
from tests.copulas.test_autoregressive import dense_correlation
from tests.models.markov_vine import grid_filter
from torchcop.inference.diagnostics import bulk_ess
from torchcop.models.autoregressive._family import AutoregressiveFamily
from torchcop.models.autoregressive._guide import information

STANDARD = torch.distributions.Normal(torch.tensor(0.0, dtype=torch.float64), 1.0)
COEFFICIENTS = np.array([[[0.5, 0.3], [-0.2, 0.4]], [[0.2, 0.0], [0.25, -0.2]]])
COVARIANCE = np.array([[1.0, 0.3], [0.3, 1.0]])


def one_series(length, coefficients=(0.5, 0.3)):
    z = signal.lfilter([1], [1, *-np.array(coefficients)], np.random.default_rng(0).normal(size=length + 200))[200:]
    return z / z.std()


def two_series(length):
    z = np.random.default_rng(1).multivariate_normal([0, 0], COVARIANCE, length + 200)
    for time in range(2, len(z)):
        z[time] += COEFFICIENTS[0] @ z[time - 1] + COEFFICIENTS[1] @ z[time - 2]
    return pd.DataFrame(z[200:] / z[200:].std(0), columns=["wages", "prices"])


def fit(order, margins, y, **options):
    return tc.fit(tc.models.Autoregressive(order, margins), y, progress=False, **options)


def estimate(posterior):
    """The coefficients of several series, and the innovations' covariance."""
    values = {name: each[0, 0].numpy() for name, each in posterior.samples.items()}
    sd = np.sqrt(values["innovation_variance"])
    return values["coefficients"], values["innovation_correlation"] * np.outer(sd, sd)


@pytest.fixture(scope="module")
def pair():
    return fit(2, STANDARD, two_series(400), method="mle")


def test_with_a_normal_margin_it_is_the_gaussian_autoregression_of_statsmodels():
    y = 10 + 3 * one_series(210)
    ours, peer = fit(2, "normal", y[:200], method="mle"), ARIMA(y[:200], order=(2, 0, 0)).fit(method="innovations_mle")
    assert ours.diagnostics["log_likelihood"] == pytest.approx(peer.llf, abs=1e-4)
    np.testing.assert_allclose(ours.samples["coefficients"][0, 0], peer.arparams, atol=1e-3)
    forecast, expected = ours.forecast(6), peer.get_forecast(6)
    np.testing.assert_allclose(forecast.mean, expected.predicted_mean, atol=0.01)
    np.testing.assert_allclose(forecast.variance, expected.var_pred_mean, rtol=0.01)
    np.testing.assert_allclose(ours.log_score(y[200:]), peer.append(y[200:]).llf_obs[200:], atol=2e-3)


def test_vector_coefficients_are_near_least_squares(pair):
    peer, (coefficients, covariance) = VAR(two_series(400)).fit(2, trend="n"), estimate(pair)
    # The two differ only in how they treat the first rows and the scale, which is of the order of 1 / rows.
    np.testing.assert_allclose(coefficients, peer.coefs, atol=0.015)
    np.testing.assert_allclose(covariance, peer.sigma_u_mle, atol=0.015)


def test_vector_forecasts_and_scores_follow_normal_theory(pair):
    coefficients, covariance = estimate(pair)
    peer, y = VARProcess(coefficients, None, covariance), two_series(400).to_numpy()
    forecast, new = pair.forecast(4), np.array([[0.3, -1.0]])
    np.testing.assert_allclose(forecast.mean, peer_forecast(y, coefficients, None, 4), atol=0.005)
    np.testing.assert_allclose(forecast.variance, peer.mse(4).diagonal(axis1=1, axis2=2), rtol=0.01)
    expected = stats.multivariate_normal(peer_forecast(y, coefficients, None, 1)[0], covariance).logpdf(new)
    assert float(pair.log_score(new)) == pytest.approx(expected, abs=1e-9)
    assert float(pair.predict().log_prob(new[0])) == pytest.approx(expected, abs=1e-9)
    later = peer_forecast(np.vstack([y, new]), coefficients, None, 2)
    np.testing.assert_allclose(pair.extend(new).forecast(2).mean, later, atol=0.005)


def test_gaps_are_imputed_and_scored_by_normal_theory(pair):
    y = two_series(6)
    y.iloc[2, 0] = y.iloc[3, 0] = y.iloc[3, 1] = np.nan
    line, matrix, draws = y.to_numpy().ravel(), dense_correlation(*estimate(pair), 6), 2000
    gaps = np.isnan(line)
    slopes = linalg.solve(matrix[~gaps][:, ~gaps], matrix[~gaps][:, gaps]).T
    sd = np.sqrt((matrix[gaps][:, gaps] - slopes @ matrix[~gaps][:, gaps]).diagonal())
    filled = pair.impute(y, draws=draws).to_numpy().reshape(draws, -1)[:, gaps]
    assert (abs(filled.mean(0) - slopes @ line[~gaps]) < 4 * sd / draws**0.5).all()
    np.testing.assert_allclose(filled.std(0), sd, rtol=4 / (2 * draws) ** 0.5)

    line = np.concatenate([two_series(400).to_numpy()[-2:].ravel(), line])
    matrix, seen = dense_correlation(*estimate(pair), 8), ~np.isnan(line)
    whole, start = (
        stats.multivariate_normal(cov=matrix[at][:, at]).logpdf(line[at]) for at in (seen, np.arange(16) < 4)
    )
    assert float(pair.log_score(y.to_numpy()).sum()) == pytest.approx(whole - start, abs=0.02)


def test_spearman_correlations_are_those_of_the_dense_matrix(pair):
    table, matrix = pair.dependence(lags=5).loc["spearman_rho"], dense_correlation(*estimate(pair), 6)
    places = {"wages": 0, "prices": 1}
    expected = [matrix[places[first], 2 * lag + places[second]] for lag, first, second in table.index]
    np.testing.assert_allclose(table["mean"], 6 / np.pi * np.arcsin(np.array(expected) / 2), atol=1e-9)


def test_the_posterior_of_a_series_with_gaps_is_that_on_a_grid():
    y = one_series(70)
    y[[0, 9, 20, 21, 22, 40, 42, 69]] = np.nan
    seen, nodes = ~np.isnan(y), np.linspace(-0.99, 0.99, 45)
    grid = np.array([(first * (1 - second), second) for first in nodes for second in nodes])
    log_likelihood = []
    for each in grid:
        lagged = [1, each[0] / (1 - each[1])]
        while len(lagged) < len(y):
            lagged.append(each[0] * lagged[-1] + each[1] * lagged[-2])
        root = linalg.cholesky(linalg.toeplitz(lagged)[seen][:, seen], lower=True)
        white = linalg.solve_triangular(root, y[seen], lower=True)
        log_likelihood.append(-white @ white / 2 - np.log(root.diagonal()).sum())
    weights = torch.tensor(log_likelihood).softmax(0).numpy()
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    draws = fit(2, STANDARD, y, method="mcmc", warmup=60, draws=200).samples["coefficients"]
    error = 4 / bulk_ess(draws).min().item() ** 0.5
    assert (abs(draws.mean((0, 1)).numpy() - mean) < error * sd).all()
    np.testing.assert_allclose(draws.std((0, 1)), sd, rtol=error)


def test_the_posterior_of_counts_with_gaps_is_that_of_a_grid_filter():
    y, model = grid_filter.simulate("gaussian", 0.5, stats.poisson(1.0), 150), tc.models.Autoregressive()
    y[5::9] = np.nan
    batch = model.prepare(y).training
    exact = grid_filter.posterior("gaussian", batch["score_lower"], batch["score_upper"], 20, 150)["rho"]
    draws = tc.fit(model, y, method="mcmc", warmup=50, draws=120, progress=False).samples["coefficients"]
    error = 4 / bulk_ess(draws).item() ** 0.5
    assert draws.mean().item() == pytest.approx(exact.mean, abs=error * exact.sd)
    assert draws.std().item() == pytest.approx(exact.sd, rel=error)


@pytest.mark.parametrize("counts", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore::torchcop.FallbackWarning")
def test_the_default_fit_recovers_known_coefficients_through_skewed_margins(counts):
    z = two_series(600)
    y = np.exp(z)
    if counts:
        y["wages"] = stats.poisson(2.0).ppf(stats.norm.cdf(z["wages"]))
        y = y.mask(np.random.default_rng(2).random(y.shape) < 0.1)
    sd = np.sqrt(VARProcess(COEFFICIENTS, None, COVARIANCE).acf()[0].diagonal())
    posterior = fit(2, "auto", y)
    draws = posterior.samples["coefficients"].flatten(0, 1).numpy()
    assert posterior.diagnostics["passed"]
    assert (abs(draws.mean(0) - COEFFICIENTS * np.outer(1 / sd, sd)) < 3.5 * draws.std(0)).all()
    assert draws.std(0).max() < 0.08


def test_the_variational_fit_of_a_long_series_has_the_estimators_normal_law(pair):
    ours, expected = fit(2, STANDARD, two_series(400), method="svi").summary(), pair.summary()
    assert ((ours["mean"] - expected["mean"]).abs() < 0.4 * expected["sd"]).all()
    np.testing.assert_allclose(ours["sd"], expected["sd"], rtol=0.15)


def test_the_information_of_one_lag():
    free = torch.tensor([0.8], dtype=torch.float64).atanh()
    assert float(information(AutoregressiveFamily(1, 1), free, 101)) == pytest.approx(100 * (1 + 0.8**2), rel=1e-4)


def test_labels_and_shapes(pair):
    table = pair.summary()
    assert {name: each.shape[2:] for name, each in pair.samples.items()} == {
        "coefficients": (2, 2, 2),
        "innovation_variance": (2,),
        "innovation_correlation": (2, 2),
        "partial_autocorrelation": (9,),
    }
    assert len(table) == 8 + 2 + 1 + 9
    assert table.loc["coefficients[lag 2, prices, wages]", "mean"] == estimate(pair)[0][1, 1, 0]
    assert pair.to_arviz().posterior["coefficients"].dims[2:] == ("lag", "series", "other_series")
    np.testing.assert_allclose(pair.copula().correlation, dense_correlation(*estimate(pair), 3), atol=1e-9)
    assert len(pair.plot(two_series(5).to_numpy()).axes) >= 6


def test_a_simulated_series_has_the_fitted_correlations(pair):
    new = pair.simulate(40_000)
    assert list(new.columns) == ["wages", "prices"]
    windows = np.hstack([new[:-1], new[1:]])
    np.testing.assert_allclose(np.cov(windows.T), dense_correlation(*estimate(pair), 2), atol=0.05)


def test_a_saved_fit_gives_the_same_results(pair, tmp_path):
    pair.save(tmp_path / "fit")
    again = tc.load(tmp_path / "fit")
    assert isinstance(again.model, tc.models.Autoregressive)
    pd.testing.assert_frame_equal(again.summary(), pair.summary())
    assert torch.equal(again.forecast(3).mean, pair.forecast(3).mean)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="order must be a whole number"):
        tc.models.Autoregressive(0)
    with pytest.raises(tc.DataError, match="too few for order=8"):
        fit(8, STANDARD, one_series(10))
