"""Scores of a predictive distribution: torchcop's, or any continuous univariate one of torch."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.data import DataError, ResponseSchema
from torchcop.margins import probability, quantile
from torchcop.special import Probability, ndtr

_REACH = 6.5  # Normal scores beyond this have probability 4e-11.
_NODES = 32


def crps(prediction: Distribution, y: Any) -> Tensor:
    r"""The continuous ranked probability score of each row, in the units of ``y``. Lower is better.

    It is :math:`2\int_0^1 (1\{y < q_\tau\} - \tau)(q_\tau - y)\,d\tau`, by Gauss-Legendre quadrature over the normal
    score of :math:`\tau` on each side of the outcome.

    Args:
        prediction: With batch shape ``(rows,)``.
        y: The outcomes, of shape ``(rows,)``.
    """
    y = outcomes(prediction, y)
    kink = probability(prediction, y).normal_score.detach().clamp(-_REACH, _REACH)
    nodes, weights = (kink.new_tensor(each)[:, None] for each in np.polynomial.legendre.leggauss(_NODES))
    total = torch.zeros_like(kink)
    for side in (-1, 1):
        half = (_REACH - side * kink) / 2
        score = kink + side * half * (nodes + 1)
        distance = side * (quantile(prediction, Probability.from_normal_score(score)) - y)
        total = total + half * (weights * ndtr(-side * score) * distance * (-score.square() / 2).exp()).sum(0)
    return total * math.sqrt(2 / math.pi)


def interval_coverage(prediction: Distribution, y: Any, level: float = 0.9) -> Tensor:
    """The share of the outcomes that lie in their central predictive intervals of probability ``level``."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}.")
    transform = probability(prediction, outcomes(prediction, y)).value
    return ((transform - 0.5).abs() <= level / 2).to(transform.dtype).mean()


def outcomes(prediction: Distribution, y: Any) -> Tensor:
    """``y`` as a tensor on the prediction's device, with one value for each of its rows."""
    values = ResponseSchema().encode(y)
    if prediction.batch_shape not in ((), values.shape):
        raise DataError(f"y has {len(values):,} rows, but the prediction has shape {tuple(prediction.batch_shape)}.")
    tensors = (each for each in vars(prediction).values() if isinstance(each, Tensor) and each.dim())
    return values.to(next(tensors, values).device)
