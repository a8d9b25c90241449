"""The split t distribution."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchcop.margins._support import on_support
from torchcop.margins.base import Margin
from torchcop.special import Probability, log_beta, student_t_cdf, student_t_quantile


class SplitT(Margin):
    r"""Two halves of a Student t that meet at the mode :math:`\mu`, the right one :math:`\kappa` times as wide.

    .. math:: f(y) = \frac{2}{(1 + \kappa) \phi} t_\nu\left(\frac{y - \mu}{I \phi}\right)

    with :math:`I = 1` up to the mode and :math:`\kappa` beyond it (Li, Villani and Kohn 2010). The parameters broadcast
    into the batch shape.

    Args:
        loc: The mode :math:`\mu`, which is not the mean unless :math:`\kappa = 1`.
        scale: The left half's scale :math:`\phi > 0`.
        skewness: :math:`\kappa > 0`. Above 1, the right tail is the longer.
        df: Finite degrees of freedom :math:`\nu > 0`.
    """

    arg_constraints = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "skewness": constraints.positive,
        "df": constraints.positive,
    }

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        skewness: Tensor | float,
        df: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        # Kept as given, so that a Python number loses no digits and a shared df is worked on once.
        self._given = tuple(
            each if isinstance(each, Tensor | int | float) else torch.tensor(each)
            for each in (loc, scale, skewness, df)
        )
        tensors = [each for each in self._given if isinstance(each, Tensor)]
        dtypes = [each.dtype for each in tensors if each.is_floating_point()] or [torch.get_default_dtype()]
        device = next((each.device for each in tensors if not each.is_cpu), tensors[0].device if tensors else None)
        self.loc = torch.empty((), dtype=functools.reduce(torch.promote_types, dtypes), device=device)
        self.loc, self.scale, self.skewness, self.df = torch.broadcast_tensors(*self._parameters(self.loc))
        super().__init__(self.loc.shape, validate_args=validate_args)
        if self._validate_args and not self.df.is_meta and self.df.isinf().any():
            raise ValueError("SplitT needs a finite df. For two halves of a normal, take a large one such as 1e8.")

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> SplitT:
        new = copy.copy(self)
        for name in self.arg_constraints:
            setattr(new, name, getattr(self, name).expand(batch_shape))
        new._batch_shape = torch.Size(batch_shape)
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        value = self._as_tensor(value)
        if self._validate_args:
            self._validate_sample(value)
        loc, scale, skewness, df = self._parameters(value)
        size = self._fold(value, loc, scale, skewness)[0] / df.sqrt()
        # Out here the 1 in 1 + size^2 is lost anyway, and further out the square would overflow.
        far = size > 1e9
        log_kernel = torch.where(
            far, 2 * size.masked_fill(~far, 1.0).log(), size.masked_fill(far, 0.0).square().log1p()
        )
        log_norm = log_beta(df.double() / 2, df.new_full((), 0.5, dtype=torch.float64)).to(df) + df.log() / 2
        return -(df + 1) / 2 * log_kernel - log_norm - (scale * (1 + skewness) / 2).log()

    def probability(self, value: Tensor) -> Probability:
        loc, scale, skewness, df = self._parameters(value)

        def cdf(y: Tensor) -> Probability:
            size, upper = self._fold(y, loc, scale, skewness)
            return Probability.from_tail(student_t_cdf(df, -size).log + _log_weight(skewness, upper), upper)

        return on_support(cdf, self.support, value)

    def quantile(self, p: Probability) -> Tensor:
        loc, scale, skewness, df = self._parameters(p)
        upper = (p.log - p.log_complement > -skewness.log()).expand(torch.broadcast_shapes(p.shape, self.batch_shape))
        log_tail = torch.where(upper, p.log_complement, p.log) - _log_weight(skewness, upper)
        return loc + scale * torch.where(upper, -skewness, 1.0) * student_t_quantile(df, Probability.from_log(log_tail))

    @property
    def mode(self) -> Tensor:
        return self._parameters(self.loc)[0].expand(self.batch_shape)

    @property
    def mean(self) -> Tensor:
        """NaN unless ``df`` is above 1."""
        loc, scale, skewness, df = self._parameters(self.loc)
        mean = loc + scale * (skewness - 1) * _mean_size(df.masked_fill(df <= 1, 2.0))
        return mean.masked_fill(df <= 1, math.nan).expand(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        """Infinite for ``df`` up to 2, and NaN up to 1."""
        _, scale, skewness, df = self._parameters(self.loc)
        safe = df.masked_fill(df <= 2, 3.0)
        spread = (1 - skewness + skewness.square()) * safe / (safe - 2) - ((skewness - 1) * _mean_size(safe)).square()
        variance = (scale.square() * spread).masked_fill(df <= 2, math.inf).masked_fill(df <= 1, math.nan)
        return variance.expand(self.batch_shape)

    def _parameters(self, like: Tensor | Probability) -> list[Tensor]:
        dtype = torch.promote_types(self.loc.dtype, like.dtype)
        if not any(isinstance(each, Tensor) for each in self._given):
            dtype = like.dtype
        device = like.device if self.loc.is_cpu else self.loc.device
        return [torch.as_tensor(each, dtype=dtype, device=device) for each in self._given]

    def _fold(self, y: Tensor, loc: Tensor, scale: Tensor, skewness: Tensor) -> tuple[Tensor, Tensor]:
        """The distance from the mode in units of that side's scale, and whether that is the right side."""
        z = ((y - loc) / scale).expand(torch.broadcast_shapes(y.shape, self.batch_shape))
        return z / torch.where(z > 0, skewness, -1.0), z > 0


def _log_weight(skewness: Tensor, upper: Tensor) -> Tensor:
    """The logarithm of twice the probability of a side of the mode."""
    return math.log(2) - torch.where(upper, 1 / skewness, skewness).log1p()


def _mean_size(df: Tensor) -> Tensor:
    """The mean absolute value of a standard t."""
    return 2 * df.sqrt() / (df - 1) * (-log_beta(df / 2, df.new_full((), 0.5))).exp()
