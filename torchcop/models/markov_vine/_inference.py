"""How a Markov vine is fitted."""

from collections.abc import Callable
from typing import Any

from torchcop.inference.approximation import Approximation
from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.inference.vbda import VBDA
from torchcop.models.base import Batch, Data, Model, TrainingPlan
from torchcop.models.markov_vine._sampler import sample

_MOST_FOR_WEIGHTS = 30


def default_guide(model: Any) -> Callable[..., Any]:
    return VBDA(model)


def training_plan(model: Any) -> TrainingPlan:
    return TrainingPlan(steps=400, learning_rate=0.08, particles=4)


def check(model: Any, approximation: Approximation, data: Data) -> dict[str, Any]:
    if model.has_latent or model.family.size + model.fitted_margins.size > _MOST_FOR_WEIGHTS:
        return model.check_by_mcmc(approximation, data)
    return Model.check(model, approximation, data)


def sample_posterior(model: Any, batch: Batch, plan: ChainPlan, start: Samples | None) -> Chains:
    return sample(model, batch, plan, start)
