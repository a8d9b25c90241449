"""What sets a Gaussian copula apart from a t copula, whatever the structure of the correlation matrix."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.copulas._correlation import Pair, Root, Structure
from torchcop.copulas.point import Point
from torchcop.special import Probability, log_beta
from torchcop.special._ranges import known_within
from torchcop.special.hyperbolic import is_moderate, log_cosh, scaled_asinh, split_sinh
from torchcop.special.probability import move_inside
from torchcop.special.student_t import arc_cdf, arc_quantile


class Forecast(NamedTuple):
    """A column given some others: ``exp(log_spread) * (mean + scale * residual)``. A normal law has no spread."""

    mean: Tensor
    scale: Tensor
    log_spread: Tensor


class Normal:
    """The normal law, whose *scores* are normal scores.

    ``known`` counts the columns that a residual is conditioned on, which matters only to the t.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self.dtype, self.device = dtype, device

    def score(self, u: Probability, known: int = 0) -> Tensor:
        return u.normal_score

    def probability(self, score: Tensor, known: int = 0) -> Probability:
        return Probability.from_normal_score(score)

    def log_density(self, u: Point, structure: Structure) -> Tensor:
        if isinstance(structure, Pair):
            # The second column's conditional density over its marginal one, in the fewest passes over the data.
            first, second = u.columns("normal_score")
            residual = torch.addcmul(second, first, structure.rho, value=-1) / structure.residual
            marginal = torch.addcmul(-structure.residual.log(), second, second, value=0.5)
            return torch.addcmul(marginal, residual, residual, value=-0.5)
        score = u.normal_score
        quadratic, half_log_det = structure.quadratic(score)
        return torch.add(-half_log_det, score.square().sum(-1) - quadratic, alpha=0.5)

    def draw(self, shape: torch.Size, structure: Structure) -> Point:
        if isinstance(structure, Pair):
            # The first column is its own noise. On the generator's grid 2u - 1 is exact, so erfinv loses no tail.
            uniform = _uniform((2, *shape), self.device)
            first, second = (2 * uniform).sub_(1).erfinv_().to(self.dtype)
            score = torch.addcmul(
                first * (math.sqrt(2) * structure.rho), second, structure.residual, value=math.sqrt(2)
            )
            return Point.of(Probability(move_inside(uniform[0].to(self.dtype))), self.probability(score))
        noise = torch.randn(*shape, structure.noise_size, dtype=self.dtype, device=self.device)
        return Point(self.probability(structure.mix(noise)))

    def rosenblatt(self, u: Point, root: Root) -> Point:
        return Point(self.probability(root.whiten(u.normal_score)))

    def inverse_rosenblatt(self, w: Point, root: Root) -> Point:
        return Point(self.probability(root.colour(w.normal_score)))

    def standardise(self, score: Tensor, forecast: Forecast) -> Tensor:
        """The score of a column's residual."""
        return (score - forecast.mean) / forecast.scale

    def restore(self, residual: Tensor, forecast: Forecast) -> Tensor:
        """The inverse of :meth:`standardise`."""
        return torch.addcmul(forecast.mean, forecast.scale, residual)

    def absorb(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """A residual in units of the spread that follows it, and the growth of the log spread."""
        return residual, residual.new_zeros(())

    def log_ratio(self, score: Tensor, forecast: Forecast, known: int) -> Tensor:
        """The log of a column's conditional density over its marginal one."""
        residual = self.standardise(score, forecast)
        return (score - residual) * (score + residual) / 2 - forecast.scale.log()


class Student:
    r"""The t law, with the methods of :class:`Normal`. Its scores are the arcs :math:`\mathrm{asinh}(t / \sqrt\nu)`.

    Arcs do not overflow however small :math:`\nu` is. The work is done in float64, and results are cast to ``dtype``.
    """

    def __init__(self, df: Tensor, dtype: torch.dtype) -> None:
        self.df, self.dtype = df, dtype

    def score(self, u: Probability, known: int = 0) -> Tensor:
        return arc_quantile(self.df + known, _log_odds(u))

    def probability(self, score: Tensor, known: int = 0) -> Probability:
        return arc_cdf(self.df + known, score, self.dtype)

    def log_density(self, u: Point, structure: Structure) -> Tensor:
        df, dim = self.df, len(u)
        scaled, exponent = split_sinh(arc_quantile(df.unsqueeze(-1), _log_odds(u)))
        margins = _total((scaled * scaled).log1p())
        if exponent.dim():
            shift = exponent.detach().amax(-1)
            quadratic, half_log_det = structure.quadratic(scaled * (exponent - shift.unsqueeze(-1)).exp())
            margins, joint = margins + 2 * _total(exponent), shifted_log1p(quadratic, 2 * shift)
        else:
            quadratic, half_log_det = structure.quadratic(scaled)
            joint = quadratic.log1p()
        half = 0.5 * df
        constant = _log_constant(half, dim) - half_log_det
        return torch.addcmul(torch.addcmul(constant, half + 0.5, margins), half + dim / 2, joint, value=-1).to(
            self.dtype
        )

    def draw(self, shape: torch.Size, structure: Structure) -> Point:
        r"""A uniform direction times a radius :math:`r`, in closed form and so differentiable in :math:`\nu`.

        In :math:`2m` dimensions :math:`1 / (1 + r^2)` is Beta(:math:`\nu/2, m`), a product of :math:`m` variables
        Beta(:math:`\nu/2 + k, 1`), each a power of a uniform. An odd dimension is a margin of the next.
        """
        if isinstance(structure, Pair):
            uniform, turn = _uniform((2, *shape), self.df.device)
            angle, log_spread = 2 * math.pi * turn, uniform.log() / -self.df
            radius = _shrunk_radius(log_spread)
            angles = angle, angle - torch.atan2(structure.residual, structure.rho)
            return Point.of(*(self.probability(scaled_asinh(radius * each.cos(), log_spread)) for each in angles))
        df, pairs = self.df.unsqueeze(-1), (structure.noise_size + 1) // 2
        noise = df.new_empty(*shape, 2 * pairs).normal_()
        direction = structure.mix(noise[..., : structure.noise_size]) / noise.norm(dim=-1, keepdim=True)
        rates = df + 2 * torch.arange(pairs, device=df.device)
        log_spread = -(_uniform((*shape, pairs), df.device).log() / rates).sum(-1, keepdim=True)
        return Point(arc_cdf(df, scaled_asinh(direction * _shrunk_radius(log_spread), log_spread), self.dtype))

    def rosenblatt(self, u: Point, root: Root) -> Point:
        arc = arc_quantile(self.df.unsqueeze(-1), _log_odds(u))
        if is_moderate(arc):
            white = root.whiten(arc.sinh())
            residuals = (white * (1 + _before(white.square())).rsqrt()).asinh()
        else:
            residuals = self._recurse(arc, root, inverse=False)
        return Point(arc_cdf(self._residual_df(len(u)), residuals, self.dtype))

    def inverse_rosenblatt(self, w: Point, root: Root) -> Point:
        residuals = arc_quantile(self._residual_df(len(w)), _log_odds(w))
        log_spread = _before(log_cosh(residuals))
        if is_moderate(log_spread + residuals.abs()):
            arc = root.colour(residuals.sinh() * log_spread.exp()).asinh()
        else:
            arc = self._recurse(residuals, root, inverse=True)
        return Point(arc_cdf(self.df.unsqueeze(-1), arc, self.dtype))

    def standardise(self, score: Tensor, forecast: Forecast) -> Tensor:
        mantissa, exponent = split_sinh(score)
        shift = (exponent - forecast.log_spread).detach().clamp(min=0) if exponent.dim() else exponent
        difference = mantissa * (exponent - forecast.log_spread - shift).exp() - forecast.mean * (-shift).exp()
        return scaled_asinh(difference / forecast.scale, shift)

    def restore(self, residual: Tensor, forecast: Forecast) -> Tensor:
        mantissa, exponent = split_sinh(residual)
        mantissa = torch.addcmul(forecast.mean * (-exponent).exp(), forecast.scale, mantissa)
        return scaled_asinh(mantissa, exponent + forecast.log_spread)

    def absorb(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        return residual.tanh(), log_cosh(residual)

    def log_ratio(self, score: Tensor, forecast: Forecast, known: int) -> Tensor:
        df = self.df
        constant = _log_rising((df + known) / 2, 0.5) - _log_rising(df / 2, 0.5) - forecast.scale.log()
        kernels = (df + 1) * log_cosh(score) - (df + known + 1) * log_cosh(self.standardise(score, forecast))
        return (constant + kernels - forecast.log_spread).to(self.dtype)

    def _residual_df(self, dim: int) -> Tensor:
        return self.df.unsqueeze(-1) + torch.arange(dim, device=self.df.device)

    def _recurse(self, arcs: Tensor, root: Root, inverse: bool) -> Tensor:
        """Column by column, since no one scale may suit them all."""
        history, results = History(self, root), []
        for arc in arcs.unbind(-1):
            results.append((self.restore if inverse else self.standardise)(arc, history.forecast()))
            history = history.after(arc if inverse else results[-1])
        return torch.stack(torch.broadcast_tensors(*results), -1)


class History(NamedTuple):
    """What the first ``known`` columns say about the rest. The root's state is in units of the spread."""

    law: Normal | Student
    root: Root
    known: int = 0
    state: Tensor | None = None
    log_spread: Tensor | None = None

    def forecast(self) -> Forecast:
        scale = self.root.scales[self.known]
        if self.state is None or self.log_spread is None:
            return Forecast(scale.new_zeros(()), scale, scale.new_zeros(()))
        return Forecast(self.root.mean(self.state, self.known), scale, self.log_spread)

    def after(self, residual: Tensor) -> History:
        weight, growth = self.law.absorb(residual)
        state = self.root.gains[self.known] * weight.unsqueeze(-1)
        if self.state is not None and self.log_spread is not None:
            state, growth = torch.addcmul(state, self.state, (-growth).exp().unsqueeze(-1)), self.log_spread + growth
        return History(self.law, self.root, self.known + 1, state, growth)


def shifted_log1p(x: Tensor, shift: Tensor) -> Tensor:
    r""":math:`\log(1 + x e^s)`, where :math:`x` is large unless :math:`s` is 0."""
    return shift + (x + torch.expm1(-shift)).log1p()


def _uniform(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """In float64, to reach the far tails. The generator's 0 stands for the cell of width 2^-53 above it."""
    return torch.rand(shape, dtype=torch.float64, device=device).clamp_(min=2.0**-54)


def _shrunk_radius(log_spread: Tensor) -> Tensor:
    r""":math:`r / \sqrt{1 + r^2}`, from :math:`\log \sqrt{1 + r^2}`."""
    return (-torch.expm1(-2 * log_spread)).sqrt()


def _log_odds(u: Probability | Point) -> Tensor:
    return u.log.double() - u.log_complement.double()


def _log_rising(x: Tensor, step: float) -> Tensor:
    r""":math:`\log \Gamma(x + h) - \log \Gamma(x)`."""
    if known_within(x, 0, 50):
        return (x + step).lgamma() - x.lgamma()
    return math.lgamma(step) - log_beta(x, x.new_full((), step))


def _log_constant(half: Tensor, dim: int) -> Tensor:
    """The gamma functions of the t copula's density, from half the degrees of freedom."""
    whole = half.log() if dim == 2 else _log_rising(half, dim / 2)
    return whole.sub(_log_rising(half, 0.5), alpha=dim)


def _total(x: Tensor) -> Tensor:
    # A reduction over an axis of two is several times slower than an addition.
    return torch.add(*x.unbind(-1)) if x.shape[-1] == 2 else x.sum(-1)


def _before(terms: Tensor) -> Tensor:
    return torch.nn.functional.pad(terms[..., :-1], (1, 0)).cumsum(-1)
