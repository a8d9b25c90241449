"""Scores of a predictive distribution: torchcop's, or any univariate one of torch."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.data import DataError, ResponseSchema
from torchcop.margins import Margin, interval, probability, quantile
from torchcop.margins._rules import is_discrete
from torchcop.special import Probability, ndtr

_REACH = 6.5  # Normal scores beyond this have probability 4e-11.
_NODES = 32
_STEP_LEVELS = 521


def crps(prediction: Distribution, y: Any) -> Tensor:
    r"""The continuous ranked probability score of each row, in the units of ``y``. Lower is better.

    It is :math:`2\int_0^1 (1\{y < q_\tau\} - \tau)(q_\tau - y)\,d\tau`, by Gauss-Legendre quadrature over the normal
    score of :math:`\tau` on each side of the outcome. For a discrete prediction it is a sum over the steps of the cdf.

    Args:
        prediction: With batch shape ``(rows,)``.
        y: The outcomes, of shape ``(rows,)``.
    """
    y = outcomes(prediction, y)
    if is_discrete(prediction):
        return _discrete_crps(prediction, y)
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
    """The share of the outcomes that lie in their central predictive intervals of probability ``level``.

    An outcome with a mass counts by the part of that mass that is inside (Czado, Gneiting and Held 2009), so a
    calibrated prediction covers ``level`` however coarse the response is.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}.")
    return share_inside(*transforms(prediction, outcomes(prediction, y)), level).mean()


def transforms(prediction: Distribution, y: Tensor) -> tuple[Tensor, Tensor]:
    r""":math:`P(Y < y)` and :math:`P(Y \le y)`."""
    lower, upper = interval(prediction, y)
    # One that cannot pass gradients to its draws may have masses beside its density.
    if isinstance(prediction, Margin) and not prediction.has_rsample and not is_discrete(prediction):
        lower = prediction.probability_below(y)
    return lower.value, upper.value


def share_inside(lower: Tensor, upper: Tensor, level: Tensor | float) -> Tensor:
    """How much of each range of probabilities lies in the central one of this length."""
    low, high, width = 0.5 - level / 2, 0.5 + level / 2, upper - lower
    overlap = (upper.clamp(low, high) - lower.clamp(low, high)) / torch.where(width > 0, width, 1.0)  # type: ignore[arg-type]
    return torch.where(width > 0, overlap, ((upper - 0.5).abs() <= level / 2).to(upper.dtype))


def outcomes(prediction: Distribution, y: Any) -> Tensor:
    """``y`` as a tensor on the prediction's device, with one value for each of its rows."""
    labelled = getattr(prediction, "levels", ()) and not (isinstance(y, Tensor) and y.is_floating_point())
    values = (prediction.response if labelled else ResponseSchema()).encode(y)  # type: ignore[attr-defined]
    if prediction.batch_shape not in ((), values.shape):
        raise DataError(f"y has {len(values):,} rows, but the prediction has shape {tuple(prediction.batch_shape)}.")
    tensors = (each for each in vars(prediction).values() if isinstance(each, Tensor) and each.dim())
    return values.to(next(tensors, values).device)


def _discrete_crps(prediction: Distribution, y: Tensor) -> Tensor:
    r""":math:`\int (F(t) - 1\{y \le t\})^2 dt`. Values too rare to be met on a fine grid of levels are interpolated."""
    levels = Probability.from_normal_score(torch.linspace(-_REACH, _REACH, _STEP_LEVELS).to(y).unsqueeze(-1))
    steps = quantile(getattr(prediction, "margin", prediction), levels).to(y)
    steps = torch.cat([steps.flatten(), y]).unique().unsqueeze(-1)
    below, through = transforms(prediction, steps)
    return (((through[:-1] + below[1:]) / 2 - (y <= steps[:-1]).to(y)).square() * steps.diff(dim=0)).sum(0).to(y)
