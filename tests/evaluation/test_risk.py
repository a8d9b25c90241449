import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import pdist
from torch.distributions import Bernoulli, MultivariateNormal, Normal

import torchcop as tc
from torchcop.evaluation import (
    _draws,
    backtest,
    coverage_tests,
    energy_score,
    expected_shortfall,
    plot_backtest,
    value_at_risk,
    variogram_score,
)

COVARIANCE = torch.tensor([[1.0, 0.9], [0.9, 2.0]], dtype=torch.float64)
MEANS = torch.tensor([[0.0, 0.0], [1.0, -3.0], [0.5, 0.2]], dtype=torch.float64)
NORMAL = MultivariateNormal(MEANS, COVARIANCE)


@pytest.fixture(params=[2**22, 2**13], ids=["whole", "in pieces"])
def _pieces(request, monkeypatch):
    monkeypatch.setattr(_draws, "_CELLS_AT_ONCE", request.param)


@pytest.mark.usefixtures("_pieces")
@pytest.mark.parametrize("weights", [[2.0, -0.5], [[1.0, 0.0], [0.3, 0.7], [-1.0, 1.0]]])
def test_risk_of_a_normal_portfolio(weights):
    held, levels, count = torch.tensor(weights).double().expand(3, 2), np.array([[0.01], [0.05]]), 50_000
    mean, sd = (held * MEANS).sum(-1).numpy(), (held @ COVARIANCE * held).sum(-1).sqrt().numpy()
    z = stats.norm.ppf(levels)
    density = stats.norm.pdf(z)
    found = value_at_risk(NORMAL, (0.01, 0.05), weights, draws=count).numpy()
    assert (abs(found - mean - sd * z) < 4 * sd * np.sqrt(levels * (1 - levels) / count) / density).all()
    found = expected_shortfall(NORMAL, (0.01, 0.05), weights, draws=count).numpy()
    error = sd * np.sqrt(((1 + z**2) * levels + z * density) / count) / levels
    assert (abs(found - mean + sd * density / levels) < 4 * error).all()


def test_risk_of_given_draws_is_exact():
    draws = (torch.randperm(100) + 1.0).unsqueeze(-1).requires_grad_()
    assert value_at_risk(draws, [0.07, 0.075]).tolist() == [7, 8]
    shortfall = expected_shortfall(draws, 0.075)
    assert shortfall.item() == pytest.approx((28 + 0.5 * 8) / 7.5)
    assert torch.autograd.grad(shortfall, draws)[0].sum() == pytest.approx(1)
    # A loss of 1 in one case of fifty fills two fifths of the worst 5%.
    assert expected_shortfall(Bernoulli(0.02), 0.05, [-1.0]).item() == pytest.approx(-0.4, abs=4 * 0.02)


def test_a_seed_repeats_and_leaves_the_generator_alone():
    state = torch.get_rng_state()
    assert value_at_risk(NORMAL, draws=500).equal(value_at_risk(NORMAL, draws=500))
    assert torch.get_rng_state().equal(state)
    assert not value_at_risk(NORMAL, draws=500, seed=None).equal(value_at_risk(NORMAL, draws=500, seed=None))


def test_coverage_tests_match_tests_of_tables():
    hits = np.random.default_rng(1).random(500) < 0.04
    hits[1:] |= hits[:-1] & (np.arange(499) % 3 == 0)
    found, count = coverage_tests(hits, 0.03), hits.sum()
    kupiec = stats.power_divergence([500 - count, count], [485, 15], lambda_="log-likelihood")
    markov = stats.chi2_contingency(pd.crosstab(hits[:-1], hits[1:]), correction=False, lambda_="log-likelihood")
    both = kupiec.statistic + markov.statistic
    expected = [500, count, count / 500, count / 15, *kupiec, *markov[:2], both, math.exp(-both / 2)]
    assert found.tolist() == pytest.approx(expected, rel=1e-9)


def test_coverage_with_no_violation_or_no_other():
    assert coverage_tests([False] * 250, 0.01)["conditional"] == pytest.approx(-500 * math.log(0.99))
    assert coverage_tests(torch.ones(5), 0.05)["conditional"] == pytest.approx(-10 * math.log(0.05))


def test_backtest_passes_the_true_model_and_fails_a_constant_one():
    scale = torch.where(torch.arange(1500) % 300 < 60, 3.0, 0.7).double()
    truth = MultivariateNormal(torch.zeros(2).double(), COVARIANCE * scale[:, None, None] ** 2)
    y = pd.DataFrame(truth.sample().numpy(), pd.bdate_range("2001-01-01", periods=1500))
    good = backtest(truth, y, draws=1000)
    bad = backtest(MultivariateNormal(torch.zeros(2).double(), torch.tensor(y.cov().to_numpy())), y)
    assert np.allclose(good.returns, y.mean(axis=1))
    assert good.value_at_risk.index.equals(y.index)
    assert (good.expected_shortfall < good.value_at_risk).all(axis=None)
    assert good.summary()["conditional_p"].min() > 0.01 > bad.summary()["conditional_p"].max()
    assert good.summary().loc[0.05, "violations"] == (y.mean(axis=1) < good.value_at_risk[0.05]).sum()
    marks = plot_backtest({"good": good, "bad": bad}).axes[0].lines[-1]
    assert len(marks.get_xdata()) == bad.violations[0.05].sum()


@pytest.mark.usefixtures("_pieces")
def test_scores_of_normal_predictions():
    y, count = torch.tensor([0.3, -2.0]).double(), 20_000
    crps = y.numpy() * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - 1 / math.sqrt(math.pi)
    assert energy_score(Normal(0.0, 1.0), y, draws=count).tolist() == pytest.approx(crps.tolist(), abs=4 / count**0.5)
    # In the plane, the distance from a point is Rice distributed, and that between two draws is Rayleigh.
    found = energy_score(MultivariateNormal(MEANS, torch.eye(2).double()), MEANS + y, draws=count)
    expected = stats.rice.mean(float(y.norm())) - stats.rayleigh.mean(scale=2**0.5) / 2
    assert found.tolist() == pytest.approx([expected] * 3, abs=4 / count**0.5)
    gaps = stats.foldnorm.mean((MEANS[:, 0] - MEANS[:, 1]).abs() / 1.2**0.5, scale=1.2**0.5)
    found = variogram_score(NORMAL, [[0.0, 7.0]] * 3, 1, draws=count)
    assert (found / 2).sqrt().tolist() == pytest.approx(7 - gaps, abs=4 * (1.2 / count) ** 0.5)


def test_scores_of_given_draws_are_the_plain_sums():
    draws, y, weights = torch.randn(70, 2, 3).double(), torch.randn(2, 3).double(), torch.rand(3, 3).double()
    own, seen = draws[:, 1].numpy(), y[1].numpy()
    expected = np.linalg.norm(own - seen, axis=1).mean() - pdist(own).mean() / 2
    assert energy_score(draws + 1e6, y + 1e6)[1].item() == pytest.approx(expected, rel=1e-8)
    expected = sum(
        weights[i, j].item() * (abs(seen[i] - seen[j]) ** 0.5 - np.mean(abs(own[:, i] - own[:, j]) ** 0.5)) ** 2
        for i, j in np.ndindex(3, 3)
    )
    assert variogram_score(draws, y, weights=weights)[1].item() == pytest.approx(expected, rel=1e-12)
    for score in (energy_score, variogram_score):
        assert torch.autograd.gradcheck(score, (draws[:4].clone().requires_grad_(), y))
        tied = draws.round().requires_grad_()
        assert torch.autograd.grad(score(tied, y).sum(), tied)[0].isfinite().all()


def test_columns_are_found_by_name_and_a_forecast_has_a_risk_for_each_step():
    y = pd.DataFrame(NORMAL.sample((60,))[:, 1].numpy(), columns=["a", "b"])
    prediction = tc.fit(tc.models.Multivariate(margins="normal"), y, method="mle", progress=False).predict()
    result = backtest(prediction, y[["b", "a"]], 0.1, {"b": 2}, draws=100)
    assert np.allclose(result.returns, 2 * y["b"])
    assert result.value_at_risk[0.1][0] == value_at_risk(prediction, 0.1, [0, 2], draws=100)
    with pytest.raises(tc.DataError, match="lacks the predicted column 'b'"):
        energy_score(prediction, y.rename(columns={"b": "c"}))
    forecast = tc.fit(tc.models.Autoregressive(margins="normal"), y["a"], method="mle", progress=False).forecast(3)
    assert value_at_risk(forecast, 0.1).tolist() == pytest.approx(forecast.quantile(0.1).tolist(), abs=0.06)
    assert energy_score(forecast, y["a"][:3], draws=50).shape == ()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: value_at_risk(NORMAL, 0.99), "pass 0.01"),
        (lambda: value_at_risk(NORMAL, 0.001, draws=1000), "at least 5,000"),
        (lambda: value_at_risk(NORMAL, weights=[1, 2, 3]), "2 asset"),
        (lambda: value_at_risk(NORMAL, weights=[1, math.nan]), "missing"),
        (lambda: value_at_risk(torch.full((900, 2), math.nan)), "NaN"),
        (lambda: backtest(NORMAL, torch.zeros(4, 2)), r"shape \(4, 2\)"),
        (lambda: backtest(NORMAL, [[0, 0], [0, math.nan], [0, 0]]), "row 1"),
        (lambda: coverage_tests([0.2, 0.4], 0.05), "booleans"),
        (lambda: variogram_score(Normal(0.0, 1.0), [1.0]), "has one"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
