"""Stochastic volatility margins."""

import functools
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.inference.diagnostics import Samples
from torchcop.inference.paths import PathSummary
from torchcop.models._volatility._filter import Dynamics, Filter
from torchcop.models._volatility._mode import Modes, find_modes
from torchcop.models._volatility._predictive import Predictive, in_parts
from torchcop.models._volatility._returns import WILD, ReturnsBlock
from torchcop.special.banded import linear_recursion

_LAGS = 3
# Of the intercept, mu, atanh(phi) and log(sigma); then of atanh(rho), log(df - 3), gamma and the lags' coefficients.
_PRIORS = [(0.0, 1.0), (-0.5, 2.0), (2.0, 0.75), (-1.7, 0.8)]
_MORE_PRIORS = [(0.0, 0.6), (2.0, 1.0), (0.0, 0.5), *[(0.0, 0.2)] * _LAGS]


class StochasticBlock(ReturnsBlock):
    r"""The margin of Creal and Tsay (2015, section 4.3), with the skewness scaled by the volatility.

    .. math::
        y_t = b_0 + \sum_{k=1}^3 b_k y_{t-k} + e^{h_t/2} (\gamma (\delta_t - E\delta) + \sqrt{\delta_t} \varepsilon_t),
        \qquad h_{t+1} = \mu + \phi (h_t - \mu) + \sigma \eta_t,

    where :math:`1/\delta_t \sim \Gamma(\nu/2, \nu/2)`, and the standard normals :math:`\varepsilon_t` and
    :math:`\eta_t` have the correlation :math:`\rho`. ``"gaussian_sv"`` has no lags, :math:`\delta_t = 1` and
    :math:`\rho = 0`. ``learnt["states"]``, of shape ``(2, T + 1, series)``, has the mean and the standard deviation of
    each standardised :math:`h_t` given the earlier values.
    """

    @classmethod
    def fit(cls, kind: str, values: Tensor, names: list[str]) -> Self:
        block = super().fit(kind, values, names)
        block.learnt["states"] = torch.stack(_dynamics(block.learnt["free"]).stationary()).unsqueeze(1)
        block.learnt["covariance"] = block._with_wider_level(block.learnt["covariance"])
        return block._caught_up()

    def extended(self, values: Tensor, names: list[str]) -> Self:
        return super().extended(values, names)._caught_up()

    def cells(self, start: int, free: Tensor | None = None) -> tuple[Tensor, Tensor]:
        mean, sd = self.learnt["states"][:, start:-1]
        x = self._residuals()[start:] * (-mean / 2).exp()
        log_density = self._predictive.log_prob(x, sd) - mean / 2
        return self._predictive.scores(x, sd).T, log_density.T - self.learnt["scale"].log()

    def quantile(self, scores: Tensor, start: int, free: Tensor | None = None) -> Tensor:
        mean, sd = self.learnt["states"][:, start:-1]
        x = self._predictive.quantile(scores.mT, sd, scores.numel() // len(self.values))
        centres = _centres(self.learnt["free"], self.standardised())[:, start:]
        return self.in_units(centres + (x * (mean / 2).exp()).mT)

    def paths(self, scores: Tensor, start: int, free: Tensor | None = None) -> Tensor:
        (series, steps), free = scores.shape[-2:], self.learnt["free"]
        flat = scores.reshape(-1, series, steps)
        mean, sd = self.learnt["states"][:, start, None].expand(-1, len(flat), -1)
        recent = pad(self.standardised()[:, :start], (_LAGS, 0))[:, -_LAGS:].expand(len(flat), -1, -1)
        path = pad(recent, (0, steps))

        def advance(mean: Tensor, sd: Tensor, residual: Tensor) -> Tensor:
            return torch.stack(self._filter.step(mean, sd, residual, None)[1:])

        for step in range(steps):
            residual = self._predictive.quantile(flat[..., step], sd, len(flat) * steps) * (mean / 2).exp()
            path[..., step + _LAGS] = _centres(free, path[..., step : step + _LAGS + 1])[..., -1] + residual
            if step + 1 < steps:
                mean, sd = in_parts(advance, mean, sd, residual)
        return self.in_units(path[..., _LAGS:]).view(scores.shape)

    def volatility(self, draws: int, generator: torch.Generator) -> PathSummary:
        r""":math:`e^{h_t/2} \sqrt{E\delta}` given all the values, by Rauch, Tung and Striebel's backward pass."""
        states, df = self.learnt["states"], self._filter.dynamics.df
        arguments = (*states[:, :-1], self._residuals(), self.live().T)
        mean, variance, covariance = in_parts(lambda *each: torch.stack(self._filter.look_back(*each)), *arguments).mT
        ahead, ahead_sd = states[:, 1:].mT
        # Given the next state, each is normal. The last has only the values to go by.
        gain = pad((covariance / ahead_sd.square())[:, :-1], (0, 1))
        offset, own_variance = mean - gain * ahead, variance - gain * covariance

        def backwards(coefficient: Tensor, shock: Tensor) -> Tensor:
            return linear_recursion(coefficient.flip(-1), shock.flip(-1)).flip(-1)

        unit = self.learnt["scale"] * (1 if df is None else (df / (df - 2)).sqrt().unsqueeze(-1))
        paths = mean.new_empty(draws, *mean.shape, dtype=torch.float32)
        for path in paths:
            noise = torch.randn(mean.shape, generator=generator, dtype=mean.dtype, device=mean.device)
            path.copy_(unit * (backwards(gain, offset + own_variance.sqrt() * noise) / 2).exp())
        mean, variance = backwards(gain, offset), backwards(gain.square(), own_variance)
        level = unit * (mean / 2 + variance / 8).exp()
        return PathSummary(level.T, (level * (variance / 4).expm1().sqrt()).T, paths.mT)

    def parameters(self, free: Tensor) -> Samples:
        own, centre, scale = _dynamics(free), self.learnt["centre"][:, 0], self.learnt["scale"][:, 0]
        lags = _lag_coefficients(free)
        named = {"intercept": centre * (1 - lags.sum(-1)) + scale * free[..., 0]}
        named |= {f"lag_{at + 1}": each for at, each in enumerate(lags.unbind(-1))}
        named |= {"level": own.level + 2 * scale.log(), "persistence": own.persistence}
        named |= {"innovation_variance": own.innovation_sd.square()}
        if own.df is not None and own.skewness is not None:
            named |= {"leverage": own.leverage, "df": own.df, "skewness": own.skewness}
        return named

    @functools.cached_property
    def _filter(self) -> Filter:
        return Filter(_dynamics(self.learnt["free"]))

    @functools.cached_property
    def _predictive(self) -> Predictive:
        return Predictive(_dynamics(self.learnt["free"]))

    def _residuals(self) -> Tensor:
        """With time first."""
        x = self.standardised()
        return (x - _centres(self.learnt["free"], x)).T

    def _caught_up(self) -> Self:
        """Filter the values that have no state after them yet."""
        states = self.learnt["states"]
        start = states.shape[1] - 1
        more = self._filter.run(states[0, -1], states[1, -1], self._residuals()[start:], self.live().T[start:])
        self.learnt = self.learnt | {"states": torch.cat([states, more[1:]], 1)}
        return self

    def _with_wider_level(self, covariance: Tensor) -> Tensor:
        r"""The level's variance has a part :math:`\sigma^2 / (T (1 - \phi)^2)`, which is too small at the mode.

        Let :math:`s^2` be the variance of :math:`\tanh^{-1}\phi`, and k the slope of the level's log sd in that. To
        first order, averaging over it adds the share :math:`2 k^2 s^2`, and the mass that a wide level gives to its
        persistence adds as much again.
        """
        own, variance = _dynamics(self.learnt["free"]), covariance[:, 1, 1]
        part = (own.innovation_sd / (1 - own.persistence)).square() / self.live().sum(-1)
        slope = (part / variance).clamp(max=1) * (1 + own.persistence)
        factor = torch.ones_like(self.learnt["free"])
        factor[:, 1] = (1 + 4 * slope.square() * covariance[:, 2, 2]).minimum(self.prior.sd[1] ** 2 / variance).sqrt()
        return covariance * factor.unsqueeze(-1) * factor.unsqueeze(-2)

    def _priors(self) -> list[tuple[float, float]]:
        return _PRIORS + _MORE_PRIORS * (self.kind == "sv")

    def _estimate(self, x: Tensor, live: Tensor) -> Modes:
        def log_likelihood(free: Tensor, which: Tensor) -> Tensor:
            dynamics, residuals = _dynamics(free.flatten(0, 1)), x[which] - _centres(free, x[which])
            rows = residuals.flatten(0, 1).T.contiguous(), live[which].T.repeat(1, len(free))
            return Filter(dynamics).run(*dynamics.stationary(), *rows)[0].T.view(residuals.shape)

        return find_modes(log_likelihood, self.prior, len(x), x.shape[-1], tolerance=2e-3)


def _dynamics(free: Tensor) -> Dynamics:
    _, level, persistence, log_sd, *more = free.movedim(-1, 0).contiguous()
    shape = (more[0].tanh(), 3 + more[1].exp(), more[2]) if more else (torch.zeros_like(level),)
    return Dynamics(level, persistence.tanh(), log_sd.exp(), *shape)


def _lag_coefficients(free: Tensor) -> Tensor:
    return free[..., len(_PRIORS) + len(_MORE_PRIORS) - _LAGS :]


def _centres(free: Tensor, x: Tensor) -> Tensor:
    """The conditional means ``(..., series, T)``. A lag that is missing, wild or before the start, counts as zero."""
    centres, past = free[..., :1] + torch.zeros_like(x), pad(x * (x.abs() <= WILD), (_LAGS, 0))
    for at, coefficient in enumerate(_lag_coefficients(free).unbind(-1)):
        centres.addcmul_(coefficient.unsqueeze(-1), past[..., _LAGS - 1 - at : -1 - at])
    return centres
