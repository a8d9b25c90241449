"""MCMC for a kernel's parameters, in the coordinates that make a fitted guide standard normal."""

import math

import torch
from pyro.distributions import MultivariateStudentT
from torch import Tensor
from torch.distributions import Categorical, Gamma, MixtureSameFamily

from torchcop.inference.chains import ChainPlan
from torchcop.inference.hmc import AdaptiveHMC, evaluate
from torchcop.models.gaussian_process._guide import SkewedNormal
from torchcop.models.gaussian_process._search import LogDensity, Peak, shares

_MOST_WITHOUT_GRADIENTS = 14
_DF, _JUMP_DF = 8.0, 4.0
_TARGET_ACCEPTANCE = 0.3


def sample(
    log_density: LogDensity, guide: SkewedNormal, peaks: list[Peak], start: Tensor, plan: ChainPlan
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
    jumps = _Jumps(target, guide, peaks) if len(peaks) > 1 else None
    kept: list[Tensor] = []
    divergences = white.new_zeros(())
    for iteration in plan.iterations(kernel, kept, divergences):
        if isinstance(kernel, AdaptiveHMC):
            divergences += kernel.step().divergent.sum() * (iteration >= plan.warmup)
            if jumps is not None:
                kernel.state = evaluate(target, jumps.step(kernel.state.position, kernel.state.log_density)[0])
            kept.append(kernel.state.position)
        else:
            kernel.step()
            if jumps is not None:
                kernel.position, kernel.height = jumps.step(kernel.position, kernel.height)
            kept.append(kernel.position)
    return guide.push(torch.stack(kept[plan.warmup :], 1)), int(divergences)


class _CrankNicolson:
    """Metropolis steps whose proposal leaves a standard multivariate t invariant: preconditioned Crank-Nicolson.

    At a stride of 1 the proposal all but forgets the chain's place. The warm-up shortens the stride as far as the
    target differs from that t, towards a random walk.
    """

    @torch.no_grad()
    def __init__(self, log_density: LogDensity, position: Tensor, warmup: int) -> None:
        self.log_density, self.position, self.warmup = log_density, position, warmup
        self.height = log_density(position)
        self.log_stride, self._done = 0.0, 0

    @torch.no_grad()
    def step(self) -> None:
        # Some short steps free a chain from a place to which the guide gives too little mass.
        stride = math.exp(self.log_stride) * (0.3 if self._done % 5 == 4 else 1.0)
        size, square = self.position.shape[-1], self.position.square().sum(-1, keepdim=True)
        precision = Gamma(torch.full_like(square, (_DF + size) / 2), (_DF + square) / 2).sample()
        noise = torch.randn_like(self.position) * precision.rsqrt()
        proposal = math.sqrt(1 - stride**2) * self.position + stride * noise
        self.position, self.height, acceptance = _metropolis(
            self.log_density, self._log_reference, self.position, self.height, proposal
        )
        self._done += 1
        if self._done <= self.warmup and self._done % 5:
            error = float(acceptance.mean()) - _TARGET_ACCEPTANCE
            self.log_stride = min(self.log_stride + error / self._done**0.6, 0.0)

    @staticmethod
    def _log_reference(position: Tensor) -> Tensor:
        return -(_DF + position.shape[-1]) / 2 * (position.square().sum(-1) / _DF).log1p()


class _Jumps:
    """Metropolis steps with independent proposals from a t at each peak."""

    def __init__(self, log_density: LogDensity, guide: SkewedNormal, peaks: list[Peak]) -> None:
        self.log_density, self.guide = log_density, guide
        centres = torch.stack([peak.centre for peak in peaks]).to(guide.loc)
        roots = torch.stack([peak.root for peak in peaks]).to(guide.loc)
        # The masses are rough, so the weights are evened out.
        weights = Categorical(shares(peaks).sqrt().to(guide.loc))
        self.mixture = MixtureSameFamily(weights, MultivariateStudentT(_JUMP_DF, centres, roots))

    @torch.no_grad()
    def step(self, position: Tensor, height: Tensor) -> tuple[Tensor, Tensor]:
        proposal = self.guide.pull(self.mixture.sample((len(position),)))
        return _metropolis(self.log_density, self._log_reference, position, height, proposal)[:2]

    def _log_reference(self, position: Tensor) -> Tensor:
        return self.mixture.log_prob(self.guide.push(position)) + self.guide.log_jacobian(position)


def _metropolis(
    log_density: LogDensity, log_reference: LogDensity, position: Tensor, height: Tensor, proposal: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For a proposal that is reversible under the reference: the new position, its log density, and the acceptance."""
    proposed = log_density(proposal)
    log_ratio = proposed - height + log_reference(position) - log_reference(proposal)
    acceptance = log_ratio.nan_to_num(-math.inf).clamp(max=0).exp()
    accepted = torch.rand_like(acceptance) < acceptance
    return proposal.where(accepted.unsqueeze(-1), position), proposed.where(accepted, height), acceptance
