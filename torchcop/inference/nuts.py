"""Pyro's No-U-Turn sampler, for models with no sampler of their own."""

from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_feasible, init_to_uniform, init_to_value
from pyro.infer.autoguide.initialization import InitMessenger

from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.inference.traces import global_sites


def run_nuts(model: Callable[..., Any], data: Any, plan: ChainPlan, start: Samples | None = None) -> Chains:
    """Run the chains in turn on ``model(data)``, each from its own row of ``start`` if that is given."""
    runs, divergences = [], 0
    with torch.no_grad():
        # Latent uniforms are many, and are no part of a posterior.
        kept = list(global_sites(poutine.trace(InitMessenger(init_to_feasible)(model)).get_trace(data)))
    for chain in range(plan.chains):
        strategy: Any = init_to_uniform
        if start is not None:
            strategy = init_to_value(values={name: values[chain] for name, values in start.items()})
        run = MCMC(
            NUTS(model, init_strategy=strategy),
            num_samples=plan.draws,
            warmup_steps=plan.warmup,
            disable_progbar=True,
            # Pyro packs the sites in this order and unpacks them by name, so any other order mixes them up.
            save_params=sorted(kept),
            hook_fn=lambda *_: plan.advance(1),
        )
        run.run(data)
        runs.append(run.get_samples())
        divergences += len(run._diagnostics[0]["divergences"])
    return Chains({name: torch.stack([run[name] for run in runs]) for name in kept}, divergences)
