import arviz
import numpy as np
import pytest
import torch
from scipy import stats

import torchcop as tc


def test_summary_has_the_tables_names_and_agrees_with_arviz(linear_fit):
    ours = linear_fit.summary()
    theirs = arviz.summary(linear_fit.to_arviz(), round_to="none").loc[ours.index]
    assert {"beta[curve]", "beta[town=Tromsø]", "global_scale"} <= set(ours.index)
    np.testing.assert_allclose(ours[["mean", "sd", "r_hat"]], theirs[["mean", "sd", "r_hat"]], rtol=1e-3)
    np.testing.assert_allclose(ours["ess"], theirs["ess_bulk"], rtol=0.1)
    assert ours.loc["beta[line]", "95%"] == pytest.approx(np.quantile(linear_fit.samples["beta"][..., 1], 0.95))
    assert "margin=kde" in str(ours)


def test_an_ensemble_has_a_member_axis(default_fit):
    assert default_fit.to_arviz().posterior["beta"].dims == ("chain", "draw", "member", "feature")
    assert default_fit.summary().loc["beta[11, 3]", "mean"] == pytest.approx(
        default_fit.samples["beta"][..., 11, 3].mean()
    )
    assert "members=12" in repr(default_fit)


def test_simulate_draws_from_each_rows_predictive(linear_fit, held_out):
    x = held_out[1][:2]
    rows = linear_fit.simulate(4000, x)
    assert list(rows.columns) == ["price"]
    for label in x.index:
        assert stats.kstest(linear_fit.predict(x.loc[[label]]).cdf(rows.loc[label, "price"]), "uniform").pvalue > 0.001
    with pytest.raises(tc.DataError, match="multiple"):
        linear_fit.simulate(3, x)


def test_the_copula_explains_the_responses_ranks(linear_fit, default_fit, held_out):
    y, x = held_out
    copula, u = linear_fit.copula(x), linear_fit.model.margin.cdf(y)
    assert copula.event_shape == (1000,)
    assert copula.log_prob(u) > 100
    assert copula.log_prob(u[torch.randperm(1000)]) < 0
    assert default_fit.copula(x[:7]).sample().shape == (12, 7)


def test_plots_hold_what_they_should(linear_fit, held_out):
    densities, calibration = linear_fit.plot(*held_out).axes
    for curve in densities.lines[::2]:
        assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(0.996, abs=0.002)
    covered = tc.evaluation.interval_coverage(linear_fit.predict(held_out[1]), held_out[0])
    assert calibration.lines[-1].get_ydata()[90] == pytest.approx(float(covered))
    assert [label.get_text() for label in linear_fit.plot().axes[0].get_yticklabels()] == list(
        linear_fit.summary().index
    )
