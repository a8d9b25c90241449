"""A check of a variational fit: start short Markov chains from it, and see whether they drift away."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcop.inference.chains import ChainPlan
from torchcop.inference.diagnostics import Samples, bulk_ess, verdict

_LARGEST_SHIFT, _LARGEST_SD_ERROR = 0.5, 0.3
_WARM_UP, _FIRST_DRAWS, _MOST_DRAWS = 40, 60, 300
_WANTED_ERROR = 0.17  # Of the second run, as a share of a bound.
_CHAINS, _GUIDE_DRAWS = 8, 2000
_FIRST_ASSURANCE, _ASSURANCE = 2.33, 1.65  # Standard errors by which a figure must be inside its bound.
_FALSE_ALARMS = 0.02
_NEAR_BOUND = 0.75  # A figure that is surely past this share of its bound is not worth a longer run.
_LEAST_ESS = 4  # Of each chain. With fewer, it may not have forgotten its start.
_ATOM_SHARE, _ATOM_FLOOR = 0.25, 0.2


class _Figures(NamedTuple):
    """For each entry that varies. ``used`` and its standard ``error`` have a row for the mean and one for the sd."""

    shift: Tensor
    ratio: Tensor
    used: Tensor  # The share of the bound that a figure takes up.
    error: Tensor
    ess: Tensor


def check_drift(draw: Callable[[int], Samples], run: Callable[[ChainPlan], Samples]) -> dict[str, Any]:
    """Whether a guide's means are within 0.5 sd, and its sds within 30%, of those of chains that start from it.

    Each figure has a Monte Carlo error, from its effective sample size. A fit passes if every figure is inside its
    bound by 2.33 errors, and fails if one is large even for the largest of so many. Otherwise a longer run decides,
    with a margin of 1.65 errors less what the largest of so many errors is expected to be. Chains that move too slowly
    to leave a wrong guide confirm nothing, so the fit then fails.

    Constant entries are left out. One with an atom, such as an indicator, is judged by its mean alone, and its sd
    counts as at least a fifth of its jump: an inclusion probability may always be off by 0.1.

    Args:
        draw: Gives that many of the guide's draws, each of shape ``(count, ...)``.
        run: Gives the chains' draws ``(chain, draw, ...)`` of the same parameters.

    Returns:
        The verdict, with the worst ``mean_shift``, the guide's sd over the chains' where that is worst (``sd_ratio``),
        the least ``ess``, and the ``iterations`` that ran.
    """
    fitted, iterations, draws = draw(_GUIDE_DRAWS), 0, _FIRST_DRAWS
    names = [name for name, each in fitted.items() for _ in range(each[0].numel())]
    guide = _joined(fitted, 1)
    while True:
        warmup = max(_WARM_UP, draws // 4)
        found, iterations = run(ChainPlan(_CHAINS, warmup, draws)), iterations + warmup + draws
        exact = _joined({name: found[name] for name in fitted}, 2)
        if not (guide.isfinite().all() and exact.isfinite().all()):
            return verdict(["a short MCMC run met values that are not finite"], iterations=iterations)
        rounding = 100 * torch.finfo(exact.dtype).eps
        low, high = torch.cat([guide, exact.flatten(0, 1)]).aminmax(dim=0)
        (varying,) = (high - low > rounding * high.abs()).nonzero(as_tuple=True)
        if not len(varying):
            return verdict([], mean_shift=0.0, sd_ratio=1.0, ess=float(_CHAINS * draws), iterations=iterations)
        figures = _compare(guide[:, varying].double(), exact[..., varying].double())
        mixed = bool(figures.ess.min() >= _LEAST_ESS * _CHAINS)
        excess = _excess(figures, mixed, last=draws > _FIRST_DRAWS)
        if excess is not None:
            break
        open_errors = figures.error * (figures.used + _FIRST_ASSURANCE * figures.error > 1)
        needed = math.ceil(draws * float(open_errors.max() / _WANTED_ERROR) ** 2) if mixed else _MOST_DRAWS
        draws = min(max(needed, 2 * draws), _MOST_DRAWS)
    problems, (kind, at) = [], divmod(int(excess.argmax()), len(varying))
    if excess.max() > 0:
        name, shift, ratio = names[varying[at]], figures.shift[at], figures.ratio[at]
        finding = f"the sd of {name} is {ratio:.2f} times" if kind else f"the mean of {name} is {shift:.2f} sd from"
        doubt = "" if figures.used[kind, at] > 1 else ", too near the limit to be sure of"
        problems.append(f"{finding} that of a short MCMC run{doubt}")
    elif not mixed:
        problems.append(f"a short MCMC run mixed too slowly in {names[varying[figures.ess.argmin()]]} to confirm it")
    worst = {"mean_shift": figures.shift.max(), "sd_ratio": figures.ratio[(figures.ratio - 1).abs().argmax()]}
    evidence = {name: float(each) for name, each in (worst | {"ess": figures.ess.min()}).items()}
    return verdict(problems, **evidence, iterations=iterations)


def _excess(figures: _Figures, mixed: bool, last: bool) -> Tensor | None:
    """Positive for the figures that fail, or None if a longer run must decide."""
    count, quantile, used, error = len(figures.ess), NormalDist().inv_cdf, figures.used, figures.error
    alarm = used - quantile(1 - _FALSE_ALARMS / (4 * count)) * error - _NEAR_BOUND
    if not mixed:
        # Slow chains have seen only part of the posterior, so a guide may rightly be wider than they are.
        alarm[1].masked_fill_(figures.ratio > 1, -1.0)
    if alarm.max() > 0 and not last:
        return alarm
    if last:
        return used + (_ASSURANCE - quantile(count / (count + 1))) * error - 1 if mixed else alarm
    excess = used + _FIRST_ASSURANCE * error - 1
    return excess if mixed and excess.max() <= 0 else None


def _compare(guide: Tensor, chains: Tensor) -> _Figures:
    """From draws ``(count, entries)`` and ``(chain, draw, entries)``."""
    exact, middle = chains.flatten(0, 1), guide.median(0).values
    atom = ((guide == middle).double().mean(0) > _ATOM_SHARE) & ((exact == middle).double().mean(0) > _ATOM_SHARE / 2)
    away = torch.cat([guide, exact]) - middle
    jump = (away.square().sum(0) / away.count_nonzero(0)).sqrt()
    scale = exact.std(0).maximum(_ATOM_FLOOR * jump * atom).clamp(min=torch.finfo(exact.dtype).tiny ** 0.25)
    squares, own_squares = (chains - exact.mean(0)).square(), (guide - guide.mean(0)).square()
    ess, ess_of_squares = (bulk_ess(each).nan_to_num(1.0) for each in (chains, squares))
    shift, ratio = (guide.mean(0) - exact.mean(0)).abs() / scale, (guide.std(0) / scale).masked_fill(atom, 1.0)
    shift_error = (exact.var(0) / ess + guide.var(0) / len(guide)).sqrt() / scale
    # By the delta method, so that a long tail makes an sd less certain.
    relative = [each.var(0) / each.mean(0).square() for each in (squares.flatten(0, 1), own_squares)]
    log_error = (relative[0] / ess_of_squares + relative[1] / len(guide)).nan_to_num(0.0).sqrt().masked_fill(
        atom, 0.0
    ) / 2
    log_bound = torch.where(ratio > 1, math.log1p(_LARGEST_SD_ERROR), math.log1p(-_LARGEST_SD_ERROR))
    used = torch.stack([shift / _LARGEST_SHIFT, ratio.log() / log_bound])
    error = torch.stack([shift_error / _LARGEST_SHIFT, log_error / log_bound.abs()])
    # An entry that hardly leaves its atom needs fewer effective draws for the same error.
    ess = torch.where(atom, (ess * scale.square() / exact.var(0)).clamp(max=len(exact)), ess)
    return _Figures(shift, ratio, used, error, ess)


def _joined(samples: Samples, lead: int) -> Tensor:
    return torch.cat([each.detach().cpu().reshape(*each.shape[:lead], -1) for each in samples.values()], -1)
