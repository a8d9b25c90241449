"""Priors of single free numbers, which several families share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

LEAST_DF = 0.5
USUAL_FREE_DF = math.log(8 - LEAST_DF)
_DF_SHAPE, _DF_RATE = 2.0, 0.1


def log_logistic(free: Tensor) -> Tensor:
    """The log density under which ``sigmoid(free)`` is uniform, for each element."""
    return logsigmoid(free) + logsigmoid(-free)


def sample_logistic(shape: Sequence[int]) -> Tensor:
    return torch.rand(tuple(shape), dtype=torch.float64).logit(eps=2.0**-53)


def log_signed_uniform(free: Tensor) -> Tensor:
    """The log density under which ``tanh(free)`` is uniform, for each element."""
    return log_logistic(2 * free) + math.log(2)


def sample_signed_uniform(shape: Sequence[int]) -> Tensor:
    return sample_logistic(shape) / 2


def degrees_of_freedom(free: Tensor) -> Tensor:
    return LEAST_DF + free.exp()


def log_df_prior(free: Tensor) -> Tensor:
    """``exp(free)`` is gamma with shape 2 and rate 0.1 (Juárez and Steel 2010). For each element."""
    return _DF_SHAPE * (free + math.log(_DF_RATE)) - _DF_RATE * free.exp() - math.lgamma(_DF_SHAPE)


def sample_df_prior(shape: Sequence[int]) -> Tensor:
    gamma = torch.distributions.Gamma(torch.tensor(_DF_SHAPE, dtype=torch.float64), _DF_RATE)
    return gamma.sample(torch.Size(shape)).log()
