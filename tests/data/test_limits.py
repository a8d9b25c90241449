import numpy as np
import pandas as pd
import pytest
import torch

import torchcop as tc
from torchcop.data import CovariateSchema, limits

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")

HUGE = 10**13


@pytest.fixture(scope="module")
def series():
    return tc.fit(tc.models.Autoregressive(margins="normal"), np.random.default_rng(0).normal(size=30), method="mle")


@pytest.mark.parametrize(
    "request_of",
    [
        lambda fit: fit.simulate(HUGE),
        lambda fit: fit.forecast(HUGE),
        lambda fit: fit.impute(draws=HUGE),
        lambda fit: tc.fit(tc.models.Autoregressive(), torch.randn(30), draws=HUGE),
    ],
)
def test_a_request_that_no_machine_could_hold(series, request_of):
    with pytest.raises(tc.DataError, match=r"10,000,000,000,000.* would need at least [\d,.]+ GiB"):
        request_of(series)


@pytest.mark.parametrize(
    ("model", "shape", "advice"),
    [
        (tc.models.Multivariate(margins="rank"), (20, 50), "factor copula"),
        (tc.models.MarkovVine(margins="rank"), (60, 50), "DynamicFactor"),
        (tc.models.GaussianProcess(inducing=None), (200,), "inducing='auto'"),
    ],
)
def test_a_model_too_large_for_the_machine(model, shape, advice, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MEMORY_BYTES", 2**20)
    with pytest.raises(tc.DataError, match=advice):
        tc.fit(model, torch.randn(shape), torch.randn(200, 1) if len(shape) == 1 else None)


def test_too_many_features_for_the_machine(monkeypatch):
    x = pd.DataFrame({"shop": [f"shop {at % 200}" for at in range(1000)]})
    schema = CovariateSchema.infer(x, standardize=True)
    monkeypatch.setattr(limits, "MAX_MEMORY_BYTES", 2**20)
    assert schema.encode(x[:100]).shape == (100, 200)
    with pytest.raises(tc.DataError, match="1,000 rows of 200 features"):
        schema.encode(x)
