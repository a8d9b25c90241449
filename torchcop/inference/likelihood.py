"""Maximum likelihood over a vector of free numbers, with standard errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples, verdict
from torchcop.inference.hmc import evaluate
from torchcop.inference.maximize import maximize

LogLikelihood = Callable[[Tensor], Tensor]

_REACH = 20.0
_STEP = 1e-5
_LEAST_INFORMATION = 1e-6
_SAMPLING_DRAWS = 200
_FLAT = 0.02  # The information of a free number whose standard error is seven.


class Estimate(NamedTuple):
    """What ``Model.maximize_likelihood`` gives, and reported draws ``(1, draw, ...)`` of the estimator's normal law."""

    samples: Samples
    diagnostics: dict[str, Any]
    sampling_draws: Samples


def maximum_likelihood(
    log_likelihood: LogLikelihood,
    start: Tensor,
    report: Callable[[Tensor], Samples],
    rows: int,
    *,
    rough: LogLikelihood | None = None,
    at_once: int = 1,
) -> Estimate:
    """Maximise, and take standard errors from the observed information by the delta method.

    Args:
        log_likelihood: Maps free numbers ``(..., size)`` to ``(...)``.
        start: Shape ``(size,)``.
        report: Maps them to the parameters by name.
        rows: The number of observations.
        rough: A cheaper version of the likelihood, for the information.
        at_once: How many points it can be given together.
    """
    free, value, converged = climb(log_likelihood, start, rows)
    information = observed_information(rough or log_likelihood, free, at_once)
    problems = [] if converged else ["the search did not converge"]
    if not (math.isfinite(value) and information.isfinite().all()):
        raise FloatingPointError("The likelihood is not finite where the search ended. Try method='mcmc'.")
    values, vectors = torch.linalg.eigh(information)
    if (values < -0.1).any():
        problems.append("the search ended where the likelihood has no peak")
    elif flat := _flat_parameters(free, vectors.T[values < _FLAT], report):
        problems.append(
            f"the likelihood is flat in {', '.join(flat)}, so standard errors mean little: the estimate is on the edge "
            "of its range, where another family may suit, or the data cannot tell it"
        )
    covariance = (vectors / values.abs().clamp(min=_LEAST_INFORMATION)) @ vectors.T
    return describe(free, covariance, value, report, rows, problems)


def _flat_parameters(free: Tensor, directions: Tensor, report: Callable[[Tensor], Samples]) -> list[str]:
    """For each direction, the parameter that changes most along it, for its size."""
    here, names = report(free), []
    for direction in directions:
        there = report(free + direction)
        change = {
            name: float(((there[name] - each).abs() / (there[name].abs() + each.abs() + 1e-12)).max())
            for name, each in here.items()
            if each.numel()
        }
        names.append(max(change, key=change.__getitem__))
    return list(dict.fromkeys(names))


def climb(
    log_likelihood: LogLikelihood, start: Tensor, rows: int, iterations: int = 500, tolerance: float = 1e-13
) -> tuple[Tensor, float, bool]:
    """The maximum's position and value, and whether the search converged."""
    if not start.numel():
        return start, float(log_likelihood(start)), True
    # In units of about a standard error, where the optimiser's test of the gradient means the same for any sample.
    unit = rows**-0.5
    return maximize(log_likelihood, start, unit=unit, reach=_REACH / unit, iterations=iterations, tolerance=tolerance)


def observed_information(log_likelihood: LogLikelihood, free: Tensor, at_once: int) -> Tensor:
    """Minus the Hessian, by differences of the gradient, which every family has."""
    if not free.numel():
        return free.new_zeros(0, 0)
    points = torch.cat([free[None], free + _STEP * torch.eye(len(free)).to(free)])
    slopes = torch.cat([evaluate(log_likelihood, part).gradient for part in points.split(at_once)])
    change = (slopes[0] - slopes[1:]) / _STEP
    return (change + change.T) / 2


@torch.no_grad()
def describe(
    free: Tensor, covariance: Tensor, value: float, report: Callable[[Tensor], Samples], rows: int, problems: list[str]
) -> Estimate:
    """From an estimate, its covariance and its log-likelihood."""
    size, samples = len(free), report(free[None, None])
    values, vectors = torch.linalg.eigh(covariance)
    sds = values.abs().sqrt()
    ahead, behind = (report(free + sign * _STEP * vectors.T) for sign in (1, -1))
    errors = {
        name: ((ahead[name] - behind[name]).movedim(0, -1) * sds / (2 * _STEP)).norm(dim=-1).tolist()
        for name in samples
    }
    criteria = {"log_likelihood": value, "aic": 2 * size - 2 * value, "bic": size * math.log(rows) - 2 * value}
    # Wider than this, the free numbers have reached the ends of their parameters' ranges.
    noise = free.new_empty(1, _SAMPLING_DRAWS, size).normal_() * sds.clamp(max=3)
    diagnostics = verdict(problems, **criteria, parameters=size, standard_errors=errors)
    return Estimate(samples, diagnostics, report(free + noise @ vectors.T))
