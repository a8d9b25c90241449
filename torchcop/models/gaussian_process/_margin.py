"""The response's margin. ``"auto"`` is a kernel density as smooth as the process would like it."""

import math
import warnings
from collections.abc import Callable

from torch import Tensor
from torch.distributions import Distribution

from torchcop.data import DataWarning
from torchcop.margins import KernelDensity
from torchcop.models._margins import check_logarithm, fit_margin, heavily_tied, warn_of_awkward_response
from torchcop.models.base import Batch
from torchcop.models.gaussian_process._rows import first_rows
from torchcop.models.gaussian_process._target import Target

_WIDER = (2.0, 4.0, 8.0)
_PILOT_ROWS = 600
_LEAST_GAIN = 3.0  # Nats.
_LOW_COUNT, _TIED_SHARE, _TIED_ROWS = 30, 0.1, 5


def first_margin(choice: str | Distribution, response: Tensor, column: str) -> Distribution:
    """Fit the margin, and warn of a response that is not continuous or is otherwise awkward."""
    if isinstance(choice, str) and choice == "log_kde":
        check_logarithm(response, column)
    margin = fit_margin(choice, response)
    values, counts = response.unique(return_counts=True)
    low_counts = (values == values.round()).all() and response.abs().median() <= _LOW_COUNT and counts.max() > 2
    tied = counts.max() > max(_TIED_SHARE * len(response), _TIED_ROWS)
    # Heavier ties get the warning that every continuous margin gives.
    if (low_counts or tied) and not heavily_tied(counts):
        found = "holds small whole numbers" if low_counts else f"is often exactly {float(values[counts.argmax()]):g}"
        warnings.warn(
            f"Column {column!r} {found}, but GaussianProcess takes it as continuous: it scores densities, and draws "
            "values in between. Regression has margins for counts, levels and point masses.",
            DataWarning,
            stacklevel=2,
        )
    warn_of_awkward_response(margin, response, column)
    return margin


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
