"""The models that can be named, and what their classes say of the columns that they read."""

import inspect
import re

from torchcop import models
from torchcop.cli._messages import suggestion
from torchcop.cli._options import Option, options_of
from torchcop.models import Model

MODELS: dict[str, type[Model]] = {
    "regression": models.Regression,
    "gaussian_process": models.GaussianProcess,
    "multivariate": models.Multivariate,
    "markov_vine": models.MarkovVine,
    "autoregressive": models.Autoregressive,
    "ucsv": models.UCSV,
    "covariate_dependent": models.CovariateDependent,
    "dynamic_factor": models.DynamicFactor,
}

# The flag --covariates chooses the columns of x for every model.
_FLAGS = {"covariates": "feature_covariates"}


def find_model(name: str) -> str:
    """The key of a model, which may also be written as its class is, or with hyphens."""
    keys = {key.replace("_", ""): key for key in MODELS}
    if (plain := re.sub(r"[-_ ]", "", name).lower()) not in keys:
        raise ValueError(f"There is no model {name!r}. {suggestion(name, MODELS)}")
    return keys[plain]


def name_of(model: Model) -> str:
    return next(name for name, kind in MODELS.items() if type(model) is kind)


def model_options(name: str) -> dict[str, Option]:
    return {_FLAGS.get(keyword, keyword): option for keyword, option in options_of(MODELS[name]).items()}


def has_one_target(model: Model) -> bool:
    return "margins" not in inspect.signature(type(model)).parameters


def is_regression(model: Model) -> bool:
    """Whether it predicts one column of independent rows."""
    return model.response_kind == "column"


def expects_covariates(model: Model) -> bool:
    """Whether the columns that are not its targets are its covariates by default."""
    return model.response_kind in ("column", "features")


def can_forecast(model: Model) -> bool:
    return type(model).forecast is not Model.forecast
