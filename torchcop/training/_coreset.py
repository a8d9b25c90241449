r"""Weights that give a sample the likelihood of all the rows.

Minibatches alone leave noise in a fit's mean that is many times the width of a posterior from millions of rows. So a
pass over the stream sums the log likelihood at draws :math:`\theta_k` of the fit, and the sample's weights move as
little as they can to make :math:`\sum_i w_i \ell_i(\theta_k)` equal to those sums, up to a constant. That is the
calibration of Deville and Särndal (1992), used as in the coresets of Naik, Rousseau and Campbell (2022).
"""

import math

import torch
from torch import Tensor

from torchcop.inference.approximation import Approximation
from torchcop.inference.diagnostics import Samples
from torchcop.models.base import Batch, Model
from torchcop.training._batches import count_rows
from torchcop.training._stream import Stream, encode_window
from torchcop.training._team import Team

_SPARE_DRAWS, _MOST_DRAWS = 32, 1024
_CELLS_AT_ONCE = 2**17
_PRECISION = 0.01  # Nats. Differences under this are not worth a change of the weights.
_ITERATIONS, _LARGEST_FALL = 12, 4.0
_LEAST_TOLERANCE, _TOLERATED_SHIFT = 0.25, 0.1


def draw_anchors(approximation: Approximation, team: Team) -> Samples:
    """Enough draws to fix a linear function of the parameters twice over."""
    # Every process draws, so that their generators stay in step.
    own = approximation.sample(min(2 * _size(approximation) + _SPARE_DRAWS, _MOST_DRAWS))
    return team.first(lambda: own)


def tolerance(approximation: Approximation) -> float:
    """The error, in nats, that would move each parameter by a tenth of its posterior sd."""
    return max(_TOLERATED_SHIFT * math.sqrt(_size(approximation)), _LEAST_TOLERANCE)


@torch.no_grad()
def calibrate(model: Model, draws: Samples, sample: Batch, stream: Stream, number: int) -> tuple[float, Tensor]:
    """Read the stream once. Gives the sd, over the draws, of the error of the present weights; and better weights."""
    device = next(iter(draws.values())).device

    def terms(batch: Batch) -> list[Tensor]:
        size, centred = max(_CELLS_AT_ONCE // len(next(iter(draws.values()))), 256), []
        for at in range(0, count_rows(batch), size):
            part = model.row_log_likelihoods(
                draws, {name: each[at : at + size].to(device) for name, each in batch.items()}
            )
            centred.append(part - part.mean(0) if batch is sample else (part - part.mean(0)).sum(1, keepdim=True))
        return centred

    features = torch.cat(terms(sample), 1).cpu()
    total = features.new_zeros(len(features))
    for window in stream.windows(number, "Weighing"):
        if len((own := stream.own_share(window))[0]):
            total += torch.cat(terms(encode_window(model, own)), 1).sum(1).cpu()
    total, weights = stream.team.sum(total), sample["weight"].cpu()
    if not (total.isfinite().all() and features.isfinite().all()):
        raise FloatingPointError("The log likelihood of the loader's rows is not finite. Look for wild values in them.")
    error = float((total - features @ weights).std())
    features, total = (
        torch.cat([features, torch.ones_like(features[:1])]),
        torch.cat([total, total.new_tensor([stream.summary.rows])]),
    )
    for _ in range(_ITERATIONS):
        scaled = features * weights
        # In terms of the singular values, since the square of so ill-conditioned a matrix would lose its small ones.
        left, values, right = torch.linalg.svd(scaled, full_matrices=False)
        change = (total - scaled.sum(1)) @ left * (values / (values.square() + _PRECISION**2)) @ right
        weights = weights * (1 + change).clamp(min=1 / _LARGEST_FALL)
        if change.min() > 1 / _LARGEST_FALL - 1:
            break
    return error, weights


def describe_error(error: float) -> str:
    return f"its sample's log likelihood is {error:.2g} nats from that of all the rows (raise sample_rows)"


def _size(approximation: Approximation) -> int:
    return sum(shape.numel() for shape in approximation.shapes.values())
