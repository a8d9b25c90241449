"""The spline and radial bases, as sums of terms.

The copula divides each row by its prior standard deviation, so a term whose prior variance moved with the covariates
would make the noise move too. Every term here has the same prior variance, 1, at every value.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchcop.data import CovariateSchema
from torchcop.models.regression._prior import LENGTH_SCALE_MEDIAN, Smoothing, spectrum

_PERIOD = 1.75  # Of a spline, in ranges of its covariate.
_OVERSHOOT = 0.1  # How far past the range a spline is followed, in ranges.
_RADIAL_FREQUENCIES = (2.0, 8.0, 32.0)
_CLUSTERED_ROWS = 4096


class Term(nn.Module):
    """Features of some encoded columns.

    Attributes:
        name: What summaries call it.
        columns: The positions of its columns.
        low: Each column's least training value, as ``high`` is its greatest.
        frequency: Each feature's frequency, by which the smoothing prior shrinks it.
        share: Each feature's share of the term's prior variance, at the median length scale.
    """

    low: Tensor
    high: Tensor
    frequency: Tensor
    share: Tensor

    def __init__(self, name: str, columns: list[int]) -> None:
        super().__init__()
        self.name, self.columns = name, columns

    def keep(self, learnt: Mapping[str, Tensor]) -> None:
        # Not in the state_dict, since their shapes depend on the data.
        for key, value in learnt.items():
            self.register_buffer(key, value, persistent=False)

    def learn(self, x: Tensor, knots: int) -> None:
        """Size the term to its columns ``(rows, columns)``."""
        self.keep({"low": x.amin(0), "high": x.amax(0)})


class Indicators(Term):
    """A category or a column of two values. Its levels have independent effects with one scale."""

    def learn(self, x: Tensor, knots: int) -> None:
        super().learn(x, knots)
        self.keep({"frequency": torch.zeros_like(x[0]), "share": torch.full_like(x[0], 1 / x.shape[1])})

    def forward(self, x: Tensor) -> Tensor:
        varies, centre = self.high > self.low, 1 / max(len(self.columns), 2)
        indicator = (x - self.low) / torch.where(varies, self.high - self.low, 1.0)
        return varies * (indicator - centre) / (math.sqrt(1 - centre) if len(self.columns) > 1 else 0.5)


class Smooth(Term):
    """A term of continuous columns, on a scale that is nearly linear in their bulk and logarithmic in long tails."""

    centre: Tensor
    width: Tensor

    def learn(self, x: Tensor, knots: int) -> None:
        super().learn(x, knots)
        first, middle, third = x.sort(0).values[[round(share * (len(x) - 1)) for share in (0.25, 0.5, 0.75)]]
        self.keep({"centre": middle, "width": 2 * torch.where(third > first, third - first, x.std(0))})

    def warp(self, x: Tensor) -> Tensor:
        return ((x - self.centre) / self.width).asinh()


class Spline(Smooth):
    r"""A cubic P-spline (Eilers and Marx 1996) whose coefficients have a stationary AR(2) prior.

    The knots lie evenly on a circle that is longer than the covariate's range. There the prior's eigenvectors are sines
    and cosines, with variances :math:`(1 + \ell^2\omega^2)^{-2}` that tend to those of the second-difference penalty as
    :math:`\ell` grows. The features are the B-splines times those vectors, so they do not depend on :math:`\ell`.
    """

    modes: Tensor
    segments: Tensor

    def learn(self, x: Tensor, knots: int) -> None:
        super().learn(x, knots)
        segments = min(knots, max(2 * len(x.unique()), 4))
        size = max(math.ceil(_PERIOD * segments), segments + 4)
        angle = 2 * math.pi / size * torch.arange(1, (size + 1) // 2).to(x)
        phase, frequency = torch.arange(size).to(x).outer(angle), (2 * segments * (angle / 2).sin()).repeat(2)
        # What is left of each wave's amplitude once the B-splines have smoothed it.
        gain, sd = torch.sinc(angle / (2 * math.pi)).repeat(2) ** 4, spectrum(frequency, LENGTH_SCALE_MEDIAN)
        power = (gain * sd).square() / 2
        modes = torch.cat([phase.cos(), phase.sin()], -1) * sd / power.sum().sqrt()
        self.keep({"modes": modes, "segments": x.new_tensor(segments)})
        self.keep({"frequency": frequency, "share": power / power.sum()})

    def forward(self, x: Tensor) -> Tensor:
        low, high = self.warp(self.low), self.warp(self.high)
        place = (self.warp(x) - low) / (high - low)
        inside = place.clamp(0, 1)
        place = (inside + _OVERSHOOT * ((place - inside) / _OVERSHOOT).tanh()) * self.segments
        knot = place.detach().floor()
        t, rest = place - knot, 1 - (place - knot)
        weights = rest**3, 4 - 3 * t**2 * (1 + rest), 4 - 3 * rest**2 * (1 + t), t**3
        rows = (self.modes[(knot[:, 0].long() + step) % len(self.modes)] for step in range(4))
        return torch.stack([weight * row for weight, row in zip(weights, rows, strict=True)]).sum(0) / 6


class Radial(Smooth):
    """Gaussian bumps on cluster centres of all the continuous columns, at three widths.

    The bumps of one width are whitened, as in the Nyström method, and each row of them is scaled to a fixed length.
    The length scale moves prior variance between the widths.
    """

    spread: Tensor

    def learn(self, x: Tensor, knots: int) -> None:
        super().learn(x, knots)
        self.keep({"spread": self.warp(x).std(0)})
        points = (self.warp(x) / self.spread)[torch.randperm(len(x))[:_CLUSTERED_ROWS]].unique(dim=0)
        centres = [_cluster(points, max(knots // part, 2)) for part in (4, 2, 1)]
        gaps = torch.cdist(centres[-1], centres[-1]).fill_diagonal_(math.inf).amin(-1)
        widest = 2 * math.sqrt(x.shape[1])
        narrowest = (1.25 * gaps.median()).clamp(max=widest)
        frequency = x.new_tensor(_RADIAL_FREQUENCIES)
        sd, sizes = normalize(spectrum(frequency, LENGTH_SCALE_MEDIAN), dim=0), []
        for level, at in enumerate(centres):
            width = widest * (narrowest / widest) ** (level / 2)
            values, vectors = torch.linalg.eigh((-(torch.cdist(at, at) / width).square() / 2).exp())
            large = values > 1e-5 * values[-1]
            whiten = (vectors[:, large] / values[large].sqrt()).flip(-1)
            self.keep(
                {f"centres{level}": at, f"width{level}": width, f"whiten{level}": whiten, f"sd{level}": sd[level]}
            )
            sizes.append(whiten.shape[-1])
        repeats = torch.tensor(sizes, device=x.device)
        share = (sd.square() / repeats).repeat_interleave(repeats)
        self.keep({"frequency": frequency.repeat_interleave(repeats), "share": share})

    def forward(self, x: Tensor) -> Tensor:
        points, parts = self.warp(x) / self.spread, []
        for level in range(len(_RADIAL_FREQUENCIES)):
            centres, width, whiten, sd = (
                getattr(self, f"{key}{level}") for key in ("centres", "width", "whiten", "sd")
            )
            # Up to a factor for each row, which the scaling removes. Far from every centre the bumps would underflow.
            bumps = ((points @ centres.T - centres.square().sum(-1) / 2) / width.square()).softmax(-1)
            parts.append(sd * normalize(bumps @ whiten, dim=-1))
        return torch.cat(parts, -1)


class Layout(NamedTuple):
    """The names of a basis's terms and features."""

    terms: list[str]
    features: list[str]


class TermBasis(nn.Module):
    """The features of ``basis="spline"`` or ``"radial"``. Call :meth:`learn` or :meth:`restore` before using it.

    Attributes:
        terms: The smooth terms, and then the others.
        typical: The encoded columns' training means.
        feature_means: The features' training means.
    """

    typical: Tensor
    feature_means: Tensor

    def __init__(self, kind: str, schema: CovariateSchema) -> None:
        super().__init__()
        names, continuous = schema.feature_names, [at for at, flag in enumerate(schema.continuous) if flag]
        self.kind, self.feature_names = kind, names
        terms: list[Term] = [Spline(names[at], [at]) for at in continuous]
        if kind == "radial" and continuous:
            terms = [Radial(":".join(names[at] for at in continuous) if len(terms) <= 3 else "surface", continuous)]
        self.smooth, start = len(terms), 0
        for column in schema.columns:
            own = list(range(start, start := start + len(column.continuous)))
            if column.kind == "category":
                terms.append(Indicators(str(column.name), own))
            else:
                terms += [Indicators(names[at], [at]) for at in own if at not in continuous]
        self.terms: list[Term] = nn.ModuleList(terms)  # type: ignore[assignment]

    def learn(self, x: Tensor, knots: int | None) -> None:
        x, count = x.double(), sum(len(term.columns) for term in self.terms[: self.smooth])
        if knots is None:
            knots = min(48 * count, 112) if self.kind == "radial" else min(max(128 // max(count, 1), 8), 24)
        for term in self.terms:
            term.learn(x[:, term.columns], knots)
        means = torch.stack([self(block).sum(0) for block in x.split(2**14)]).sum(0) / len(x)
        self._keep(x.mean(0), means)

    def restore(self, learnt: Mapping[str, Tensor]) -> None:
        """From what ``named_buffers`` gave."""
        for at, term in enumerate(self.terms):
            prefix = f"terms.{at}."
            term.keep({key.removeprefix(prefix): value for key, value in learnt.items() if key.startswith(prefix)})
        self._keep(learnt["typical"], learnt["feature_means"])

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([term(x[:, term.columns]) for term in self.terms], -1)

    def smoothing(self) -> Smoothing:
        owner = torch.cat([torch.full_like(term.share, at).long() for at, term in enumerate(self.terms)])
        frequency, share = (torch.cat([getattr(term, key) for term in self.terms]) for key in ("frequency", "share"))
        return Smoothing(owner, frequency, share, len(self.terms), self.smooth)

    def layout(self) -> Layout:
        features = []
        for at, term in enumerate(self.terms):
            numbered = [f"{term.name} {number}" for number in range(len(term.share))]
            features += numbered if at < self.smooth else [self.feature_names[each] for each in term.columns]
        return Layout([term.name for term in self.terms], features)

    def _keep(self, typical: Tensor, feature_means: Tensor) -> None:
        self.register_buffer("typical", typical, persistent=False)
        self.register_buffer("feature_means", feature_means, persistent=False)


def _cluster(points: Tensor, count: int) -> Tensor:
    """Centres by a few steps of k-means, started from points that are each the farthest from those before."""
    distance, chosen = (points - points.mean(0)).norm(dim=-1), []
    for _ in range(min(count, len(points))):
        chosen.append(points[distance.argmax()])
        away = (points - chosen[-1]).norm(dim=-1)
        distance = distance.minimum(away) if len(chosen) > 1 else away
    centres = torch.stack(chosen)
    for _ in range(5):
        nearest = torch.cdist(points, centres).argmin(-1)
        centres = centres.index_add(0, nearest, points) / (1 + nearest.bincount(minlength=len(centres)).unsqueeze(-1))
    return centres
