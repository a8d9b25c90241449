"""One small fit of each model, saved once in ``format_1/`` with what it gave then.

``python tests/io/kept_fits.py`` adds those that are missing. A released one is never written again, since it stands for
the fits that users have.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchcop as tc
from torchcop import models

FOLDER = Path(__file__).with_name("format_1")
FITTED_ROWS = 40

# The model, its response, its covariates, and the method.
CASES = {
    "regression": (lambda: models.Regression(members=2, hidden=(4,)), "price", ["age", "town"], "svi"),
    "regression_of_counts": (lambda: models.Regression("spline", knots=3), "visits", ["age"], "mcmc"),
    "gaussian_process": (models.GaussianProcess, "price", ["age"], "svi"),
    "multivariate": (models.Multivariate, ["price", "visits", "grade"], None, "mcmc"),
    "multivariate_vine": (lambda: models.Multivariate("vine"), ["a", "b", "c"], None, "mle"),
    "markov_vine": (models.MarkovVine, "visits", None, "svi"),
    "autoregressive": (models.Autoregressive, ["a", "b"], None, "mle"),
    "ucsv": (models.UCSV, "a", None, "svi"),
    "covariate_dependent": (models.CovariateDependent, ["a", "b"], ["age"], "mcmc"),
    "dynamic_factor": (lambda: models.DynamicFactor(margins=["sv", "garch_t", "rank"]), ["a", "b", "c"], None, "svi"),
}


def rows(name, part):
    """A case's ``(y, x)``."""
    table = pd.read_csv(FOLDER / "table.csv", index_col="day", parse_dates=True, float_precision="round_trip")[part]
    table["grade"] = pd.Categorical(table["grade"], ["low", "middle", "high"], ordered=True)
    _, response, covariates, _ = CASES[name]
    return table[response], None if covariates is None else table[covariates]


def results(posterior, name):
    """What a fit says, as lists of numbers."""
    torch.manual_seed(0)
    found = {f"samples/{key}": values.double().mean((0, 1)) for key, values in posterior.samples.items()}
    found |= {f"states/{key}": posterior.states[key].mean[-1] for key in posterior.states}
    found["log_score"] = posterior.log_score(*rows(name, slice(FITTED_ROWS, None)))
    return {key: values.detach().flatten().tolist() for key, values in found.items()}


def main():
    warnings.simplefilter("ignore", tc.FitWarning)
    if not (FOLDER / "table.csv").exists():
        _simulate().round(3).to_csv(FOLDER / "table.csv")
    for name, (model, _, _, method) in CASES.items():
        if not (FOLDER / name).exists():
            sizes = {"steps": 30, "chains": 2, "warmup": 10, "draws": 8, "progress": False}
            posterior = tc.fit(model(), *rows(name, slice(FITTED_ROWS)), method=method, **sizes)
            posterior.save(FOLDER / name)
            (FOLDER / f"{name}.json").write_text(json.dumps(results(posterior, name)) + "\n")


def _simulate():
    random, count = np.random.default_rng(0), FITTED_ROWS + 4
    age, common = random.normal(size=(2, count))
    table = pd.DataFrame({name: common + random.standard_t(6, count) for name in "abc"})
    table = table.assign(age=40 + 10 * age, town=random.choice(["Oslo", "Tromsø"], count))
    table = table.assign(price=np.exp(age / 2 + common / 3), visits=random.poisson(np.exp(0.5 + age / 2)))
    table["grade"] = pd.Series(pd.cut(age + common, [-9, -0.5, 0.5, 9], labels=["low", "middle", "high"])).drop([3, 7])
    return table.set_axis(pd.date_range("2024-01-01", periods=count, name="day"))


if __name__ == "__main__":
    main()
