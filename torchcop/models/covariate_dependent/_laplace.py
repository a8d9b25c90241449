"""The mode of the posterior or of the likelihood, with every covariate in, and the curvature there."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.copulas.point import Point
from torchcop.data import DataError, DataWarning
from torchcop.inference.diagnostics import Samples
from torchcop.inference.likelihood import Estimate, _flat_parameters, describe
from torchcop.inference.maximize import maximize
from torchcop.models.covariate_dependent._curvature import (
    RowLikelihood,
    concave,
    covariance_root,
    expand_at,
    row_scores,
    stages,
)
from torchcop.models.covariate_dependent._families import ONE_SIDED, PairFamily, Predictors
from torchcop.models.covariate_dependent._target import COPULA, Block, Target


class Laplace(NamedTuple):
    """A normal approximation: its centre, and a square root of its covariance. Stages count as independent."""

    mode: Tensor
    root: Tensor

    def push(self, white: Tensor) -> Tensor:
        return self.mode.to(white.device) + white @ self.root.to(white.device).T


class _Search(NamedTuple):
    """How hard to look: rounds of so many iterations, until one gains less than ``gain``."""

    with_prior: bool
    rounds: int
    iterations: int
    gain: float


_START, _ESTIMATE = _Search(True, 8, 12, 0.2), _Search(False, 12, 40, 1e-5)
_FEW_ROWS = 10  # For each coefficient.
_FLAT = 0.02  # Of the prior's precision.


@torch.no_grad()
def laplace(target: Target, start: Tensor | None = None) -> Laplace:
    """Each margin by itself, then the copula given them, and last all together unless there are two stages."""
    mean, free = target.prior()[0], target.margins.free_blocks()
    for block, at in zip(target.blocks, target.slices, strict=True):
        if block.design is None:
            mean[at] = free[block.part][0]
    searched = _shrunken(target) if target.rows < _FEW_ROWS * target.size else target
    flat = _in_stages(searched, mean if start is None else start, _START, fresh=start is None)
    if not target.two_stage and (target.blocks[0].part != COPULA or target.weight is not None):
        flat = _climb(target.log_likelihood, searched.blocks, flat, _START, lambda at: _root(searched, at))
    return Laplace(flat, _root(target, flat))


@torch.no_grad()
def estimate(target: Target, start: Tensor, report: Callable[[Tensor], Samples], constant: float) -> Estimate:
    """Maximum likelihood, with the log likelihood raised by ``constant``. Two stages get sandwich standard errors."""
    if target.two_stage:
        flat = _in_stages(target, start, _ESTIMATE, fresh=False)
    else:
        flat = _climb(target.log_likelihood, target.blocks, start, _ESTIMATE, lambda at: _root(target, at))
    gradient, information = expand_at(target, flat)
    prior = target.prior()[1]
    steady, problems = concave(target, information) + 1e-6 * prior, []
    inverse = torch.linalg.inv(steady)
    covariance = inverse
    if target.two_stage:
        scores = row_scores(target.log_likelihood, target.blocks, flat)
        covariance = inverse @ scores.T @ scores @ inverse.T
    # In the prior's standard deviations, so that the units of x do not matter.
    root = covariance_root(prior)
    values, vectors = torch.linalg.eigh(root.T @ _by_stage(target, information) @ root)
    if names := _flat_parameters(flat, (root @ vectors).T[values.abs() < _FLAT], report):
        problems.append(
            f"the likelihood is flat in {', '.join(names)}, so standard errors mean little: a feature is on the edge "
            "of its range, some covariates determine others, or the data cannot tell"
        )
    elif values[0] < 0:
        problems.append("the search ended where the likelihood has no peak")
    elif gradient @ torch.linalg.solve(_by_stage(target, steady), gradient) > 0.01:
        problems.append("the search did not converge")
    value = float(target.log_likelihood(target.predictors(flat)).sum()) + constant
    return describe(flat, covariance, value, report, target.rows, problems)


def _shrunken(target: Target) -> Target:
    """A prior that avoids the mode of few rows: a narrow spike of little mass, where some are fitted exactly."""

    def shrink(block: Block) -> Block:
        if block.design is None:
            return block
        return block._replace(precision=block.precision + torch.diag(target.size * block.design.var(0)))

    return replace(target, blocks=list(map(shrink, target.blocks)))


def _in_stages(target: Target, flat: Tensor, search: _Search, fresh: bool) -> Tensor:
    pieces = target.split(flat)

    def fit(part: int, likelihood: RowLikelihood) -> None:
        blocks = [each for each in target.blocks if each.part == part and each.design is not None]
        if not blocks:
            return
        prior = torch.block_diag(*(each.precision for each in blocks))

        def by_gauss_newton(at: Tensor) -> Tensor:
            scores = row_scores(likelihood, blocks, at)
            # The last term is for scores so large that rounding would swamp the prior.
            return covariance_root(scores.T @ scores + prior + torch.diag(1e-10 * scores.square().sum(0)))

        found = _climb(likelihood, blocks, torch.cat([pieces[each.name] for each in blocks]), search, by_gauss_newton)
        pieces.update(zip((each.name for each in blocks), found.split([each.size for each in blocks]), strict=True))

    for column in range(target.series):
        fit(column, lambda predictors, column=column: target.margin_density(column, predictors))  # type: ignore[misc]
    uniforms = target.all_margins(target.predictors(torch.cat(list(pieces.values()))))[1]
    if fresh:
        correlation = _correlation(target, Point.of(*uniforms).normal_score)
        for name, intercept in target.family.start(correlation).items():
            if name in pieces:
                pieces[name][0] = intercept
    fit(COPULA, lambda predictors: target.copula(predictors, uniforms))
    return torch.cat(list(pieces.values()))


def _climb(
    likelihood: RowLikelihood, blocks: Sequence[Block], flat: Tensor, search: _Search, root_at: Callable[..., Tensor]
) -> Tensor:
    """L-BFGS in coordinates that are whitened afresh in each round, so that collinear covariates do not slow it."""
    mean, precision = torch.cat([each.mean for each in blocks]), torch.block_diag(*(each.precision for each in blocks))

    def objective(at: Tensor) -> Tensor:
        pairs = zip(blocks, at.split([each.size for each in blocks]), strict=True)
        predictors: Predictors = {block.name: block.predictor(piece) for block, piece in pairs}
        return likelihood(predictors).sum() - search.with_prior * (at - mean) @ precision @ (at - mean) / 2

    if not (value := objective(flat)).isfinite():
        raise DataError(
            f"The likelihood of {blocks[0].name} is not finite where the search starts. Look for wild values in y."
        )
    for _ in range(search.rounds):
        normal = Laplace(flat, root_at(flat))
        # Less the value so far, since the optimiser's tolerance is relative.
        found = maximize(
            lambda white, normal=normal, value=value: objective(normal.push(white)) - value,  # type: ignore[misc]
            torch.zeros_like(flat),
            iterations=search.iterations,
            tolerance=search.gain / 200,
        )
        flat, value = normal.push(found.position), value + found.value
        if found.value < search.gain or (found.converged and search.with_prior and found.value < len(flat)):
            break
    return flat


def _root(target: Target, flat: Tensor) -> Tensor:
    information = concave(target, expand_at(target, flat).information)
    return covariance_root(_by_stage(target, information) + target.prior()[1])


def _by_stage(target: Target, matrix: Tensor) -> Tensor:
    return torch.block_diag(*(matrix[stage, stage] for stage in stages(target)))


def _correlation(target: Target, scores: Tensor) -> Tensor:
    """Of the normal scores, each pair over the rows that have both. Warns if the copula cannot have its sign."""
    seen = torch.ones_like(scores) if target.missing is None else (~target.missing).to(scores)
    scores = scores.clamp(-5, 5) * seen
    squares = scores.square().T @ seen
    correlation, family = (scores.T @ scores / (squares * squares.T).sqrt()).nan_to_num(0.0), target.family
    if (
        isinstance(family, PairFamily)
        and family.name in ONE_SIDED
        and family.tau_of(correlation) < -2 / len(seen) ** 0.5
    ):
        sign, others = ("positive", "0 or 180") if family.rotation % 180 else ("negative", "90 or 270")
        warnings.warn(
            f"The series have {sign} dependence, which the {family.name} copula at rotation={family.rotation} cannot "
            f"have. Use rotation={others}, or copula='student_t'.",
            DataWarning,
            stacklevel=2,
        )
    return correlation
