"""Exact inference given the basis."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples, verdict
from torchcop.inference.hmc import AdaptiveHMC, evaluate
from torchcop.inference.maximize import Maximum, maximize
from torchcop.models.regression._collapsed import Collapsed
from torchcop.models.regression._selection import IndicatorKernel, flip_odds

_SEARCH_ROUNDS = 30
_ADAPTATIONS = 16


class Point(NamedTuple):
    r""":math:`\theta`, and under selection the indicators."""

    theta: Tensor
    inclusion: Tensor | None = None


def find_mode(target: Collapsed) -> Point:
    """Under selection it is a local one, by a stepwise search from no terms at all."""
    theta = target.neutral()
    if not target.prior.selects:
        return Point(_climb(target, Point(theta), target.log_posterior, 100, 1e-10).position)
    inclusion, terms = torch.zeros_like(target.power), target.prior.terms
    for _ in range(_SEARCH_ROUNDS):
        # At the mode with no terms, the slab is too narrow for any term to help.
        if inclusion.any():
            theta = _climb(target, Point(theta, inclusion), target.log_posterior, 15, 1e-6).position
        gain = (flip_odds(target, theta, inclusion) * (1 - 2 * inclusion)).nan_to_num(-torch.inf)
        if gain.max() <= 0:
            break
        # The best flip, the best two, the best four, and so on.
        counts = 2 ** torch.arange(terms.bit_length(), device=gain.device).unsqueeze(-1)
        trials = (inclusion - ((gain.argsort(descending=True).argsort() < counts) & (gain > 0)).double()).abs()
        values = target.log_posterior(theta.expand(len(trials), -1), trials)
        inclusion = trials[values.nan_to_num(-torch.inf).argmax()]
    return Point(_climb(target, Point(theta, inclusion), target.log_posterior, 100, 1e-10).position, inclusion)


def disperse(target: Collapsed, mode: Point, shape: tuple[int, ...]) -> Point:
    """Starts of this batch shape, farther apart than the posterior's draws."""
    theta = mode.theta + 2 * target.spread(*mode) * mode.theta.new_empty(*shape, mode.theta.shape[-1]).normal_()
    if mode.inclusion is None:
        return Point(theta)
    flips = theta.new_empty(*shape, target.prior.terms).uniform_() < min(2 / target.prior.terms, 0.5)
    return Point(theta, (mode.inclusion - flips.double()).abs())


def sample(target: Collapsed, start: Point, plan: ChainPlan, most_steps: int = 32) -> Chains:
    r"""Algorithm 3 of Smith (2023), with the chains and members as a batch.

    The paper draws :math:`\theta` given :math:`\beta`. But :math:`s_i\beta` is pinned by the data, so that step can
    hardly move. Here :math:`\theta` takes a Hamiltonian step with :math:`\beta` integrated out, and :math:`\beta` is
    then drawn from its Gaussian conditional. The target is the same. Under the extended likelihood the noise of that
    conditional takes the step too.

    Args:
        target: The posterior.
        start: With the batch shape ``(chain, ...)``.
        plan: The size of the run.
        most_steps: A limit on the leapfrog steps of one iteration.
    """
    selector = None if start.inclusion is None else IndicatorKernel(target, start.inclusion)

    def split(position: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        theta, noise = position.split([start.theta.shape[-1], target.noise_size], -1)
        return theta, None if selector is None else selector.inclusion, noise if target.noise_size else None

    def log_density(position: Tensor) -> Tensor:
        return target.log_posterior(*split(position))

    noise = start.theta.new_empty(*start.theta.shape[:-1], target.noise_size).normal_()
    spread = target.spread(start.theta.mean(0), None if start.inclusion is None else start.inclusion[0])
    position, spread = torch.cat([start.theta, noise], -1), torch.cat([spread, torch.ones_like(noise[0])], -1)
    # Collinear features pin a sum of squared local scales, which in logarithms is a long, bent ridge.
    length = 5.0 if target.prior.horseshoe and not target.relative else 2.5
    kernel = AdaptiveHMC(log_density, position, spread, plan.warmup, most_steps, length)
    kept: list[Samples] = []
    divergent: list[Tensor] = []
    for iteration in plan.iterations(kernel, selector, kept, divergent):
        record = kernel.step()
        theta, _, given = split(kernel.state.position)
        if selector is not None:
            if iteration % max(plan.warmup // _ADAPTATIONS, 5) == 0 and iteration < max(plan.warmup, 1):
                selector.adapt(theta, given)
            selector.step(theta, given, kernel.state.log_density)
            kernel.state = evaluate(log_density, kernel.state.position)
        if iteration >= plan.warmup:
            parameters = target.unpack(theta, None if selector is None else selector.inclusion)
            given = theta.new_empty(*theta.shape[:-1], target.features.shape[-1]).normal_() if given is None else given
            kept.append(target.prior.split(target.conditional(parameters).beta(given)) | parameters)
            divergent.append(record.divergent)
    samples = {name: torch.stack([draw[name] for draw in kept], 1) for name in kept[0]}
    return Chains(samples, int(torch.stack(divergent).sum()))


def maximize_likelihood(target: Collapsed, start: Tensor) -> tuple[Samples, float, dict[str, Any]]:
    r"""The maximum-likelihood :math:`\lambda` and :math:`\alpha`, with the mean of :math:`\beta` given them."""
    best = _climb(target, Point(start), lambda at, _: target.log_likelihood(target.unpack(at)), 500, 1e-12)
    parameters = target.unpack(best.position)
    estimate = target.prior.split(target.conditional(parameters).beta()) | parameters
    # The scales of scales belong to the prior alone.
    estimate.pop("alpha_scale", None)
    if target.prior.horseshoe:
        del estimate["global_scale"]
    return estimate, best.value, verdict([] if best.converged else ["the search for the maximum did not converge"])


def _climb(target: Collapsed, start: Point, objective: Any, iterations: int, tolerance: float) -> Maximum:
    """Maximise ``objective(theta, inclusion)``, in turns with refreshing the target if it is approximate."""
    theta, inclusion = start
    for share in (0.1, 0.2, 1) if target.noise_size else (1,):
        target.refresh(target.unpack(theta, inclusion))
        options = {"unit": target.spread(theta, inclusion), "iterations": max(int(share * iterations), 3)}
        best = maximize(lambda at: objective(at, inclusion), theta, tolerance=tolerance, **options)  # type: ignore[arg-type]
        theta = best.position
    return best
