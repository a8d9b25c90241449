"""A cdf and a quantile function for a distribution that has only a density."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from torchcop.margins._rules import support_of
from torchcop.margins._support import interior_point, support_ends
from torchcop.margins._tabulation import Tabulation
from torchcop.margins.base import Margin
from torchcop.margins.moving import margin_kinds, margin_to
from torchcop.special import Probability


class InterpolatedMargin(Margin):
    r"""A continuous distribution whose cdf and quantile function are tabulated from its ``log_prob``.

    This is the interpolation of Smith (2023, appendix A), on a grid that suits any tail. The support is mapped to the
    line by a logarithm or a logit, and the line to :math:`s` by :math:`y = m + c \sinh s`, where :math:`m` and
    :math:`c` are the place and width of the density's peak. The log odds of the cdf are then piecewise polynomials in
    :math:`s`, on panels that are halved where the density needs it. They reach tail probabilities under 1e-300.

    Results are differentiable in the parameters and batched over them. For a smooth density the logarithm of either
    tail is right to about 1e-8 down to 1e-12. A jump in the density costs accuracy, a narrow second mode far from the
    first can be missed, and quantiles stop at 1e140 in size. The table is made once, in float64, so make a new margin
    after the parameters change.

    Args:
        distribution: Univariate, with a ``log_prob`` that need not be normalised. Its ``support`` is an interval, or
            the real line if it has none.
        panels: On each side of the peak, before any is halved. Raise it for a density with many modes.
    """

    def __init__(self, distribution: Distribution, panels: int = 24, validate_args: bool | None = None) -> None:
        name = type(distribution).__name__
        if distribution.event_shape or support_of(distribution).is_discrete:
            raise ValueError(f"Only a continuous univariate distribution can be tabulated, which {name} is not.")
        if not isinstance(panels, int) or panels < 2:
            raise ValueError(f"panels must be a whole number of at least 2, not {panels!r}.")
        self.distribution, self._like = distribution, prototype(distribution)
        self._table = _tabulate(distribution, self._like, (panels, 12, 3))
        super().__init__(distribution.batch_shape, validate_args=validate_args)
        if self._validate_args and not self._like.is_meta and not self._table.log_mass.isfinite().all():
            raise ValueError(f"The density of {name} has no finite integral over {self.support}.")

    @classmethod
    def _of_table(cls, table: Tabulation) -> InterpolatedMargin:
        """For a density that is only a function. Such a margin cannot move to another device."""
        new = cls.__new__(cls)
        new._table, new._like = table, table.log_mass.new_empty(())
        Margin.__init__(new, table.log_mass.shape, validate_args=False)
        return new

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return self._current_table().support

    def log_prob(self, value: Tensor) -> Tensor:
        value = self._as_tensor(value)
        if self._validate_args:
            self._validate_sample(value)
        x, below, above = self._inside(value)
        return self._current_table().log_prob(x).masked_fill(below | above, -math.inf).to(self._dtype_with(value))

    def probability(self, value: Tensor) -> Probability:
        x, below, above = self._inside(value)
        odds, dtype = self._current_table().log_odds(x), self._dtype_with(value)
        return Probability.from_logs(logsigmoid(odds).to(dtype), logsigmoid(-odds).to(dtype)).with_ends(below, above)

    def quantile(self, p: Probability) -> Tensor:
        return self._current_table().invert(p.log.double() - p.log_complement.double()).to(self._dtype_with(p))

    def __repr__(self) -> str:
        return f"InterpolatedMargin(batch_shape={tuple(self.batch_shape)})"

    def _current_table(self) -> Tabulation:
        # margin_to moves the distribution and leaves the table, which must stay in float64.
        if self._table.log_mass.device != self._like.device:
            self._table = _tabulate(self.distribution, self._like, self._table.effort)
        return self._table

    def _inside(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value in float64, moved inside the support, and where it was at or beyond each end."""
        x = value.double()
        low, high = support_ends(self.support, x)
        below, above = x <= low, x >= high
        return torch.where(below | above, interior_point(low, high), x), below, above

    def _dtype_with(self, value: Tensor | Probability) -> torch.dtype:
        scalar = not self.batch_shape and value.shape
        return value.dtype if scalar else torch.promote_types(value.dtype, self._like.dtype)


def prototype(*distributions: Distribution) -> Tensor:
    """An empty scalar in the widest dtype of the distributions' tensors, and off the CPU if any of them is."""
    kinds = set().union(*map(margin_kinds, distributions)) or {(torch.get_default_dtype(), torch.get_default_device())}
    dtype = torch.float64 if any(dtype == torch.float64 for dtype, _ in kinds) else torch.float32
    return torch.empty((), dtype=dtype, device=next((device for _, device in kinds if device.type != "cpu"), "cpu"))


def _tabulate(distribution: Distribution, like: Tensor, effort: tuple[int, int, int]) -> Tabulation:
    wide = margin_to(distribution, dtype=torch.float64)
    return Tabulation(wide.log_prob, support_of(wide), like.new_zeros(wide.batch_shape, dtype=torch.float64), effort)
