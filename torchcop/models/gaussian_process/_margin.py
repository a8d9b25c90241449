"""The margin that ``"auto"`` picks: a kernel density as smooth as the process would like it."""

import math
from collections.abc import Callable

from torch import Tensor
from torch.distributions import Distribution

from torchcop.margins import KernelDensity
from torchcop.models.base import Batch
from torchcop.models.gaussian_process._rows import first_rows
from torchcop.models.gaussian_process._target import Target

_WIDER = (2.0, 4.0, 8.0)
_PILOT_ROWS = 600
_LEAST_GAIN = 3.0  # Nats.


def choose_margin(
    target: Target, response: Tensor, plain: Distribution, encode: Callable[[Distribution], Batch]
) -> tuple[Distribution, float]:
    """Double the bandwidths for as long as that raises the peak of the whole model's density of the training rows.

    A bandwidth that suits the histogram leaves ripples in the map from a response to its normal score. Where the noise
    is small, the process has to take them for more of it.

    Args:
        target: The posterior, with no inducing points yet.
        response: The training responses.
        plain: Their kernel density.
        encode: Gives the training rows under a margin.

    Returns:
        The margin, and the factor on its bandwidths.
    """
    chosen, best, position = (plain, 1.0), -math.inf, None
    for factor in (1.0, *_WIDER):
        margin = plain if factor == 1 else KernelDensity(response, bandwidth=factor)
        pilot = first_rows(encode(margin), _PILOT_ROWS)
        position, height, _ = target.peak(pilot, position)
        height += float(pilot["log_slope"].sum())
        if height < best + _LEAST_GAIN:
            break
        chosen, best = (margin, factor), height
    return chosen
