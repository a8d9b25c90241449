import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal, stats

import torchcop as tc
from tests.evaluation.small_fits import MODELS, quietly, small_fit
from torchcop.evaluation import goodness, goodness_of_fit, rosenblatt_transform
from torchcop.evaluation._evidence import Evidence
from torchcop.evaluation.pair_plots import MASSES, contours


def normal_rows(rows, random, columns=3):
    return (random.normal(size=(rows, columns)) + random.normal(size=(rows, 1))) / 2**0.5


def test_a_gaussian_table_is_whitened():
    scores = normal_rows(80, np.random.default_rng(0), 4)
    u = stats.norm.cdf(scores)
    posterior = quietly(tc.models.Multivariate(margins="uniform"), u[:50], method="mle")
    root = np.linalg.cholesky(posterior.samples["correlation"][0, 0].numpy())
    expected = stats.norm.cdf(np.linalg.solve(root, scores.T).T)
    np.testing.assert_allclose(rosenblatt_transform(posterior), expected[:50], atol=1e-9)
    np.testing.assert_allclose(rosenblatt_transform(posterior, u[50:]), expected[50:], atol=1e-9)
    np.testing.assert_allclose(goodness.transform(posterior, None, None, 25, 2, 0), expected[:50:2, :2], atol=1e-9)


def test_an_autoregression_gives_its_innovations_also_across_a_gap():
    scores = signal.lfilter([0.8], [1, -0.6], np.random.default_rng(0).normal(size=80))
    u = stats.norm.cdf(scores)
    posterior = quietly(tc.models.Autoregressive(margins="uniform"), u[:60], method="mle")
    slope = float(posterior.samples["coefficients"])
    expected = stats.norm.cdf((scores[1:] - slope * scores[:-1]) / np.sqrt(1 - slope**2))
    np.testing.assert_allclose(rosenblatt_transform(posterior).iloc[1:, 0], expected[:59], atol=1e-9)
    np.testing.assert_allclose(rosenblatt_transform(posterior, u[60:]).iloc[:, 0], expected[59:], atol=1e-9)
    u[65], expected[65] = np.nan, stats.norm.cdf((scores[66] - slope**2 * scores[64]) / np.sqrt(1 - slope**4))
    found = rosenblatt_transform(posterior, u[60:]).iloc[:, 0].to_numpy()
    np.testing.assert_allclose(np.delete(found, 5), np.delete(expected[59:], 5), atol=1 / 64)


@pytest.mark.parametrize(("copula", "error"), [("gaussian", 1e-5), ("student_t", 0.01)])
def test_a_constant_panel_has_the_transform_of_its_copula(copula, error):
    u = tc.FactorStudentTCopula(4.0, torch.ones(4, 2).tril().double()).sample((60,))
    model = tc.models.DynamicFactor(copula, 2, margins="uniform", dynamics="constant")
    posterior = quietly(model, u, method="svi", steps=2, draws=4)
    posterior.samples = {name: each[:, :1] for name, each in posterior.samples.items()}
    expected = posterior.copula().rosenblatt(u).numpy()
    assert np.abs(rosenblatt_transform(posterior).to_numpy() - expected).mean() < error
    assert np.abs(goodness.transform(posterior, None, None, 20, 4, 0).to_numpy() - expected[-20:]).mean() < error


def test_covariates_give_each_row_its_own_transform():
    x = np.random.default_rng(0).normal(size=(80, 1))
    u = tc.ClaytonCopula(torch.tensor(np.exp(x[:, 0]))).sample()
    posterior = quietly(tc.models.CovariateDependent("clayton", "uniform", select=False), u, x, method="mle")
    theta, (first, second) = posterior.copula(x).theta.numpy(), u.numpy().T
    expected = first ** (-theta - 1) * (first**-theta + second**-theta - 1) ** (-1 / theta - 1)
    np.testing.assert_allclose(rosenblatt_transform(posterior).iloc[:, 1], expected, atol=1e-8)
    u[3, 0] = torch.nan
    np.testing.assert_allclose(rosenblatt_transform(posterior, u, x).iloc[4:, 1], expected[4:], atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_the_first_column_lies_where_draws_of_its_prediction_put_it(name):
    posterior, y, x = small_fit(name)
    table, count = rosenblatt_transform(posterior, y, x), 2000
    assert list(table.columns) == posterior.model.response_names
    assert table.index.equals(y.index)
    draws, values = posterior.predict_each(y, x).sample((count,))[..., 0].numpy(), pd.DataFrame(y).iloc[:, 0].to_numpy()
    seen, found = ~np.isnan(values), table.iloc[:, 0].to_numpy()
    outside = np.maximum((draws < values).mean(0) - found, found - (draws <= values).mean(0)).clip(0)[seen]
    # Beside the draws' error, a transform has that of mixing over only 16 of the posterior's draws.
    assert outside.mean() < 0.5 / count**0.5 + 0.01


@pytest.mark.parametrize("name", MODELS[2:])
def test_the_contours_come_from_a_copula(name):
    observed, drawn = Evidence(*small_fit(name)).pairs
    assert len(observed) == 25
    assert not observed.isinf().any()
    assert all(stats.kstest(each, "norm").statistic < 2.2 / len(drawn) ** 0.5 for each in drawn.T.numpy())


def test_contours_of_a_narrow_normal_are_its_ellipses():
    covariance = np.array([[1, 0.99], [0.99, 1]])
    across, up, density, heights = contours(np.random.default_rng(0).multivariate_normal([0, 0], covariance, 2**16))
    grid = np.stack([across, up], -1)
    radii = (grid @ np.linalg.inv(covariance) * grid).sum(-1)
    for mass, height in zip(MASSES, heights, strict=True):
        edge = abs(density / height - 1) < 0.03
        assert stats.chi2.cdf(radii[edge].mean(), 2) == pytest.approx(mass, abs=0.01)


def test_the_statistics_are_cramer_von_mises_distances(monkeypatch):
    monkeypatch.setattr(goodness, "_TERMS", 600)
    random = np.random.default_rng(0)
    values = stats.norm.cdf(normal_rows(40, random, 2))
    found = {name: sum(parts.values()) for name, parts, _ in goodness._parts(pd.DataFrame(values), False, random)}
    assert found["uniform"] == pytest.approx(stats.cramervonmises(values, "uniform").statistic.sum(), rel=0.01)
    ranks, grid = (stats.rankdata(values, axis=0) - 0.5) / 40, (np.arange(400) + 0.5) / 400
    first, second = ((each[:, None] <= grid) - grid for each in ranks.T)
    assert found["pairs"] == pytest.approx(39 * np.square(first.T @ second / 40).mean(), rel=0.01)


def test_each_null_is_that_of_independent_uniforms():
    random, repeats = np.random.default_rng(0), 400
    runs = [list(goodness._parts(pd.DataFrame(random.random((100, 3))), True, random)) for _ in range(repeats)]
    for tests in zip(*runs, strict=True):
        name, parts, weights = tests[0]
        null = random.chisquare(len(parts), (20_000, weights.size)) @ weights.ravel()
        assert stats.ks_2samp([sum(each.values()) for _, each, _ in tests], null).pvalue > 0.001, name


@pytest.mark.parametrize(
    ("truth", "sees_it"), [(tc.ClaytonCopula(3.0, 3), "pairs"), (tc.StudentTCopula(2.0, rho=0.3), "pairs_spread")]
)
def test_a_wrong_copula_is_rejected_and_the_right_one_is_not(truth, sees_it):
    rows = torch.special.ndtri(truth.sample((1200,)).double())
    family = "clayton" if isinstance(truth, tc.ClaytonCopula) else "student_t"
    wrong, right = (
        quietly(tc.models.Multivariate(each, "rank"), rows[:800], method="mle") for each in ("gaussian", family)
    )
    for y in (None, rows[800:]):
        result = goodness_of_fit(wrong, y)
        assert result.held_out == (y is not None)
        assert max(result.p_value, result.tests.loc[sees_it, "p_value"]) < 0.01
        assert goodness_of_fit(right, y).p_value > 0.05


def test_a_missing_lag_is_found():
    series = signal.lfilter([1], [1, 0, -0.5], np.random.default_rng(0).normal(size=400))
    result = goodness_of_fit(quietly(tc.models.Autoregressive(), pd.Series(series, name="flow"), method="mle"))
    assert result.p_value < 0.01
    assert result.tests.loc["lags", "worst"] == ("flow", 2)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_the_size_holds_with_estimated_margins_and_parameters(discrete):
    repeats, p_values = 30, []
    for seed in range(repeats):
        random = np.random.default_rng(seed)
        table = pd.DataFrame(normal_rows(600, random, 2))
        if discrete:
            table = table.assign(count=np.floor(np.exp(table.pop(1)))).mask(random.random((600, 2)) < [0.1, 0])
        posterior = quietly(
            tc.models.Multivariate(margins=["rank", "discrete" if discrete else "rank"]), table[:200], method="mle"
        )
        p_values.append([goodness_of_fit(posterior, y, seed=seed).p_value for y in (None, table[200:])])
    assert ((np.array(p_values) < 0.1).sum(0) <= stats.binom.ppf(0.99, repeats, 0.1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MarkovVine", "UCSV", "DynamicFactor"])
def test_a_series_from_the_model_passes(name):
    fitted = small_fit(name)[0]
    one = {key: each[:, :1].expand_as(each) for key, each in fitted.samples.items()}
    posterior = tc.Posterior(fitted.model, one, fitted.method, fitted.diagnostics)
    table = rosenblatt_transform(posterior, posterior.simulate(1500))
    # The parameters are the true ones, so the null needs no allowance.
    assert goodness.judge(posterior, table, False, 0).p_value > 0.01


def test_a_seed_settles_the_draws_and_leaves_the_global_ones():
    posterior, y, _ = small_fit("Multivariate")
    state = torch.get_rng_state()
    first, again, other = (rosenblatt_transform(posterior, y, seed=seed) for seed in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)
    assert torch.equal(state, torch.get_rng_state())


def test_bad_requests_name_their_cure():
    posterior, y, x = small_fit("GaussianProcess")
    for arguments, message in (
        ((), "tested on held-out rows"),
        ((None, x), "x goes with held-out rows"),
        ((y[:0], x[:0]), "y has no rows"),
        ((y[:5], x[:5]), "5 rows are too few"),
        ((y, x[:5]), "25 rows but x has 5"),
    ):
        with pytest.raises(tc.DataError, match=message):
            goodness_of_fit(posterior, *arguments)
    with pytest.raises(ValueError, match="seed must be"):
        goodness_of_fit(posterior, y, x, seed=-1)
