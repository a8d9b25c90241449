"""What a posterior gives from its filter. The draws of the parameters are set, not fitted."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcop as tc
from torchcop.inference.paths import PathSummary
from torchcop.models.dynamic_factor import _filter_results

VALUES = {"loading_mean": 0.6, "persistence": 0.9, "innovation_variance": 0.02, "df": 5.0, "tempering": 1.0}
VALUES |= {"skewness": -0.2, "coefficients": 0.8}
ROWS = 12


def panel(rows, series=3, seed=0):
    normal = np.random.default_rng(seed).normal(size=(rows, series + 1))
    values = stats.norm.cdf((normal[:, 1:] + normal[:, :1]) / 2**0.5)
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=rows), list("abcdefghi"[:series]))


def posterior_of(y, x=None, margins="uniform", values=(), **options):
    model = tc.models.DynamicFactor(margins=margins, **options)
    model.prepare(y, x)
    values, shapes = VALUES | dict(values), model.structure.shapes
    samples = {name: torch.full((1, 4, *shape), values[name], dtype=torch.float64) for name, shape in shapes.items()}
    if model.structure.dynamics.moves:
        ones = torch.ones(len(y), *model.structure.layout.shape, dtype=torch.float64)
        model.paths = {"loadings": PathSummary(ones, ones, ones.float().repeat(200, 1, 1, 1))}
    return tc.Posterior(model, samples, "svi", {"passed": True, "problems": []})


def test_constant_loadings_score_as_the_dense_copula_with_no_error():
    y = panel(20)
    posterior = posterior_of(y[:ROWS], dynamics="constant")
    loadings = torch.tensor([math.exp(0.6), 0.6, 0.6], dtype=torch.float64)
    scaled = loadings / (1 + loadings.square()).sqrt()
    exact = tc.StudentTCopula(5.0, scaled.outer(scaled).fill_diagonal_(1.0)).log_prob(torch.tensor(y.to_numpy()))
    torch.testing.assert_close(posterior.log_score(y[ROWS:]), exact[ROWS:], atol=1e-4, rtol=0)
    total = float(exact[:ROWS].sum())
    expected = [total, 0, 4, 8 - 2 * total, 4 * math.log(ROWS) - 2 * total]
    np.testing.assert_allclose(posterior.likelihood().loc["total"], expected, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"blocks": [0, 1, 1, 1, 0]}, {"factors": 2, "groups": [0, 1, 1, 1, 0]}], ids=str
)
def test_scores_are_the_same_in_pieces_and_leave_the_generator_alone(options):
    y = panel(18, 5)
    y.iloc[13, 0], y.iloc[15] = math.nan, math.nan
    posterior, state = posterior_of(y[:ROWS], **options), torch.get_rng_state()
    scores, longer = posterior.log_score(y[ROWS:]), posterior.extend(y[ROWS:14])
    torch.testing.assert_close(longer.log_score(y[14:]), scores[2:], atol=1e-6, rtol=0)
    torch.testing.assert_close(posterior_of(y[:14], **options).log_score(y[14:]), scores[2:], atol=1e-6, rtol=0)
    assert torch.equal(state, torch.get_rng_state())
    assert scores[3] == 0
    path = torch.tensor(y[ROWS:].to_numpy())
    torch.testing.assert_close(posterior.forecast(6).log_prob(path), scores.sum())
    assert posterior.likelihood(y[ROWS:]).loc["total", "log_likelihood"] == pytest.approx(float(scores.sum()))
    assert longer.states["loadings"].mean.shape[:2] == longer.states["filtered_loadings"].sd.shape[:2] == (14, 5)
    assert posterior.model.rows == len(posterior.states["filtered_loadings"].mean) == ROWS


def test_new_rows_cost_only_their_own_days_and_a_saved_fit_agrees(monkeypatch, tmp_path):
    y, days, then = panel(18), [], _filter_results.Pass.then
    monkeypatch.setattr(_filter_results.Pass, "then", lambda *a: days.append(a[-1].seen.shape[-1]) or then(*a))
    posterior = posterior_of(y[:ROWS])
    assert "filtered_loadings" in posterior.states
    assert posterior.states["loadings"]
    assert not days
    longer = posterior.extend(y[ROWS:15])
    scores = longer.log_score(y[15:17])
    longer.forecast(2), longer.likelihood(), posterior.predict()
    assert days == [ROWS, 3, 2]
    longer.save(tmp_path / "fit")
    for other in (tc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(longer))):
        torch.testing.assert_close(other.log_score(y[15:17]), scores, atol=1e-6, rtol=0)


def test_the_parts_of_a_score_are_the_margins_and_the_copula_of_their_transforms():
    y = panel(70).apply(stats.norm.ppf)
    posterior = posterior_of(y[:60], margins="garch", dynamics="constant")
    cells = posterior.model.fitted_margins.extend(torch.tensor(y[60:].to_numpy())).cells()
    uniform = pd.DataFrame(cells.probability.value.numpy(), y.index, y.columns)
    parts = posterior.log_score_parts(y[60:])
    np.testing.assert_allclose(parts["copula"], posterior_of(uniform[:60], dynamics="constant").log_score(uniform[60:]))
    np.testing.assert_allclose(parts[list("abc")], cells.log_density[60:])
    np.testing.assert_allclose(parts.sum(axis=1), posterior.log_score(y[60:]))
    np.testing.assert_allclose(
        posterior.likelihood(y[60:])["log_likelihood"].iloc[:2], [parts["copula"].sum(), parts[list("abc")].sum().sum()]
    )
    draws = posterior.predict_each(y[60:]).sample((2000,))
    shares = (draws < torch.tensor(y[60:].to_numpy())).double().mean(0)
    assert (shares - cells.probability.value[60:]).abs().max() < 4 * 0.5 / 2000**0.5


def correlation_of(draws):
    return (torch.special.ndtri(draws[..., 0]) * torch.special.ndtri(draws[..., 1])).mean(0)


def test_a_forecast_starts_from_the_filtered_loadings_and_returns_to_their_long_run():
    y = panel(40, 2)
    y["b"] = 0.95 * (1 - y["a"]) + 0.05 * y["b"]
    posterior = posterior_of(y, copula="gaussian", values={"persistence": 0.8, "innovation_variance": 0.3})
    torch.manual_seed(0)
    draws, filtered = posterior.forecast(25).sample((8000,)), posterior.states["filtered_loadings"]
    assert filtered.mean[-1, 1] < -1

    def mean_scaled(mean, variance, link):
        return stats.norm(mean, variance**0.5).expect(lambda h: link(h) / math.hypot(1, link(h)), lb=-20, ub=20)

    long_run = mean_scaled(0.6, 0.3 / 0.36, math.exp) * mean_scaled(0.6, 0.3 / 0.36, float)
    first, last = correlation_of(draws)[[0, -1]]
    assert first < -0.3
    assert abs(last - long_run) < 4 * 1.2 / 8000**0.5
    assert stats.kstest(draws[:, 3, 1], "uniform").pvalue > 1e-3


@pytest.mark.parametrize("options", [{"copula": "skew_t"}, {"equicorrelation": True}], ids=str)
def test_draws_of_the_next_row_and_its_conditionals_follow_its_density(options):
    y, x = panel(ROWS + 2, 2), torch.linspace(-2, 2, ROWS + 2).double().unsqueeze(-1)
    posterior = posterior_of(y[:ROWS], x[:ROWS], **options)
    given = posterior.extend(y[ROWS:-1], x[ROWS:-1]).predict(x[-1:]).condition({"a": 0.1})
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    density = given.log_prob(torch.tensor(stats.norm.cdf(nodes)).unsqueeze(-1)).exp().numpy() * weights / weights.sum()
    assert density.sum() == pytest.approx(1, abs=0.05)
    torch.manual_seed(0)
    each = torch.special.ndtri(posterior.predict_each(y[ROWS:], x[ROWS:]).sample((20_000,))[:, -1])
    near = each[(each[:, 0] - stats.norm.ppf(0.1)).abs() < 0.1, 1]
    for scores in (torch.special.ndtri(given.sample((1500,)))[:, 0], near):
        assert abs(scores.mean() - density @ nodes / density.sum()) < 4 * scores.std() / len(scores) ** 0.5


def test_the_loadings_of_new_rows_are_smoothed_over_them():
    y = panel(30, 9)
    y.iloc[20:, 4] = 1 - y.iloc[20:, 4]
    longer = posterior_of(y[:ROWS], values={"innovation_variance": 0.05}).extend(y[ROWS:])
    smoothed, filtered = (longer.states[name] for name in ("loadings", "filtered_loadings"))
    assert smoothed.mean[:ROWS].eq(1).all()
    # Rauch, Tung and Striebel's recursion, for the series that turns.
    mean, variance = filtered.mean[:, 4, 0].numpy().copy(), filtered.sd[:, 4, 0].square().numpy()
    for at in range(28, ROWS - 1, -1):
        gain = 0.9 * variance[at] / (0.81 * variance[at] + 0.05)
        mean[at] += gain * (mean[at + 1] - 0.6 - 0.9 * (mean[at] - 0.6))
    np.testing.assert_allclose(smoothed.mean[ROWS:, 4, 0], mean[ROWS:], atol=1e-6)


def test_shapes_and_refusals():
    y = panel(ROWS + 2)
    posterior = posterior_of(y[:ROWS], copula="gaussian", dynamics="constant")
    forecast, prediction = posterior.forecast(2), posterior.predict()
    assert forecast.sample((0,)).shape == (0, 2, 3)
    assert prediction.sample().shape == (3,)
    assert forecast.quantile([0.1, 0.9]).shape == (2, 2, 3)
    assert prediction.condition({1: 0.5}).columns == ["a", "c"]
    torch.testing.assert_close(forecast.mean, torch.full((2, 3), 0.5).double(), atol=0.006, rtol=0)
    for call, message in (
        (lambda: posterior.log_score(y[-4:]), "continues the fitted series"),
        (lambda: posterior.forecast(2, torch.ones(2, 1)), "without covariates"),
        (lambda: posterior.likelihood(replicates=1), "replicates must be"),
        (lambda: posterior.likelihood(x=torch.ones(2, 1)), "x goes with new rows"),
        (lambda: prediction.condition({"a": 2.0}), "cannot produce"),
        (lambda: prediction.condition({"a": "high"}), "one finite number"),
        (lambda: prediction.condition(dict.fromkeys("abc", 0.5)), "Every column is given"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_the_cdf_of_a_prediction_is_that_of_its_copula():
    posterior = posterior_of(panel(ROWS, 2), copula="gaussian", dynamics="constant")
    u = torch.tensor([[0.1, 0.2], [0.7, 0.4], [0.3, math.inf]], dtype=torch.float64)
    exact = posterior.copula().cdf(u.clamp(max=1))
    # Four standard errors of a share of 65,536 draws.
    torch.testing.assert_close(posterior.predict().cdf(u), exact, atol=0.008, rtol=0)
    torch.testing.assert_close(posterior.forecast(2).cdf(u[:2]), exact[:2].prod(), atol=0.008, rtol=0)
    assert posterior.predict().cdf([0.5, math.nan]).isnan()
    with pytest.raises(NotImplementedError, match="quantile"):
        posterior.predict().icdf(0.5)


def test_labelled_values_are_read_by_name():
    y = panel(ROWS + 2)
    posterior, later = posterior_of(y[:ROWS], copula="gaussian", dynamics="constant"), y[ROWS:]
    turned, prediction, scores = later[["c", "a", "b"]], posterior.predict(), posterior.log_score(later)
    torch.testing.assert_close(posterior.forecast(2).log_prob(turned), scores.sum())
    torch.testing.assert_close(prediction.log_prob(turned.iloc[0]), scores[0])
    by_position = tc.evaluation.energy_score(prediction, later.to_numpy()[0], draws=50)
    assert tc.evaluation.energy_score(prediction, turned.iloc[0], draws=50) == by_position
