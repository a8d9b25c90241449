"""Finite mixtures of copulas."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.copulas import _measures
from torchcop.copulas._mixture_chain import MixtureChain, stack_terms
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link
from torchcop.copulas.point import Point
from torchcop.special.mixing import log_mix
from torchcop.special.probability import move_inside


class MixtureCopula(Copula):
    r"""The copula with density :math:`\sum_k w_k c_k(u)`.

    ``rsample`` inverts the mixture's own Rosenblatt transform by Newton's method, so its gradients are unbiased in the
    weights too. ``sample`` picks a component for each draw, which is faster. Spearman's rho and the tail dependences
    are the weighted means of the components'. Kendall's tau is not, and comes from quadrature, to about 1e-8.

    Vines that share no sampling order can be mixed, but then there is no ``rsample``, Rosenblatt transform,
    conditioning or Kendall's tau.

    Args:
        components: Copulas of one dimension, whose batch shapes broadcast.
        weights: Shape ``(..., components)``, summing to 1. A weight may be 0, and has a finite gradient there.
    """

    arg_constraints = {"weights": constraints.simplex}
    components: tuple[Copula, ...]
    weights: Tensor

    def __init__(
        self,
        components: Sequence[Copula],
        weights: Tensor | Sequence[Tensor | float],
        validate_args: bool | None = None,
    ) -> None:
        if not (isinstance(components, Sequence) and components and all(isinstance(c, Copula) for c in components)):
            raise ValueError(f"components must be a list of one or more copulas, not {components!r}.")
        dims = [each.dim for each in components]
        if len(set(dims)) > 1:
            raise ValueError(f"The components must have one dimension, but theirs are {dims}.")
        super().__init__(dims[0], {"weights": _join(weights)}, {"components": tuple(components)}, validate_args)
        if self.weights.shape[-1] != len(components):
            raise ValueError(f"weights needs shape (..., {len(components)}), but has {tuple(self.weights.shape)}.")
        self.has_rsample = self._shared_order(()) is not None

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape + (dim,)``, each from a component picked by its weight."""
        copula, shape = self._to(self._dtype(), self._device()), torch.Size((*sample_shape, *self.batch_shape))
        bounds = copula.weights.cumsum(-1)
        level = torch.rand((*shape, 1), dtype=bounds.dtype, device=bounds.device)
        picks = (level >= bounds[..., :-1] / bounds[..., -1:]).sum(-1)
        draws = bounds.new_empty(shape + self.event_shape)
        for index, component in enumerate(copula.components):
            picked = picks == index
            if component.batch_shape or draws.device.type != "cpu":
                draws = torch.where(picked.unsqueeze(-1), component.expand(shape).sample(), draws)
            elif count := int(picked.sum()):
                # Under one set of parameters, the CPU can draw just the rows that it needs.
                draws[picked] = component.sample((count,))
        return move_inside(draws)

    def _log_prob(self, u: Point) -> Tensor:
        return log_mix(*stack_terms(self._shares(), [each._log_prob(u) for each in self.components]))

    def _log_cdf(self, u: Point) -> Tensor:
        return log_mix(*stack_terms(self._shares(), [each._log_cdf(u) for each in self.components]))

    def _order(self, first: Sequence[int] = ()) -> tuple[int, ...]:
        order = self._shared_order(first) or self._shared_order(())
        if order is None:
            raise NotImplementedError("The components share no sampling order, so only log_prob, cdf and sample work.")
        return order

    def _chain(self, order: tuple[int, ...]) -> Link:
        return MixtureChain(self._shares(), [each._chain(order) for each in self.components])

    def _select(self, columns: tuple[int, ...]) -> Copula:
        if columns == tuple(range(self.dim)):
            return self
        return MixtureCopula([each._select(columns) for each in self.components], self.weights, validate_args=False)

    def _kendall_tau(self, i: int, j: int) -> Tensor:
        if self.dim == 2:
            return _measures.kendall_tau(self, self.components)
        try:
            pair = self._select((i, j))
        except NotImplementedError:
            order = self._order((i,))
            if order[0] not in (i, j):
                raise
            return _measures.chain_kendall_tau(self, order, j if order[0] == i else i)
        return pair._kendall_tau(0, 1)

    def _spearman_rho(self, i: int, j: int) -> Tensor:
        return self._mean(each._spearman_rho(i, j) for each in self.components)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        return self._means(lambda each: each._tail_dependence(i, j))

    def _corner_dependence(self) -> tuple[Tensor, Tensor]:
        return self._means(_measures.corner_dependence)

    def _shares(self) -> Tensor:
        # Weights that sum to 1 in float32 miss it by 1e-7 in float64, and the margins would too.
        return self.weights / self.weights.sum(-1, keepdim=True)

    def _mean(self, values: Iterable[Tensor]) -> Tensor:
        return torch.mul(*stack_terms(self._shares(), list(values))).sum(0)

    def _means(self, measure: Callable[[Copula], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        first, second = zip(*map(measure, self.components), strict=True)
        return self._mean(first), self._mean(second)

    def _shared_order(self, first: Sequence[int]) -> tuple[int, ...] | None:
        """The first of the components' own orders that all of them can follow."""
        orders = [each._order(first) for each in self.components]
        for order in dict.fromkeys(orders):
            if all(own == order or _follows(each, order) for each, own in zip(self.components, orders, strict=True)):
                return order
        return None


def _follows(copula: Copula, order: tuple[int, ...]) -> bool:
    return all(set(copula._order(order[:size])[:size]) == set(order[:size]) for size in range(1, len(order)))


def _join(weights: Tensor | Sequence[Tensor | float]) -> Tensor | Sequence[Tensor | float]:
    """Stack a list such as ``[w, 1 - w]``, whose gradients ``torch.as_tensor`` would drop."""
    tensors = [each for each in weights if isinstance(each, Tensor)] if isinstance(weights, Sequence) else []
    if not tensors:
        return weights
    dtype = functools.reduce(torch.promote_types, [each.dtype for each in tensors], torch.float32)
    columns = [torch.as_tensor(each, dtype=dtype, device=tensors[0].device) for each in weights]
    return torch.stack(torch.broadcast_tensors(*columns), -1)
