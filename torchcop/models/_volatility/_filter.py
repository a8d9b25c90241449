"""A deterministic filter for the log variance of a stochastic volatility model. Here the series are the last axis."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.models._volatility._errors import Errors, NormalErrors, SkewTErrors

_NODE_SPACING = 0.9
_PIECES, _KNEE, _TAIL_POWER = 256, 4.0, 4
_LARGEST_SHOCK = 10.0


class Dynamics(NamedTuple):
    r""":math:`\mu`, :math:`\phi`, :math:`\sigma`, :math:`\rho`, and for skew t errors :math:`\nu, \gamma`."""

    level: Tensor
    persistence: Tensor
    innovation_sd: Tensor
    leverage: Tensor
    df: Tensor | None = None
    skewness: Tensor | None = None

    def errors(self) -> Errors:
        return NormalErrors() if self.df is None or self.skewness is None else SkewTErrors(self.df, self.skewness)

    def stationary(self) -> tuple[Tensor, Tensor]:
        return self.level, self.innovation_sd * (1 - self.persistence.square()).rsqrt()


def nodes_of(errors: Errors, like: Tensor) -> tuple[Tensor, Tensor]:
    """A trapezoidal rule's points and log weights for a standard normal, on a new axis before those of ``like``."""
    points = _NODE_SPACING * torch.arange(errors.nodes[0], errors.nodes[1] + 1, dtype=like.dtype, device=like.device)
    points = points.view(-1, *(1,) * like.dim())
    return points, (-points.square() / 2).log_softmax(0)


class Filter:
    r"""Carries the mean and the standard deviation of :math:`h_t` given the earlier values, as those of a normal.

    A step weighs a dozen or two nodes of that normal by the likelihood of the new value, and takes the exact mean and
    variance of :math:`h_{t+1}` under those weights, leverage included. What it needs of the errors is read from a table
    over :math:`x / (4 + |x|)`. Past the errors' ``reach`` the density falls as :math:`|x|^{-4}`, so a wild value moves
    neither the state nor the parameters far.

    Args:
        dynamics: Each of shape ``(series,)``.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, like = dynamics, dynamics.level
        errors: Errors = NormalErrors()
        which = torch.zeros_like(like, dtype=torch.long)
        if dynamics.df is not None and dynamics.skewness is not None:
            # Most of the points of a finite difference share their errors.
            shapes, which = torch.stack([dynamics.df, dynamics.skewness], -1).unique(dim=0, return_inverse=True)
            errors = SkewTErrors(*shapes.T)
        self._table, self._middle = _tabulate(errors, like), (which * (_PIECES + 1) + _PIECES // 2)
        self._nodes, self._log_weights = nodes_of(errors, like.new_empty(()))
        self._pull = dynamics.innovation_sd * dynamics.leverage
        self._drift = dynamics.level * (1 - dynamics.persistence)
        self._pull_square, self._noise = self._pull.square(), dynamics.innovation_sd.square()
        self._own_noise = self._noise - self._pull_square

    def run(self, mean: Tensor, sd: Tensor, residuals: Tensor, live: Tensor) -> Tensor:
        """From a first state, each value's log density and the state after it: ``(3, T, series)``."""
        result = residuals.new_empty(len(residuals), 3, *mean.shape)
        for time, complete in enumerate(live.all(-1).tolist()):
            log_density, mean, sd = self.step(mean, sd, residuals[time], None if complete else live[time])
            torch.stack([log_density, mean, sd], out=result[time])
        return result.transpose(0, 1)

    def step(self, mean: Tensor, sd: Tensor, residual: Tensor, live: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The value's log density, and the next state. All have one shape, ``(..., series)``."""
        log_density, weights, _, move, spread = self._weigh(mean, sd, residual)
        weighted = weights * move
        shift = weighted.sum(0)
        variance = torch.addcmul(weighted * move, weights, spread).sum(0).addcmul_(shift, shift, value=-1)
        variance += self._own_noise
        if live is not None:
            log_density, shift = log_density * live, shift * live
            variance = torch.where(live, variance, (self.dynamics.persistence * sd).square() + self._noise)
        return log_density, torch.addcmul(self._drift, self.dynamics.persistence, mean) + shift, variance.sqrt()

    def look_back(self, mean: Tensor, sd: Tensor, residual: Tensor, live: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Given this value too, the mean and variance of :math:`h_t` and its covariance with :math:`h_{t+1}`."""
        _, weights, offset, move, _ = self._weigh(mean, sd, residual)
        shift = (weights * offset).sum(0)
        variance, covariance = ((weights * (offset - shift) * each).sum(0) for each in (offset, move))
        return (
            mean + shift * live,
            torch.where(live, variance, sd.square()),
            torch.where(live, covariance, self.dynamics.persistence * sd.square()),
        )

    def _weigh(self, mean: Tensor, sd: Tensor, residual: Tensor) -> tuple[Tensor, ...]:
        """The log density; then for each node its weight, its offset, and the next offset's mean and added variance."""
        shape = (-1,) + (1,) * mean.dim()
        offset = self._nodes.view(shape) * sd
        log_shrink = (offset + mean).mul_(-0.5)
        x = log_shrink.exp().mul_(residual)
        size = x.abs().add_(_KNEE)
        place = x.div_(size).mul_(_PIECES // 2)
        piece = place.floor()
        # A trial point of a search may be so wild as to give NaN, which must not become an index.
        index = piece.nan_to_num().long().add_(self._middle).view(1, -1).expand(6, -1)
        found = self._table.gather(1, index).view(2, 3, *place.shape)
        log_density, shock, spread = torch.addcmul(found[0], found[1], place.sub_(piece)).unbind()
        logs = log_density.add_(log_shrink).add_(self._log_weights.view(shape)).sub_(size.log_(), alpha=_TAIL_POWER)
        top = logs.amax(0)
        weights = logs.sub_(top).exp_()
        total = weights.sum(0)
        move = shock.mul_(self._pull).addcmul_(offset, self.dynamics.persistence)
        return top.add_(total.log()), weights.div_(total), offset, move, spread.mul_(self._pull_square)


def _tabulate(errors: Errors, like: Tensor) -> Tensor:
    """Three functions at the start of each piece, then their rises over it: ``(6, error laws * (pieces + 1))``."""
    place = torch.linspace(-1, 1, _PIECES + 1, dtype=like.dtype, device=like.device).unsqueeze(-1)
    x = (_KNEE * place / (1 - place.abs())).clamp(-errors.reach, errors.reach)
    mean, variance = errors.shock(x)
    log_density = errors.log_prob(x) + _TAIL_POWER * (_KNEE + x.abs()).log()
    values = torch.stack([log_density, mean.clamp(-_LARGEST_SHOCK, _LARGEST_SHOCK), variance]).mT
    return torch.cat([values, values.diff(append=values[..., -1:])]).flatten(1)
