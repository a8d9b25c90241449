"""Rough estimates from normal scores with gaps, from which searches and chains start."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcop.copulas import Copula
from torchcop.copulas.latent import log_density
from torchcop.models._families._priors import LEAST_DF, USUAL_FREE_DF

_TRIED_DF = (1.5, 2.2, 3.0, 4.0, 5.5, 8.0, 12.0, 18.0, 30.0)
_FEWEST_ROWS, _MOST_ROWS = 30, 4000


def rough_correlation(scores: Tensor) -> Tensor:
    """A positive definite correlation matrix in float64, each entry from the rows that have both its columns."""
    present = scores.isfinite()
    seen, values = present.double(), scores.double().masked_fill(~present, 0.0)
    values = (values - values.sum(0) / seen.sum(0).clamp(min=1)) * seen
    counts, squares = seen.mT @ seen, values.square().mT @ seen
    # One imagined row of independent scores keeps a pair with few rows, or none, near zero.
    spread = (squares + 1 / counts.clamp(min=1)).sqrt()
    matrix = (values.mT @ values / (spread * spread.mT)).fill_diagonal_(1.0)
    # Gaps can make eigenvalues negative, and too few rows make them zero. Neither is evidence that they are small.
    eigenvalues, vectors = torch.linalg.eigh(matrix)
    floor = torch.maximum((len(matrix) / counts.median()).square().clamp(1e-8, 0.5), -eigenvalues[0])
    return unit_diagonal(vectors * eigenvalues.clamp(min=floor) @ vectors.mT)


def unit_diagonal(covariance: Tensor) -> Tensor:
    scale = covariance.diagonal(dim1=-2, dim2=-1).rsqrt()
    return covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)


def rough_tau(scores: Tensor) -> Tensor:
    """The mean over pairs of columns of Kendall's tau, were the copula Gaussian."""
    dim = scores.shape[-1]
    return rough_correlation(scores).tril(-1).asin().sum() * (4 / (math.pi * dim * (dim - 1)))


def rough_free_df(scores: Tensor, copula_at: Callable[[Tensor], Copula]) -> Tensor:
    """The free number, of shape ``(1,)``, of the best of a few degrees of freedom on the complete rows."""
    complete = scores[scores.isfinite().all(-1)][:_MOST_ROWS].double()
    if len(complete) < max(_FEWEST_ROWS, 2 * scores.shape[-1]):
        return complete.new_full((1,), USUAL_FREE_DF)
    tried = complete.new_tensor(_TRIED_DF)
    totals = torch.stack([log_density(copula_at(df), complete).sum() for df in tried])
    return (tried[totals.argmax()] - LEAST_DF).log().unsqueeze(0)
