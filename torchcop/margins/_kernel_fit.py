"""The adaptive kernel estimate behind ``KernelDensity``, tabulated as normal scores."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcop.special import Probability, log_ndtr, ndtr

_GROUPS = 400
_KNOTS = 768
_BANDWIDTH_FACTORS = (0.7, 1.0, 1.4)


class _Warp(NamedTuple):
    """The scale on which kernels are placed: ``asinh((y - centre) / width)``, nearly linear for a large width."""

    centre: float
    width: float

    def forward(self, y: Tensor) -> Tensor:
        return ((y - self.centre) / self.width).asinh()

    def inverse(self, t: Tensor) -> Tensor:
        return self.centre + self.width * t.sinh()

    def log_slope(self, y: Tensor) -> Tensor:
        return -torch.hypot(y - self.centre, y.new_tensor(self.width)).log()


class _Kernels(NamedTuple):
    """A mixture of normals on the warped scale. The last is broad, so that no gap in the data has zero density."""

    warp: _Warp
    loc: Tensor
    scale: Tensor
    log_weight: Tensor

    def log_terms(self, y: Tensor) -> Tensor:
        """Each kernel's part of the density at each point, up to the normal constant: ``(points, kernels)``."""
        distance = (self.warp.forward(y)[:, None] - self.loc) / self.scale
        return self.log_weight - self.scale.log() - distance.square() / 2 + self.warp.log_slope(y)[:, None]

    def normal_score(self, y: Tensor) -> Tensor:
        distance = (self.warp.forward(y)[:, None] - self.loc) / self.scale
        below, above = ((self.log_weight + log_ndtr(side)).logsumexp(-1) for side in (distance, -distance))
        return Probability.from_logs(below, above).normal_score


def tabulate_kernel_estimate(y: Tensor, bandwidth: float) -> tuple[Tensor, Tensor, Tensor]:
    """Knots, the estimate's normal scores there, and their slopes, in the dtype of ``y`` and on its device."""
    ordered = y.detach().to("cpu", torch.float64).sort().values
    kernels = _cross_validate(*_pool(ordered), ordered)
    kernels.scale[:-1] *= bandwidth
    knots = _place_knots(kernels).to(y.dtype).unique().double()
    scores = kernels.normal_score(knots)
    slopes = (kernels.log_terms(knots).logsumexp(-1) + scores.square() / 2).exp()
    # Rounding can level the scores across a wide gap, and the spline needs them to rise.
    scores = scores.to(y.dtype)
    rising = torch.cat([torch.tensor([True]), scores[1:] > scores.cummax(0).values[:-1]])
    return knots[rising].to(y), scores[rising].to(y), slopes[rising].to(y)


def _pool(ordered: Tensor) -> tuple[Tensor, Tensor]:
    """Means and counts of runs of neighbours. Runs shorten towards the tails, and never split a tie or span a gap."""
    values, counts = ordered.unique_consecutive(return_counts=True)
    if len(values) <= _GROUPS:
        return values, counts.double()
    reach = -float(torch.special.ndtri(torch.tensor(0.5 / len(ordered))))
    edges = ndtr(torch.linspace(-reach, reach, _GROUPS, dtype=torch.float64))
    group = torch.bucketize((counts.cumsum(0) - counts / 2) / len(ordered), edges)
    runs, group = group.unique_consecutive(return_inverse=True)
    # A run that is mostly one gap is cut there, or its mean would lie where there are no data.
    gaps = values.diff() * (group.diff() == 0)
    span = torch.bincount(group[1:], gaps, minlength=len(runs))
    group[1:] += (gaps > span[group[1:]] / 2).cumsum(0)
    total = torch.bincount(group, counts.double())
    return torch.bincount(group, values * counts) / total, total


def _cross_validate(centres: Tensor, counts: Tensor, ordered: Tensor) -> _Kernels:
    """The warp and bandwidth under which each run is likeliest given the others.

    Tied values are left out together, so a spike on them earns nothing.
    """

    def score(kernels: _Kernels) -> float:
        terms = kernels.log_terms(centres)
        terms.diagonal().fill_(-math.inf)
        return float(counts @ terms.logsumexp(-1))

    plain, *warped = (
        max((_kernels(warp, centres, counts, factor) for factor in _BANDWIDTH_FACTORS), key=score)
        for warp in _warps(centres, ordered)
    )
    best = max(warped, key=score)
    # A warp has two parameters, and is charged for them as in the Bayesian information criterion.
    return best if score(best) > score(plain) + math.log(len(ordered)) else plain


def _warps(centres: Tensor, ordered: Tensor) -> list[_Warp]:
    """No warp; then logarithms from either end, for skewness; then from the middle, for two heavy tails."""

    def at(share: float) -> float:
        return float(ordered[round(share * (len(ordered) - 1))])

    low, middle, high, span = at(0), at(0.5), at(1), float(centres[-1] - centres[0])
    warps = [_Warp(middle, 100 * span), _Warp(middle, span / 4)]
    for share in (0.02, 0.15, 0.5):
        warps += [_Warp(low, at(share) - low), _Warp(high, high - at(1 - share))]
    warps += [_Warp(middle, at(0.5 + share) - at(0.5 - share)) for share in (0.1, 0.3)]
    return [warp for warp in warps if warp.width > 0 and bool((warp.forward(centres).diff() > 0).all())] + warps[:1]


def _kernels(warp: _Warp, centres: Tensor, counts: Tensor, factor: float) -> _Kernels:
    """Bandwidths by the square-root law of Abramson (1982), with a nearest-neighbour pilot estimate."""
    loc, rows = warp.forward(centres), float(counts.sum())
    neighbours = max(rows**0.8 / 2, 2.0)
    distance, order = (loc[:, None] - loc).abs().sort(-1)
    # No tie counts for more than half the neighbours, or it would shrink the kernels around it to a spike.
    reached = counts.clamp(max=neighbours / 2)[order[:, 1:]].cumsum(-1) >= neighbours
    radius = torch.where(reached, distance[:, 1:], distance[:, -1:]).amin(-1)
    typical = (counts @ radius.log() / rows).exp()
    scale = factor * (typical * radius).sqrt()
    # Smoothing adds variance. Taking it out again (Jones 1991) keeps a heavy tail's moments near the sample's.
    mean = counts @ loc / rows
    spread = counts @ (loc - mean).square()
    shrink = (spread / (spread + counts @ scale.square())).sqrt()
    loc, scale = mean + shrink * (loc - mean), shrink * scale
    low, high = loc[:1], loc[-1:]
    return _Kernels(
        warp,
        torch.cat([loc, (low + high) / 2]),
        torch.cat([scale, (high - low) / 4]),
        (torch.cat([counts, counts.new_ones(1)]) / (rows + 1)).log(),
    )


def _place_knots(kernels: _Kernels) -> Tensor:
    """Points at even steps in the sum of the changes in normal score and in log density."""
    loc, scale = kernels.loc[:-1], kernels.scale[:-1]
    low, high = float(loc[0] - scale[0]), float(loc[-1] + scale[-1])
    around = (loc[:, None] + scale[:, None] * torch.tensor([-5, -3, -1.5, 0, 1.5, 3, 5])).flatten()
    grid = torch.cat([around[(around > low) & (around < high)], torch.linspace(low, high, _KNOTS, dtype=loc.dtype)])
    y = kernels.warp.inverse(grid).unique()
    change = kernels.normal_score(y).diff() + kernels.log_terms(y).logsumexp(-1).diff().abs()
    length = torch.cat([change.new_zeros(1), change.cumsum(0)])
    step = (length * (_KNOTS / length[-1])).floor()
    keep = torch.cat([torch.tensor([True]), step.diff() > 0])
    keep[-1] = True
    return y[keep]
