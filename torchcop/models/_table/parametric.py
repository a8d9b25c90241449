"""Parametric margins. Each parameter is a link of a free number that is near zero for a typical column."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchcop.margins import AsymmetricLaplace, SplitT


class Link(NamedTuple):
    """``outer(centre + unit * free)``, with the centre and the unit taken from the data."""

    outer: str
    centre: Tensor | float
    unit: Tensor | float = 1.0


class Parametric(NamedTuple):
    """A family of margins.

    Attributes:
        links: From a column's values to its parameters' links. Covariates act on the first one, before its outer map.
        build: From the parameters by name to the distribution.
        support: The values that it can describe.
    """

    links: Callable[[Tensor], dict[str, Link]]
    build: Callable[..., Distribution]
    support: Any = constraints.real


OUTER: Mapping[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]] = {
    "identity": (torch.clone, torch.clone),
    "exp": (torch.exp, torch.log),
    "sigmoid": (torch.sigmoid, torch.logit),
}


def _located(y: Tensor) -> dict[str, Link]:
    return {"loc": Link("identity", y.mean(), y.std()), "scale": Link("exp", y.std().log())}


def _robust(y: Tensor) -> dict[str, Link]:
    spread = (y - y.median()).abs().median() * 1.4826
    spread = torch.where(spread > 0, spread, y.std())
    return {"loc": Link("identity", y.median(), spread), "scale": Link("exp", spread.log())}


def _mean(y: Tensor) -> dict[str, Link]:
    return {"mean": Link("exp", y.mean().log())}


def _overdispersed(y: Tensor) -> dict[str, Link]:
    excess = (y.var() - y.mean()).maximum(y.mean() / 5)
    return _mean(y) | {"concentration": Link("exp", (y.mean().square() / excess).log())}


def _negative_binomial(mean: Tensor, concentration: Tensor) -> Distribution:
    return dist.NegativeBinomial(concentration, logits=(mean / concentration).log(), validate_args=False)


def _zero_inflated(base: Distribution, gate: Tensor) -> Distribution:
    return dist.ZeroInflatedDistribution(base, gate=gate, validate_args=False)


def _plain(kind: Callable[..., Distribution]) -> Callable[..., Distribution]:
    return lambda **parameters: kind(**parameters, validate_args=False)


_DF, _GATE = {"df": Link("exp", math.log(8), 0.5)}, {"gate": Link("sigmoid", -1.5, 0.7)}
_COUNTS = constraints.nonnegative_integer

FAMILIES = {
    "normal": Parametric(_located, _plain(dist.Normal)),
    "student_t": Parametric(lambda y: _robust(y) | _DF, _plain(dist.StudentT)),
    "split_t": Parametric(lambda y: _robust(y) | {"skewness": Link("exp", 0.0, 0.5)} | _DF, _plain(SplitT)),
    "logistic": Parametric(_robust, _plain(dist.Logistic)),
    "laplace": Parametric(_robust, _plain(dist.Laplace)),
    "asymmetric_laplace": Parametric(
        lambda y: _robust(y) | {"asymmetry": Link("exp", 0.0, 0.5)}, _plain(AsymmetricLaplace)
    ),
    # Pyro's own validates its scale whatever it is told, which would end a run at the first divergent trajectory.
    "lognormal": Parametric(lambda y: _located(y.log()), _plain(torch.distributions.LogNormal), constraints.positive),
    "exponential": Parametric(_mean, lambda mean: dist.Exponential(1 / mean, False), constraints.positive),
    "gamma": Parametric(
        lambda y: _mean(y) | {"concentration": Link("exp", (y.mean().square() / y.var()).log())},
        lambda mean, concentration: dist.Gamma(concentration, concentration / mean, False),
        constraints.positive,
    ),
    "weibull": Parametric(
        lambda y: {
            "scale": Link("exp", y.log().mean() + 0.45 * y.log().std(), y.log().std()),
            "concentration": Link("exp", (1.28 / y.log().std()).log()),
        },
        _plain(dist.Weibull),
        constraints.positive,
    ),
    "beta": Parametric(
        lambda y: {
            "mean": Link("sigmoid", y.mean().logit()),
            "concentration": Link("exp", (y.mean() * (1 - y.mean()) / y.var()).log()),
        },
        lambda mean, concentration: dist.Beta(mean * concentration, (1 - mean) * concentration, False),
        constraints.unit_interval,
    ),
    "poisson": Parametric(_mean, lambda mean: dist.Poisson(mean, validate_args=False), _COUNTS),
    "negative_binomial": Parametric(_overdispersed, _negative_binomial, _COUNTS),
    "zero_inflated_poisson": Parametric(
        lambda y: _mean(y) | _GATE,
        lambda mean, gate: _zero_inflated(dist.Poisson(mean, validate_args=False), gate),
        _COUNTS,
    ),
    "zero_inflated_negative_binomial": Parametric(
        lambda y: _overdispersed(y) | _GATE,
        lambda mean, concentration, gate: _zero_inflated(_negative_binomial(mean, concentration), gate),
        _COUNTS,
    ),
}
