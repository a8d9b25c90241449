"""The cumulative integral of a positive function on the line, as piecewise polynomials of its log odds."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchcop.special._peaks import legendre_rule
from torchcop.special.roots import find_root

_DEGREE = 16
_GAP_NODES = 8
# The table reaches to where the function has fallen to exp(-_DEPTH) of its peak, past the smallest float64.
_DEPTH = 900.0


class OddsTable:
    r""":math:`L(s) = \log(\int_{-\infty}^s e^g / \int_s^\infty e^g)` and its inverse, for a batch of functions.

    Each side of 0 is cut into panels that widen outwards. In a fixed number of rounds, the panels in which a polynomial
    fits :math:`g` worst are halved. Both integrals are summed from their own end, so neither tail cancels. Beyond the
    last panel :math:`L` goes on with the slope and the rate of steepening that :math:`g` has there. The panels carry
    no gradient and the values of :math:`g` do.

    Args:
        exponent: :math:`g`, which maps shape ``(k, *batch)`` to the same. It should peak near 0 with a width near 1.
        reach: The largest :math:`|s|` at which it may be called, in float64 and of shape ``batch``.
        panels: On each side, at first.
        rounds: Of halving.
        splits: Panels halved in a round.
    """

    def __init__(
        self, exponent: Callable[[Tensor], Tensor], reach: Tensor, panels: int, rounds: int, splits: int
    ) -> None:
        batch, rows = reach.shape, reach.numel()
        nodes, to_series, to_powers, to_gaps, to_slopes = (torch.tensor(each).to(reach) for each in _matrices())

        def evaluate(s: Tensor) -> Tensor:
            count = math.prod(s.shape[1:])
            return exponent(s.reshape(rows, count).T.reshape(count, *batch)).reshape(count, rows).T.reshape(s.shape)

        ends, top = _find_ends(evaluate, reach.reshape(rows, 1, 1))

        def fill(left: Tensor, width: Tensor) -> Tensor:
            values = evaluate(left.unsqueeze(-1) + width.unsqueeze(-1) * nodes)
            return (values - top).clamp(min=-10 * _DEPTH)

        share = torch.linspace(0, 1, panels + 1, dtype=reach.dtype, device=reach.device)
        sides = (ends.asinh() * share * (0.6 + 0.4 * share)).sinh()
        edges = torch.cat([sides[:, 0].flip(-1), sides[:, 1, 1:]], -1)
        left, width = edges[:, :-1], edges.diff()
        values = fill(left, width)
        for _ in range(rounds):
            with torch.no_grad():
                depth = (-values.amax(-1)).clamp(min=0)
                worst = ((values @ to_series[:, -2:]).abs().sum(-1) / (1 + depth / 20) ** 4).topk(splits).indices
            half, start = width.gather(1, worst) / 2, left.gather(1, worst)
            first, second = fill(torch.cat([start, start + half], 1), half.repeat(1, 2)).chunk(2, 1)
            values = torch.cat([values.scatter(1, worst.unsqueeze(-1).expand_as(first), first), second], 1)
            left, width = torch.cat([left, start + half], 1), torch.cat([width.scatter(1, worst, half), half], 1)
        left, order = left.sort(-1)
        width, values = width.gather(1, order), values.gather(1, order.unsqueeze(-1).expand_as(values))

        # The inward slopes of g at the outer and the inner end of the two outermost panels.
        outermost = torch.stack([values[:, 0], values[:, -1].flip(-1)], 1)
        span = torch.stack([width[:, 0], width[:, -1]], 1)
        outer, inner = (outermost @ to_slopes / span.unsqueeze(-1)).clamp(min=1e-3).unbind(-1)
        # With the 1s, this is exact for an exponential tail in sinh(s), whose Jacobian adds 1 to the outward slope.
        self._steepening = (((outer + 1) / (inner + 1)).log() / span).detach().clamp(1e-9, 4)
        self._slope = outer + self._steepening
        beyond = outermost[..., 0] - self._slope.log()

        gaps = _log_gap_integrals(values, to_gaps) + (width.unsqueeze(-1) * nodes.diff()).log()
        masses = torch.cat([beyond[:, :1], gaps.flatten(1), beyond[:, 1:]], 1)
        below, above = masses.logcumsumexp(1), masses.flip(1).logcumsumexp(1).flip(1)
        odds = below[:, :-1] - above[:, 1:]
        self.log_mass = (below[:, -1] + top.view(rows)).view(batch)
        # Two products, since the matrix that does both at once is too ill-conditioned.
        self._powers = (odds.unfold(1, _DEGREE + 1, _DEGREE) @ to_series @ to_powers).flatten(0, 1).T.contiguous()
        self._edges, self._odds = torch.cat([left, left[:, -1:] + width[:, -1:]], 1), odds[:, ::_DEGREE]
        self._row = torch.arange(rows, device=reach.device).view(batch)

    def log_odds(self, s: Tensor) -> Tensor:
        """:math:`L(s)`, in the broadcast shape of ``s`` and the batch."""
        row, panel, powers = self._find(self._edges, s)
        left, right = self._edges[row, panel], self._edges[row, panel + 1]
        inside = torch.where(s < left, left, torch.where(s > right, right, s))
        result = _horner(powers, (2 * inside - left - right) / (right - left))[0]
        side, sign = (s > right).long(), 2 * (s > right).to(s) - 1
        steepening = self._steepening[row, side]
        growth = (steepening * sign * (s - inside)).clamp(max=600).expm1()
        return result + sign * self._slope[row, side] * growth / steepening

    def invert(self, odds: Tensor) -> Tensor:
        """The :math:`s` at which :math:`L` is ``odds``, in the broadcast shape of that and the batch."""
        row, panel, powers = self._find(self._odds, odds)
        low, high = self._odds[row, panel], self._odds[row, panel + 1]
        inside = torch.where(odds < low, low, torch.where(odds > high, high, odds))

        def residual(t: Tensor) -> tuple[Tensor, Tensor]:
            value, slope = _horner(powers, t, with_slope=True)
            return value - inside, slope

        start = ((2 * inside - low - high) / (high - low)).detach().nan_to_num(0.0, 0.0, 0.0)
        t = find_root(residual, -1 - 1e-9, 1 + 1e-9, start=start, tolerance=1e-14, max_iterations=12)
        result = torch.lerp(self._edges[row, panel], self._edges[row, panel + 1], (t + 1) / 2)
        side, sign = (odds > high).long(), 2 * (odds > high).to(odds) - 1
        steepening = self._steepening[row, side]
        return result + sign * (sign * (odds - inside) * steepening / self._slope[row, side]).log1p() / steepening

    def _find(self, edges: Tensor, value: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """Each value's function and panel, and that panel's coefficients."""
        # torch.searchsorted cannot broadcast a batch of tables against the values.
        row, value = torch.broadcast_tensors(self._row, value.detach())
        edges, count, panel = edges.detach(), edges.shape[1] - 1, torch.zeros_like(row)
        for bit in reversed(range((count - 1).bit_length())):
            trial = (panel + 2**bit).clamp(max=count - 1)
            panel = torch.where(edges[row, trial] <= value, trial, panel)
        powers = self._powers.index_select(1, (row * count + panel).flatten())
        return row, panel, powers.view(_DEGREE + 1, *row.shape).unbind(0)


@torch.no_grad()
def _find_ends(evaluate: Callable[[Tensor], Tensor], reach: Tensor) -> tuple[Tensor, Tensor]:
    """The two ends of the table, of shape ``(rows, 2, 1)``, and roughly the largest value between them."""
    count = 20
    steps = (reach.asinh() * torch.linspace(0, 1, count, dtype=reach.dtype, device=reach.device)).sinh()
    s = torch.cat([-steps, steps], 1)
    values = evaluate(s).nan_to_num(-math.inf, -math.inf, -math.inf)
    top = values.amax((1, 2), keepdim=True)
    last = ((values > top - _DEPTH) * torch.arange(count, device=reach.device)).amax(-1, keepdim=True)
    near, far = s.gather(-1, last), s.gather(-1, (last + 1).clamp(max=count - 1))
    for _ in range(5):
        middle = (near + far) / 2
        value = evaluate(middle)
        inside = (value > top - _DEPTH) & value.isfinite()
        near, far = torch.where(inside, middle, near), torch.where(inside, far, middle)
    return near, top


def _log_gap_integrals(values: Tensor, to_gaps: Tensor) -> Tensor:
    """The logarithm of the mean of ``exp(g)`` between each two nodes."""
    points, weights = (torch.tensor(each).to(values) for each in legendre_rule(_GAP_NODES))
    highest = torch.maximum(values[..., 1:], values[..., :-1]).detach()
    # The bounds bind only where g jumps, and its polynomial swings wildly.
    inner = ((values @ to_gaps).unflatten(-1, (_DEGREE, _GAP_NODES)) - highest.unsqueeze(-1)).clamp(-600, 5)
    # The rule's error on a straight line with the same fall is known, and taking it out serves the steepest tails.
    fall = values.diff().abs().clamp(1e-3, 600)
    correction = -torch.expm1(-fall) / fall / ((-fall.unsqueeze(-1) * points).exp() @ weights)
    return highest + (inner.exp() @ weights * correction).log()


def _horner(powers: tuple[Tensor, ...], t: Tensor, with_slope: bool = False) -> tuple[Tensor, Tensor]:
    value, slope = powers[-1], torch.zeros_like(t)
    for coefficient in powers[-2::-1]:
        if with_slope:
            slope = torch.addcmul(value, slope, t)
        value = torch.addcmul(coefficient, value, t)
    return value, slope


@functools.cache
def _matrices() -> tuple[np.ndarray, ...]:
    """Chebyshev-Lobatto nodes on [0, 1], and the matrices that act on a row of values at them.

    They take values to a Chebyshev series, that to powers, values to those inside the gaps, and values to end slopes.
    """
    nodes, identity = -np.cos(np.linspace(0, np.pi, _DEGREE + 1)), np.eye(_DEGREE + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE)).T
    to_powers = np.array([np.pad(chebyshev.cheb2poly(row), (0, _DEGREE - k)) for k, row in enumerate(identity)])
    inner = nodes[:-1, None] + np.diff(nodes)[:, None] * legendre_rule(_GAP_NODES)[0]
    to_gaps = to_series @ chebyshev.chebvander(inner.ravel(), _DEGREE).T
    to_slopes = 2 * to_series @ chebyshev.chebval(np.array([-1.0, 1.0]), chebyshev.chebder(identity))
    return (nodes + 1) / 2, to_series, to_powers, to_gaps, to_slopes
