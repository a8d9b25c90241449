"""The ways in which a guide can be given."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

from pyro.infer.autoguide import AutoGuide
from torch import nn

from torchcop.inference.factor_covariance import FactorCovariance
from torchcop.inference.vbda.guide import FAMILIES, VBDA
from torchcop.models import Model

GuideChoice = str | nn.Module | Callable[[Model], nn.Module] | None

_NAMED: dict[str, Callable[[Model], Any]] = {
    "factor_covariance": FactorCovariance,
    "mean_field": lambda model: FactorCovariance(model, factors=0),
    **{name: partial(VBDA, latent=name) for name in FAMILIES if name != "auto"},
}


def make_guide(model: Model, guide: GuideChoice) -> nn.Module:
    """From a name, a guide, a function of the model such as a guide's class, or None for the model's own."""
    if isinstance(guide, str) and guide not in _NAMED:
        raise ValueError(f"guide must be a guide or one of {', '.join(map(repr, _NAMED))}, not {guide!r}.")
    if isinstance(guide, nn.Module):
        return guide
    made = model.default_guide() if guide is None else _NAMED[guide](model) if isinstance(guide, str) else guide(model)
    if not isinstance(made, nn.Module):
        raise TypeError("A guide must be a torch.nn.Module, such as a PyroModule, that holds its own parameters.")
    return made


def copy_together(model: Model, guide: GuideChoice) -> tuple[Model, GuideChoice]:
    """Copies of the two, with the guide's copy bound to the model's."""
    if not isinstance(guide, nn.Module):
        return copy.deepcopy(model), guide
    memo: dict[int, Any] = {}
    # Copying one of Pyro's guides makes both it and its copy forget their model.
    bound = [(part, part._model, part.master) for part in guide.modules() if isinstance(part, AutoGuide)]
    copies = copy.deepcopy((model, guide), memo)
    for part, its_model, master in bound:
        part._model, part.master = its_model, master
        memo[id(part)]._model = copy.deepcopy(its_model, memo)
    return copies
