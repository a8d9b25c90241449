"""Dependence measures of a copula that has no formula for them. All are deterministic and differentiable."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcop.special import Probability
from torchcop.special._host import known_to_hold
from torchcop.special.tanh_sinh import tanh_sinh

if TYPE_CHECKING:
    from torchcop.copulas.base import Copula
    from torchcop.copulas.chain import Link

_AT_ONCE = 2**17  # Nodes times batch size in one call, which bounds the memory.
_DEPTHS = (115.0, 230.0, 690.0, 1e4, 1e6)  # Values of -log u, on the way to a corner.
_CHAIN_NODES = 2**14


def kendall_tau(copula: Copula, components: Sequence[Copula] = ()) -> Tensor:
    r""":math:`1 - 4 \iint \partial_u C \, \partial_v C` of a bivariate copula, to 1e-9.

    A mixture should name its ``components``, whose ridges and edges the rule then follows.
    """

    def integrand(u: Probability, v: Probability) -> Tensor:
        return u.value * v.value - copula._h(v, u, 0).value * copula._h(u, v, 1).value

    return 4 * _integrate(integrand, copula, components or (copula,))


def spearman_rho(copula: Copula) -> Tensor:
    r""":math:`12 \iint (1/2 - u)(\partial_u C - v)` of a bivariate copula, to 1e-9."""
    return 12 * _integrate(lambda u, v: (0.5 - u.value) * (copula._h(v, u, 0).value - v.value), copula, (copula,))


def tail_dependence(copula: Copula) -> tuple[Tensor, Tensor]:
    """The limits of a bivariate copula's mass near (0, 0) and near (1, 1), in squares, over the squares' side."""
    return _corner(copula, False, False), _corner(copula, True, True)


def corner_dependence(copula: Copula) -> tuple[Tensor, Tensor]:
    """The same at (0, 1) and (1, 0). A family that knows them defines ``_corner_dependence``."""
    exact = getattr(copula, "_corner_dependence", None)
    return exact() if exact else (_corner(copula, False, True), _corner(copula, True, False))


def chain_kendall_tau(copula: Copula, order: tuple[int, ...], column: int) -> Tensor:
    """Kendall's tau of ``order[0]`` and ``column``, by quasi-Monte Carlo over the columns between them.

    Of two draws, the one that is larger in the first column is larger in the other with probability (1 + tau) / 2.
    """
    steps = order.index(column)

    def integrand(noise: list[Probability]) -> Tensor:
        larger = Probability.from_log(noise[0].log / 2)
        smaller = Probability.from_log(larger.log + noise[1].log)
        v = _follow(copula, order, larger, noise[3::2]).quantile(noise[2])
        return 2 * _follow(copula, order, smaller, noise[4::2]).cdf(v).value - 1

    return _average(integrand, copula, 2 * steps + 1)


def chain_spearman_rho(copula: Copula, order: tuple[int, ...], column: int) -> Tensor:
    """Spearman's rho of ``order[0]`` and ``column``, likewise."""

    def integrand(noise: list[Probability]) -> Tensor:
        v = _follow(copula, order, noise[0], noise[2:]).quantile(noise[1])
        return 1 - 6 * (noise[0].value - v.value).square()

    return _average(integrand, copula, order.index(column) + 1)


def chain_tail_dependence(copula: Copula, forward: tuple[int, ...], backward: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The tail dependences of ``forward[0]`` and ``backward[0]``, from two orders that start with those columns."""

    def share(order: tuple[int, ...], column: int, end: Probability, upper: bool) -> Tensor:
        def integrand(noise: list[Probability]) -> Tensor:
            return _reflect(_follow(copula, order, end, noise).cdf(end), upper).value

        return _average(integrand, copula, order.index(column) - 1, _CHAIN_NODES // 4)

    def slope(upper: bool, near: Probability) -> Tensor:
        end = _reflect(near, upper)
        return share(forward, backward[0], end, upper) + share(backward, forward[0], end, upper)

    return _limit(functools.partial(slope, False), copula), _limit(functools.partial(slope, True), copula)


def _integrate(
    integrand: Callable[[Probability, Probability], Tensor], copula: Copula, components: Sequence[Copula]
) -> Tensor:
    """Over the unit square, by double-exponential rules on pieces that end wherever an h-function may be steep.

    That is on the diagonals, at each component's conditional median, and at the ends of its support.
    """
    nodes, log_weights = tanh_sinh(0.1, 2.7, copula._dtype(), copula._device())
    spread = (..., *[None] * len(copula.batch_shape))
    x, weights = nodes.value[spread], log_weights.exp()[spread]
    outer, outer_weights = torch.cat([x, 1 + x]) / 2, torch.cat([weights, weights]) / 2
    with torch.no_grad():
        levels = Probability.from_normal_score(7 * torch.arange(-1, 2, dtype=x.dtype, device=x.device)[:, None][spread])
        cuts = [each._h_inverse(levels, Probability(outer), 0).value for each in components]
        cuts.append(torch.stack([torch.zeros_like(outer), outer, 1 - outer, torch.ones_like(outer)]))
        ends = torch.cat([each.expand(-1, len(outer), *copula.batch_shape) for each in cuts]).sort(0).values
    size = max(_AT_ONCE // max(ends[1:, 0].numel() * len(x), 1), 1)
    total = copula._new(0)
    for u, weight, edges in zip(outer.split(size), outer_weights.split(size), ends.split(size, 1), strict=True):
        widths = edges.diff(dim=0)
        v = Probability((edges[:-1] + widths * x[:, None, None]).clamp(max=1))
        total = total + (weights[:, None, None] * widths * weight * integrand(Probability(u), v)).sum((0, 1, 2))
    return total


def _corner(copula: Copula, first_upper: bool, second_upper: bool) -> Tensor:
    def slope(near: Probability) -> Tensor:
        u, v = _reflect(near, first_upper), _reflect(near, second_upper)
        return _reflect(copula._h(v, u, 0), second_upper).value + _reflect(copula._h(u, v, 1), first_upper).value

    return _limit(slope, copula)


def _limit(slope: Callable[[Probability], Tensor], copula: Copula) -> Tensor:
    """The value of ``slope(u)`` as u goes to 0: at the first depth where it has settled, or the last where it is sound.

    A fixed depth will not do. A Gaussian copula with correlation 0.99 is still at 0.13 when u is 1e-100, and a family
    that leaves the log scale breaks down past 1e-308.
    """
    with torch.no_grad():
        depth = copula._new(_DEPTHS[0]).expand(copula.batch_shape)
        last, done = slope(Probability.from_log(-depth)), torch.zeros_like(depth, dtype=torch.bool)
        for deeper in _DEPTHS[1:]:
            value = slope(Probability.from_log(copula._new(-deeper)))
            done = done | ~(value <= 1 + 1e-6)
            depth = depth.masked_fill(~done, deeper)
            done, last = done | ((value - last).abs() < 1e-10), value
            if known_to_hold(done):
                break
    return slope(Probability.from_log(-depth)).clamp(max=1)


def _follow(copula: Copula, order: tuple[int, ...], first: Probability, noise: Sequence[Probability]) -> Link:
    """The link reached from the first column's value, by drawing one more column for each entry of ``noise``."""
    link = copula._chain(order).given(first)
    for each in noise:
        link = link.given(link.quantile(each))
    return link


def _average(
    integrand: Callable[[list[Probability]], Tensor], copula: Copula, dim: int, nodes: int = _CHAIN_NODES
) -> Tensor:
    """The mean over a fixed set of scrambled Sobol points, which come as ``dim`` columns."""
    if dim == 0:
        return integrand([])
    points = torch.quasirandom.SobolEngine(dim, scramble=True, seed=0).draw(nodes, dtype=torch.float64) + 2.0**-31
    points = points.T.to(copula._device(), copula._dtype())[(..., *[None] * len(copula.batch_shape))]
    total = copula._new(0)
    for block in points.split(max(_AT_ONCE // max(copula.batch_shape.numel(), 1), 1), 1):
        values = integrand([Probability(column) for column in block])
        total = total + values.expand(block.shape[1], *copula.batch_shape).sum(0)
    return total / nodes


def _reflect(p: Probability, upper: bool) -> Probability:
    return p.complement() if upper else p
