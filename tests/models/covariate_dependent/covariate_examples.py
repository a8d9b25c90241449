"""Simulated tables for the covariate-dependent model, made from the distributions and not from the model."""

import warnings

import pandas as pd
import torch

import torchcop as tc


def fit(y, x=None, *, method="mle", steps=None, draws=200, **keywords):
    """With no warning of a failed check, which the tests read from the diagnostics where it matters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.FitWarning)
        model = tc.models.CovariateDependent(**keywords)
        return tc.fit(model, y, x, method=method, steps=steps, draws=draws, progress=False)


def covariates(rows, names, seed=0):
    torch.manual_seed(seed)
    x = torch.randn(rows, len(names), dtype=torch.float64)
    return pd.DataFrame(x.numpy(), columns=list(names)), x.T


def returns(rows, seed=0):
    """Split t's under a Joe-Clayton copula. The lower tail and one scale follow ``stress``, and one mode ``news``."""
    x, (stress, news) = covariates(rows, ["stress", "news"], seed)
    copula = tc.JoeClaytonCopula.from_tail_dependence((-0.3 + stress).sigmoid(), torch.tensor(0.4).double())
    margins = [tc.margins.SplitT(100 + 5 * news, 10.0, 1.5, 6.0), tc.margins.SplitT(0.0, (stress / 2).exp(), 1.0, 5.0)]
    truth = tc.JointDistribution(copula, margins)
    return pd.DataFrame(truth.sample().numpy(), columns=["oil", "gas"]), x, truth


def garch(rows, seed=0):
    """Two GARCH(1,1) series with normal errors, whose Kendall's tau is ``tanh((1 + stress / 2) / 2)``."""
    x, (stress,) = covariates(rows, ["stress"], seed)
    errors = torch.special.ndtri(tc.GaussianCopula.from_kendall_tau(((1 + stress / 2) / 2).tanh()).sample())
    variance, values = torch.ones(2).double(), []
    for error in errors:
        values.append(variance.sqrt() * error)
        variance = 0.1 + 0.15 * values[-1] ** 2 + 0.75 * variance
    days = pd.bdate_range("2001-01-01", periods=rows, name="day")
    return pd.DataFrame(torch.stack(values).numpy(), days, ["oil", "gas"]), x.set_axis(days)
