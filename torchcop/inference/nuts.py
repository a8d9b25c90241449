"""Pyro's No-U-Turn sampler, for models with no sampler of their own."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import NUTS
from pyro.infer.autoguide import init_to_feasible, init_to_uniform, init_to_value
from pyro.infer.autoguide.initialization import InitMessenger

from torchcop.inference.chains import ChainPlan, Chains
from torchcop.inference.diagnostics import Samples
from torchcop.inference.traces import global_sites


def run_nuts(model: Callable[..., Any], data: Any, plan: ChainPlan, start: Samples | None = None) -> Chains:
    """Run the chains side by side on ``model(data)``, each from its own row of ``start`` if that is given."""
    with torch.no_grad():
        # Latent uniforms are many, and are no part of a posterior.
        names = list(global_sites(poutine.trace(InitMessenger(init_to_feasible)(model)).get_trace(data)))
    kernels: list[Any] = []
    for chain in range(plan.chains):
        strategy: Any = init_to_uniform
        if start is not None:
            strategy = init_to_value(values={name: values[chain] for name, values in start.items()})
        kernels.append(NUTS(model, init_strategy=strategy))
        kernels[-1].setup(plan.warmup, data)
        # It is only for show, and would put a whole trace in every checkpoint.
        kernels[-1]._prototype_trace = None
    positions = [kernel.initial_params for kernel in kernels]
    kept: dict[str, list[torch.Tensor]] = {name: [] for name in names}
    for iteration in plan.iterations(kernels, positions, kept):
        with pyro.validation_enabled(False):
            positions[:] = [kernel.sample(position) for kernel, position in zip(kernels, positions, strict=True)]
        for name in names if iteration >= plan.warmup else ():
            kept[name].append(torch.stack([position[name].detach() for position in positions]))
    samples = {name: kernels[0].transforms[name].inv(torch.stack(kept[name], 1)).detach() for name in names}
    return Chains(samples, sum(len(kernel._divergences) for kernel in kernels))
