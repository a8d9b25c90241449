"""The posterior modes of many small, separate models, searched for together."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# From free numbers (points, some series, size) and which series those are, log likelihoods (points, some series, T).
LogLikelihood = Callable[[Tensor, Tensor], Tensor]

_SPACING, _LONGEST_STEP = 1e-6, 1.0
_MEMORY, _ITERATIONS = 6, 100
_SERIES, _CELLS = 256, 2**19


class Prior(NamedTuple):
    """Independent normals on the free numbers."""

    mean: Tensor
    sd: Tensor

    def log_prob(self, free: Tensor) -> Tensor:
        return -(((free - self.mean) / self.sd).square() / 2 + self.sd.log() + math.log(2 * math.pi) / 2).sum(-1)


class Modes(NamedTuple):
    """For each series, the best free numbers, the information there, and whether the search ended at a peak."""

    free: Tensor
    information: Tensor
    converged: Tensor


@torch.no_grad()
def find_modes(log_likelihood: LogLikelihood, prior: Prior, series: int, rows: int, tolerance: float) -> Modes:
    """A quasi-Newton search from the prior's mean, in which each series has its own steps and its own end.

    Forward differences give every row's score and keep no graph of a long filter. The scores' outer product stands for
    the Hessian (Berndt, Hall, Hall and Hausman), and the last few steps correct it as in BFGS, since it overstates the
    curvature wherever the data have heavier tails than the model.

    Args:
        log_likelihood: Of each row.
        prior: The same for all the series.
        series: Their number.
        rows: Their length, which decides how many are searched at once.
        tolerance: A search ends when its next step promises less gain than this in the log posterior.
    """
    groups = torch.arange(series, device=prior.mean.device).split(min(max(_CELLS // rows, 1), _SERIES))
    found = [_search(log_likelihood, prior, which, tolerance) for which in groups]
    return Modes(*(torch.cat(each) for each in zip(*found, strict=True)))


def _search(log_likelihood: LogLikelihood, prior: Prior, which: Tensor, tolerance: float) -> Modes:
    free = prior.mean.repeat(len(which), 1)
    value, slope, information = _evaluate(log_likelihood, prior, free, which)
    moves, changes = (free.new_zeros(_MEMORY, *free.shape) for _ in range(2))
    reach = torch.full_like(value, _LONGEST_STEP)
    for _ in range(_ITERATIONS):
        step = _newton_step(slope, information, moves, changes)
        gain, length = (step * slope).sum(-1) / 2, step.abs().amax(-1)
        (active,) = ((gain > tolerance) & (reach > 10 * _SPACING)).nonzero(as_tuple=True)
        if not len(active):
            break
        step = (step * (reach / length).clamp(max=1).unsqueeze(-1))[active]
        new_value, new_slope, new_information = _evaluate(log_likelihood, prior, free[active] + step, which[active])
        # A step that overshoots still tells of the curvature.
        moves[:, active] = torch.cat([moves[1:, active], step[None]])
        changes[:, active] = torch.cat([changes[1:, active], (slope[active] - new_slope)[None]])
        better = (new_value > value[active]) & new_information.isfinite().all(-1).all(-1)
        reach[active] = torch.where(better, (2 * reach[active]).clamp(max=_LONGEST_STEP), step.abs().amax(-1) / 3)
        kept = active[better]
        free[kept] += step[better]
        value[kept], slope[kept], information[kept] = new_value[better], new_slope[better], new_information[better]
    # A search that stalls a fraction of a standard deviation from the peak has done its job.
    return Modes(free, information, gain < 0.1)


def _evaluate(log_likelihood: LogLikelihood, prior: Prior, free: Tensor, which: Tensor) -> tuple[Tensor, ...]:
    """The log posterior, its gradient and the information."""
    axes = torch.eye(free.shape[-1]).to(free)
    terms = log_likelihood(free + _SPACING * torch.cat([0 * axes[:1], axes]).unsqueeze(-2), which)
    scores = ((terms[1:] - terms[0]) / _SPACING).transpose(0, 1)
    slope = scores.sum(-1) - (free - prior.mean) / prior.sd.square()
    return terms[0].sum(-1) + prior.log_prob(free), slope, scores @ scores.mT + axes / prior.sd.square()


def _newton_step(slope: Tensor, information: Tensor, moves: Tensor, changes: Tensor) -> Tensor:
    inverse, identity = torch.linalg.inv_ex(information).inverse, torch.eye(slope.shape[-1]).to(slope)
    for move, change in zip(moves.unsqueeze(-1), changes.unsqueeze(-1), strict=True):
        bend = move.mT @ change
        left = identity - move @ change.mT / bend
        concave = bend > 1e-3 * (move.mT @ information @ move)
        inverse = torch.where(concave, left @ inverse @ left.mT + move @ move.mT / bend, inverse)
    return (inverse @ slope.unsqueeze(-1)).squeeze(-1)
