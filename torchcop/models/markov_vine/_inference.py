"""A Markov vine's variational fit, and its check."""

from collections.abc import Callable
from typing import Any

from torchcop.inference.approximation import Approximation
from torchcop.inference.vbda import VBDA
from torchcop.inference.vbda.choice import choose_family
from torchcop.models.base import Data, Model, TrainingPlan
from torchcop.models.markov_vine._guide import MixtureGuide, latent_site

_MOST_FOR_WEIGHTS = 30
_MOST_DRAWS = {"va2": 16, "grid": 8, "sequential": 2}
_PAIRS_IN_STEP = 2**15


def default_guide(model: Any) -> Callable[..., Any]:
    return VBDA(model, global_guide=MixtureGuide)


def training_plan(model: Any) -> TrainingPlan:
    """A mixture's guide has more to learn, and takes as many draws a step as the latent family leaves affordable."""
    site, mixed = latent_site(model), "gumbel_mixture" in model.family.pairs
    family = "va2" if site is None else choose_family(site)
    most = _MOST_DRAWS[family] if mixed else min(_MOST_DRAWS[family], 4)
    draws = min(max(_PAIRS_IN_STEP // (model.rows * len(model.family.edges)), 2), most)
    return TrainingPlan(steps=300 if mixed or family == "va2" else 200, learning_rate=0.2, particles=draws)


def check(model: Any, approximation: Approximation, data: Data) -> dict[str, Any]:
    if model.has_latent or model.family.size + model.fitted_margins.size > _MOST_FOR_WEIGHTS:
        return model.check_by_mcmc(approximation, data)
    return Model.check(model, approximation, data)
