"""The cdf and quantile function of any univariate distribution."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, Transform, TransformedDistribution

from torchcop.margins._counts import category_log_masses, restore_zeros
from torchcop.margins._discrete import count_quantile, discrete_probability
from torchcop.margins._families import FAMILIES
from torchcop.margins._precision import full_precision
from torchcop.margins._rules import WRAPPERS, check_univariate, is_discrete, rule_of, support_of
from torchcop.margins._search import grow_bracket, search_quantile
from torchcop.margins._support import on_support, support_ends
from torchcop.margins._transforms import apply, monotone_steps, orient
from torchcop.margins.base import Margin, check_unit_interval
from torchcop.margins.moving import margin_kinds
from torchcop.special import Probability
from torchcop.special.cubature import log_total
from torchcop.special.probability import move_inside


@full_precision
def probability(margin: Distribution, value: Tensor) -> Probability:
    r""":math:`P(X \le x)`, exact in both tails and differentiable in the value and in every parameter.

    At and beyond the ends of the support the result is that of ``Probability(0)`` or ``Probability(1)``, whose
    logarithms and normal score are finite. A distribution that torchcop has no rule for is as exact as its own ``cdf``.

    Args:
        margin: A :class:`Margin`, or a univariate distribution of torch or Pyro. Categories count as ordered.
        value: :math:`x`, which broadcasts with the margin's batch shape. Integers are read as float64.

    Raises:
        NotImplementedError: The margin has neither a rule nor a ``cdf``.
    """
    check_univariate(margin)
    if not value.is_floating_point():
        value = value.double()
    return (_count_probability(margin, value) if is_discrete(margin) else _probability(margin, value)).finite()


@full_precision
def interval(margin: Distribution, value: Tensor) -> tuple[Probability, Probability]:
    r""":math:`P(X < x)` and :math:`P(X \le x)`: the ends of the cell of the unit interval that stands for a value.

    Under a continuous margin both are :func:`probability`. Under a discrete one, an end of exactly 0 or 1 has an
    infinite logarithm, since the whole cell may be nearer to it than any float is. ``finite()`` moves it inside.
    """
    check_univariate(margin)
    if not is_discrete(margin):
        point = probability(margin, value)
        return point, point
    value = value if value.is_floating_point() else value.double()
    return _count_probability(margin, value, strict=True), _count_probability(margin, value)


@full_precision
def quantile(margin: Distribution, p: Probability | Tensor) -> Tensor:
    """The least value whose :func:`probability` reaches ``p``, in the broadcast shape of ``p`` and the margin's batch.

    A tensor is read as ``Probability(p)``, so exactly 0 and 1 give extreme quantiles rather than infinite ones. The
    quantiles of a discrete margin are floats, and have no gradient.
    """
    check_univariate(margin)
    if isinstance(p, Tensor):
        if margin._validate_args:
            check_unit_interval(p)
        if is_discrete(margin) and not isinstance(margin, Margin):
            # A step of the cdf near 1 may have been rounded up, and must still lead back to its own value.
            p = torch.where(p < 1, p * (1 - torch.finfo(p.dtype).eps), p)
        p = Probability(p)
    return _quantile(margin, p)


def _check_base(base: Distribution) -> None:
    check_univariate(base)
    if is_discrete(base):
        raise NotImplementedError(
            f"A transformed margin needs a continuous base, but {type(base).__name__} is discrete."
        )


def _count_dtype(margin: Distribution, like: Tensor | Probability) -> torch.dtype:
    if like.shape and not margin.batch_shape:
        return like.dtype
    return functools.reduce(torch.promote_types, [dtype for dtype, _ in margin_kinds(margin)], like.dtype)


def _count_probability(margin: Distribution, value: Tensor, strict: bool = False) -> Probability:
    p, dtype = discrete_probability(margin, value.double(), strict), _count_dtype(margin, value)
    return Probability.from_logs(p.log.to(dtype), p.log_complement.to(dtype))


def _parameters(margin: Distribution, rule: type, like: Tensor | Probability) -> list[Tensor]:
    # torch stores Python numbers as float32 scalars on the CPU. Their logarithms must not be taken in that precision.
    parameters = [getattr(margin, name) for name in FAMILIES[rule].parameters]
    scalar = parameters[0].dim() == 0
    dtype = like.dtype if scalar and like.shape else torch.promote_types(parameters[0].dtype, like.dtype)
    return [parameter.to(like.device if scalar and like.shape else None, dtype) for parameter in parameters]


def _probability(margin: Any, value: Tensor) -> Probability:
    """As :func:`probability`, but with infinite logarithms beyond the support, which a mixture's sum needs."""
    rule = rule_of(margin)
    if rule is Margin:
        return margin.probability(value)
    if rule in WRAPPERS:
        return _probability(margin.base_dist, value.expand(torch.broadcast_shapes(value.shape, margin.batch_shape)))
    if rule is MixtureSameFamily:
        return _mixture_probability(margin, value)
    if rule is TransformedDistribution:
        return _transformed_probability(margin.base_dist, monotone_steps(margin.transforms), value)
    if rule is None:
        return on_support(lambda x: Probability(margin.cdf(x)), support_of(margin), value)
    parameters = _parameters(margin, rule, value)
    value = value.to(parameters[0].dtype)
    return on_support(lambda x: FAMILIES[rule].cdf(x, *parameters), margin.support, value)


def _quantile(margin: Any, p: Probability) -> Tensor:
    rule = rule_of(margin)
    if rule is Margin:
        return margin.quantile(p)
    if rule in WRAPPERS:
        value = _quantile(margin.base_dist, p)
        return value.expand(torch.broadcast_shapes(value.shape, margin.batch_shape))
    if is_discrete(margin):
        return count_quantile(margin, p).to(_count_dtype(margin, p))
    if rule is MixtureSameFamily:
        return _mixture_quantile(margin, p)
    if rule is TransformedDistribution:
        return _transformed_quantile(margin.base_dist, monotone_steps(margin.transforms), p)
    if rule is None:
        return _plain_quantile(margin, p)
    return FAMILIES[rule].quantile(p, *_parameters(margin, rule, p))


def _mixture_probability(mixture: MixtureSameFamily, value: Tensor) -> Probability:
    parts = _probability(mixture.component_distribution, value.unsqueeze(-1))
    log_weights = restore_zeros(category_log_masses(mixture.mixture_distribution)).to(parts.dtype)
    below, above = log_total(log_weights + parts.log, -1), log_total(log_weights + parts.log_complement, -1)
    # The larger of the two sums is 1 up to rounding, and says nothing about the tail.
    return Probability.from_tail(*Probability.from_logs(below, above).smaller_tail())


def _mixture_quantile(mixture: MixtureSameFamily, p: Probability) -> Tensor:
    with torch.no_grad():
        low, high = _quantile(mixture.component_distribution, p[..., None]).aminmax(dim=-1)
    return search_quantile(lambda x: _mixture_probability(mixture, x), p, low, high)


def _transformed_probability(base: Distribution, steps: Sequence[Transform], value: Tensor) -> Probability:
    if not steps:
        _check_base(base)
        return _probability(base, value)
    *earlier, last = steps
    return on_support(
        lambda y: orient(last, _transformed_probability(base, earlier, apply(last.inv, y))), last.codomain, value
    )


def _transformed_quantile(base: Distribution, steps: Sequence[Transform], p: Probability) -> Tensor:
    if not steps:
        _check_base(base)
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
    return search_quantile(cdf, p, *grow_bracket(cdf, p, *support_ends(support_of(margin), value)))
