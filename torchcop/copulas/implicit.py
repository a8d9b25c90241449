"""The copula of any continuous multivariate distribution."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcop.copulas._auxiliary import AuxiliaryCopula, Density, point_in
from torchcop.copulas._auxiliary_margins import AuxiliaryMargins
from torchcop.copulas.base import Copula
from torchcop.copulas.chain import Link
from torchcop.copulas.conditional import ApproximationWarning
from torchcop.copulas.point import Point
from torchcop.margins._rules import support_of
from torchcop.margins._support import interior_point, support_ends
from torchcop.margins.dispatch import probability
from torchcop.margins.interpolated import InterpolatedMargin, prototype
from torchcop.margins.moving import margin_to
from torchcop.special import Probability
from torchcop.special._peaks import sobol_scores
from torchcop.special.probability import move_inside

# Quasi-Monte Carlo points are normal scores stretched by this factor, which tames a density's peaks in the corners.
_STRETCH = 1.4
# How many evaluations of the joint density are asked for at once.
_BLOCK = 2**18


class ImplicitCopula(AuxiliaryCopula):
    r"""The copula of a continuous distribution: :math:`c(u) = f(x) / \prod_j f_j(x_j)` at :math:`x_j = F_j^{-1}(u_j)`.

    See Smith (2023, section 2.2). The density and the draws are as exact as ``joint`` and the margins, and have
    gradients in their parameters. A margin with no cdf is tabulated in every call, as an ``InterpolatedMargin``.

    In two dimensions everything else is done by quadrature. In more, the cdf is a quasi-Monte Carlo estimate with an
    error near 1e-3, and the density of some of the columns is an integral over the others: a trapezoid rule for one,
    and 1024 importance-weighted points for more, with an ``ApproximationWarning``. The Rosenblatt transform,
    conditioning and the measures of dependence rest on those integrals, and are slow. Tail dependence is the slope of
    the cdf along the diagonal at 1e-12 from each corner, or at 1e-4 above two dimensions.

    Args:
        joint: With event shape ``(dim,)``. Its ``log_prob`` must accept every point whose entries are in the supports
            of the margins. If it has no ``rsample``, the copula's goes through the inverse Rosenblatt transform.
        margins: Those of ``joint``, which is not checked. Either one for each column, or one distribution whose last
            batch dimension runs over the columns.
    """

    _effort = (8, 4, 2)

    def __init__(
        self, joint: Distribution, margins: Distribution | Sequence[Distribution], validate_args: bool | None = None
    ) -> None:
        if not isinstance(joint, Distribution) or len(joint.event_shape) != 1 or joint.event_shape[0] < 2:
            raise ValueError(f"joint must be a distribution of vectors with two or more entries, not {joint!r}.")
        dim = joint.event_shape[0]
        self.joint, self.margins = joint, margins if isinstance(margins, Distribution) else tuple(margins)
        parts = self.margins if isinstance(self.margins, tuple) else (self.margins,)
        for each in parts:
            if not isinstance(each, Distribution) or each.event_shape:
                raise ValueError(f"A margin must be a univariate distribution, not {each!r}.")
        for each in (joint, *parts):
            if support_of(each).is_discrete:
                raise ValueError(f"{type(each).__name__} is discrete, and a discrete distribution has no one copula.")
        if isinstance(self.margins, tuple):
            shapes, count = [each.batch_shape for each in parts], len(parts)
        else:
            shape = self.margins.batch_shape
            shapes, count = [shape[:-1]], dim if shape[-1:] in ((), (1,)) else shape[-1]
        if count != dim:
            raise ValueError(f"joint has {dim} columns, but there are {count} margins.")
        super().__init__(dim, validate_args=validate_args)
        like = prototype(joint, *parts)
        self._kind = like.dtype, like.device
        try:
            self._batch_shape = torch.broadcast_shapes(joint.batch_shape, *shapes)
        except RuntimeError as error:
            raise ValueError(f"The batch shapes of joint and its margins do not broadcast: {error}") from None

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        wide = self._wide()
        try:
            x = wide._draw(torch.Size((*sample_shape, *self.batch_shape)), "sample")
        except NotImplementedError:
            return self.rsample(sample_shape)
        return move_inside(point_in(wide._margins().probability(x), self._dtype()).value)

    def __repr__(self) -> str:
        return f"ImplicitCopula({self.joint!r}, {self.margins!r})"

    def _to(self, dtype: torch.dtype, device: torch.device) -> Self:
        new = super()._to(dtype, device)
        if new is not self:
            # The work is done in float64 whatever the dtype of the results.
            new.joint = margin_to(self.joint, device, torch.float64)
            new.margins = margin_to(self.margins, device, torch.float64)  # type: ignore[type-var]
        return new

    def _wide(self) -> Self:
        # Not the base's, which would leave a float32 margin beside a float64 joint as it is.
        new = self._copy()
        new._kind = None
        return new._to(torch.float64, self._device())

    def _margins(self) -> AuxiliaryMargins:
        like = self._new(0.5)
        if isinstance(self.margins, tuple):
            return AuxiliaryMargins(tuple(_with_cdf(each, like) for each in self.margins), self.dim)
        return AuxiliaryMargins(_with_cdf(self.margins, like), self.dim)

    def _rsample(self, shape: torch.Size) -> Point:
        return super()._rsample(shape) if self.joint.has_rsample else Copula._rsample(self, shape)

    def _draw(self, shape: torch.Size, method: str = "rsample") -> Tensor:
        lead = len(shape) - len(self.joint.batch_shape)
        joint = self.joint if shape[lead:] == self.joint.batch_shape else self.joint.expand(shape[lead:])
        return getattr(joint, method)(shape[:lead]).double()

    def _chain(self, order: tuple[int, ...]) -> Link:
        self._warn_of_weights(self.dim - 2)
        return super()._chain(order)

    def _log_density(self, columns: tuple[int, ...]) -> Density:
        rest = [column for column in range(self.dim) if column not in columns]
        places = [[*columns, *rest].index(column) for column in range(self.dim)]
        if not rest:
            return self.joint.log_prob if places == sorted(places) else lambda x: self.joint.log_prob(x[..., places])

        # The missing columns are integrated over in their own normal scores.
        margins, (scores, log_weights) = self._margins(), _rule(len(rest), 1024, self._device())
        spread, filled = (-1, *[1] * len(self.batch_shape)), []
        log_weights = log_weights.view(spread)
        for column, score in zip(rest, scores.unbind(-1), strict=True):
            filled.append(margins.column_quantile(column, Probability.from_normal_score(score.view(spread))))
            log_weights = log_weights - margins.column_log_prob(column, filled[-1])

        def density(x: Tensor) -> Tensor:
            shape = torch.broadcast_shapes(x.shape[:-1], self.batch_shape)
            padding, size = (None,) * (len(shape) - len(self.batch_shape)), max(_BLOCK // max(shape.numel(), 1), 1)
            totals = []
            for start in range(0, len(scores), size):
                block = (slice(start, start + size), *padding)
                entries = torch.broadcast_tensors(*x.unbind(-1), *(each[block] for each in filled))
                log_joint = self.joint.log_prob(torch.stack([entries[place] for place in places], -1))
                totals.append((log_joint + log_weights[block]).logsumexp(0))
            return torch.stack(totals).logsumexp(0)

        return density

    def _log_box(self, u: Point) -> Tensor:
        if self.dim == 2:
            return Copula._log_cdf(self, u)
        scores, log_weights = _rule(self.dim, 2**14, self._device())
        padding = (slice(None), *[None] * len(torch.broadcast_shapes(u.batch_shape, self.batch_shape)))
        share = Probability.from_normal_score(scores[padding])
        log_rest = torch.logaddexp(u.log_complement, u.log + share.log_complement)
        inside = Point(Probability.from_logs(u.log + share.log, log_rest))
        return (u.log.sum(-1) + (self._log_prob(inside) + log_weights[padding]).logsumexp(0)).clamp(max=0)

    def _grid_masses(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        self._warn_of_weights(self.dim - 2)
        return AuxiliaryCopula._grid_masses(self._wide(), i, j)

    def _tail_dependence(self, i: int, j: int) -> tuple[Tensor, Tensor]:
        # No nearer, since a margin's own cdf may not resolve it.
        log_distance = self._new(math.log(1e-12 if self.dim == 2 else 1e-4))
        self._warn_of_weights(self.dim - 2)
        return self._wide()._diagonal_slopes(i, j, log_distance)

    def _warn_of_weights(self, missing: int) -> None:
        if missing > 1:
            message = f"The density of some of the {self.dim} columns of {type(self.joint).__name__} is not known."
            warnings.warn(f"{message} Importance weights are used instead.", ApproximationWarning, stacklevel=2)


def _with_cdf(margin: Distribution, half: Tensor) -> Distribution:
    """The margin itself if it has a cdf, and its table if not."""
    try:
        with torch.no_grad():
            probability(margin, interior_point(*support_ends(support_of(margin), half)))
    except NotImplementedError:
        return InterpolatedMargin(margin, validate_args=False)
    return margin


def _rule(dim: int, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Normal scores of shape ``(n, dim)``, and log weights, for an expectation under independence."""
    if dim == 1:
        scores = torch.linspace(-7.5, 7.5, 101, dtype=torch.float64, device=device)
        return scores.unsqueeze(-1), (-scores.square() / 2).log_softmax(0)
    scores = sobol_scores(dim, count, device)
    return _STRETCH * scores, ((1 - _STRETCH**2) / 2 * scores.square().sum(-1)).log_softmax(0)
