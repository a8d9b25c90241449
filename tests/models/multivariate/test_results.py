"""Predictions, imputations and measures, against the multivariate normal's closed forms and against the data."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcop as tc
from torchcop.models import Multivariate

COVARIANCE = np.array([[1, 1.4, -0.3], [1.4, 4, 0.2], [-0.3, 0.2, 1]])
GRADES = ["low", "middle", "high"]
SHORT = {"chains": 2, "warmup": 80, "draws": 250, "progress": False}


@pytest.fixture(scope="module")
def normal():
    y = pd.DataFrame(np.random.default_rng(0).multivariate_normal([0, 5, 1], COVARIANCE, 200), columns=list("abc"))
    return y.mean().to_numpy(), y.cov(ddof=0).to_numpy(), tc.fit(Multivariate(margins="normal"), y, method="mle")


@pytest.fixture(scope="module")
def complete():
    z = np.random.default_rng(1).multivariate_normal(np.zeros(4), 0.4 * np.eye(4) + 0.6, 300)
    table = {
        "income": np.exp(10 + z[:, 0]),
        "grade": pd.cut(z[:, 1], [-np.inf, -0.5, 0.8, np.inf], labels=GRADES),
        "visits": stats.poisson.ppf(stats.norm.cdf(z[:, 2]), 2).astype(int),
        "owner": z[:, 3] > 0.3,
    }
    return pd.DataFrame(table, index=pd.Index([f"p{row}" for row in range(300)], name="person"))


@pytest.fixture(scope="module")
def survey(complete):
    gaps = np.random.default_rng(2).random(complete.shape) < [0.2, 0.2, 0.2, 0]
    return complete.mask(gaps)


@pytest.fixture(scope="module")
def posterior(survey):
    return tc.fit(Multivariate(), survey, method="mcmc", **SHORT)


def test_the_predictive_of_normal_margins_is_the_multivariate_normal(normal):
    mean, covariance, posterior = normal
    prediction, point = posterior.predict(), np.array([0.5, 4.0, 2.0])
    reference = stats.multivariate_normal(mean, covariance)
    assert (prediction.batch_shape, prediction.event_shape) == ((), (3,))
    assert float(prediction.log_prob(torch.tensor(point))) == pytest.approx(reference.logpdf(point), abs=1e-4)
    assert float(prediction.cdf(torch.tensor(point))) == pytest.approx(reference.cdf(point), abs=1e-3)
    gap = stats.multivariate_normal(mean[1:], covariance[1:, 1:]).logpdf(point[1:])
    assert float(posterior.log_score([[np.nan, 4.0, 2.0]])) == pytest.approx(gap, abs=1e-4)

    values = np.array([-1.0, 3.0])
    given, slope = prediction.condition({"a": values}), covariance[1:, 0] / covariance[0, 0]
    centre, rest = mean[1:] + np.outer(values - mean[0], slope), covariance[1:, 1:] - np.outer(slope, covariance[0, 1:])
    assert given.columns == ["b", "c"]
    assert given.mean.numpy() == pytest.approx(centre, abs=0.06)
    assert given.quantile(0.9).numpy() == pytest.approx(stats.norm.ppf(0.9, centre, np.diag(rest) ** 0.5), abs=0.1)
    expected = stats.multivariate_normal(cov=rest).logpdf(point[1:] - centre)
    assert given.log_prob(torch.tensor(point[1:])).numpy() == pytest.approx(expected, abs=1e-3)

    filled = posterior.impute(pd.DataFrame({"a": values, "b": np.nan, "c": np.nan}), quantile=0.5, draws=4000)
    assert filled.to_numpy() == pytest.approx(np.column_stack([values, centre]), abs=0.1)


def test_measures_of_an_estimate_have_its_standard_errors(normal):
    _, covariance, posterior = normal
    rho = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert posterior.summary().loc["correlation[a, b]", "sd"] == pytest.approx((1 - rho**2) / 200**0.5, rel=0.01)
    tau = posterior.dependence().loc["kendall_tau", "a", "b"]
    assert tau["mean"] == pytest.approx(2 / np.pi * np.arcsin(rho), abs=1e-4)
    assert tau["sd"] == pytest.approx(2 / np.pi * np.sqrt((1 - rho**2) / 200), rel=0.2)


def test_a_mixed_table_with_gaps_gives_its_correlations(posterior, complete):
    table = posterior.summary()
    assert table.index[0] == "correlation[income, grade]"
    assert len(table) == 6
    assert ((table["mean"] - 0.6).abs() < 3 * table["sd"]).all()
    assert posterior.to_arviz().posterior["correlation"].shape == (2, 250, 4, 4)
    found = posterior.dependence(draws=20).loc["spearman_rho_normalised", "income", "owner"]
    assert found["mean"] == pytest.approx(stats.spearmanr(complete["income"], complete["owner"])[0], abs=0.08)


def test_imputations_keep_what_was_seen_and_cover_what_was_not(posterior, survey, complete):
    tables = posterior.impute(draws=50)
    assert tables.index.names == ["draw", "person"]
    assert tables.dtypes.equals(complete.dtypes)
    pd.testing.assert_frame_equal(tables.loc[7].where(survey.notna()), survey, check_dtype=False)
    gaps, truth = survey["income"].isna(), complete["income"]
    low, middle, high = (posterior.impute(quantile=level, draws=100)["income"] for level in (0.1, 0.5, 0.9))
    assert 0.65 < truth.between(low, high)[gaps].mean() < 0.95
    assert np.log(middle / truth)[gaps].abs().mean() < 0.85 * np.log(truth.median() / truth)[gaps].abs().mean()


def test_new_rows_have_the_tables_labels_and_follow_given_values(posterior, complete):
    rows = posterior.simulate(4000)
    assert rows.dtypes.equals(complete.dtypes)
    assert rows["income"].min() > 0
    given = posterior.simulate(1000, given={"grade": "high", "visits": pd.Interval(1, 3, closed="both")})
    assert set(given["grade"]) == {"high"}
    assert set(given["visits"]) == {1, 2, 3}
    like = rows[(rows["grade"] == "high") & rows["visits"].between(1, 3)]
    assert given["owner"].mean() == pytest.approx(like["owner"].mean(), abs=0.08)
    with pytest.raises(tc.DataError, match="Did you mean 'grade'"):
        posterior.simulate(3, given={"grades": "high"})


def test_conditional_masses_sum_to_one(posterior):
    given = posterior.predict(draws=5).condition({"income": 5e4, "visits": 2})
    cells = torch.cartesian_prod(torch.arange(3.0), torch.arange(2.0))
    assert float(given.log_prob(cells).exp().sum()) == pytest.approx(1, abs=2e-3)
    assert given.log_prob(torch.tensor([0.5, 0.0])) == -torch.inf


def test_a_saved_fit_gives_the_same_results(posterior, survey, tmp_path):
    posterior.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    torch.testing.assert_close(loaded.log_score(survey[:5]), posterior.log_score(survey[:5]))
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    pd.testing.assert_frame_equal(*(each.impute(quantile=0.5, draws=5) for each in (loaded, posterior)))


@pytest.mark.parametrize(
    "model",
    [
        Multivariate("auto", {"a": "student_t", 1: torch.distributions.Normal(0.0, 2.0)}, candidates=["frank", "vine"]),
        Multivariate("vine", "rank", structure=tc.VineStructure.c_vine([2, 0, 1]), pair="frank"),
        Multivariate("block_gaussian", "normal", groups={"a": "x", "b": "x", "c": "y"}, two_stage=True),
    ],
)
def test_every_kind_of_argument_is_saved(model, tmp_path):
    y = pd.DataFrame(np.random.default_rng(0).multivariate_normal([0, 0, 0], COVARIANCE, 80), columns=list("abc"))
    posterior = tc.fit(model, y, method="mle")
    posterior.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    torch.testing.assert_close(loaded.log_score(y), posterior.log_score(y))
    pd.testing.assert_frame_equal(loaded.summary(), posterior.summary())
    assert str(loaded.model.comparison) == str(posterior.model.comparison)


def test_covariates_move_the_predictions():
    random = np.random.default_rng(3)
    x = random.normal(size=(300, 1))
    z = x * [1, -1] + random.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 300)
    posterior = tc.fit(Multivariate(), np.exp(z), x, method="mle")
    assert float(posterior.samples["rho"]) == pytest.approx(0.5, abs=0.1)
    medians = posterior.predict(np.array([[-1.0], [1.0]])).quantile(0.5).log()
    assert medians.numpy() == pytest.approx(np.array([[-1, 1], [1, -1]]), abs=0.25)
    with pytest.raises(tc.DataError, match="needs covariates"):
        posterior.simulate(5)


def test_fewer_rows_than_columns_give_a_sound_posterior():
    posterior = tc.fit(Multivariate(), torch.randn(6, 9), method="mcmc", **SHORT)
    assert (torch.linalg.eigvalsh(posterior.samples["correlation"]) > 0).all()
    assert posterior.summary()["sd"].between(0.15, 0.35).all()


def test_the_plot_shows_every_pair(posterior, survey):
    figure = posterior.plot(survey)
    assert [each.get_title() for each in figure.axes[:3]] == ["Spearman's rho", "90% intervals", "The strongest pair"]
    assert len(figure.axes[1].get_yticklabels()) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"copula": "gausian"}, "Did you mean 'gaussian'"),
        ({"margins": {"a": "log_normal"}}, "Did you mean 'lognormal'"),
        ({"copula": "frank", "select": True}, "select is for"),
        ({"pair": "frank"}, "pair is for"),
        ({"copula": "grouped_t"}, "needs groups"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Multivariate(**options)
