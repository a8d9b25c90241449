import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcop as tc
from torchcop._processes import map_in_processes
from torchcop.evaluation import backtest, cross_validate, expanding_window
from torchcop.models import (
    UCSV,
    Autoregressive,
    CovariateDependent,
    DynamicFactor,
    GaussianProcess,
    MarkovVine,
    Model,
    Multivariate,
    Regression,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
MLE = {"method": "mle", "progress": False}
SHORT = {"method": "mcmc", "chains": 1, "draws": 8, "warmup": 8, "progress": False}


@pytest.fixture(scope="module")
def y():
    noise = np.random.default_rng(0).normal(size=(90, 2)) @ [[1, 0.8], [0, 0.6]]
    for at in range(1, 90):
        noise[at] += 0.8 * noise[at - 1]
    return pd.DataFrame(noise, pd.date_range("2000-01-01", periods=90), ["a", "b"])


@pytest.fixture(scope="module")
def x(y):
    return pd.DataFrame({"z": y["a"] + np.random.default_rng(1).normal(size=90)})


def normal_parts(training, rows):
    margins = stats.norm.logpdf(rows, training.mean(), training.std(ddof=0))
    joint = stats.multivariate_normal.logpdf(rows, training.mean(), training.cov(ddof=0))
    return np.column_stack([margins, joint - margins.sum(1)])


def test_folds_are_scored_by_the_estimates_of_the_other_rows(y):
    result = cross_validate(Multivariate(margins="normal"), y, folds=4, **MLE)
    assert sorted(result.fold.value_counts()) == [22, 22, 23, 23]
    assert list(result.scores) == ["a", "b", "copula"]
    for fold in range(4):
        own = result.fold == fold
        assert np.allclose(result.scores[own], normal_parts(y[~own], y[own]), atol=2e-3)
    assert result.summary().loc["total", "sum"] == pytest.approx(result.total)
    by_label = cross_validate(
        Multivariate(margins="normal"), y.to_numpy(), folds=["wxyz"[k] for k in result.fold], **MLE
    )
    assert np.allclose(by_label.scores, result.scores)


def test_each_window_sees_all_the_earlier_rows_and_no_other(y):
    result = expanding_window(Multivariate(margins="normal"), y, start=0.7, fits=2, **MLE)
    expected = np.concatenate([normal_parts(y[:63], y[63:77]), normal_parts(y[:77], y[77:])])
    assert np.allclose(result.scores, expected, atol=2e-3)
    assert result.scores.index.equals(y.index[63:])
    assert result.y.equals(y[63:])


def test_the_prediction_of_shuffled_folds_is_in_the_order_of_the_rows(y, x):
    x = x.assign(z=y["a"] + 0.05 * x["z"].to_numpy()[::-1])
    result = cross_validate(Multivariate(margins="normal"), y, x, folds=2, **MLE)
    assert np.corrcoef(result.prediction.sample((20,)).mean(0)[:, 0], y["a"])[0, 1] > 0.99


def test_a_series_is_predicted_one_step_ahead(y):
    result = expanding_window(Autoregressive(margins="normal"), y["a"], start=80, fits=1, **MLE)
    posterior = result.posteriors[0]
    (margin,), slope = posterior.margins().values(), posterior.samples["coefficients"].item()
    mean, sd = margin.mean.item(), margin.stddev.item()
    law = stats.norm(mean + slope * (y["a"][79:89].to_numpy() - mean), sd * (1 - slope**2) ** 0.5)
    assert np.allclose(result.scores.sum(axis=1), law.logpdf(y["a"][80:]))
    assert np.allclose(result.scores["a"], stats.norm.logpdf(y["a"][80:], mean, sd))
    risk = backtest(result.prediction, result.y, 0.05, draws=10_000).value_at_risk[0.05]
    assert (abs(risk - law.ppf(0.05)) < 4 * 0.0212 * law.std()).all()


def test_parts_of_discrete_and_missing_cells(y):
    table = y.assign(b=(y["b"] - y["b"].min()).round())
    posterior = tc.fit(Multivariate(margins=["normal", "poisson"], two_stage=True), table[:80], **MLE)
    rows = table[80:].copy()
    rows.iloc[0, 0] = np.nan
    parts = posterior.log_score_parts(rows)
    assert np.allclose(parts["b"], stats.poisson.logpmf(rows["b"], table["b"][:80].mean()), atol=1e-3)
    assert parts.iloc[0][["a", "copula"]].tolist() == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "columns", "covariates", "options"),
    [
        (Regression("linear", prior="ridge"), "a", True, SHORT),
        (GaussianProcess(), "a", True, MLE),
        (MarkovVine(pair="clayton", margins="normal"), ["a", "b"], True, MLE),
        (UCSV(), "a", False, SHORT),
    ],
    ids=lambda each: type(each).__name__ if isinstance(each, Model) else "",
)
def test_every_model_is_scored_and_predicted(y, x, model, columns, covariates, options):
    y, x = y[columns], x if covariates else None
    result = expanding_window(model, y, x, start=84, fits=1, **options)
    posterior, rows = pickle.loads(pickle.dumps(result.posteriors[0])), (y[84:], x[84:] if covariates else None)
    assert np.allclose(result.scores.sum(axis=1), posterior.log_score(*rows))
    # The base class predicts a row, extends the fit by it, and so on.
    found, plain = result.prediction.sample((600,)), Model.predict_each(posterior.model, posterior.samples, *rows)
    assert found.shape == (600, 6, len(result.scores.columns) - 1)
    pairs = zip(found.flatten(1).T, plain.sample((600,)).flatten(1).T, strict=True)
    assert min(stats.ks_2samp(*pair).pvalue for pair in pairs) > 1e-4


def test_a_filter_over_counts_predicts_what_it_scores(y):
    counts = (y["a"] - y["a"].min()).round()
    posterior = tc.fit(MarkovVine(pair="gaussian", margins="discrete"), counts[:80], **SHORT)
    drawn = posterior.predict_each(counts[80:]).sample((4000,))[..., 0]
    share = (drawn == torch.tensor(counts[80:].to_numpy())).double().mean(0)
    assert (share - posterior.log_score(counts[80:]).exp()).abs().max() < 4 * 0.5 / 4000**0.5


def test_folds_together_fit_their_own_rows(y, x):
    model, folds = Regression("linear", prior="ridge", margin="normal"), np.arange(90) % 3 == 0
    result = cross_validate(model, y["a"], x, folds=folds, together=True, **SHORT)
    apart = cross_validate(model, y["a"], x, folds=folds, **SHORT)
    assert [each.model.rows for each in result.posteriors] == [30, 60]
    assert np.allclose(result.scores["a"], apart.scores["a"])
    assert result.scores["copula"].sum() > 0


@pytest.mark.slow
def test_processes_give_the_same_result_and_warnings(y):
    results = []
    for processes in (1, 2):
        with pytest.warns(tc.FitWarning):
            results.append(cross_validate(Multivariate(), y, folds=2, processes=processes, **SHORT))
    pd.testing.assert_frame_equal(results[0].scores, results[1].scores, rtol=1e-12)
    assert backtest(results[1].prediction, y, draws=500).value_at_risk.shape == (90, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: cross_validate(MarkovVine(), y), "Use expanding_window"),
        (lambda y: cross_validate(UCSV(), y["a"]), "Use expanding_window"),
        (lambda y: cross_validate(Multivariate(), y, folds=1), "from 2 to the 90"),
        (lambda y: cross_validate(Multivariate(), y, folds=[0, 1]), "a label for each"),
        (lambda y: cross_validate(Multivariate(), y, together=True), "method='mcmc'"),
        (lambda y: cross_validate(Multivariate(), y, processes=0), "processes must"),
        (lambda y: cross_validate(Multivariate(), y[:4], folds=2, progress=False), "in fold 0"),
        (lambda y: expanding_window(Multivariate(), y[::-1]), "future"),
        (lambda y: expanding_window(Multivariate(), y, start=90), "start must"),
        (lambda y: expanding_window(Multivariate(), y, fits=19), "18 held-out"),
        (lambda y: map_in_processes(lambda each: each, [1, 2], 2), "top of a module"),
    ],
)
def test_bad_input_is_refused(y, call, message):
    with pytest.raises(ValueError, match=message):
        call(y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        CovariateDependent("clayton"),
        CovariateDependent("gaussian", "garch", select=False),
        CovariateDependent("gumbel", "sv", select=False),
        DynamicFactor("gaussian", margins="garch"),
    ],
    ids=["split_t", "garch", "sv", "dynamic factor"],
)
def test_no_prediction_of_a_risk_model_sees_its_own_day_or_a_later_one(model):
    random = np.random.default_rng(2)
    y = pd.DataFrame(random.normal(size=(150, 1)) + random.normal(size=(150, 2)), columns=["a", "b"])
    x = None if isinstance(model, DynamicFactor) else random.normal(size=(150, 1))
    result = expanding_window(model, y, x, start=140, fits=1, method="svi", steps=5, draws=50, progress=False)
    posterior, later = pickle.loads(pickle.dumps(result.posteriors[0])), None if x is None else x[140:]
    assert list(result.scores) == ["a", "b", "copula"]
    assert np.allclose(result.scores.sum(axis=1), posterior.log_score(result.y, later))
    crash = result.y.copy()
    crash.iloc[5:] = -8.0
    calm, wild = (backtest(posterior.predict_each(each, later), each, draws=500) for each in (result.y, crash))
    assert np.allclose(calm.value_at_risk[:6], wild.value_at_risk[:6])
    assert np.allclose(calm.value_at_risk[6:], wild.value_at_risk[6:]) != model.is_series
    if model.is_series:
        with pytest.raises(ValueError, match="Use expanding_window"):
            cross_validate(model, y, x)


def test_each_fold_has_a_checkpoint_of_its_own(y, tmp_path):
    first, again = (cross_validate(Multivariate(), y, folds=2, checkpoint=tmp_path, **SHORT) for _ in range(2))
    assert sorted(each.name for each in tmp_path.iterdir()) == ["fold-0", "fold-1"]
    assert first.scores.equals(again.scores)
