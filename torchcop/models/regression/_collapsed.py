"""The posterior of the copula's parameters given a basis, with the coefficients integrated out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchcop.copulas.regression import row_scaling
from torchcop.inference.diagnostics import Samples
from torchcop.nn._shrinkage import LOG_ALPHA_SCALE_MEAN, LOG_ALPHA_SCALE_SD, log_half_cauchy, log_normal

_BLOCK = 2**22  # Elements in the largest temporary.


def prior_scale(parameters: Samples) -> Tensor:
    r""":math:`\lambda`, of shape ``(..., p)`` under the horseshoe and ``(..., 1)`` under the ridge prior."""
    return parameters["local_scale"] if "local_scale" in parameters else parameters["global_scale"].unsqueeze(-1)


class Conditional(NamedTuple):
    r"""The Gaussian posterior of :math:`\beta` given the rest, and the likelihood with :math:`\beta` integrated out.

    :math:`\beta = \lambda \odot L^{-\top}(c + e)` for standard normal :math:`e`, where
    :math:`LL' = I + \Lambda B'WB \Lambda`. That matrix stays well conditioned as a :math:`\lambda_j` goes to zero.
    """

    scale: Tensor
    root: Tensor
    centre: Tensor
    log_likelihood: Tensor

    def beta(self, noise: Tensor | float = 0.0) -> Tensor:
        return (
            self.scale
            * torch.linalg.solve_triangular(self.root.mT, (self.centre + noise)[..., None], upper=True)[..., 0]
        )

    def standard_deviations(self) -> tuple[Tensor, Tensor]:
        """Of each coefficient: given the others, and with them integrated out."""
        marginal = torch.cholesky_inverse(self.root).diagonal(dim1=-2, dim2=-1).sqrt()
        return self.scale / self.root.norm(dim=-1), self.scale * marginal


class Collapsed:
    r"""The density of :math:`\theta`, the scales and :math:`\alpha`, as a function of one unconstrained vector.

    An evaluation costs :math:`O(np + p^3)`, or :math:`O(np^2)` in the heteroscedastic form. It is in float64, since the
    likelihood is a small difference of large sums.

    Args:
        features: Shape ``(rows, p)`` or ``(members, rows, p)``.
        scores: The responses' normal scores, of shape ``(rows,)``.
        used: Which rows each member sees, of shape ``(members, rows)``, or None for all.
        horseshoe: Whether each feature has its own scale.
        heteroscedastic: Whether there is an :math:`\alpha`.
    """

    def __init__(self, features: Tensor, scores: Tensor, used: Tensor | None, horseshoe: bool, heteroscedastic: bool):
        self.features, self.scores = features.detach().double(), scores.double()
        self.used = torch.ones_like(self.scores) if used is None else used.double()
        self.horseshoe, self.heteroscedastic = horseshoe, heteroscedastic
        width = features.shape[-1]
        self.sizes = [1, width * horseshoe, width * heteroscedastic, int(heteroscedastic)]
        self.gram = (self.features * self.used.unsqueeze(-1)).mT @ self.features
        self.alpha_information = self.gram.diagonal(dim1=-2, dim2=-1) / 2

    def alpha_spread(self, alpha_scale: Tensor) -> Tensor:
        r"""About the posterior standard deviation of :math:`\alpha` given its scale, of shape ``(..., p)``.

        The vector holds :math:`\alpha` in these units. That is the non-centred form where the prior rules and the
        centred form where the data do, so neither has a funnel.
        """
        return (alpha_scale.unsqueeze(-1).pow(-2) + self.alpha_information).rsqrt()

    def unpack(self, theta: Tensor) -> Samples:
        log_global, log_local, white_alpha, log_alpha_scale = theta.split(self.sizes, -1)
        parameters = {"global_scale": log_global.squeeze(-1).exp()}
        if self.horseshoe:
            parameters["local_scale"] = log_local.exp()
        if self.heteroscedastic:
            alpha_scale = log_alpha_scale.squeeze(-1).exp()
            parameters |= {"alpha": white_alpha * self.alpha_spread(alpha_scale), "alpha_scale": alpha_scale}
        return parameters

    def pack(self, parameters: Samples) -> Tensor:
        parameters = {name: value.double() for name, value in parameters.items()}
        parts = [parameters["global_scale"].log().unsqueeze(-1)]
        if self.horseshoe:
            parts.append(parameters["local_scale"].log())
        if self.heteroscedastic:
            alpha_scale = parameters["alpha_scale"]
            parts += [parameters["alpha"] / self.alpha_spread(alpha_scale), alpha_scale.log().unsqueeze(-1)]
        return torch.cat(parts, -1)

    def neutral(self) -> Tensor:
        """A vector at which the features, whatever their units, explain half of the scores' variance."""
        power = self.gram.diagonal(dim1=-2, dim2=-1) / self.used.sum(-1, keepdim=True)
        power = torch.where(power > 0, power, 1.0)
        return self.pack(
            {
                "global_scale": power.sum(-1).rsqrt(),
                "local_scale": (power * power.shape[-1]).rsqrt(),
                "alpha": torch.zeros_like(power),
                "alpha_scale": torch.full_like(power[..., 0], math.exp(LOG_ALPHA_SCALE_MEAN)),
            }
        )

    def spread(self, theta: Tensor) -> Tensor:
        """A rough posterior standard deviation for each entry of one ``theta``, from the Fisher information."""
        parameters = self.unpack(theta)
        scale = prior_scale(parameters)
        log_scaling, _ = row_scaling(self.features, scale, parameters.get("alpha"))
        share = (self.features * scale.unsqueeze(-2) * log_scaling.exp().unsqueeze(-1)).square_()
        share = share if self.horseshoe else share.sum(-1, keepdim=True)
        log_scales = (2 * (share.square_() * self.used.unsqueeze(-1)).sum(-2) + 1).rsqrt()
        half = torch.full_like(theta[..., :1], 0.5)
        parts = [half, log_scales] if self.horseshoe else [log_scales]
        return torch.cat(parts + ([torch.ones_like(parameters["alpha"]), half] if self.heteroscedastic else []), -1)

    def log_posterior(self, theta: Tensor) -> Tensor:
        """Up to a constant, for ``theta`` of shape ``(..., n)``."""
        log_global, log_local, _, log_alpha_scale = theta.split(self.sizes, -1)
        parameters = self.unpack(theta)
        total = self.conditional(parameters).log_likelihood + log_half_cauchy(log_global).squeeze(-1)
        if self.horseshoe:
            total = total + log_half_cauchy(log_local - log_global).sum(-1)
        if self.heteroscedastic:
            log_jacobian = self.alpha_spread(parameters["alpha_scale"]).log() - log_alpha_scale
            total = total + (log_normal(parameters["alpha"] / log_alpha_scale.exp()) + log_jacobian).sum(-1)
            total = total + log_normal(log_alpha_scale, LOG_ALPHA_SCALE_MEAN, LOG_ALPHA_SCALE_SD).squeeze(-1)
        return total

    def conditional(self, parameters: Samples) -> Conditional:
        """Its log likelihood is the normal scores' joint log density."""
        scale, alpha = prior_scale(parameters), parameters.get("alpha")
        rows, width = self.features.shape[-2:]
        step = max(_BLOCK // (scale.shape[:-1].numel() * (width if self.heteroscedastic else 1) + width), 1)
        if step >= rows:
            sums = self._sums(slice(None), scale, alpha)
        else:
            # Recomputed in the backward pass, so that memory does not grow with rows times chains.
            blocks = [slice(start, start + step) for start in range(0, rows, step)]
            parts = [checkpoint(self._sums, block, scale, alpha, use_reentrant=False) for block in blocks]
            sums = tuple(torch.stack(each).sum(0) for each in zip(*parts, strict=True))
        log_density, cross, gram = (*sums, self.gram)[:3]
        identity = torch.eye(width, dtype=gram.dtype, device=gram.device)
        root, failed = torch.linalg.cholesky_ex(identity + scale.unsqueeze(-1) * gram * scale.unsqueeze(-2))
        centre = torch.linalg.solve_triangular(root, (scale * cross).unsqueeze(-1), upper=False).squeeze(-1)
        log_density = log_density + centre.square().sum(-1) / 2 - root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return Conditional(scale, root, centre, log_density.masked_fill(failed > 0, -math.inf))

    def _sums(self, rows: slice, scale: Tensor, alpha: Tensor | None) -> tuple[Tensor, ...]:
        r"""Over some rows: the log density at :math:`\beta = 0`, :math:`B'WS^{-1}z` and, if it varies, :math:`B'WB`."""
        features, used = self.features[..., rows, :], self.used[..., rows]
        log_scaling, log_noise = row_scaling(features, scale, alpha)
        log_sd = log_scaling + log_noise
        white, weight = self.scores[..., rows] * (-log_sd).exp(), used * (-log_noise).exp()
        sums = ((log_normal(white) - log_sd) * used).sum(-1), torch.einsum("...n,...np->...p", white * weight, features)
        if alpha is None:
            return sums
        weighted = features * weight.unsqueeze(-1)
        return (*sums, weighted.mT @ weighted)
