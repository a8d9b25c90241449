"""Checks of a user's equations, whose mistakes would otherwise give a wrong fit in silence."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchcop.copulas.conditional import ApproximationWarning
from torchcop.inference.diagnostics import Samples
from torchcop.margins._rules import support_of
from torchcop.models.state_space._equations import Equations, State, resolve

if TYPE_CHECKING:
    from torchcop.models.state_space.model import StateSpace

_POINTS, _STEPS = 4000, 8
_LARGEST_GAP = 0.07  # Two samples of that size from one law are so far apart with a probability of 1e-8.
_LARGEST_ERROR = 0.01  # In the log density of one value.


def check_prior(priors: Any, model: str) -> None:
    if not isinstance(priors, Mapping) or not priors:
        raise TypeError(f"{model}.prior() must return a dictionary of distributions, not {priors!r}.")
    for name, each in priors.items():
        if not isinstance(each, Distribution) or each.batch_shape or each.event_shape or support_of(each).is_discrete:
            raise TypeError(f"{model}.prior() must give {name!r} one continuous scalar distribution, not {each!r}.")


def check_laws(model: StateSpace, p: Samples) -> list[str]:
    """The names of the states, if the equations have the right form."""
    owner = type(model).__name__
    state: State = {}

    def draw(method: str, law: Any, name: str) -> Tensor:
        law = resolve(law, state) if callable(law) else law
        if not isinstance(law, Distribution) or law.event_shape or support_of(law) is not constraints.real:
            raise TypeError(
                f"{owner}.{method}() must give {name} a univariate distribution on the whole real line, not {law!r}. "
                "Write a positive quantity as the exponential of a real one."
            )
        return law.sample().to(next(iter(p.values())))

    first = model.stationary(p)
    if not isinstance(first, Mapping) or not first:
        raise TypeError(f"{owner}.stationary() must return a dictionary from each state's name to its distribution.")
    for name, law in first.items():
        state[name] = draw("stationary", law, repr(name))
    later = model.transition(p, state)
    if not isinstance(later, Mapping) or set(later) != set(first):
        raise TypeError(f"{owner}.transition() must return a dictionary with the keys of stationary(), {list(first)}.")
    for name in first:
        draw("transition", later[name], repr(name))
    draw("observation", model.observation(p, state), "the series")
    return list(first)


def check_stationarity(equations: Equations, p: Samples) -> None:
    """Simulate a few steps under each of some draws, and compare with what the model says that they lead to."""
    owner, first = type(equations.model).__name__, equations.draw_start(p, _POINTS)
    state = equations.draw_start(p, _POINTS)
    for _ in range(_STEPS):
        state = equations.move(p, state)
    for name in equations.names:
        if not _gap(first[name], state[name]) <= _LARGEST_GAP:
            raise ValueError(
                f"{owner}.stationary() is not the stationary law of its transition(): in {_STEPS} steps the "
                f"distribution of {name!r} moves away from it. Correct the one or the other."
            )
    if equations.model.auxiliary_margin(p) is not None:
        scores = equations.margin(p).score(equations.observe(p, state))
        if not _gap(scores, torch.randn_like(scores)) <= _LARGEST_GAP:
            raise ValueError(f"{owner}.auxiliary_margin() is not the margin that its other equations imply.")


def check_quadrature(equations: Equations, p: Samples) -> None:
    """Warn if, for a tenth of these draws, three times as many nodes give another margin."""
    scores = torch.linspace(-3, 3, 61).to(next(iter(p.values())))
    coarse, fine = (equations.margin(p, refine).value(scores)[1] for refine in (1, 3))
    error = float((coarse - fine).abs().mean(-1).nan_to_num(1e3).quantile(0.9))
    if error > _LARGEST_ERROR:
        message = (
            f"The quadrature over the states is too coarse: the auxiliary margin's log density is off by {error:.2g}. "
            "Pass a larger nodes=, or define auxiliary_margin()."
        )
        warnings.warn(ApproximationWarning(message), stacklevel=2)


def _gap(first: Tensor, second: Tensor) -> float:
    """The largest of the Kolmogorov distances between the rows of two samples."""
    both, order = torch.cat([first, second], -1).sort(-1)
    steps = torch.where(order < first.shape[-1], 1, -1).cumsum(-1)
    return float(steps.abs().max() / first.shape[-1]) if both.isfinite().all() else float("inf")
