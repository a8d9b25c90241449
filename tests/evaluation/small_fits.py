"""A rough fit of every model, to columns whose names are markup. The fits skip their checks, which are slow."""

import functools
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import signal

import torchcop as tc

SCRIPT, FORMULA = "<script>&amp;", "_$x^$ 温度 Ω"
LONG = "_$^$" + " very long\x07" * 40 + "<img>"
ROWS = 90
MODELS = (
    "Regression",
    "GaussianProcess",
    "Multivariate",
    "MarkovVine",
    "Autoregressive",
    "UCSV",
    "CovariateDependent",
    "DynamicFactor",
)


def quietly(model, y, x=None, **options):
    with (
        warnings.catch_warnings(action="ignore", category=tc.FitWarning),
        mock.patch.object(type(model), "check", return_value={"passed": True, "problems": []}),
    ):
        return tc.fit(model, y, x, seed=0, progress=False, **options)


@functools.cache
def small_fit(name):
    """The posterior, and 25 held-out rows with their covariates."""
    random, models = np.random.default_rng(0), tc.models
    noise = random.normal(size=(ROWS + 25, 3)) + random.normal(size=(ROWS + 25, 1))
    dates = pd.date_range("2020-01-01", periods=len(noise))
    table = pd.DataFrame(signal.lfilter([0.6], [1, -0.5], noise, 0), dates, [SCRIPT, FORMULA, LONG])
    first, pair, rest = table[SCRIPT], table[[FORMULA, LONG]], table[[SCRIPT]]
    labels = pd.cut(table[LONG], [-np.inf, 0, np.inf], labels=[FORMULA, LONG])
    gaps = first.mask(np.arange(len(table)) % 11 == 5)
    svi = {"method": "svi", "steps": 4, "draws": 20}
    model, y, x, options = {
        "Regression": (
            models.Regression("spline", prior="ridge", knots=3),
            first,
            pd.concat([table[FORMULA], labels], axis=1),
            {"method": "mcmc", "chains": 2, "draws": 8, "warmup": 8},
        ),
        "GaussianProcess": (models.GaussianProcess(), first, pair, {"method": "mle"}),
        "Multivariate": (models.Multivariate(), pd.concat([gaps, labels], axis=1), None, {"method": "mle"}),
        "MarkovVine": (models.MarkovVine(pair="gaussian"), np.floor(np.exp(gaps)).rename(FORMULA), None, svi),
        "Autoregressive": (models.Autoregressive(), pair, None, {"method": "mle"}),
        "UCSV": (models.UCSV(), gaps.rename(LONG), None, svi),
        "CovariateDependent": (
            models.CovariateDependent("clayton", "garch", select=False, two_stage=True),
            pair,
            rest,
            {"method": "mle"},
        ),
        "DynamicFactor": (models.DynamicFactor(margins="garch"), pair, None, svi),
    }[name]
    fitted, new = (None, None) if x is None else (x[:ROWS], x[ROWS:])
    return quietly(model, y[:ROWS], fitted, **options), y[ROWS:], new
