"""A margin's log density or mass on the whole line."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from pyro.distributions import ZeroInflatedDistribution
from torch import Tensor
from torch.distributions import MixtureSameFamily, Transform, TransformedDistribution

from torchcop.margins._counts import COUNTS, category_log_masses, log_chances, restore_zeros
from torchcop.margins._discrete import count_parameters, count_range
from torchcop.margins._rules import WRAPPERS, rule_of, support_of
from torchcop.margins._support import interior_point, support_ends
from torchcop.margins._transforms import apply, monotone_steps
from torchcop.special._host import known_to_hold
from torchcop.special.cubature import log_total


def log_density(margin: Any, value: Tensor) -> tuple[Tensor, Tensor]:
    """The log density or mass, and whether the value is in the support. Outside it is -inf, with zero gradients.

    torch's own ``log_prob`` gives arbitrary numbers outside the support, clips small masses, and cancels for large
    counts. A discrete margin needs a float64 ``value``.
    """
    rule = rule_of(margin)
    if rule in WRAPPERS:
        return log_density(margin.base_dist, value.expand(torch.broadcast_shapes(value.shape, margin.batch_shape)))
    if rule is MixtureSameFamily:
        parts, inside = log_density(margin.component_distribution, value.unsqueeze(-1))
        weights = restore_zeros(category_log_masses(margin.mixture_distribution)).to(parts)
        return log_total(weights + parts, -1), inside.any(-1)
    if rule is ZeroInflatedDistribution:
        base, inside = log_density(margin.base_dist, value)
        gate, rest = (restore_zeros(each).to(base) for each in log_chances(margin, "gate", "gate_logits"))
        terms = torch.broadcast_tensors(torch.where(value == 0, gate, -math.inf), rest + base)
        return log_total(torch.stack(terms)), inside | (value == 0)
    if rule is TransformedDistribution:
        return _transformed(margin.base_dist, monotone_steps(margin.transforms), value)

    support = support_of(margin)
    inside = support.check(value) & value.isfinite()
    everywhere = known_to_hold(inside)
    if not everywhere:
        value = torch.where(inside, value, _point_of(margin, value))
    if rule in COUNTS:
        result = restore_zeros(COUNTS[rule].log_mass(value.detach(), *count_parameters(margin, rule, value)))
    else:
        result = margin.log_prob(value)
    return result if everywhere else result.masked_fill(~inside, -math.inf), inside


def _point_of(margin: Any, like: Tensor) -> Tensor:
    support = support_of(margin)
    if support.is_discrete and getattr(support, "whole_numbers", True):
        low, high = count_range(margin, like)
        return low.nan_to_num(neginf=0.0).minimum(high)
    low, high = support_ends(support, like)
    return low if support.is_discrete else interior_point(low, high)


def _transformed(base: Any, steps: Sequence[Transform], value: Tensor) -> tuple[Tensor, Tensor]:
    # torch takes the last transform's range for the support, though the base may reach only part of it.
    if not steps:
        return log_density(base, value)
    *earlier, last = steps
    low, high = support_ends(last.codomain, value)
    inside = (value > low) & (value < high)
    value = torch.where(inside, value, interior_point(low, high))
    before = apply(last.inv, value)
    result, inside_before = _transformed(base, earlier, before)
    return (result - last.log_abs_det_jacobian(before, value)).masked_fill(~inside, -math.inf), inside & inside_before
