"""The likelihood of a row whose normal score is known, or known to lie in an interval (Smith 2023, section 2.4)."""

import torch
from torch import Tensor

from torchcop.models.base import Batch
from torchcop.nn._shrinkage import log_normal
from torchcop.special.truncated import log_normal_mass

_FAR = 100.0


def close_ends(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Intervals with an infinite end moved to where no mass is left, so that gradients stay finite."""
    low, high = (each.nan_to_num(torch.nan, 0.0, 0.0) for each in (lower, upper))
    return (
        torch.where(lower == -torch.inf, high.clamp(max=0) - _FAR, lower),
        torch.where(upper == torch.inf, low.clamp(min=0) + _FAR, upper),
    )


def log_likelihood(batch: Batch, loc: Tensor, log_sd: Tensor) -> Tensor:
    """Each row's log density or log mass, if its score has this mean and log sd, of shape ``(..., rows)``."""
    inverse_sd = (-log_sd).exp()
    log_density = log_normal((batch["score"] - loc) * inverse_sd) - log_sd + batch["log_slope"]
    if "lower" not in batch:
        return log_density
    exact = batch["lower"] == batch["upper"]
    log_mass = log_normal_mass((batch["lower"] - loc) * inverse_sd, (batch["upper"] + exact - loc) * inverse_sd)
    return torch.where(exact, log_density, log_mass.to(log_density.dtype))


def component_scores(batch: Batch, loc: Tensor, scale: Tensor) -> Tensor:
    """:func:`log_likelihood` under each of the components ``(rows, components)`` of a prediction."""
    return log_likelihood(batch, loc.T, scale.log().T).T


def cell_moments(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean of a standard normal within finite ends, and its derivative in each. They sum to 1 less the variance."""
    log_mass = log_normal_mass(lower, upper)
    at_lower, at_upper = ((log_normal(end) - log_mass).exp() for end in (lower, upper))
    mean = at_lower - at_upper
    # In a narrow interval those differences cancel, and the normal is flat.
    narrow = upper - lower < 1e-3
    return (
        torch.where(narrow, (lower + upper) / 2, mean),
        (at_lower * (mean - lower)).masked_fill(narrow, 0.5),
        (at_upper * (upper - mean)).masked_fill(narrow, 0.5),
    )
