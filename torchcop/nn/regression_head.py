"""A regression copula as the last layer of a network."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchcop.copulas import RegressionCopula
from torchcop.copulas.regression import conditional_normal, row_scaling
from torchcop.margins import ScoreMixture, margin_to
from torchcop.margins._precision import full_precision, widen
from torchcop.nn._shrinkage import LOG_ALPHA_SCALE_MEAN, LOG_ALPHA_SCALE_SD, check_prior, log_half_cauchy, log_normal


class RegressionHead(nn.Module):
    r"""Turns features into the predictive distribution of a regression copula (Smith 2023, section 6.3).

    The normal score of a response with features :math:`b` is :math:`N(s\,b'\beta, s^2\sigma^2)`, where
    :math:`s = (\sigma^2 + \sum_j b_j^2\lambda_j^2)^{-1/2}`. Train it at the posterior mode::

        loss = -head(network(x)).log_prob(y).mean() + head.penalty() / len(y_train)

    The margin follows the head through ``.to()``, but is not trained and is not in its ``state_dict``.

    Args:
        in_features: The number of features.
        margin: The response's marginal distribution, such as ``tc.margins.KernelDensity(y_train)``.
        prior: ``"ridge"`` for one :math:`\lambda`, or ``"horseshoe"`` for one a feature.
        heteroscedastic: Whether :math:`\sigma^2 = \exp(b'\alpha)` rather than 1.
    """

    def __init__(
        self, in_features: int, margin: Distribution, *, prior: str = "ridge", heteroscedastic: bool = False
    ) -> None:
        super().__init__()
        check_prior(prior)
        if not isinstance(margin, Distribution):
            raise TypeError(f"margin must be a distribution, such as tc.margins.KernelDensity(y), not {margin!r}.")
        if margin.support is not None and margin.support.is_discrete:
            raise ValueError(f"margin must be continuous, but {type(margin).__name__} is discrete.")
        self.in_features, self.margin, self.prior = in_features, margin, prior
        # Coefficients are held in units of their prior scales. Held as they are, the mode would be at zero scale.
        self.weight = nn.Parameter(torch.empty(in_features))
        self.log_global_scale = nn.Parameter(torch.empty(1))
        self.log_local_ratio = nn.Parameter(torch.empty(in_features)) if prior == "horseshoe" else None
        self.noise_weight = nn.Parameter(torch.empty(in_features)) if heteroscedastic else None
        self.log_alpha_scale = nn.Parameter(torch.empty(1)) if heteroscedastic else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.normal_(self.weight, std=0.5)
        nn.init.constant_(self.log_global_scale, -math.log(self.in_features) / 2)
        for parameter, value in (
            (self.log_local_ratio, 0.0),
            (self.noise_weight, 0.0),
            (self.log_alpha_scale, LOG_ALPHA_SCALE_MEAN),
        ):
            if parameter is not None:
                nn.init.constant_(parameter, value)

    @property
    def prior_scale(self) -> Tensor:
        r""":math:`\lambda`, of shape ``(in_features,)``, or ``(1,)`` under the ridge prior."""
        return (widen(self.log_global_scale) + (0 if self.log_local_ratio is None else self.log_local_ratio)).exp()

    @property
    def beta(self) -> Tensor:
        return self.weight * self.prior_scale

    @property
    def alpha(self) -> Tensor | None:
        if self.noise_weight is None or self.log_alpha_scale is None:
            return None
        return self.noise_weight * widen(self.log_alpha_scale).exp()

    @full_precision
    def forward(self, features: Tensor) -> ScoreMixture:
        """The predictive distribution, with batch shape ``(...)`` for features of shape ``(..., in_features)``."""
        self._check(features)
        rows = features.reshape(-1, self.in_features)
        loc, log_scale = conditional_normal(rows, self.beta, self.prior_scale, self.alpha)
        shape = (*features.shape[:-1], 1)
        return ScoreMixture(self.margin, loc.view(shape), log_scale.exp().view(shape))

    def penalty(self) -> Tensor:
        """The negative log prior density, a scalar. Add it to the loss once for the whole training set."""
        log_prior = log_normal(widen(self.weight)).sum() + log_half_cauchy(widen(self.log_global_scale)).sum()
        if self.log_local_ratio is not None:
            log_prior = log_prior + log_half_cauchy(widen(self.log_local_ratio)).sum()
        if self.noise_weight is not None and self.log_alpha_scale is not None:
            log_prior = log_prior + log_normal(widen(self.noise_weight)).sum()
            log_scale = widen(self.log_alpha_scale)
            log_prior = log_prior + log_normal(log_scale, LOG_ALPHA_SCALE_MEAN, LOG_ALPHA_SCALE_SD).sum()
        return -log_prior

    @full_precision
    def copula(self, features: Tensor) -> RegressionCopula:
        """The copula of the responses at features ``(..., rows, in_features)``, with ``beta`` integrated out."""
        self._check(features)
        return RegressionCopula(
            features, self.prior_scale, row_scaling(features, self.prior_scale, self.alpha)[1].exp()
        )

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.margin!r}, prior={self.prior!r}, heteroscedastic={self.alpha is not None}"

    def _check(self, features: Tensor) -> None:
        if features.shape[-1:] != (self.in_features,):
            raise ValueError(f"The head takes {self.in_features} features, but got shape {tuple(features.shape)}.")

    def _apply(self, fn: Callable[..., Any], recurse: bool = True) -> Self:
        before = self.weight.dtype
        super()._apply(fn, recurse)
        dtype = self.weight.dtype if self.weight.dtype != before and self.weight.dtype.itemsize >= 4 else None
        self.margin = margin_to(self.margin, device=self.weight.device, dtype=dtype)
        return self
