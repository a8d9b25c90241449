import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, signal, stats

import torchcop as tc
from torchcop.models import MarkovVine

MONTHS = pd.date_range("2001-01-01", periods=160, freq="MS", name="month")
SCORES = signal.lfilter([0.8], [1, -0.6], np.random.default_rng(0).normal(size=(2, 160)))
LEVEL = pd.Series(np.exp(SCORES[0] / 2), MONTHS, name="level")
COUNTS = pd.Series(stats.poisson(3).ppf(stats.norm.cdf(SCORES[1])), MONTHS, name="count")


def briefly(model, y, x=None):
    """A variational fit with no check, which is not what these tests are about."""
    model.check = lambda *_: {"passed": True, "problems": []}
    posterior = tc.fit(model, y, x, method="svi", steps=40, draws=16, progress=False)
    del posterior.model.check
    return posterior


def test_maximum_likelihood_of_a_normal_autoregression():
    def loss(values, y=SCORES[0]):
        rho, mean, sd = values
        later = stats.norm.logpdf(y[1:], mean + rho * (y[:-1] - mean), sd * np.sqrt(1 - rho**2))
        return -later.sum() - stats.norm.logpdf(y[0], mean, sd)

    best = optimize.minimize(loss, [0.5, 0, 1], bounds=[(-0.9, 0.9), (-1, 1), (0.1, 3)], tol=1e-13)
    posterior = tc.fit(MarkovVine(1, "gaussian", "normal"), torch.tensor(SCORES[0]), method="mle")
    summary = posterior.summary()
    assert summary["mean"].tolist() == pytest.approx([2 / np.pi * np.arcsin(best.x[0]), *best.x], abs=1e-4)
    assert posterior.diagnostics["log_likelihood"] == pytest.approx(-best.fun)
    assert summary.loc["rho[lag 1]", "sd"] == pytest.approx(np.sqrt((1 - best.x[0] ** 2) / 160), rel=0.1)
    assert posterior.dependence()["sd"].tolist() == pytest.approx([summary.loc["rho[lag 1]", "sd"]] * 2, rel=0.2)


def test_each_pair_has_a_label_and_its_own_parameters():
    y = pd.DataFrame({"a": SCORES[0], "b": np.roll(SCORES[0], 1) + SCORES[1] / 2})
    posterior = tc.fit(MarkovVine(2, ["frank", "student_t", "independence"], "rank"), y, method="mle")
    shapes = {name: each.shape[-1] for name, each in posterior.samples.items()}
    assert shapes == {"kendall_tau": 9, "theta": 1, "rho": 4, "df": 4}
    taus = posterior.summary()["mean"].filter(like="kendall_tau")
    assert (len(taus), taus.idxmax()) == (5, "kendall_tau[a(t-1), b(t)]")
    found = [float(pair.kendall_tau()) for pair in posterior.copula().pairs]
    assert found == pytest.approx(posterior.samples["kendall_tau"].flatten().tolist())


def test_a_mixed_table_with_gaps_survives_saving(tmp_path):
    y = pd.concat([COUNTS, LEVEL], axis=1)
    y.iloc[[0, 70, 149], 0] = y.iloc[[70, 71], 1] = np.nan
    posterior = briefly(MarkovVine(), y[:150]).extend(y[150:153])
    assert set(posterior.samples) == {"kendall_tau", "tau_a", "delta_a", "tau_b", "delta_b", "weight"}
    posterior.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    torch.testing.assert_close(loaded.log_score(y[153:155]), posterior.log_score(y[153:155]))
    filled = loaded.impute(quantile=0.5, draws=5)
    assert filled.index.equals(MONTHS[:153])
    assert (filled.eq(y[:153]) | y[:153].isna()).all(axis=None)
    assert filled.notna().all(axis=None)
    assert list(loaded.simulate(3).columns) == ["count", "level"]
    with pytest.raises(tc.DataError, match="only the later rows"):
        loaded.log_score(y[150:])


@pytest.mark.parametrize(
    "times",
    [
        pd.period_range("2001Q1", periods=30, freq="Q-MAR", name="quarter"),
        pd.period_range("2001-01-01", periods=30, freq="W"),
        pd.date_range("2020-03-15", periods=30, tz="Europe/Oslo"),
        pd.Index(np.arange(1990, 2020), name="year"),
    ],
)
def test_times_survive_saving_and_go_on_when_new_rows_have_none(times, tmp_path):
    y = pd.Series(SCORES[0, :30], times)
    tc.fit(MarkovVine(1, "gaussian", "rank"), y[:25], method="mle").save(tmp_path / "fit")
    for more in (y[25:], y[25:].to_numpy()):
        pd.testing.assert_index_equal(tc.load(tmp_path / "fit").extend(more).impute(quantile=0.5).index, times)


@pytest.mark.parametrize("margin", ["auto", "zero_inflated_poisson", "zero_inflated_negative_binomial"])
def test_counts_with_many_zeros_have_masses_that_sum_to_one_and_cover_unseen_values(margin):
    posterior = briefly(MarkovVine(1, "gumbel", margin), COUNTS.where(SCORES[1] > -0.2, 0))
    masses = posterior.predict().log_prob(torch.arange(60)).exp()
    assert float(masses.sum()) == pytest.approx(1, abs=1e-6)
    scores = posterior.log_score([2, 40, 0])
    assert scores.isfinite().all()
    assert float(scores[0]) == pytest.approx(float(masses[2].log()), abs=1e-6)
    assert float((posterior.forecast(12).sample((2000,))[:, -1] == 0).double().mean()) == pytest.approx(
        (SCORES[1] <= -0.2).mean(), abs=0.08
    )


def test_a_continuous_series_with_an_atom_at_zero():
    rain = (LEVEL - 1).clip(lower=0)
    posterior = briefly(MarkovVine(1, "gaussian", "inflated_kde"), rain)
    assert float(posterior.samples["rho"].mean()) > 0.3
    prediction, grid = posterior.predict(), torch.linspace(1e-9, 6, 300).double()
    dry = float(prediction.log_prob(0.0).exp())
    assert dry + float(torch.trapezoid(prediction.log_prob(grid).exp(), grid)) == pytest.approx(1, abs=0.005)
    assert float((prediction.sample((4000,)) == 0).double().mean()) == pytest.approx(dry, abs=0.03)


def test_covariates_move_the_margin():
    x = pd.DataFrame({"trend": np.arange(160.0)}, MONTHS)
    y = 0.1 * x["trend"] + SCORES[0]
    posterior = tc.fit(MarkovVine(1, "gaussian", "normal"), y[:120], x[:120], method="mle")
    assert float(posterior.forecast(40, x[120:]).mean[-1]) == pytest.approx(15.9, abs=1)
    assert float(posterior.log_score(y[120:], x[120:]).mean()) > -1.5
    assert posterior.simulate(40, x[120:]).index.equals(MONTHS[120:])
    assert [len(posterior.plot(x=each).axes[0].lines) for each in (None, x[120:121])] == [1, 2]
    with pytest.raises(tc.DataError, match="one for each time"):
        posterior.forecast(3, x[120:])


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (MarkovVine(4), COUNTS[:6], "too few for order=4"),
        (MarkovVine(), COUNTS[::-1], "out of order"),
        (MarkovVine(), COUNTS.to_period()[::-1], "out of order"),
        (MarkovVine(), COUNTS.set_axis(MONTHS.strftime("%Y-%m"))[::-1], "out of order"),
        (MarkovVine(), COUNTS.iloc[[0, 1, 1, 2, 3, 4]], "appears twice"),
        (MarkovVine(), COUNTS.set_axis(MONTHS.where(np.arange(160) != 5)), "Row 5 of y has no date"),
        (MarkovVine(2, ["frank"]), COUNTS, "one for each lag from 1 to 2"),
        (MarkovVine(margins="rank_likelihood"), COUNTS, "no rank likelihood"),
        (MarkovVine(), COUNTS, "method='mle' cannot"),
    ],
)
def test_bad_data_are_named(model, y, message):
    with pytest.raises(tc.DataError, match=message):
        tc.fit(model, y, method="mle")


def test_absent_months_warn_but_weekends_do_not():
    with pytest.warns(tc.DataWarning, match="skip from 2001-05-01"):
        MarkovVine().prepare(COUNTS.drop(MONTHS[5]))
    MarkovVine().prepare(COUNTS.set_axis(pd.bdate_range("2020-01-01", periods=160)))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"order": 0}, "order"), ({"pair": "gumble"}, "Did you mean 'gumbel'"), ({"pair": "independence"}, "no depend")],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        MarkovVine(**options)
