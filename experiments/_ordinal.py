"""A simulated questionnaire, which two studies share."""

import pandas as pd
import torch


def questionnaire(rows: int, columns: int) -> tuple[pd.DataFrame, torch.Tensor]:
    """Answers on 3 to 7 uneven levels, and the correlation matrix of the normal variables that they were cut from.

    The matrix has three factors, and its entries lie between about -0.8 and 0.8.
    """
    loadings = 0.7 * torch.randn(columns, 3, dtype=torch.float64)
    covariance = loadings @ loadings.T + torch.eye(columns)
    correlation = covariance / covariance.diagonal().outer(covariance.diagonal()).sqrt()
    latent = torch.randn(rows, columns, dtype=torch.float64) @ torch.linalg.cholesky(correlation).T
    answers = {}
    for at, column in enumerate(latent.T.contiguous()):
        shares = 0.25 + torch.rand(3 + at % 5, dtype=torch.float64)
        answers[f"q{at}"] = torch.bucketize(column, torch.special.ndtri(shares.cumsum(0)[:-1] / shares.sum())).numpy()
    return pd.DataFrame(answers), correlation


def above_diagonal(matrices: torch.Tensor) -> torch.Tensor:
    rows, columns = torch.triu_indices(*matrices.shape[-2:], 1)
    return matrices[..., rows, columns]
