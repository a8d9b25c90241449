"""Where a variational fit starts: for each latent variable, the hints that ``FactorCovariance`` reads."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcop.models.base import Batch
from torchcop.models.regression._collapsed import Collapsed
from torchcop.models.regression._sampler import find_mode
from torchcop.nn._shrinkage import LOG_ALPHA_SCALE_MEAN
from torchcop.nn.mlp import MLPBasis

Hints = dict[str, dict[str, Any]]

_NARROW = 0.005  # Under a learnt basis the guide starts narrow, so that its noise does not drown the first steps.


def start_at_mode(target: Collapsed) -> Hints:
    """For a fixed basis: at the mode, with steps in posterior standard deviations, whatever the data's units."""
    mode = find_mode(target).theta
    values = target.unpack(mode)
    conditional = target.conditional(values)
    total, each = target.scale_spreads(values)
    spreads = {name: torch.full_like(value, 0.5) for name, value in values.items()}
    spreads |= {"local_scale": each} if target.prior.horseshoe else {"global_scale": total.squeeze(-1)}
    if target.prior.heteroscedastic:
        spreads["alpha"] = target.alpha_spread(values["alpha_scale"])
    hints = {
        name: {"init_value": value, "init_scale": spreads[name] / 2, "step_unit": 2 * spreads[name]}
        for name, value in values.items()
    }
    beta, narrow, wide = map(target.prior.split, (conditional.beta(), *conditional.standard_deviations()))
    return hints | {
        name: {"init_value": beta[name], "init_scale": narrow[name] / 2, "step_unit": 2 * wide[name]} for name in beta
    }


def start_flat(features: Tensor) -> Hints:
    """For a user's network, from its first features ``(..., rows, p)``: no signal yet, and room for one."""
    power = features.square().sum(-1).mean(-1)
    return _narrow(torch.zeros_like(features[..., 0, :]), torch.where(power > 0, power, 1.0).rsqrt())


@torch.no_grad()
def start_linear(basis: MLPBasis, batch: Batch, used: Tensor | None) -> Hints:
    """For the default networks: as a horseshoe regression on each member's own rows, kept in the shortcut.

    Early stopping can then keep this start, which is why the default does not overfit a small, noisy table.
    """
    x, scores = basis.squash(batch["x"]).double(), batch["score"].double()
    # The mean of an interval varies less than the score within it, and flattens the slopes by that factor.
    variance = scores.square().mean().clamp(0.02, 1) if "lower" in batch else 1.0
    scores = scores / variance
    used = torch.ones_like(scores, dtype=torch.bool)[None] if used is None else used
    subsets, subset_of = used.unique(dim=0, return_inverse=True) if len(used) > 1 else (used, [0] * basis.members)
    weights = subsets.double()
    sums = (weights[:, None] * x.T) @ x, weights * scores @ x, weights @ scores.square()[:, None]
    slopes, noise = (each[subset_of] for each in _horseshoe_regression(*sums, weights.sum(-1, keepdim=True)))
    # A start that is too sure of itself, or that has no prior variance, would be slow to leave.
    noise = (noise - (1 / variance - 1)).clamp(0.1, 0.97)
    basis.shortcut.copy_((slopes / (1 - noise[:, None]).sqrt()).unsqueeze(-1))
    beta = x.new_zeros(basis.members, basis.out_features)
    beta[:, 0] = (1 / noise - 1).sqrt()
    return _narrow(beta.squeeze(0), (beta[:, 0] / math.sqrt(basis.out_features)).squeeze(0))


def _narrow(beta: Tensor, global_scale: Tensor) -> Hints:
    values = {
        "beta": beta,
        "global_scale": global_scale,
        "local_scale": global_scale.unsqueeze(-1).expand_as(beta),
        "alpha": torch.zeros_like(beta),
        "alpha_scale": torch.full_like(global_scale, math.exp(LOG_ALPHA_SCALE_MEAN)),
    }
    return {name: {"init_value": value, "init_scale": _NARROW} for name, value in values.items()}


def _horseshoe_regression(gram: Tensor, cross: Tensor, total: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Posterior mean slopes and noise variance, by the Gibbs sampler of Makalic and Schmidt (2016).

    Takes a batch of sums of squares and products: of the inputs, of the inputs and the scores, and of the scores.
    """

    def inverse_exponential(rate: Tensor) -> Tensor:
        return rate / torch.empty_like(rate).exponential_()

    width = cross.shape[-1]
    sweeps = min(max(40_000 // width, 40), 400)
    local, shared, noise = torch.ones_like(cross), torch.full_like(total, 1 / width), total / rows / 2
    kept = []
    for _ in range(sweeps):
        scale = (local * shared).sqrt()
        root = torch.linalg.cholesky(
            scale[..., None] * gram * scale[:, None] / noise[..., None] + torch.diag_embed(scale**0)
        )
        mean = scale * torch.cholesky_solve((scale * cross / noise)[..., None], root)[..., 0]
        slopes = (
            mean
            + scale * torch.linalg.solve_triangular(root.mT, torch.randn_like(cross)[..., None], upper=True)[..., 0]
        )
        residual = total + (slopes * ((gram @ slopes[..., None])[..., 0] - 2 * cross)).sum(-1, keepdim=True)
        noise = residual / rows + 1e-3
        local = inverse_exponential(1 / inverse_exponential(1 + 1 / local) + slopes.square() / shared / 2)
        rate = 1 / inverse_exponential(1 + 1 / shared) + (slopes.square() / local).sum(-1, keepdim=True) / 2
        shared = 1 / torch.distributions.Gamma((width + 1) / 2, rate).sample()
        kept.append((mean, noise[:, 0]))
    slopes, noise = (torch.stack(each).mean(0) for each in zip(*kept[sweeps // 4 :], strict=True))
    return slopes, noise
