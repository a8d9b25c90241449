"""MCMC for a kernel's parameters, in the coordinates that make a fitted guide standard normal."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Gamma

from torchcop.inference.chains import ChainPlan
from torchcop.inference.hmc import AdaptiveHMC
from torchcop.models.gaussian_process._guide import SkewedNormal

_MOST_WITHOUT_GRADIENTS = 14
_DF = 8.0
_TARGET_ACCEPTANCE = 0.3


def sample(
    log_density: Callable[[Tensor], Tensor], guide: SkewedNormal, start: Tensor, plan: ChainPlan
) -> tuple[Tensor, int]:
    """Draws ``(chain, draw, size)`` from ``start`` ``(chain, size)``, and the number of divergent trajectories.

    A Hamiltonian step costs about a dozen factorisations, so it is kept for kernels with many parameters.
    """

    def target(white: Tensor) -> Tensor:
        return torch.stack([log_density(free) for free in guide.push(white)]) + guide.log_jacobian(white)

    white, size = guide.pull(start), start.shape[-1]
    kernel: AdaptiveHMC | _CrankNicolson
    if size > _MOST_WITHOUT_GRADIENTS:
        kernel = AdaptiveHMC(target, white, white.new_ones(size), plan.warmup)
    else:
        kernel = _CrankNicolson(target, white, plan.warmup)
    kept, divergences = [], 0
    for iteration in range(plan.warmup + plan.draws):
        if isinstance(kernel, AdaptiveHMC):
            divergences += int(kernel.step().divergent.sum()) * (iteration >= plan.warmup)
            kept.append(kernel.state.position)
        else:
            kept.append(kernel.step())
        plan.advance(plan.chains)
    return guide.push(torch.stack(kept[plan.warmup :], 1)), divergences


class _CrankNicolson:
    """Metropolis steps whose proposal leaves a standard multivariate t invariant: preconditioned Crank-Nicolson.

    At a stride of 1 the proposal all but forgets the chain's place. The warm-up shortens the stride as far as the target
    differs from that t, towards a random walk.
    """

    @torch.no_grad()
    def __init__(self, log_density: Callable[[Tensor], Tensor], position: Tensor, warmup: int) -> None:
        self.log_density, self.position, self.warmup = log_density, position, warmup
        self.log_weight = self._log_weight(position)
        self.log_stride, self._done = 0.0, 0

    @torch.no_grad()
    def step(self) -> Tensor:
        # Some short steps free a chain from a place to which the guide gives too little mass.
        stride = math.exp(self.log_stride) * (0.3 if self._done % 5 == 4 else 1.0)
        size, square = self.position.shape[-1], self.position.square().sum(-1, keepdim=True)
        precision = Gamma(torch.full_like(square, (_DF + size) / 2), (_DF + square) / 2).sample()
        noise = torch.randn_like(self.position) * precision.rsqrt()
        proposal = math.sqrt(1 - stride**2) * self.position + stride * noise
        log_weight = self._log_weight(proposal)
        acceptance = (log_weight - self.log_weight).nan_to_num(-math.inf).clamp(max=0).exp()
        accepted = torch.rand_like(acceptance) < acceptance
        self.position = torch.where(accepted.unsqueeze(-1), proposal, self.position)
        self.log_weight = torch.where(accepted, log_weight, self.log_weight)
        self._done += 1
        if self._done <= self.warmup and self._done % 5:
            error = float(acceptance.mean()) - _TARGET_ACCEPTANCE
            self.log_stride = min(self.log_stride + error / self._done**0.6, 0.0)
        return self.position

    def _log_weight(self, position: Tensor) -> Tensor:
        return self.log_density(position) + (_DF + position.shape[-1]) / 2 * (position.square().sum(-1) / _DF).log1p()
