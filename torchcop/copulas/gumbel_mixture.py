"""The five-parameter mixture of all four rotations of the Gumbel copula."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import _gumbel_kernel
from torchcop.copulas._gumbel_concordance import kendall_tau
from torchcop.copulas._gumbel_rotations import GumbelRotations
from torchcop.copulas._mixture_chain import log_odds_residual, mixture_quantile, stack_terms
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import from_log_odds
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.mixture import MixtureCopula
from torchcop.copulas.point import Point
from torchcop.copulas.rotated import RotatedCopula
from torchcop.special import Probability
from torchcop.special.roots import _attach_gradient


class GumbelMixtureCopula(Copula):
    r"""A mixture of two convex Gumbel copulas, which can put mass in all four corners (Loaiza-Maya and Smith 2019).

    .. math::
        c(u, v) = w \, c^a(u, v) + (1 - w) \, c^b(1 - u, v), \qquad
        c^a(u, v) = \delta^a c^G(u, v; \tau^a) + (1 - \delta^a) \, c^G(1 - u, 1 - v; \tau^a),

    and likewise :math:`c^b`, where :math:`c^G` is the Gumbel density with Kendall's tau :math:`\tau`. Between
    neighbours in a time series, it captures persistence in the variance as well as in the level. It is not
    exchangeable. Its own Kendall's tau is not :math:`w \tau^a - (1 - w) \tau^b`, but a series good to 1e-8.

    Args:
        tau_a: The strength of the positive part, in [0, 1).
        delta_a: That part's share with tail dependence at (1, 1) rather than (0, 0), in [0, 1].
        tau_b: The strength of the negative part, in [0, 1).
        delta_b: That part's share with tail dependence at (0, 1) rather than (1, 0), in [0, 1].
        weight: The positive part's weight :math:`w`, in [0, 1].
    """

    arg_constraints = {
        "tau_a": constraints.half_open_interval(0.0, 1.0),
        "delta_a": constraints.unit_interval,
        "tau_b": constraints.half_open_interval(0.0, 1.0),
        "delta_b": constraints.unit_interval,
        "weight": constraints.unit_interval,
    }
    tau_a: Tensor
    delta_a: Tensor
    tau_b: Tensor
    delta_b: Tensor
    weight: Tensor

    def __init__(
        self,
        tau_a: Tensor | float,
        delta_a: Tensor | float,
        tau_b: Tensor | float,
        delta_b: Tensor | float,
        weight: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        parameters = {"tau_a": tau_a, "delta_a": delta_a, "tau_b": tau_b, "delta_b": delta_b, "weight": weight}
        super().__init__(2, parameters, validate_args=validate_args)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape + (2,)``, each from a rotation picked by its weight."""
        return self._mixture()._to(self._dtype(), self._device()).expand(self.batch_shape).sample(sample_shape)

    def _log_prob(self, u: Point) -> Tensor:
        return self._evaluate(u[0], u[1], True, ())[0]

    def _log_cdf(self, u: Point) -> Tensor:
        return self._mixture()._log_cdf(u)

    def _h(self, u: Probability, known: Probability, given: int) -> Probability:
        return Probability.from_logs(*self._evaluate(*((u, known) if given else (known, u)), False, (given,)))

    def _log_prob_and_h(self, u: Point, given: Sequence[int] = (0, 1)) -> tuple[Tensor, list[Probability]]:
        """The log density and, for each column in ``given``, the other's cdf given it. They share most of the work."""
        log_prob, *logs = self._evaluate(u[0], u[1], True, given)
        return log_prob, [Probability.from_logs(*logs[at : at + 2]) for at in range(0, len(logs), 2)]

    def _h_inverse(self, w: Probability, known: Probability, given: int) -> Probability:
        if given:
            return self._select((1, 0))._h_inverse(w, known, 0)
        inputs = (w.log - w.log_complement, known.log, known.log_complement, *self._values())
        if not _gumbel_kernel.applies(*inputs):
            return self._careful_inverse(w, known)
        root = _gumbel_kernel.invert(_careful_root, *inputs)
        if torch.is_grad_enabled() and any(each.requires_grad for each in inputs):
            residual = log_odds_residual(functools.partial(self._cdf_and_log_prob, known), w)
            root = _attach_gradient(residual, root, order=2, has_slope=True)
        return from_log_odds(root)

    def _careful_inverse(self, w: Probability, known: Probability) -> Probability:
        with torch.no_grad():
            mixture = self._mixture()
            roots = [each._h_inverse(w, known, 0).finite() for each in mixture.components]
            weights, odds = stack_terms(mixture.weights, [each.log - each.log_complement for each in roots])
        return mixture_quantile(functools.partial(self._cdf_and_log_prob, known), w, weights, odds)

    def _cdf_and_log_prob(self, known: Probability, u: Probability) -> tuple[Probability, Tensor]:
        log_prob, (cdf,) = self._log_prob_and_h(Point.of(known, u), (0,))
        return cdf, log_prob

    def _evaluate(self, u: Probability, v: Probability, density: bool, given: Sequence[int]) -> Sequence[Tensor]:
        inputs = (u.log, u.log_complement, v.log, v.log_complement, *self._values())
        careful = functools.partial(_careful_terms, density, given)
        if not _gumbel_kernel.applies(*inputs):
            return careful(*inputs)
        return _gumbel_kernel.evaluate(careful, density, given, *inputs)

    def _values(self) -> tuple[Tensor, ...]:
        return self.tau_a, self.delta_a, self.tau_b, self.delta_b, self.weight

    def _select(self, columns: tuple[int, ...]) -> Copula:
        if columns == (0, 1):
            return self
        return GumbelMixtureCopula(self.tau_a, self.delta_a, self.tau_b, 1 - self.delta_b, self.weight, False)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        return kendall_tau(*self._values())

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        positive, negative = (each._spearman_rho(0, 1) for each in self._gumbels())
        return self.weight * positive - (1 - self.weight) * negative

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        total = self.weight * self._gumbels()[0]._tail_dependence(0, 1)[1]
        return (1 - self.delta_a) * total, self.delta_a * total

    def _corner_dependence(self) -> tuple[Tensor, Tensor]:
        total = (1 - self.weight) * self._gumbels()[1]._tail_dependence(0, 1)[1]
        return self.delta_b * total, (1 - self.delta_b) * total

    def _gumbels(self) -> list[Copula]:
        return [GumbelCopula(1 / (1 - tau), validate_args=False) for tau in (self.tau_a, self.tau_b)]

    def _mixture(self) -> MixtureCopula:
        """The same copula from general parts, for what is not worth a formula of its own."""
        a, b = self._gumbels()
        rotations = [RotatedCopula(base, degrees, False) for base, degrees in ((a, 0), (a, 180), (b, 90), (b, 270))]
        return MixtureCopula(rotations, _shares(self.delta_a, self.delta_b, self.weight), validate_args=False)


def _shares(delta_a: Tensor, delta_b: Tensor, weight: Tensor) -> Tensor:
    """The weights of the rotations by 0, 180, 90 and 270 degrees, of shape ``(..., 4)``."""
    a, b, w = torch.broadcast_tensors(delta_a, delta_b, weight)
    return torch.stack([w * a, w * (1 - a), (1 - w) * b, (1 - w) * (1 - b)], -1)


def _careful_terms(density: bool, given: Sequence[int], *inputs: Tensor) -> list[Tensor]:
    """What ``_gumbel_kernel.evaluate`` gives, for any input and on any device."""
    tau_a, delta_a, tau_b, delta_b, weight = inputs[4:]
    tau = torch.stack(torch.broadcast_tensors(tau_a, tau_a, tau_b, tau_b))
    u, v = Probability.from_logs(*inputs[:2]), Probability.from_logs(*inputs[2:4])
    terms = GumbelRotations(tau, _shares(delta_a, delta_b, weight).movedim(-1, 0), u, v)
    logs = [log for cdf in map(terms.h, given) for log in (cdf.log, cdf.log_complement)]
    return [terms.log_prob(), *logs] if density else logs


def _careful_root(odds: Tensor, log: Tensor, log_complement: Tensor, *parameters: Tensor) -> Tensor:
    copula = GumbelMixtureCopula(*parameters, validate_args=False)  # type: ignore[misc, arg-type]
    root = copula._careful_inverse(from_log_odds(odds), Probability.from_logs(log, log_complement))
    return root.log - root.log_complement
