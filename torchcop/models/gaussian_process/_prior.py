"""The prior of a process's free numbers, and the places where a search for them may start."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchcop.models.gaussian_process._kernel import Covariance, Process

_SD, _NOISE_SD = 1.5, 2.5
# The noise's median and its floor, as shares of the kernel's mean variance at the start.
_NOISE, _LEAST_NOISE = 0.1, 1e-6
_STEP = 1e-4


class Prior(nn.Module):
    """The kernel's own priors, and a normal one on the free number of each value that has none.

    Making one narrows the process's bounds to the supports of those priors, and puts a floor under the noise.

    Args:
        process: A process whose kernel still holds the values that it came with.
        x: Some training inputs.
        spread: The spread of each column of the inputs.
    """

    centre: Tensor
    scale: Tensor
    defaulted: Tensor
    unset: Tensor

    @torch.no_grad()
    def __init__(self, process: Process, x: Tensor, spread: Tensor) -> None:
        super().__init__()
        values = process.current()
        defaulted, unset = torch.ones_like(values, dtype=torch.bool), torch.zeros_like(values, dtype=torch.bool)
        self.elementwise: dict[str, bool] = {}
        for name, module, prior, closure, _ in process.kernel.named_priors():
            span = _span_of(process, values, module, closure)
            self.elementwise[name] = span is not None
            if span is not None:
                defaulted[span] = False
                _narrow(process, span, prior, closure(module), values[span])
        for (owner, name), span in zip(process.places(), process.spans, strict=False):
            # GPyTorch starts a raw parameter at zero. Any other value is the user's own guess.
            if name == "raw_lengthscale" and not owner.raw_lengthscale.any():
                unset[span] = True
                if not process.is_deep():
                    values[span] = _typical_distance(owner, spread, values[span])
        centre = process.unconstrain(values).nan_to_num(0.0, 0.0, 0.0)
        covariance = Covariance(process, process.constrain(centre))
        unit = float((covariance.variance(x) - covariance.noise).mean())
        if not 0 < unit < math.inf:
            raise ValueError(f"The kernel's mean variance over x is {unit:g}. It must be positive and finite.")
        process.lower[-1], centre[-1] = _LEAST_NOISE * unit, math.log(_NOISE * unit)
        scale = torch.full_like(centre, _SD)
        scale[-1] = _NOISE_SD
        for name, each in {"centre": centre, "scale": scale, "defaulted": defaulted, "unset": unset}.items():
            self.register_buffer(name, each, persistent=False)

    def log_density(self, process: Process, free: Tensor) -> Tensor:
        """Up to a constant."""
        total = -(((free - self.centre) / self.scale).square() * self.defaulted).sum() / 2
        if not self.elementwise:
            return total
        # A prior is a density of whatever its closure gives, so the Jacobian is that closure's.
        here, ahead, behind = (_arguments(process, free + step) for step in (0, _STEP, -_STEP))
        for name, _, prior, _, _ in process.kernel.named_priors():
            total = total + prior.log_prob(here[name]).sum()
            if self.elementwise[name]:
                total = total + (prior.transform(ahead[name]) - prior.transform(behind[name])).abs().log().sum()
        return total

    def starts(self) -> Tensor:
        """Several length scales and noise levels, since "all is noise" is often a local maximum."""
        shortenings = (0.0, 1.2, 2.4, 3.6) if self.unset.any() else (0.0,)
        noise = torch.zeros_like(self.centre)
        noise[-1] = 2
        return torch.stack([self.centre - by * self.unset + up * noise for by in shortenings for up in (-1, 1)])


def _arguments(process: Process, free: Tensor) -> dict[str, Tensor]:
    with process.holding(process.raws(process.constrain(free))):
        return {name: closure(module) for name, module, _, closure, _ in process.kernel.named_priors()}


def _span_of(process: Process, values: Tensor, module: nn.Module, closure: Any) -> slice | None:
    """The entries of the one parameter that a prior is on. None if it is on a weight, or on a function of several."""
    raws = [raw.detach().requires_grad_() for raw in process.raws(values)]
    with torch.enable_grad(), process.holding(raws):
        argument = closure(module)
        if not (raws and argument.requires_grad):
            return None
        slopes = torch.autograd.grad(argument.sum(), raws, allow_unused=True)
    used = [at for at, slope in enumerate(slopes) if slope is not None]
    return process.spans[used[0]] if len(used) == 1 and raws[used[0]].numel() == argument.numel() else None


def _narrow(process: Process, span: slice, prior: Any, argument: Tensor, values: Tensor) -> None:
    if not torch.equal(prior.transform(argument).flatten(), values):
        return
    lower, upper = (
        torch.as_tensor(getattr(prior.support, name, default)).to(values).expand(argument.shape).flatten()
        for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    process.lower[span], process.upper[span] = process.lower[span].maximum(lower), process.upper[span].minimum(upper)
    if not (process.lower[span] < process.upper[span]).all():
        name = process.names[process.spans.index(span)]
        raise ValueError(f"The prior of the kernel's {name} allows no value that its constraint does. Widen one.")


def _typical_distance(owner: Any, spread: Tensor, lengthscale: Tensor) -> Tensor:
    """Length scales at which two rows are about one apart. Those of a kernel on some other columns stay as they are."""
    if owner.active_dims is not None:
        spread = spread[owner.active_dims]
    if len(lengthscale) == 1:
        return spread.norm()
    return spread * math.sqrt(len(spread)) if len(spread) == len(lengthscale) else lengthscale
