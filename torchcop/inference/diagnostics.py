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
_LARGEST_SHIFT = 0.3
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

    It fails if they have too heavy a tail, or if they move a mean by more than 0.3 of its standard deviation.

    Args:
        draws: Each of shape ``(draws, ...)``.
        log_ratios: Shape ``(draws,)``, or ``(draws, members)`` for figures by member.
    """
    shapes = torch.tensor([pareto_k(each) for each in log_ratios.reshape(len(log_ratios), -1).T], dtype=torch.float64)
    values = torch.cat([each.reshape(*log_ratios.shape, -1) for each in draws.values()], -1).double()
    white = (values - values.mean(0)) / values.std(0)
    shift = (log_ratios.softmax(0).unsqueeze(-1) * white).sum(0).abs().nan_to_num(math.inf).amax(-1)
    problems = []
    if shapes.max() > _LARGEST_PARETO_K:
        problems.append(f"Pareto k-hat is {shapes.max():.2f}, above {_LARGEST_PARETO_K}")
    elif shift.max() > _LARGEST_SHIFT:
        problems.append(f"importance weights move a mean by {shift.max():.2f} sd, more than {_LARGEST_SHIFT}")
    return verdict(problems, pareto_k=shapes.view(shift.shape).tolist(), mean_shift=shift.tolist())


def check_chains(samples: Samples, divergences: int, members: int = 1) -> dict[str, Any]:
    """Judge MCMC draws ``(chain, draw, ...)`` by their largest R-hat and least ESS, for each member."""
    chains, length = next(iter(samples.values())).shape[:2]
    if length < 4:
        return verdict([f"{length} draw(s) a chain are too few to judge"], divergences=divergences)
    values = torch.cat([each.reshape(chains, length, members, -1) for each in samples.values()], -1)
    # A chain that never moved gives 0 / 0.
    worst = r_hat(values).nan_to_num(math.inf, math.inf).amax(-1).squeeze(0)
    least = bulk_ess(values).nan_to_num(0.0).amin(-1).squeeze(0)
    problems = []
    if worst.max() > _LARGEST_R_HAT:
        problems.append(f"R-hat reaches {worst.max():.2f}, above {_LARGEST_R_HAT}")
    if least.min() < _LEAST_ESS:
        problems.append(f"the least effective sample size is {least.min():.0f}, under {_LEAST_ESS}")
    if divergences > _LARGEST_DIVERGENT_SHARE * chains * length * members:
        problems.append(f"{divergences} trajectories diverged")
    return verdict(problems, r_hat=worst.tolist(), ess=least.tolist(), divergences=divergences)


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
