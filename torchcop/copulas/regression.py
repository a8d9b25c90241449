"""The implicit copula of a Bayesian linear regression."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcop.copulas.factor_gaussian import FactorGaussianCopula
from torchcop.margins._precision import full_precision


class RegressionCopula(FactorGaussianCopula):
    r"""The joint distribution of the ranks of :math:`n` responses, given their features (Smith 2023, section 6.3.1).

    It is the Gaussian copula of :math:`B\beta + \sigma e` with :math:`\beta \sim N(0, \mathrm{diag}(\lambda)^2)`. The
    :math:`n \times n` correlation matrix is never formed: the density costs :math:`O(np^2)` and a draw :math:`O(np)`.

    Args:
        features: :math:`B`, of shape ``(..., rows, p)``.
        prior_scale: :math:`\lambda`, which broadcasts to ``(..., p)``.
        noise_scale: :math:`\sigma`, which broadcasts to ``(..., rows)``. By default 1, the homoscedastic form.
    """

    @full_precision
    def __init__(
        self,
        features: Tensor,
        prior_scale: Tensor | float,
        noise_scale: Tensor | float = 1.0,
        validate_args: bool | None = None,
    ) -> None:
        prior, noise = (
            torch.atleast_1d(torch.as_tensor(each, dtype=features.dtype, device=features.device))
            for each in (prior_scale, noise_scale)
        )
        super().__init__(features * prior.unsqueeze(-2) / noise.unsqueeze(-1), validate_args=validate_args)


def project(features: Tensor, coefficients: Tensor) -> Tensor:
    """Features ``(..., rows, p)`` times coefficients ``(..., p)``, without copying the features for each draw."""
    return torch.einsum("...np,...p->...n", features, coefficients)


def conditional_normal(
    features: Tensor, beta: Tensor, prior_scale: Tensor, alpha: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    r"""The distribution of each row's normal score given the coefficients (Smith 2023, equation 31).

    It is :math:`N(s_i b_i'\beta, s_i^2\sigma_i^2)`, with :math:`\sigma_i^2 = \exp(b_i'\alpha)` and
    :math:`s_i = (\sigma_i^2 + \sum_j b_{ij}^2 \lambda_j^2)^{-1/2}`.

    Args:
        features: :math:`B`, of shape ``(..., rows, p)``.
        beta: Shape ``(..., p)``.
        prior_scale: :math:`\lambda`, of shape ``(..., p)``, or ``(..., 1)`` if all features share it.
        alpha: Shape ``(..., p)``, or None for :math:`\sigma_i = 1`.

    Returns:
        The mean and the log standard deviation, of shape ``(..., rows)``.
    """
    log_scaling, log_noise = row_scaling(features, prior_scale, alpha)
    return project(features, beta) * log_scaling.exp(), log_scaling + log_noise


def row_scaling(features: Tensor, prior_scale: Tensor, alpha: Tensor | None) -> tuple[Tensor, Tensor]:
    r""":math:`\log s_i` and :math:`\log \sigma_i`; see :func:`conditional_normal`."""
    squares = features.square()
    signal = project(squares if prior_scale.shape[-1] > 1 else squares.sum(-1, keepdim=True), prior_scale.square())
    if alpha is None:
        return -signal.log1p() / 2, signal.new_zeros(())
    # In logarithms, since exp(b'alpha) overflows far from the data. A row of zeros has no signal, and no logarithm.
    log_variance = project(features, alpha)
    return -torch.logaddexp(log_variance, (signal + torch.finfo(signal.dtype).tiny).log()) / 2, log_variance / 2
