import pickle

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torchcop as tc
from torchcop.sklearn import CopulaRegressor, log_score

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")


def quick(basis="linear"):
    return CopulaRegressor(basis, prior="ridge", method="mle")


def encoder():
    return make_column_transformer((OneHotEncoder(), ["town"]), remainder=StandardScaler(), sparse_threshold=1)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    results = check_estimator(quick(), on_fail=None)
    assert len(results) > 40
    assert [each["check_name"] for each in results if each["status"] == "failed"] == []


def test_it_is_the_same_fit_as_tc_fit(train, held_out):
    estimator = pickle.loads(pickle.dumps(tc.sklearn.CopulaRegressor("linear", method="mle").fit(*train[::-1])))
    posterior = tc.fit(tc.models.Regression("linear"), *train, method="mle")
    y, x = held_out
    mean, sd = estimator.predict(x, return_std=True)
    np.testing.assert_allclose(mean, posterior.predict(x).mean)
    np.testing.assert_allclose(sd, estimator.predict_distribution(x).stddev)
    assert log_score(estimator, x, y) == pytest.approx(posterior.log_score(y, x).mean().item())
    low, high = estimator.predict_quantiles(x, [0.05, 0.95]).T
    assert ((low < y) & (y < high)).mean() == pytest.approx(0.9, abs=0.05)


def test_pipelines_and_cross_validation(train):
    y, x = train
    lines = cross_val_score(make_pipeline(encoder(), LinearRegression()), x, y, cv=2)
    assert cross_val_score(make_pipeline(encoder(), quick("spline")), x, y, cv=2).min() > lines.max()
    grid = {"copularegressor__basis": ["linear", "spline"]}
    search = GridSearchCV(make_pipeline(encoder(), quick()), grid, scoring=log_score, cv=2).fit(x, y)
    assert search.best_params_ == {"copularegressor__basis": "spline"}
    with pytest.raises(TypeError, match="ends in one"):
        log_score(LinearRegression(), x, y)
