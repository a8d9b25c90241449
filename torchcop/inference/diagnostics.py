"""Evidence on whether draws can be trusted."""

import math
from typing import Any

import numpy as np
import torch
from pyro.ops.stats import fit_generalized_pareto
from scipy.stats import rankdata
from torch import Tensor

Samples = dict[str, Tensor]

_LARGEST_PARETO_K = 0.7
_LEAST_EFFICIENCY = 0.5
_LARGEST_SHIFT = 0.3
_LARGEST_WIDENING = 1.3
_LARGEST_R_HAT = 1.05
_LEAST_ESS = 100
_LARGEST_DIVERGENT_SHARE = 0.01


def bulk_ess(draws: Tensor) -> Tensor:
    """The rank-normalised effective sample size (Vehtari et al. 2021) of draws ``(chain, draw, ...)``."""
    scores = _normal_scores(_split(draws))
    chains, length = scores.shape[:2]
    spectrum = torch.fft.rfft(scores - scores.mean(1, keepdim=True), 2 * length, dim=1)
    covariance = torch.fft.irfft(spectrum.abs().square(), dim=1)[:, :length].mean(0) / length
    within, total = _variances(scores)
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    # Geyer's initial monotone sequence.
    pairs = correlation[: length - length % 2].unflatten(0, (-1, 2)).sum(1).clamp(min=0).cummin(0).values
    return chains * length / (2 * pairs.sum(0) - 1).clamp(min=1 / math.log10(chains * length))


def r_hat(draws: Tensor) -> Tensor:
    """The larger of the rank-normalised and folded split R-hats (Vehtari et al. 2021)."""
    halves = _split(draws)
    folded = (halves - torch.as_tensor(np.median(halves.numpy(), axis=(0, 1)))).abs()
    ratios = [total / within for within, total in (_variances(_normal_scores(each)) for each in (halves, folded))]
    return torch.fmax(*ratios).sqrt()


def pareto_k(log_ratios: Tensor) -> float:
    """The shape of the tail of importance ratios ``(draws,)`` (Yao et al. 2018). Under 0.7, they have a usable mean."""
    if not log_ratios.isfinite().all():
        return math.inf
    length = math.ceil(min(len(log_ratios) / 5, 3 * math.sqrt(len(log_ratios))))
    largest = (log_ratios - log_ratios.max()).double().cpu().topk(length + 1).values.exp()
    excess = largest[:-1] - largest[-1]
    if excess[0] < 1e-6:
        return 0.0
    shape = float(fit_generalized_pareto(excess[excess > 0])[0]) if (excess > 0).sum() > 4 else math.inf
    return math.inf if math.isnan(shape) else shape


def check_importance_weights(draws: Samples, log_ratios: Tensor) -> dict[str, Any]:
    """Judge a guide by the weights that would turn its draws into the posterior's.

    It fails if they move a parameter's mean by more than 0.3 sd or widen its sd by more than 30%, both on the scale of
    normal scores. It also fails if their tail is too heavy to trust those figures, unless they are nearly even: k-hat
    ignores their size, and is large for any Gaussian guide to a scale parameter.

    Args:
        draws: Each of shape ``(draws, ...)``.
        log_ratios: Shape ``(draws,)``, or ``(draws, members)`` for figures by member.
    """
    log_ratios, count = log_ratios.cpu().double(), len(log_ratios)
    shape = log_ratios.new_tensor([pareto_k(each) for each in log_ratios.reshape(count, -1).T]).view(
        log_ratios.shape[1:]
    )
    values = torch.cat([each.reshape(*log_ratios.shape, -1) for each in draws.values()], -1)
    scores = _normal_scores(values[None].cpu())[0]
    # Truncated as in Ionides (2008), so that one draw cannot decide the figures.
    weights = log_ratios.softmax(0).clamp(max=count**-0.5).unsqueeze(-1)
    weights = weights / weights.sum(0)
    efficiency = (1 / (count * weights.square().sum(0))).squeeze(-1).nan_to_num(0.0)
    mean = (weights * scores).sum(0)
    shift, widening = mean.abs().amax(-1), (weights * (scores - mean).square()).sum(0).sqrt().amax(-1)
    problems = []
    if ((shape > _LARGEST_PARETO_K) & (efficiency < _LEAST_EFFICIENCY)).any():
        problems.append(f"Pareto k-hat is {shape.max():.2f}, above {_LARGEST_PARETO_K}")
    elif shift.max() > _LARGEST_SHIFT:
        problems.append(f"importance weights move a mean by {shift.max():.2f} sd")
    elif widening.max() > _LARGEST_WIDENING:
        problems.append(f"importance weights widen an sd by {widening.max() - 1:.0%}")
    figures = {"pareto_k": shape, "efficiency": efficiency, "mean_shift": shift, "sd_ratio": widening}
    return verdict(problems, **{name: figure.tolist() for name, figure in figures.items()})


def check_chains(samples: Samples, divergences: int, members: int = 1) -> dict[str, Any]:
    """Judge MCMC draws ``(chain, draw, ...)`` by their largest R-hat and least ESS, for each member."""
    chains, length = next(iter(samples.values())).shape[:2]
    if length < 4:
        return verdict([f"{length} draw(s) a chain are too few to judge"], divergences=divergences)
    values = torch.cat([each.reshape(chains, length, members, -1).double() for each in samples.values()], -1)
    # All chains may agree on an indicator. Otherwise a chain that never moved gives 0 / 0, and fails.
    fixed = (values == values[0, 0]).all(0).all(0).cpu()
    fixed &= ~fixed.all(-1, keepdim=True)
    worst = r_hat(values).nan_to_num(math.inf, math.inf).masked_fill(fixed, 1.0).amax(-1).squeeze(0)
    least = bulk_ess(values).nan_to_num(0.0).masked_fill(fixed, math.inf).amin(-1).squeeze(0)
    problems = []
    if worst.max() > _LARGEST_R_HAT:
        problems.append(f"R-hat reaches {worst.max():.3f}, above {_LARGEST_R_HAT}")
    if least.min() < _LEAST_ESS:
        problems.append(f"the least effective sample size is {int(least.min())}, under {_LEAST_ESS}")
    if divergences > _LARGEST_DIVERGENT_SHARE * chains * length * members:
        problems.append(f"{divergences} trajectories diverged")
    return verdict(problems, r_hat=worst.tolist(), ess=least.tolist(), divergences=divergences)


def pick(samples: Samples, masks: Samples) -> Samples:
    """The entries of each parameter that its mask, if it has one, keeps."""
    return {name: each[..., masks[name].to(each.device)] if name in masks else each for name, each in samples.items()}


def verdict(problems: list[str], **evidence: Any) -> dict[str, Any]:
    """The form that every check's result takes."""
    return {"passed": not problems, "problems": problems, **evidence}


def _split(draws: Tensor) -> Tensor:
    draws, half = draws.detach().to("cpu", torch.float64), draws.shape[1] // 2
    return torch.cat([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Tensor) -> Tensor:
    ranks = torch.from_numpy(rankdata(draws.flatten(0, 1).numpy(), axis=0))
    return torch.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The mean variance within chains, and the estimate of the total."""
    within = draws.var(1).mean(0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(1).var(0)
