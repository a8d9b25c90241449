"""What a fitted covariate-dependent copula predicts, scores, simulates, draws and saves."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcop as tc
from tests.models.covariate_dependent.covariate_examples import fit, garch, returns

ROWS = 400
SPARSE = {"margins": [], "oil.loc": ["news"], "gas.scale": "stress"}


@pytest.fixture(scope="module")
def data():
    y, x, _ = returns(ROWS + 100)
    return y[:ROWS], x[:ROWS], y[ROWS:], x[ROWS:]


@pytest.fixture(scope="module")
def posterior(data):
    return fit(*data[:2], method="svi", steps=10, draws=64, covariates=SPARSE)


def by_hand(posterior, training_x, x):
    """The distribution of each row under each draw, from the reported coefficients and the documented links."""
    standard = (x - training_x.mean()) / training_x.std(ddof=0)

    def predictor(name):
        terms = posterior.model.axes()[name][f"{name} term"]
        return posterior.samples[name][0] @ torch.tensor(standard.assign(intercept=1.0)[terms].to_numpy()).T

    margins = [
        tc.margins.SplitT(
            predictor(f"{name}.loc"), *(predictor(f"{name}.{each}").exp() for each in ("scale", "skewness", "df"))
        )
        for name in ("oil", "gas")
    ]
    copula = tc.JoeClaytonCopula.from_tail_dependence(predictor("lower").sigmoid(), predictor("upper").sigmoid())
    return tc.JointDistribution(copula, margins)


def mixed(logs):
    return logs.logsumexp(0) - math.log(len(logs))


def test_scores_are_the_mixture_over_the_reported_coefficients(posterior, data):
    _, training_x, y, x = data
    joint, values = by_hand(posterior, training_x, x), torch.tensor(y.to_numpy())
    total, parts = posterior.log_score(y, x), posterior.log_score_parts(y, x)
    torch.testing.assert_close(total, mixed(joint.log_prob(values)))
    torch.testing.assert_close(posterior.predict(x).log_prob(values), total)
    np.testing.assert_allclose(parts["gas"], mixed(joint.margins[1].log_prob(values[:, 1])))
    np.testing.assert_allclose(parts.sum(axis=1), total)
    assert list(parts) == ["oil", "gas", "copula"]
    assert parts.index.equals(y.index)
    torch.testing.assert_close(posterior.log_score(y.assign(oil=np.nan), x), torch.tensor(parts["gas"].to_numpy()))
    path = posterior.forecast(5, x[:5]).log_prob(values[:5])
    torch.testing.assert_close(path, mixed(joint.log_prob(values)[:, :5].sum(-1)))


@pytest.mark.parametrize("given", [{}, {"oil": 75.0}])
def test_draws_follow_the_predictive_density(posterior, data, given):
    prediction = posterior.predict(data[3][:2], draws=16).condition(given)
    grid = 2 * torch.linspace(-5, 5, 801).double().sinh()
    values = grid.view(-1, 1, 1) if given else torch.stack([grid * math.nan, grid], -1).unsqueeze(1)
    cdf = torch.cumulative_trapezoid(prediction.log_prob(values).exp(), grid.unsqueeze(-1), dim=0)
    torch.testing.assert_close(cdf[-1], torch.ones(2).double(), rtol=0, atol=1e-3)
    draws = prediction.sample((3000,))
    assert draws.shape == (3000, 2, 2 - len(given))
    for row in range(2):
        assert stats.kstest(np.interp(draws[:, row, -1], grid[1:], cdf[:, row]), "uniform").pvalue > 0.001
    shares = prediction.cdf(values[381:441:20].nan_to_num(math.inf))  # Of 32,768 draws, so within 4 sd of 0.003.
    torch.testing.assert_close(shares, cdf[380:440:20], atol=0.012, rtol=0)


def test_simulated_rows_have_the_fitted_dependence(posterior, data):
    x = pd.DataFrame({"stress": [-1.5, 1.5], "news": 0.0}, index=["calm", "storm"])
    rows, table = posterior.simulate(6000, x), posterior.dependence(x=x)
    for label in x.index:
        tau = stats.kendalltau(*rows.loc[label].to_numpy().T).statistic
        assert tau == pytest.approx(table.loc[("kendall_tau", label), "mean"], abs=0.035)
    assert table.loc[("lower_tail", "storm"), "5%"] > table.loc[("lower_tail", "calm"), "95%"]
    assert posterior.predict_each(*data[2:]).sample((3,)).shape == (3, 100, 2)
    assert posterior.forecast(4, data[3][:4]).quantile([0.1, 0.9]).shape == (2, 4, 2)


def test_paths_are_those_of_the_reported_coefficients(posterior, data):
    joint, states = by_hand(posterior, data[1], data[1]), posterior.states
    expected = dict(zip(("lower_tail", "upper_tail"), joint.tail_dependence(), strict=True))
    expected |= {"kendall_tau": joint.kendall_tau(), "oil.loc": joint.margins[0].loc, "gas.df": joint.margins[1].df}
    for name, draws in expected.items():
        torch.testing.assert_close(states[name].mean, draws.mean(0), rtol=1e-6, atol=1e-7)
    table = posterior.dependence(0.8).loc["lower_tail"]
    np.testing.assert_allclose(table["90%"], expected["lower_tail"].quantile(0.9, 0))
    np.testing.assert_allclose(table["90%"], states["lower_tail"].quantile(0.9), rtol=1e-6)
    assert posterior.copula(data[3]).batch_shape == posterior.margins(data[3])["oil"].batch_shape == (100,)


def test_the_summary_names_coefficients_and_indicators(posterior):
    table = posterior.summary()
    assert table.loc["inclusion[lower: stress]", "mean"] > 0.9 > 0.5 > table.loc["inclusion[upper: news]", "mean"]
    assert table.loc["oil.loc[news]", "mean"] == pytest.approx(5, abs=4 * table.loc["oil.loc[news]", "sd"])
    at = posterior.model.axes()["inclusion"]["indicator"].index("upper: news")
    assert torch.equal(posterior.samples["inclusion"][..., at] == 0, posterior.samples["upper"][..., 2] == 0)


def test_imputed_cells_are_draws_given_their_rows(posterior, data):
    y, x = data[2].copy(), data[3]
    y.iloc[::2, 1] = y.iloc[1, 0] = np.nan
    tables = posterior.impute(y, x, draws=64)
    assert tables.index.names == ["draw", "row"]
    assert tables.notna().all(axis=None)
    pd.testing.assert_frame_equal(tables.loc[7].where(y.notna()), y, check_names=False, check_index_type=False)
    values = torch.tensor(tables.to_numpy()).view(64, 100, 2)
    ranks = by_hand(posterior, data[1], x).rosenblatt(values)[:, ::2, 1]
    assert stats.kstest(ranks.flatten(), "uniform").pvalue > 0.001
    assert posterior.impute(y, x, quantile=0.5, draws=20).shape == y.shape


def test_an_extended_fit_is_saved_and_drawn(posterior, data, tmp_path):
    longer = posterior.extend(*data[2:])
    longer.save(tmp_path / "fit")
    for other in (tc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(longer))):
        torch.testing.assert_close(other.log_score(*data[2:]), posterior.log_score(*data[2:]))
        pd.testing.assert_frame_equal(other.dependence(draws=5), longer.dependence(draws=5))
    assert len(longer.states["kendall_tau"].mean) == ROWS + 100
    assert posterior.model.rows == ROWS
    panels = {axes.get_title("left"): axes for axes in posterior.plot(*data[2:]).axes}
    np.testing.assert_allclose(panels["lower_tail"].lines[0].get_ydata(), longer.states["lower_tail"].mean)
    assert "inclusion probabilities" in panels


def test_with_no_covariates_every_feature_is_constant(data):
    posterior = fit(torch.tensor(data[0].to_numpy(), dtype=torch.float32), copula="student_t")
    prediction, table = posterior.predict(), posterior.dependence()
    assert (prediction.batch_shape, prediction.sample((5,)).shape) == ((), (5, 2))
    assert prediction.condition({0: [90.0, 110.0]}).mean.diff(dim=0).item() > 0
    assert list(table.index) == ["kendall_tau", "lower_tail", "upper_tail", "df"]
    tau = table.loc["kendall_tau"]
    assert tau["mean"] == pytest.approx(stats.kendalltau(*data[0].to_numpy().T).statistic, abs=2 * tau["sd"])
    assert posterior.copula().kendall_tau().item() == pytest.approx(tau["mean"])
    assert posterior.simulate(7).shape == posterior.forecast(7).sample().shape == (7, 2)


def test_rank_margins_score_the_copula_alone_and_draw_values_that_were_seen(data):
    ranked = fit(*data[:2], margins="rank", copula="gumbel", rotation=180)
    u = tc.margins.pseudo_observations(data[0])
    uniform = fit(u, data[1], margins="uniform", copula="gumbel", rotation=180)
    torch.testing.assert_close(ranked.samples, uniform.samples)
    torch.testing.assert_close(ranked.log_score(*data[:2]), uniform.copula(data[1]).log_prob(u))
    assert ranked.simulate(100, data[3])["oil"].isin(data[0]["oil"]).all()


@pytest.mark.parametrize(
    "keywords",
    [
        {"margins": "garch"},
        {"margins": {"oil": "garch_t"}, "two_stage": True, "covariates": {"margins": []}},
        pytest.param({"margins": "sv"}, marks=pytest.mark.slow),
    ],
)
def test_volatility_margins_continue_their_series(keywords, tmp_path):
    y, x = garch(330)
    y.iloc[[20, 310], 0] = np.nan
    posterior = fit(y[:300], x[:300], copula="gaussian", **keywords)
    scores = posterior.log_score(y[300:], x[300:])
    posterior.extend(y[300:320], x[300:320]).save(tmp_path / "fit")
    longer = tc.load(tmp_path / "fit")
    torch.testing.assert_close(longer.log_score(y[320:], x[320:]), scores[20:])
    next_row = longer.predict(x[320:321])
    torch.testing.assert_close(next_row.log_prob(y.iloc[320].to_numpy()), scores[20])
    each = posterior.predict_each(y[300:], x[300:]).sample((1500,))[:, 20]
    for draws in (next_row.sample((1500,)), longer.forecast(3, x[320:323]).sample((1500,))[:, 0]):
        assert stats.ks_2samp(each.sum(-1), draws.sum(-1)).pvalue > 0.001
    assert next_row.condition({"oil": 3.0}).sample((200,)).mean() > 0.5
    assert posterior.impute(draws=2).notna().all(axis=None)
    assert posterior.simulate(30, x[300:]).index.equals(x.index[300:])
    assert len(longer.states["oil.volatility"].mean) == 320
    with pytest.raises(tc.DataError, match="continues the fitted series"):
        posterior.log_score(y[:5], x[:5])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"copula": "joe_claytn"}, "Did you mean 'joe_clayton'"),
        ({"margins": ["split_t", "kde"]}, "margins must be one of"),
        ({"features": ("tau", "tau")}, "features of the joe_clayton copula must be"),
        ({"copula": "student_t", "rotation": 90}, "either sign"),
        ({"factors": 2}, "has no factors"),
        ({"basis": {"tau": "radial"}}, "basis must be one of"),
        ({"inclusion": 1.0}, "inclusion must be a probability"),
        ({"slope_scale": 0}, "slope_scale must be a positive"),
        ({"slope_precision": [[1, 2], [2, 1]]}, "positive definite"),
        ({"slope_precision": [[1.0]]}, r"has 2 slope\(s\): stress, news"),
        ({"beliefs": {"lower": (0.5, 0.3)}}, "variance under 0.25"),
        ({"beliefs": {"lower": (0.8, 0.01), "tau": (0.3, 0.01)}, "features": ["tau", "lower"]}, "between 0.608 and 1"),
        ({"covariates": {"lowr": []}}, "Did you mean 'lower'"),
        ({"covariates": ["stres"]}, "Did you mean 'stress'"),
        ({"basis": torch.nn.Linear(5, 3)}, "The basis cannot read rows of x"),
        ({"margins": "uniform"}, "strictly between 0 and 1"),
    ],
)
def test_bad_keywords_are_named(data, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(*data[:2], **keywords)


def test_bad_data_are_named(posterior, data):
    y, x = data[:2]
    for table, message in [
        (y["oil"], "one column"),
        (y.assign(coal=x["news"]), "takes two series"),
        (y.assign(gas=y["gas"] > 0), "margins are continuous"),
        (y[:6], "at least 10"),
    ]:
        with pytest.raises(tc.DataError, match=message):
            fit(table)
    with pytest.raises(tc.DataError, match="needs covariates"):
        posterior.predict()
    with pytest.raises(tc.DataError, match="x has 400 rows, but 3"):
        posterior.forecast(3, x)
    with pytest.warns(tc.DataWarning, match="Use rotation=90 or 270"):
        fit(y * [1, -1], margins="rank", copula="clayton")
    with pytest.warns(tc.DataWarning, match="has one value in"):
        fit(y.assign(gas=y["gas"].clip(lower=0)), margins="rank", copula="gaussian")


def test_a_series_is_predicted_one_row_at_a_time():
    y, x = garch(60)
    with pytest.raises(tc.DataError, match="predict_each"):
        fit(y[:50], x[:50], copula="gaussian", margins="garch", two_stage=True).predict(x[50:])
