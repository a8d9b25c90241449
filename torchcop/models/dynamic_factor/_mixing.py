r"""The laws of :math:`x_i = \gamma_i \zeta_g + \sqrt{\zeta_g}\, w_i`, for a standard normal :math:`w_i` in group g.

Cells have the shape ``(..., series, time)`` and mixing variables ``(..., groups, time)``. In ``p``, ``df`` and
``tempering`` are ``(..., groups)``, or ``(...)`` in a model without groups, and ``skewness`` is ``(..., series)``.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Gamma, constraints

from torchcop.copulas._normal_mixture import log_t_density
from torchcop.inference.diagnostics import Samples
from torchcop.inference.path_guide import LOG_ROOT_TWO_PI
from torchcop.margins._tabulation import Tabulation
from torchcop.models.dynamic_factor import _integrals
from torchcop.models.dynamic_factor._integrals import Days, MixingPrior
from torchcop.models.dynamic_factor._priors import GammaPrior, NormalPrior, Prior
from torchcop.models.dynamic_factor._tables import Knots
from torchcop.special import Probability, inverse_incomplete_gamma, student_t_cdf, student_t_quantile
from torchcop.special.bessel import log_bessel_k

_EFFORT, _FARTHEST_SCORE, _MIXING_PIECES = (8, 2, 2), 40.0, 96
_BESSEL_REACH, _BESSEL_PIECES = 350.0, 384  # The reach is of the logarithm of its argument.


class Gaussian:
    r""":math:`\zeta = 1`. The other laws subclass this.

    Args:
        series: Their number.
        groups: Each series' group, counted from 0, or None.
        comonotone: Whether one normal score sets all the mixing variables of a day (Daul et al. 2003).

    Attributes:
        priors: Of the parameters, by name.
        groups: Each series' group, which is 0 if there are none.
        group_count: At least 1.
        latent_count: The independent random numbers behind a day's mixing variables. These *latents* are
            :math:`\log \zeta` itself or, if ``comonotone``, the standard normal score that they share.
    """

    def __init__(self, series: int, groups: Tensor | None = None, comonotone: bool = False) -> None:
        self.grouped, self.groups = groups is not None, torch.zeros(series).long() if groups is None else groups
        self.group_count = int(self.groups.max()) + 1
        self.comonotone, self.priors = comonotone and self.group_count > 1, self._priors()
        self.latent_count = (1 if self.comonotone else self.group_count) if self.priors else 0

    def _priors(self) -> dict[str, Prior]:
        return {}

    def shape_of(self, name: str) -> tuple[int, ...]:
        if name == "skewness":
            return (len(self.groups),)
        return (self.group_count,) if self.grouped else ()

    def by_series(self, values: Tensor) -> Tensor:
        """From ``(..., groups, time)`` to what broadcasts with the cells."""
        return values if values.shape[-2] == 1 else values.index_select(-2, self.groups.to(values.device))

    def values(self, p: Samples, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The :math:`x` that have these normal scores, and their margins' log densities."""
        return scores, -scores.square() / 2 - LOG_ROOT_TWO_PI

    def scores(self, p: Samples, x: Tensor) -> Tensor:
        """The inverse of :meth:`values`."""
        return x

    def latents(self, p: Samples, scores: Tensor) -> Tensor:
        """The latents that standard normal ``scores`` stand for. Both are ``(..., latent_count, time)``."""
        return scores

    def log_prior(self, p: Samples, latents: Tensor) -> Tensor:
        """Of each latent."""
        return -latents.square() / 2 - LOG_ROOT_TWO_PI

    def log_mixing(self, p: Samples, latents: Tensor) -> Tensor:
        r""":math:`\log \zeta`."""
        return self.mixing_map(p)(latents)

    def mixing_map(self, p: Samples) -> Callable[[Tensor], Tensor]:
        """:meth:`log_mixing` as a function of the latents, which makes any table only once."""
        return lambda latents: latents.sum(-2, keepdim=True)

    def draw(self, p: Samples, like: Tensor) -> Tensor:
        """Latents from their prior, for cells of the shape of ``like``."""
        return self.latents(p, like.new_empty(*like.shape[:-2], self.latent_count, like.shape[-1]).normal_())

    def mix(self, p: Samples, normal: Tensor, log_mixing: Tensor) -> Tensor:
        """From :math:`w` to :math:`x`."""
        root = self.by_series((log_mixing / 2).exp())
        return root * (normal + p["skewness"].unsqueeze(-1) * root) if "skewness" in p else root * normal

    def unmix(self, p: Samples, x: Tensor, log_mixing: Tensor) -> Tensor:
        """From :math:`x` to :math:`w`. The log Jacobian of a cell is ``-by_series(log_mixing) / 2``."""
        shrink = self.by_series((-log_mixing / 2).exp())
        return x * shrink - p["skewness"].unsqueeze(-1) / shrink if "skewness" in p else x * shrink

    def integrate(self, p: Samples, days: Days) -> Tensor:
        """The log of the mean over the mixing variables of what ``days`` describes, of shape ``(..., time)``."""
        return -days.pooled()[0] / 2


class StudentT(Gaussian):
    r""":math:`1 / \zeta \sim \Gamma(\nu/2, \nu/2)` (Creal and Tsay 2015, section 2.2.2)."""

    def _priors(self) -> dict[str, Prior]:
        return {"df": GammaPrior(2.5, 2.0, 2.0)}

    def mixing_prior(self, p: Samples) -> MixingPrior:
        """With entries of shape ``(..., groups, 1)``."""
        df = self._by_group(p["df"])
        return MixingPrior(df, torch.zeros_like(df), (df / 2).lgamma() - df / 2 * (df / 2).log())

    def values(self, p: Samples, scores: Tensor) -> tuple[Tensor, Tensor]:
        knots, df = Knots(scores.abs().amax()), self._by_group(p["df"])
        # The ratio to the score is smooth, and keeps x at 0 where the score is.
        apart = knots.scores.masked_fill(knots.scores == 0, 1e-6)
        log_ratio = (student_t_quantile(df, Probability.from_normal_score(apart)) / apart).log()
        x = scores * knots.reader(scores)(self.by_series(log_ratio)).exp()
        return x, log_t_density(self.by_series(df), x.square(), 1)

    def scores(self, p: Samples, x: Tensor) -> Tensor:
        return student_t_cdf(self.by_series(self._by_group(p["df"])), x).normal_score

    def latents(self, p: Samples, scores: Tensor) -> Tensor:
        return scores if self.comonotone else self._quantiles(p)(scores)

    def log_prior(self, p: Samples, latents: Tensor) -> Tensor:
        return super().log_prior(p, latents) if self.comonotone else self.mixing_prior(p).log_prob(latents)

    def mixing_map(self, p: Samples) -> Callable[[Tensor], Tensor]:
        return self._quantiles(p) if self.comonotone else lambda latents: latents

    def draw(self, p: Samples, like: Tensor) -> Tensor:
        if self.comonotone or "tempering" in p:
            return super().draw(p, like)
        half = (self._by_group(p["df"]) / 2).expand(*like.shape[:-2], -1, like.shape[-1])
        return -Gamma(half, half, validate_args=False).sample().log()

    def integrate(self, p: Samples, days: Days) -> Tensor:
        if self.comonotone:
            return _integrals.comonotone(days, self._quantiles(p), _FARTHEST_SCORE)
        integral = _integrals.shared if self.group_count == 1 else _integrals.independent
        return integral(days, self.mixing_prior(p))

    def _by_group(self, values: Tensor) -> Tensor:
        return values.unsqueeze(-1) if self.grouped else values[..., None, None]

    def _quantiles(self, p: Samples) -> Callable[[Tensor], Tensor]:
        knots = Knots(p["df"].new_full((), _FARTHEST_SCORE), _MIXING_PIECES)
        table = self._exact_quantiles(p, knots.scores)
        return lambda scores: knots.reader(scores)(table)

    def _exact_quantiles(self, p: Samples, scores: Tensor) -> Tensor:
        r""":math:`\log \zeta`, ``(..., groups, knots)``, at these normal scores."""
        half = self._by_group(p["df"]) / 2
        return half.log() - inverse_incomplete_gamma(half, Probability.from_normal_score(-scores))


class SkewT(StudentT):
    """The same mixing, with a skewness for each series (section 2.2.3). The margins are tabulated in each call."""

    def _priors(self) -> dict[str, Prior]:
        return super()._priors() | {"skewness": NormalPrior(0.0, 0.25)}

    def values(self, p: Samples, scores: Tensor) -> tuple[Tensor, Tensor]:
        knots, table = Knots(scores.abs().amax()), self._margins(p)
        x = _invert(table, knots.scores)
        log_ratio = table.log_prob(x.movedim(-1, 0)).movedim(0, -1) + knots.scores.square() / 2
        read = knots.reader(scores)
        return read(x.asinh()).sinh(), read(log_ratio) - scores.square() / 2

    def scores(self, p: Samples, x: Tensor) -> Tensor:
        table = self._margins(p)
        x = x.expand(*torch.broadcast_shapes(x.shape[:-1], table.log_mass.shape), -1)
        odds = table.log_odds(x.movedim(-1, 0)).movedim(0, -1)
        return Probability.from_tail(torch.nn.functional.logsigmoid(-odds.abs()), odds > 0).normal_score

    def _margins(self, p: Samples) -> Tabulation:
        prior, skewness = self.mixing_prior(p), p["skewness"]
        inner, outer = (self.by_series(each)[..., 0] for each in prior[:2])
        order, tilt = (inner - outer + 1) / 2, outer + skewness.square()
        # A group's series share the order of their Bessel function, which would otherwise be most of the cost.
        knots = Knots(skewness.new_full((), _BESSEL_REACH), _BESSEL_PIECES)
        orders = (prior.inner - prior.outer + 1) / 2
        # Times this power it levels off near zero, so the table's error does not spoil the slope at zero skewness.
        bessel = self.by_series(log_bessel_k(orders, knots.scores.exp(), scaled=True) + orders.abs() * knots.scores)

        def log_density(x: Tensor) -> Tensor:
            """Up to a constant, at ``x`` of shape ``(points, ..., series)``."""
            log_spread, along = (inner + x.square()).log(), skewness * x
            log_size = (log_spread + (tilt + _integrals.TINY).log()) / 2
            size, log_bessel = log_size.exp(), knots.reader(log_size.movedim(0, -1))(bessel).movedim(-1, 0)
            # In the heavy tail, the skewing and the Bessel function's decay are huge and nearly equal.
            excess = torch.where(along > 1, -(inner * tilt + outer * x.square()) / (size + along.abs()), along - size)
            return (order - order.abs()) * log_size - order * log_spread + log_bessel + excess

        return Tabulation(log_density, constraints.real, torch.zeros_like(tilt), _EFFORT, (0.0, 1.0))


class GeneralizedHyperbolic(SkewT):
    r"""Generalised inverse Gaussian mixing (section 2.2.4), scaled so that the mode of :math:`\log \zeta` is 0.

    The density of :math:`\zeta` is proportional to :math:`\zeta^{(\psi - \chi)/2 - 1} e^{-(\chi/\zeta + \psi\zeta)/2}`.
    ``df`` is :math:`\chi` and ``tempering`` is :math:`\psi`, at 0 of which this is the skew t. The scale is no loss,
    since the skewness can take it up.
    """

    def _priors(self) -> dict[str, Prior]:
        return super()._priors() | {"df": GammaPrior(3.5, 2.0), "tempering": GammaPrior(1.5, 2.0)}

    def mixing_prior(self, p: Samples) -> MixingPrior:
        inner, outer = self._by_group(p["df"]), self._by_group(p["tempering"])
        log_mass = _integrals.log_scaled_gig_mass((inner - outer) / 2, inner, outer) - (inner * outer).sqrt()
        return MixingPrior(inner, outer, log_mass)

    def _exact_quantiles(self, p: Samples, scores: Tensor) -> Tensor:
        prior = MixingPrior(*(each[..., 0] for each in self.mixing_prior(p)))
        zeros = torch.zeros_like(prior.log_mass)
        table = Tabulation(lambda x: prior.log_prob(x.clamp(-300, 300)), constraints.real, zeros, _EFFORT, (0.0, 0.5))
        return _invert(table, scores)


def _invert(table: Tabulation, scores: Tensor) -> Tensor:
    """The quantiles ``(..., knots)`` of a batch of tables."""
    level = Probability.from_normal_score(scores)
    return table.invert((level.log - level.log_complement).view(-1, *(1,) * table.log_mass.dim())).movedim(0, -1)


LAWS: dict[str, type[Gaussian]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "grouped_t": StudentT,
    "skew_t": SkewT,
    "hyperbolic_skew_t": SkewT,
    "generalized_hyperbolic": GeneralizedHyperbolic,
}
