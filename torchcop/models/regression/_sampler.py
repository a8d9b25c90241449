"""Exact inference given the basis."""

from typing import Any

import torch
from torch import Tensor

from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples, verdict
from torchcop.inference.hmc import AdaptiveHMC
from torchcop.inference.maximize import maximize
from torchcop.models.regression._collapsed import Collapsed


def find_mode(target: Collapsed) -> Tensor:
    start = target.neutral()
    return maximize(target.log_posterior, start, unit=target.spread(start), iterations=100, tolerance=1e-10).position


def sample(target: Collapsed, start: Tensor, plan: ChainPlan, most_steps: int = 32) -> Chains:
    r"""Algorithm 3 of Smith (2023), with the chains and members as a batch.

    The paper draws :math:`\theta` given :math:`\beta`. But :math:`s_i\beta` is pinned by the data, so that step can
    hardly move. Here :math:`\theta` takes a Hamiltonian step with :math:`\beta` integrated out, and :math:`\beta` is
    then drawn from its Gaussian conditional. The target is the same.

    Args:
        target: The posterior.
        start: :math:`\theta`, of shape ``(chain, ..., n)``.
        plan: The size of the run.
        most_steps: A limit on the leapfrog steps of one iteration.
    """
    # Collinear features pin a sum of squared local scales, which in logarithms is a long, bent ridge.
    length = 5.0 if target.horseshoe else 2.5
    kernel = AdaptiveHMC(target.log_posterior, start, target.spread(start.mean(0)), plan.warmup, most_steps, length)
    kept, divergent = [], []
    for iteration in range(plan.warmup + plan.draws):
        record = kernel.step()
        if iteration >= plan.warmup:
            parameters = target.unpack(kernel.state.position)
            conditional = target.conditional(parameters)
            kept.append({"beta": conditional.beta(torch.randn_like(conditional.centre)), **parameters})
            divergent.append(record.divergent)
        plan.advance(plan.chains)
    samples = {name: torch.stack([draw[name] for draw in kept], 1) for name in kept[0]}
    return Chains(samples, int(torch.stack(divergent).sum()))


def maximize_likelihood(target: Collapsed, start: Tensor) -> tuple[Samples, float, dict[str, Any]]:
    r"""The maximum-likelihood :math:`\lambda` and :math:`\alpha`, with the mean of :math:`\beta` given them."""
    best = maximize(lambda at: target.conditional(target.unpack(at)).log_likelihood, start, unit=target.spread(start))
    parameters = target.unpack(best.position)
    estimate = {"beta": target.conditional(parameters).beta(), **parameters}
    # The scales of scales belong to the prior alone.
    estimate.pop("alpha_scale", None)
    if target.horseshoe:
        del estimate["global_scale"]
    return estimate, best.value, verdict([] if best.converged else ["the search for the maximum did not converge"])
