"""A first estimate of a dynamic factor copula, from the moments of the normal scores."""

import warnings

import torch
from torch import Tensor

from torchcop.data import DataWarning
from torchcop.inference.diagnostics import Samples
from torchcop.models.dynamic_factor._layout import BlockLayout
from torchcop.models.dynamic_factor._structure import Cells, Structure

_ROUNDS, _LEAST_NOISE, _LEAST_DIAGONAL = 25, 0.02, 0.05
_USUAL = {"persistence": 0.96, "innovation_variance": 0.0125, "df": 12.0, "tempering": 1.0, "skewness": 0.0}
_TRIED_DF = (4.0, 8.0, 16.0, 32.0)


@torch.no_grad()
def first_estimate(structure: Structure, cells: Cells) -> Samples:
    """The parameters by name. No step takes more than a multiple of the panel's size."""
    layout, scores = structure.layout, cells.scores
    scores = scores * (cells.seen.sum(-1, keepdim=True) / scores.square().sum(-1, keepdim=True).clamp(min=1e-8)).sqrt()
    p = {name: scores.new_full(shape, _USUAL.get(name, 0.0)) for name, shape in structure.shapes.items()}
    if isinstance(layout, BlockLayout):
        loadings = _block_loadings(scores, cells.seen, layout.blocks.to(scores.device))
    else:
        loadings = _factor_analysis(scores, cells.seen, layout.shape[1] + structure.covariates)
        loadings = _triangular(loadings[:, : layout.shape[1]])
    p["loading_mean"] = layout.states(loadings.unsqueeze(-1))[..., 0]
    if cells.covariates is not None:
        p["coefficients"] = _coefficients(scores, cells, layout.loadings(p["loading_mean"].unsqueeze(-1))[..., 0])
    if "df" in p:
        p["df"] = torch.full_like(p["df"], max(_TRIED_DF, key=lambda df: _fit(structure, p, df, cells)))
    return p


def _fit(structure: Structure, p: Samples, df: float, cells: Cells) -> float:
    tried = p | {"df": torch.full_like(p["df"], df)}
    return float(structure.log_density(tried, p["loading_mean"].unsqueeze(-1), cells).sum())


def _factor_analysis(scores: Tensor, seen: Tensor, count: int) -> Tensor:
    """Unscaled loadings ``(series, count)``, strongest first, by EM from the principal components."""
    count, days = min(count, *scores.shape), seen.sum(-1, keepdim=True)
    directions, sizes = _leading(scores * days.rsqrt(), count)
    loadings, identity = 0.9 * directions * sizes, torch.eye(count).to(scores)
    noise = (1 - loadings.square().sum(-1, keepdim=True)).clamp(min=_LEAST_NOISE)
    for _ in range(_ROUNDS):
        weighted = loadings / noise
        covariance = (identity + (seen.T @ _outer(weighted, loadings)).view(-1, count, count)).inverse()
        factors = (covariance @ (scores.T @ weighted).unsqueeze(-1))[..., 0]
        moments = (seen @ (covariance.flatten(1) + _outer(factors, factors))).view(-1, count, count)
        products = scores @ factors
        loadings = torch.linalg.solve(moments + identity, products.unsqueeze(-1))[..., 0]
        noise = (1 - (loadings * products).sum(-1, keepdim=True) / days).clamp(min=_LEAST_NOISE)
    unscaled = loadings * noise.rsqrt()
    return unscaled @ torch.linalg.svd(unscaled, full_matrices=False).Vh.T


def _leading(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The first left singular vectors and values, by subspace iteration from the longest columns."""
    basis = matrix[:, matrix.square().sum(0).topk(min(count + 4, *matrix.shape)).indices]
    for _ in range(8):
        basis = torch.linalg.qr(matrix @ (matrix.T @ basis)).Q
    turn, sizes, _ = torch.linalg.svd(basis.T @ matrix, full_matrices=False)
    return (basis @ turn)[:, :count], sizes[:count]


def _triangular(loadings: Tensor) -> Tensor:
    """Rotated so that the top rows are lower triangular, with a diagonal that is safely positive."""
    turned = loadings @ torch.linalg.qr(loadings[: loadings.shape[1]].T).Q
    turned = (turned * torch.where(turned.diagonal() < 0, -1.0, 1.0)).tril()
    turned.diagonal().clamp_(min=_LEAST_DIAGONAL)
    return turned


def _block_loadings(scores: Tensor, seen: Tensor, blocks: Tensor) -> Tensor:
    """From the mean products of two different series, within and between the blocks."""
    members = torch.nn.functional.one_hot(blocks).T.to(scores)
    sums, counts = members @ scores, members @ seen
    pairs = counts @ counts.T - counts.sum(-1).diag()
    correlation = (sums @ sums.T - (members @ scores.square()).sum(-1).diag()) / pairs.clamp(min=1)
    # Under independence, a mean over so many ordered pairs has the variance 2 / pairs.
    if (correlation.diagonal() * (pairs.diagonal() / 2).sqrt() < -3).any():
        warnings.warn(
            "The series of a block depend negatively on each other, but an equicorrelation is positive. "
            "Put opposed series in different blocks, or leave equicorrelation and blocks out.",
            DataWarning,
            stacklevel=2,
        )
    within = correlation.diagonal().clamp(_LEAST_NOISE, 1 - _LEAST_NOISE)
    values, vectors = torch.linalg.eigh((correlation * (within * within[:, None]).rsqrt()).fill_diagonal_(1.0))
    root = torch.linalg.cholesky((vectors * values.clamp(min=_LEAST_DIAGONAL)) @ vectors.T)
    return root / root.norm(dim=-1, keepdim=True) * (within / (1 - within)).sqrt().unsqueeze(-1)


def _coefficients(scores: Tensor, cells: Cells, loadings: Tensor) -> Tensor:
    """For each covariate, the leading direction of what the latent factors leave, weighted by that covariate.

    Zero would be a saddle point, since the density is even in each column of coefficients.
    """
    assert cells.covariates is not None
    stretched = scores * (1 + loadings.square().sum(-1, keepdim=True)).sqrt()
    factors = torch.linalg.solve(
        torch.eye(loadings.shape[1]).to(scores) + loadings.T @ loadings, loadings.T @ stretched
    )
    left, columns = (stretched - loadings @ factors) * cells.seen, []
    for covariate in cells.covariates.unbind(-2):
        size = covariate.square().mean().sqrt()
        direction = _leading(left * covariate / size, 1)[0][:, 0]
        columns.append(0.3 * len(direction) ** 0.5 * direction * direction.sum().sign() / size)
    return torch.stack(columns, -1)


def _outer(first: Tensor, second: Tensor) -> Tensor:
    return (first.unsqueeze(-1) * second.unsqueeze(-2)).flatten(1)
