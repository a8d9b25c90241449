"""How a margin must move when its column's gaps depend on the other columns.

The values that were seen are then no fair sample. If the gaps are at random given the rest of their rows, the normal
scores' full mean and sd follow from the EM algorithm for a multivariate normal (Dempster, Laird and Rubin 1977).
"""

import torch
from torch import Tensor

_ITERATIONS = 60
_BUDGET = 10**8  # Rows times the cube of the columns.
_ROWS_FOR_A_COLUMN = 5
_STANDARD_ERRORS, _LEAST_SHIFT = 3.5, 0.05


def shifts(scores: Tensor, missing: Tensor, exact: Tensor) -> dict[int, Tensor]:
    """For each column whose gaps are clearly not by chance, the mean and sd of its scores had all rows been seen.

    Args:
        scores: Each cell's median normal score, under a margin fitted to what was seen: ``(rows, columns)``.
        missing: Which cells are gaps.
        exact: Which are points.
    """
    dim = scores.shape[-1]
    kept = slice(None, None, max(len(scores) * dim**3 // _BUDGET, 1))
    scores, missing, exact = scores[kept], missing[kept], exact[kept]
    rows, seen = len(scores), (~missing).sum(0).to(scores)
    if dim < 2 or not missing.any() or rows < _ROWS_FOR_A_COLUMN * dim:
        return {}
    centred = (scores - scores.masked_fill(missing, 0).sum(0) / seen.clamp(min=1)).masked_fill(missing, 0)
    variance = centred.square().sum(0) / seen.clamp(min=1)
    mean, covariance = _expectation_maximisation(centred, missing)
    explained = 1 - 1 / (covariance.diagonal() * torch.linalg.inv(covariance).diagonal())
    error = (variance * (explained + dim / seen) * (1 / seen - 1 / rows)).sqrt()
    # An interval's median score moves less than the latent score does, and says little of its spread.
    points = exact.sum(0) == seen
    loc, scale = mean / variance, torch.where(points, (covariance.diagonal() / variance).sqrt(), 1.0)
    clear = (mean.abs() > _STANDARD_ERRORS * error) & (loc.abs() > _LEAST_SHIFT) & (seen >= _ROWS_FOR_A_COLUMN * dim)
    return {at: torch.stack([loc[at], scale[at]]) for at in (clear & (seen < rows)).nonzero()[:, 0].tolist()}


def _expectation_maximisation(values: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    patterns, which, counts = missing.unique(dim=0, return_inverse=True, return_counts=True)
    identity = torch.eye(values.shape[-1]).to(values)
    both_missing, mean, covariance = patterns[:, :, None] & patterns[:, None, :], values.mean(0), identity
    for _ in range(_ITERATIONS):
        precision = torch.linalg.inv(covariance)
        # The covariance of each pattern's gaps, given the rest of the row.
        spread = torch.linalg.inv(torch.where(both_missing, precision, identity)) * both_missing
        known = (values - mean).masked_fill(missing, 0)
        filled = known - (spread[which] @ (known @ precision).unsqueeze(-1)).squeeze(-1)
        step = filled.mean(0)
        scatter = (filled - step).T @ (filled - step) + (counts[:, None, None] * spread).sum(0)
        mean, covariance, before = mean + step, (scatter + identity) / (len(values) + 1), covariance
        if max(step.abs().max(), (covariance - before).abs().max()) < 1e-4:
            break
    return mean, covariance
