"""The cdf and quantile function of any continuous univariate distribution."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, Transform, TransformedDistribution, constraints

from torchcop.margins._families import FAMILIES
from torchcop.margins._search import grow_bracket, search_quantile
from torchcop.margins._support import on_support, support_ends
from torchcop.margins._transforms import apply, monotone_steps, orient
from torchcop.margins.base import Margin, check_unit_interval
from torchcop.special import Probability
from torchcop.special.probability import move_inside

_WRAPPERS = (ExpandedDistribution, MaskedDistribution)
_WITH_RULES = {Margin, MixtureSameFamily, TransformedDistribution, *_WRAPPERS, *FAMILIES}


def probability(margin: Distribution, value: Tensor) -> Probability:
    r""":math:`P(X \le x)`, exact in both tails and differentiable in the value and in every parameter.

    At and beyond the ends of the support the result is that of ``Probability(0)`` or ``Probability(1)``, whose
    logarithms and normal score are finite. A distribution that torchcop has no rule for is as exact as its own ``cdf``.

    Args:
        margin: A :class:`Margin`, or a continuous univariate distribution of torch or Pyro.
        value: :math:`x`, which broadcasts with the margin's batch shape. Integers are read as float64.

    Raises:
        NotImplementedError: The margin is discrete, or has neither a rule nor a ``cdf``.
    """
    _check(margin)
    if not value.is_floating_point():
        value = value.double()
    return _probability(margin, value).finite()


def quantile(margin: Distribution, p: Probability | Tensor) -> Tensor:
    """The inverse of :func:`probability`, in the broadcast shape of ``p`` and the margin's batch.

    A tensor is read as ``Probability(p)``, so exactly 0 and 1 give extreme quantiles rather than infinite ones.
    """
    _check(margin)
    if isinstance(p, Tensor):
        if margin._validate_args:
            check_unit_interval(p)
        p = Probability(p)
    return _quantile(margin, p)


def _check(margin: Distribution) -> None:
    name = type(margin).__name__
    if margin.event_shape:
        raise ValueError(f"A margin must be univariate, but {name} has event shape {tuple(margin.event_shape)}.")
    if _support(margin).is_discrete:
        raise NotImplementedError(f"{name} is discrete, and only continuous margins are supported.")


def _support(margin: Distribution) -> constraints.Constraint:
    try:
        return margin.support or constraints.real
    except NotImplementedError:
        return constraints.real


def _rule(margin: Distribution) -> type | None:
    """The nearest ancestor that has a rule, or None if the margin's own ``cdf`` is to be used."""
    if isinstance(margin, Margin):
        return Margin
    for ancestor in type(margin).__mro__:
        if ancestor in _WITH_RULES:
            return ancestor
        if "cdf" in vars(ancestor) and ancestor is not Distribution:
            return None
    raise NotImplementedError(
        f"{type(margin).__name__} has no cdf. Give it a `cdf` method, or subclass torchcop.margins.Margin."
    )


def _parameters(margin: Distribution, rule: type, like: Tensor | Probability) -> list[Tensor]:
    # torch stores Python numbers as float32 scalars on the CPU. Their logarithms must not be taken in that precision.
    parameters = [getattr(margin, name) for name in FAMILIES[rule].parameters]
    scalar = parameters[0].dim() == 0
    dtype = like.dtype if scalar and like.shape else torch.promote_types(parameters[0].dtype, like.dtype)
    return [parameter.to(like.device if scalar and like.shape else None, dtype) for parameter in parameters]


def _probability(margin: Any, value: Tensor) -> Probability:
    """As :func:`probability`, but with infinite logarithms beyond the support, which a mixture's sum needs."""
    rule = _rule(margin)
    if rule is Margin:
        return margin.probability(value)
    if rule in _WRAPPERS:
        return _probability(margin.base_dist, value.expand(torch.broadcast_shapes(value.shape, margin.batch_shape)))
    if rule is MixtureSameFamily:
        return _mixture_probability(margin, value)
    if rule is TransformedDistribution:
        return _transformed_probability(margin.base_dist, monotone_steps(margin.transforms), value)
    if rule is None:
        return on_support(lambda x: Probability(margin.cdf(x)), _support(margin), value)
    parameters = _parameters(margin, rule, value)
    value = value.to(parameters[0].dtype)
    return on_support(lambda x: FAMILIES[rule].cdf(x, *parameters), margin.support, value)


def _quantile(margin: Any, p: Probability) -> Tensor:
    rule = _rule(margin)
    if rule is Margin:
        return margin.quantile(p)
    if rule in _WRAPPERS:
        value = _quantile(margin.base_dist, p)
        return value.expand(torch.broadcast_shapes(value.shape, margin.batch_shape))
    if rule is MixtureSameFamily:
        return _mixture_quantile(margin, p)
    if rule is TransformedDistribution:
        return _transformed_quantile(margin.base_dist, monotone_steps(margin.transforms), p)
    if rule is None:
        return _plain_quantile(margin, p)
    return FAMILIES[rule].quantile(p, *_parameters(margin, rule, p))


def _mixture_probability(mixture: MixtureSameFamily, value: Tensor) -> Probability:
    parts = _probability(mixture.component_distribution, value.unsqueeze(-1))
    log_weights = mixture.mixture_distribution.logits.to(parts.dtype).log_softmax(-1)

    def mix(logs: Tensor) -> Tensor:
        terms = log_weights + logs
        empty = (terms == -math.inf).all(-1)
        return terms.masked_fill(empty.unsqueeze(-1), 0.0).logsumexp(-1).masked_fill(empty, -math.inf)

    # The larger of the two sums is 1 up to rounding, and says nothing about the tail.
    return Probability.from_tail(*Probability.from_logs(mix(parts.log), mix(parts.log_complement)).smaller_tail())


def _mixture_quantile(mixture: MixtureSameFamily, p: Probability) -> Tensor:
    with torch.no_grad():
        low, high = _quantile(mixture.component_distribution, p[..., None]).aminmax(dim=-1)
    return search_quantile(lambda x: _mixture_probability(mixture, x), p, low, high)


def _transformed_probability(base: Distribution, steps: Sequence[Transform], value: Tensor) -> Probability:
    if not steps:
        _check(base)
        return _probability(base, value)
    *earlier, last = steps
    return on_support(
        lambda y: orient(last, _transformed_probability(base, earlier, apply(last.inv, y))), last.codomain, value
    )


def _transformed_quantile(base: Distribution, steps: Sequence[Transform], p: Probability) -> Tensor:
    if not steps:
        _check(base)
        return _quantile(base, p)
    *earlier, last = steps
    return apply(last, _transformed_quantile(base, earlier, orient(last, p)))


def _plain_quantile(margin: Distribution, p: Probability) -> Tensor:
    # A plain cdf resolves nothing that a plain float does not.
    value = move_inside(p.value)
    try:
        return margin.icdf(value)
    except NotImplementedError:
        pass

    def cdf(x: Tensor) -> Probability:
        return _probability(margin, x)

    p = Probability(value)
    return search_quantile(cdf, p, *grow_bracket(cdf, p, *support_ends(_support(margin), value)))
