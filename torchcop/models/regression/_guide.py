"""A variational family that approximates the scales and indicators alone."""

import math
from contextlib import nullcontext
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torchcop.inference.diagnostics import Samples
from torchcop.inference.factor_covariance import FactorNormal
from torchcop.models.regression._collapsed import Collapsed
from torchcop.models.regression._sampler import find_mode
from torchcop.models.regression._selection import flip_odds

_FACTORS = 6
_TERMS_A_STEP = 32
_LARGEST_LOG_ODDS = 12.0
_BLOCK = 2**22  # Elements in the matrices of the draws that are solved at once.


class ConditionalGuide(nn.Module):
    r""":math:`q(\gamma)\,q(\theta)\,p(\beta \mid \theta, \gamma, y)`, for a fixed basis.

    The coefficients come from their Gaussian conditional, which is exact for a continuous response. The vector of
    scales is a factor-covariance Gaussian, bent in each coordinate by the sinh-arcsinh map of Jones and Pewsey (2009),
    since the logarithm of a scale that may be near zero is skewed.

    The indicators are independent. At the optimum, each one's log odds are the mean of its exact conditional log odds,
    and each step pulls some of them towards a draw of those. That is the natural gradient of the bound.

    Args:
        model: A ``Regression``. The guide's first call must see all the training rows.
    """

    target: Collapsed
    origin: Tensor
    unit: Tensor

    def __init__(self, model: Any) -> None:
        super().__init__()
        # In a tuple, so that it is not taken for a part of the guide.
        self._model, self._ready = (model,), False

    def forward(self, y: Any, x: Any = None) -> Samples:
        """Draw every latent variable. Takes the model's arguments."""
        model = self._model[0]
        if not self._ready:
            if not isinstance(y, dict):
                y = model.encode(y, x) if model.rows else model.prepare(y, x, split=False).training
            self._setup(y)
        target, like = self.target, model.recalibration
        with pyro.plate("member", model.members, dim=-1) if model.members > 1 else nullcontext():
            theta, log_density = self._draw_scales()
            noise = _auxiliary("noise", dist.Normal(torch.zeros_like(self.noise_loc), 1.0).to_event(1))
            if target.noise_size:
                noise = self.noise_loc + self.noise_log_scale.exp() * noise
                log_density = log_density - self.noise_log_scale.sum(-1)
            inclusion = None
            if target.prior.selects:
                inclusion, log_mass = self._draw_indicators(theta, noise)
                log_density = log_density + log_mass
            values = target.unpack(theta, inclusion)
            white, log_root = self._solve(values, noise)
            slab = target.prior.scale(values, slab=True).expand_as(white)
            log_density = log_density - target.log_jacobian(values) + log_root - slab.log().sum(-1)
            draws: Samples = {}
            for name, value in (values | target.prior.split(slab * white)).items():
                # The first site carries what the auxiliary ones lack of the whole density.
                own = torch.zeros_like(log_density) if draws else log_density
                draws[name] = pyro.sample(name, dist.Delta(value.to(like), own.to(like), value.dim() - own.dim()))
        return draws

    def _draw_scales(self) -> tuple[Tensor, Tensor]:
        """The vector, and the log density that it has beyond that of its Gaussian source."""
        zero = torch.zeros_like(self.loc)
        source = _auxiliary("scales", FactorNormal(zero, zero, self.loadings.tril()))
        # A quarter, since these two move the draws much further than the others do.
        tail, skew = (self.log_tail / 4).exp(), self.skew / 4
        angle = tail * source.asinh() + skew
        theta = self.origin + self.unit * self.loc + self.log_scale.exp() * (angle.sinh() - skew.sinh())
        log_slope = self.log_scale + (tail * angle.cosh()).log() - source.square().log1p() / 2
        return theta, -log_slope.sum(-1)

    def _draw_indicators(self, theta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        log_odds = self.log_odds.detach()
        coins = _auxiliary("coins", dist.Normal(torch.zeros_like(log_odds), 1.0).to_event(1).mask(False))
        inclusion = (torch.special.ndtr(coins) < log_odds.sigmoid()).to(coins)
        log_mass = (inclusion * log_odds + logsigmoid(-log_odds)).sum(-1)
        if not torch.is_grad_enabled():
            return inclusion, log_mass
        terms = torch.randperm(log_odds.shape[-1], device=log_odds.device)[:_TERMS_A_STEP]
        first = [each.reshape(-1, *log_odds.shape[:-1], each.shape[-1])[0] for each in (theta, inclusion, noise)]
        goal = _bounded(flip_odds(self.target, first[0], first[1], first[2], terms))
        pull = (self.log_odds[..., terms] - goal).square().sum(-1) / 2
        return inclusion, log_mass + (pull - pull.detach())

    def _solve(self, values: Samples, noise: Tensor) -> tuple[Tensor, Tensor]:
        r""":math:`\beta / \lambda` and :math:`\log\det L`, a block of draws at a time."""
        size, parts = max(_BLOCK // noise.shape[-1] ** 2, 1), []
        for block in [slice(at, at + size) for at in range(0, len(noise), size)] if noise.dim() > 1 else [...]:
            conditional = self.target.conditional({name: value[block] for name, value in values.items()})
            parts.append((conditional.white(noise[block]), conditional.log_root))
        white, log_root = (torch.cat(each) if len(parts) > 1 else each[0] for each in zip(*parts, strict=True))
        return white, log_root

    @torch.no_grad()
    def _setup(self, batch: Samples) -> None:
        model = self._model[0]
        if "weight" not in batch and len(batch["score"]) != model.training_rows[0]:
            raise ValueError("This guide first needs all the training rows. Call it on them before any minibatch.")
        self.target = target = model._collapsed(batch)
        mode = find_mode(target)
        lead = (model.members,) if model.members > 1 else ()

        def parameter(value: Tensor) -> nn.Parameter:
            return nn.Parameter(value.expand(*lead, *value.shape).clone())

        spread, zero = target.spread(*mode), torch.zeros_like(mode.theta)
        self.register_buffer("origin", mode.theta)
        self.register_buffer("unit", spread)
        self.loc, self.skew, self.log_tail = parameter(zero), parameter(zero), parameter(zero)
        self.log_scale = parameter(spread.log() - math.log(2))
        # Zero loadings are a saddle point.
        loadings = zero.new_empty(len(zero), min(_FACTORS, len(zero))).normal_(std=0.01)
        # The data say little of tau, so all the scales over it move together.
        ratios = slice(1, 1 + target.sizes.get("local_scale", 0) + 1)
        loadings[ratios, 0] = (2 / spread[ratios]) / math.sqrt(ratios.stop + 2)
        self.loadings = parameter(loadings)
        self.noise_loc, self.noise_log_scale = (
            parameter(zero.new_zeros(target.features.shape[-1])).requires_grad_(target.noise_size > 0) for _ in range(2)
        )
        if mode.inclusion is not None:
            self.log_odds = parameter(_bounded(flip_odds(target, mode.theta, mode.inclusion)))
        self._ready = True


def _auxiliary(name: str, source: Any) -> Tensor:
    return pyro.sample(f"_{name}", source, infer={"is_auxiliary": True})


def _bounded(log_odds: Tensor) -> Tensor:
    return log_odds.nan_to_num(0.0).clamp(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
