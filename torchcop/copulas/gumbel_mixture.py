"""The five-parameter mixture of all four rotations of the Gumbel copula."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import _measures
from torchcop.copulas._gumbel_rotations import GumbelRotations
from torchcop.copulas._mixture_chain import mixture_quantile, stack_terms
from torchcop.copulas.base import Copula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.mixture import MixtureCopula
from torchcop.copulas.point import Point
from torchcop.copulas.rotated import RotatedCopula
from torchcop.special import Probability


class GumbelMixtureCopula(Copula):
    r"""A mixture of two convex Gumbel copulas, which can put mass in all four corners (Loaiza-Maya and Smith 2019).

    .. math::
        c(u, v) = w \, c^a(u, v) + (1 - w) \, c^b(1 - u, v), \qquad
        c^a(u, v) = \delta^a c^G(u, v; \tau^a) + (1 - \delta^a) \, c^G(1 - u, 1 - v; \tau^a),

    and likewise :math:`c^b`, where :math:`c^G` is the Gumbel density with Kendall's tau :math:`\tau`. Between
    neighbours in a time series, it captures persistence in the variance as well as in the level. It is not
    exchangeable. Its own Kendall's tau is not :math:`w \tau^a - (1 - w) \tau^b`, but a quadrature good to 1e-8.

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
        return self._at(u[0], u[1]).log_prob()

    def _log_cdf(self, u: Point) -> Tensor:
        return self._mixture()._log_cdf(u)

    def _h(self, u: Probability, known: Probability, given: int) -> Probability:
        return (self._at(u, known) if given else self._at(known, u)).h(given)

    def _log_prob_and_h(self, u: Point, given: Sequence[int] = (0, 1)) -> tuple[Tensor, list[Probability]]:
        """The log density and, for each column in ``given``, the other's cdf given it. They share most of the work."""
        terms = self._at(u[0], u[1])
        return terms.log_prob(), [terms.h(column) for column in given]

    def _h_inverse(self, w: Probability, known: Probability, given: int) -> Probability:
        def evaluate(u: Probability) -> tuple[Probability, Tensor]:
            terms = self._at(u, known) if given else self._at(known, u)
            return terms.h(given), terms.log_prob()

        with torch.no_grad():
            mixture = self._mixture()
            roots = [each._h_inverse(w, known, given).finite() for each in mixture.components]
            weights, odds = stack_terms(mixture.weights, [each.log - each.log_complement for each in roots])
        return mixture_quantile(evaluate, w, weights, odds)

    def _select(self, columns: tuple[int, ...]) -> Copula:
        if columns == (0, 1):
            return self
        return GumbelMixtureCopula(self.tau_a, self.delta_a, self.tau_b, 1 - self.delta_b, self.weight, False)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        return _measures.kendall_tau(self, self._mixture().components[::2])

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        positive, negative = (each._spearman_rho(0, 1) for each in self._gumbels())
        return self.weight * positive - (1 - self.weight) * negative

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        total = self.weight * self._gumbels()[0]._tail_dependence(0, 1)[1]
        return (1 - self.delta_a) * total, self.delta_a * total

    def _corner_dependence(self) -> tuple[Tensor, Tensor]:
        total = (1 - self.weight) * self._gumbels()[1]._tail_dependence(0, 1)[1]
        return self.delta_b * total, (1 - self.delta_b) * total

    def _shares(self) -> Tensor:
        """The weights of the rotations by 0, 180, 90 and 270 degrees, of shape ``(..., 4)``."""
        a, b, w = torch.broadcast_tensors(self.delta_a, self.delta_b, self.weight)
        return torch.stack([w * a, w * (1 - a), (1 - w) * b, (1 - w) * (1 - b)], -1)

    def _at(self, u: Probability, v: Probability) -> GumbelRotations:
        tau = torch.stack(torch.broadcast_tensors(self.tau_a, self.tau_a, self.tau_b, self.tau_b))
        return GumbelRotations(tau, self._shares().movedim(-1, 0), u, v)

    def _gumbels(self) -> list[Copula]:
        return [GumbelCopula(1 / (1 - tau), validate_args=False) for tau in (self.tau_a, self.tau_b)]

    def _mixture(self) -> MixtureCopula:
        """The same copula from general parts, for what is not worth a formula of its own."""
        a, b = self._gumbels()
        rotations = [RotatedCopula(base, degrees, False) for base, degrees in ((a, 0), (a, 180), (b, 90), (b, 270))]
        return MixtureCopula(rotations, self._shares(), validate_args=False)
