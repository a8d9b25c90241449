"""Weighted sums of quantities that are held as logarithms, with weights that may be zero."""

import math

import torch
from torch import Tensor

from torchcop.special._host import known_to_hold
from torchcop.special.probability import Probability


def log_mix(weights: Tensor, logs: Tensor) -> Tensor:
    r""":math:`\log \sum_k w_k e^{l_k}` over the first axis of two tensors that broadcast.

    Unlike ``logsumexp(weights.log() + logs)``, it has the right gradient in a weight of zero. That gradient, the ratio
    of the term to the sum, stops growing near the square root of the largest float.
    """
    with torch.no_grad():
        shift = (logs + torch.zeros_like(weights).masked_fill(weights == 0, -math.inf)).amax(0)
        empty = shift == -math.inf
        shift = shift.masked_fill(empty, 0.0)
    total = (weights * (logs - shift).clamp(max=math.log(torch.finfo(logs.dtype).max) / 2).exp()).sum(0)
    if known_to_hold(~empty):
        return total.log() + shift
    return (total.masked_fill(empty, 1.0).log() + shift).masked_fill(empty, -math.inf)


def mix_probabilities(weights: Tensor, log: Tensor, log_complement: Tensor) -> Probability:
    r""":math:`\sum_k w_k p_k` over the first axis, from both logarithms of each :math:`p_k`. The weights sum to 1."""
    lower, upper = log_mix(weights, log), log_mix(weights, log_complement)
    # The larger sum is within rounding of 1, so its logarithm has to come from the smaller.
    is_upper = upper < lower
    return Probability.from_tail(torch.where(is_upper, upper, lower), is_upper)
