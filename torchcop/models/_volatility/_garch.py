"""GARCH(1,1) margins, with normal or Student t errors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.inference.diagnostics import Samples
from torchcop.inference.paths import PathSummary
from torchcop.models._volatility._mode import Modes, find_modes
from torchcop.models._volatility._returns import WILD, ReturnsBlock
from torchcop.special import Probability, log_beta, student_t_cdf, student_t_quantile
from torchcop.special.banded import linear_recursion

# Of the mean, log omega, logit(alpha + beta), logit(alpha / (alpha + beta)) and log(df - 2), for standardised values.
_PRIORS = [(0.0, 1.0), (-3.0, 3.0), (3.0, 2.0), (-2.0, 1.5), (2.0, 1.25)]
_FIRST_ROWS, _DECAY = 75, 0.94


class _Parameters(NamedTuple):
    """For standardised values, each of shape ``(..., series, 1)``."""

    mean: Tensor
    omega: Tensor
    alpha: Tensor
    beta: Tensor
    df: Tensor | None

    @classmethod
    def of(cls, free: Tensor) -> "_Parameters":
        mean, log_omega, odds, share, *excess = free.split(1, -1)
        alpha, beta = odds.sigmoid() * share.sigmoid(), odds.sigmoid() * (-share).sigmoid()
        return cls(mean, log_omega.exp(), alpha, beta, 2 + excess[0].exp() if excess else None)

    def variances(self, x: Tensor, live: Tensor, before: Tensor) -> Tensor:
        """At the times of ``x`` and the one after. A square that was not seen is replaced by its expectation."""
        square = torch.cat([before.expand_as(self.mean), (x.clamp(-WILD, WILD) - self.mean).square()], -1)
        live = torch.cat([torch.ones_like(before, dtype=torch.bool), live], -1)
        shock = self.omega + self.alpha * square * live
        shock = torch.cat([shock[..., :1] + self.beta * before, shock[..., 1:]], -1)
        return linear_recursion(self.beta + self.alpha * ~live, shock)

    def log_density(self, x: Tensor, variance: Tensor) -> Tensor:
        square = (x - self.mean).square() / variance
        if self.df is None:
            return -(square + (2 * math.pi * variance).log()) / 2
        constant = log_beta(self.df / 2, self.df.new_full((), 0.5))
        return -((self.df + 1) * (square / (self.df - 2)).log1p() + ((self.df - 2) * variance).log()) / 2 - constant

    def scores(self, errors: Tensor) -> Tensor:
        if self.df is None:
            return errors
        return student_t_cdf(self.df, errors * (self.df / (self.df - 2)).sqrt()).normal_score

    def errors(self, scores: Tensor) -> Tensor:
        if self.df is None:
            return scores
        return student_t_quantile(self.df, Probability.from_normal_score(scores)) * ((self.df - 2) / self.df).sqrt()


class GarchBlock(ReturnsBlock):
    r""":math:`y_t = m + \sigma_t e_t` and :math:`\sigma_{t+1}^2 = \omega + \alpha (y_t - m)^2 + \beta \sigma_t^2`.

    The errors have unit variance, and :math:`\alpha + \beta < 1`. Before the first row, both the square and the
    variance are ``learnt["before"]``, a weighted mean of the first squares.
    """

    @property
    def size(self) -> int:  # type: ignore[override]
        return 5 if self.kind == "garch_t" else 4

    def cells(self, start: int, free: Tensor | None = None) -> tuple[Tensor, Tensor]:
        own, variances = self._at(free)
        x, variance = self.standardised()[:, start:], variances[..., start:-1]
        return own.scores((x - own.mean) * variance.rsqrt()), own.log_density(x, variance) - self.learnt["scale"].log()

    def quantile(self, scores: Tensor, start: int, free: Tensor | None = None) -> Tensor:
        own, variances = self._at(free)
        return self.in_units(torch.addcmul(own.mean, variances[..., start:-1].sqrt(), own.errors(scores)))

    def paths(self, scores: Tensor, start: int, free: Tensor | None = None) -> Tensor:
        own, variances = self._at(free)
        variance, path = variances[..., start, None], []
        for error in own.errors(scores).split(1, -1):
            path.append(torch.addcmul(own.mean, variance.sqrt(), error))
            variance = own.omega + own.alpha * (path[-1].clamp(-WILD, WILD) - own.mean).square() + own.beta * variance
        return self.in_units(torch.cat(path, -1))

    def volatility(self, draws: int, generator: torch.Generator) -> PathSummary:
        """The conditional standard deviation, over the normal approximation to the parameters' posterior."""
        free, (scales, directions) = self.learnt["free"], torch.linalg.eigh(self.learnt["covariance"])
        noise = torch.randn(draws, *free.shape, generator=generator, dtype=free.dtype, device=free.device)
        points = free + (directions @ (noise * scales.abs().sqrt()).unsqueeze(-1)).squeeze(-1)
        paths = torch.cat([self._at(each)[1][..., :-1].sqrt().float() for each in points.split(10)]).mT
        scale = self.learnt["scale"][:, 0]
        return PathSummary(scale * paths.mean(0), scale * paths.std(0), scale.float() * paths)

    def parameters(self, free: Tensor) -> Samples:
        own = _Parameters.of(free)
        named = own._asdict() | {"mean": self.in_units(own.mean), "omega": own.omega * self.learnt["scale"].square()}
        return {name: each.squeeze(-1) for name, each in named.items() if each is not None}

    def _at(self, free: Tensor | None) -> tuple[_Parameters, Tensor]:
        own = _Parameters.of(self.learnt["free"] if free is None else free)
        return own, own.variances(self.standardised(), self.live(), self.learnt["before"])

    def _priors(self) -> list[tuple[float, float]]:
        return _PRIORS[: self.size]

    def _estimate(self, x: Tensor, live: Tensor) -> Modes:
        order = live.cumsum(-1).to(x)
        weights = _DECAY**order * (live & (order <= _FIRST_ROWS))
        before = (weights * x.square()).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
        self.learnt["before"] = before

        def log_likelihood(free: Tensor, which: Tensor) -> Tensor:
            own = _Parameters.of(free)
            return (
                own.log_density(x[which], own.variances(x[which], live[which], before[which])[..., :-1]) * live[which]
            )

        modes = find_modes(log_likelihood, self.prior, len(x), x.shape[-1], tolerance=1e-5)
        # Normal errors are seldom right, and then the scores' outer product is far from the Hessian.
        hessians = []
        for which in torch.arange(len(x), device=x.device).split(32):
            with torch.enable_grad():
                points = modes.free[which].repeat(self.size, 1, 1).requires_grad_()
                total = log_likelihood(points, which).sum() + self.prior.log_prob(points).sum()
                (slope,) = torch.autograd.grad(total, points, create_graph=True)
                hessians.append(-torch.autograd.grad(slope.diagonal(0, 0, 2).sum(), points)[0].transpose(0, 1))
        hessian = torch.cat(hessians)
        concave = torch.linalg.cholesky_ex(hessian).info == 0
        return modes._replace(information=torch.where(concave[:, None, None], hessian, modes.information))
