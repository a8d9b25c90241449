"""Preparing the training rows, and trying a kernel on them."""

import torch
from torch import Tensor, nn

from torchcop.models.base import Batch, Data


def spread_ties(score: Tensor, uniform: Tensor) -> Tensor:
    """Move each tied normal score by its ``uniform`` draw, within half the gap to the nearest other value.

    A continuous model takes exact ties as proof that there is no noise, and its predictions would spike on them.
    """
    values, place, counts = score.unique(return_inverse=True, return_counts=True)
    if len(values) == len(score):
        return score
    gaps = values.diff()
    width = torch.cat([gaps[:1], gaps]).minimum(torch.cat([gaps, gaps[-1:]])) * (counts > 1)
    return score + width[place] * (uniform - 0.5)


def first_rows(batch: Batch, count: int) -> Batch:
    return _take(batch, slice(count))


def split_off(batch: Batch, count: int) -> Data:
    """With the last rows held out."""
    return Data(_take(batch, slice(-count)), _take(batch, slice(-count, None)))


@torch.no_grad()
def try_kernel(kernel: nn.Module, x: Tensor) -> None:
    """Raise an error that names what is wrong, if the kernel cannot serve for these rows."""
    try:
        matrix, diagonal = kernel(x).to_dense(), kernel(x, diag=True).to_dense()
        corner = kernel(x[:2], x).to_dense()
    except (RuntimeError, IndexError, TypeError) as error:
        raise ValueError(
            f"The kernel failed on rows of {x.shape[1]} float64 feature(s): {str(error).rstrip('.')}. Text and gaps in "
            "x add indicator columns, which ard_num_dims, active_dims and a network's first layer must count."
        ) from error
    if matrix.shape != (len(x), len(x)):
        raise ValueError(
            f"The kernel must give one matrix with a row for each row of x, but gave shape {tuple(matrix.shape)} for "
            f"{len(x)} rows. Use a kernel with no batch_shape and one output."
        )
    if not matrix.isfinite().all():
        raise ValueError("The kernel gives values that are not finite on x. Check its parameters and its domain.")
    slack = 1e-6 * float(matrix.abs().max())
    if diagonal.shape != (len(x),) or (diagonal - matrix.diagonal()).abs().max() > slack:
        raise ValueError("With diag=True the kernel must give the diagonal of its matrix, but gives something else.")
    if corner.shape != matrix[:2].shape or (corner - matrix[:2]).abs().max() > 1e3 * slack:
        raise ValueError("The kernel's value at two rows must not depend on which other rows it is given, but it does.")
    if torch.linalg.eigvalsh(matrix)[0] < -len(x) * slack:
        raise ValueError(f"The kernel's matrix is not positive semidefinite on rows of {x.shape[1]} feature(s).")


def _take(batch: Batch, rows: slice) -> Batch:
    return {name: values[rows] for name, values in batch.items()}
