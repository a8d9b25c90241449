"""Columns whose seen values are not the whole story: top-coded, banded, or with gaps that follow another column."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcop as tc
from torchcop.models import Multivariate


def pair(rows, rho):
    values = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], rows)
    return pd.DataFrame(values, columns=["a", "b"])


def mle(y, **options):
    return tc.fit(Multivariate(**options), y, method="mle")


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("margins", ["auto", "rank"])
def test_values_past_a_limit_stay_past_it(margins, side):
    y = pair(2000, 0.7)
    past = side * y["a"] > 0.5
    posterior = mle(y.assign(a=y["a"].mask(past, side / 2), flag=side * past), margins=margins, censored={"a": "flag"})
    assert float(posterior.samples["rho"]) == pytest.approx(y["a"].corr(y["b"]), abs=0.015)
    assert (side * posterior.simulate(8000)["a"] >= 0.5).mean() == pytest.approx(past.mean(), abs=0.02)


def test_bands_are_filled():
    y = pair(600, 0.6)
    posterior = mle(y.assign(a=[pd.Interval(each, each + 1) for each in np.floor(y["a"])]))
    filled = posterior.impute(draws=1).loc[0]["a"]
    assert (np.floor(filled) == np.floor(y["a"])).all()
    assert filled.nunique() == 600
    assert float(posterior.samples["rho"]) == pytest.approx(y["a"].corr(y["b"]), abs=0.03)


@pytest.mark.parametrize("margins", ["auto", "rank"])
def test_gaps_that_follow_another_column_do_not_bias_the_fit(margins, tmp_path):
    y = pair(1000, 0.8)
    gaps = y["a"] > 0.3
    posterior = mle(y.assign(b=y["b"].mask(gaps)), margins=margins)
    assert posterior.summary().attrs["corrected_for_gaps"] == ["b"]
    assert float(posterior.samples["rho"]) == pytest.approx(0.8, abs=0.05)
    posterior.save(tmp_path / "fit")
    filled = tc.load(tmp_path / "fit").impute(quantile=0.5)["b"]
    assert filled[gaps].mean() == pytest.approx(y["b"][gaps].mean(), abs=0.2)
    assert "corrected_for_gaps" not in mle(y.assign(b=y["b"].mask(y.index % 3 == 0)), margins=margins).summary().attrs


def test_amounts_stay_positive_and_whole():
    y = pair(400, 0.5)
    y = y.assign(a=np.exp(y["a"]).where(y["a"] > -1.5, 0.0), b=(500 * np.exp(y["b"])).round().astype(int))
    rows = mle(y).simulate(3000)
    assert (rows >= 0).all(axis=None)
    assert rows.dtypes.equals(y.dtypes)


@pytest.mark.parametrize(("fitted", "scored"), [("float32", "float64"), ("float64", "float32")])
def test_decimals_match_across_precisions(fitted, scored):
    y = pair(200, 0.6)
    y["a"] = (2 * y["a"]).round() / 10
    posterior = mle(y.astype(fitted))
    expected = posterior.log_score(y.astype(fitted)).numpy()
    assert posterior.log_score(y.astype(scored)).numpy() == pytest.approx(expected, abs=1e-4)
    assert len(posterior.simulate(2, given=y.iloc[0, :1])) == 2


def test_an_estimate_that_the_data_cannot_tell_warns():
    y = pair(200, -0.6)
    with pytest.warns(tc.FitWarning, match="flat in theta"):
        mle(y, copula="gumbel")
    with pytest.warns(tc.FitWarning, match="flat in (rho|correlation)"):
        mle(y.assign(a=y["a"][:100], b=y["b"][100:]))


def test_the_next_count_and_a_declared_label_are_not_all_but_impossible():
    y = pair(100, 0.0)
    grades = pd.Categorical(np.where(y["b"] > 0, "middle", "low"), ["low", "middle", "high"], ordered=True)
    margins = mle(pd.DataFrame({"count": np.arange(100) % 5, "grade": grades})).margins()
    for name, unseen in (("count", 5.0), ("grade", 2.0)):
        assert 1e-4 < float(margins[name].log_prob(torch.tensor(unseen, dtype=torch.float64)).exp()) < 1e-2


def test_years_that_run_backwards_warn():
    with pytest.warns(tc.DataWarning, match="runs backwards"):
        tc.models.MarkovVine(pair="gaussian").prepare(pair(30, 0.0)["a"].set_axis(range(2000, 1970, -1)))


def test_a_rate_that_has_been_positive_can_turn_negative(data_folder):
    rate = pd.read_csv(data_folder / "us_gdp_deflator.csv", index_col="date")["inflation"]["1954-04":]
    assert rate[:"2004"].min() > 0 > rate.min()
    posterior = tc.fit(tc.models.Autoregressive(), rate[:"2004"], method="mle")
    assert posterior.log_score(rate["2004":]).isfinite().all()


def test_a_trend_goes_on_past_the_values_that_were_seen():
    time = np.arange(240.0)
    y = 0.2 * time + np.random.default_rng(0).normal(size=240)
    posterior = tc.fit(tc.models.Autoregressive(), y[:200], time[:200], method="mle")
    assert abs(float(posterior.samples["coefficients"])) < 0.2
    assert float(posterior.forecast(40, time[200:]).mean[-1]) == pytest.approx(0.2 * 239, abs=0.6)
