"""The asymmetric Laplace distribution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.utils import broadcast_all

from torchcop.data import DataError
from torchcop.margins._support import on_support
from torchcop.margins.base import Margin
from torchcop.special import Probability


class AsymmetricLaplace(Margin):
    r"""Two exponential tails that meet at the mode :math:`m`.

    .. math:: f(x) = \frac{1}{l + r} \begin{cases} e^{(x - m) / l} & x < m \\ e^{(m - x) / r} & x \ge m \end{cases}

    with :math:`l = s \kappa` and :math:`r = s / \kappa`, as in Pyro's ``AsymmetricLaplace`` and SciPy's
    ``laplace_asymmetric``. The parameters broadcast into the batch shape.

    Args:
        loc: The mode :math:`m`.
        scale: :math:`s > 0`.
        asymmetry: :math:`\kappa > 0`. Above 1, the left tail is the longer.
    """

    arg_constraints = {"loc": constraints.real, "scale": constraints.positive, "asymmetry": constraints.positive}

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        asymmetry: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        given = (loc, scale, asymmetry)
        tensors = [item for item in given if isinstance(item, Tensor)]
        # With no tensor to set the precision, the attributes take the default dtype and the numbers are kept as well.
        self._numbers = None if tensors else tuple(map(float, given))
        like = next((item for item in tensors if item.is_floating_point()), None)
        if like is None:
            like = torch.empty((), device=tensors[0].device if tensors else None)
        self.loc, self.scale, self.asymmetry = broadcast_all(*(_as_float_tensor(item, like) for item in given))
        super().__init__(self.loc.shape, validate_args=validate_args)

    @classmethod
    def fit(cls, y: Tensor) -> AsymmetricLaplace:
        r"""The maximum-likelihood estimate from a sample of shape ``(n,)``, in :math:`O(n \log n)` time.

        With :math:`A` and :math:`B` the means of :math:`(y - m)_+` and :math:`(m - y)_+`, the best tail scales are
        :math:`l = B + \sqrt{AB}` and :math:`r = A + \sqrt{AB}`, and the log-likelihood is then
        :math:`-n - 2n \log(\sqrt A + \sqrt B)`. That is convex between neighbouring values of the sample, so the best
        mode is one of them. The smallest and the largest are left out: there one tail would vanish, and give new data
        on that side zero density.

        Raises:
            DataError: ``y`` is not one column of finite numbers with at least three distinct values.
        """
        if y.dim() != 1:
            raise DataError(f"An asymmetric Laplace margin fits one column, but got shape {tuple(y.shape)}.")
        if not y.isfinite().all():
            row = int((~y.isfinite()).nonzero()[0])
            raise DataError(f"Row {row} is {y[row].item()}. Drop missing and infinite values before fitting a margin.")
        values, counts = y.detach().double().unique(return_counts=True)
        if len(values) < 3:
            raise DataError(
                f"An asymmetric Laplace margin needs at least 3 distinct values, but got {len(values)}. "
                "Treat the column as discrete, or drop it."
            )
        # Sums of gaps have only positive terms, so data far from zero loses nothing.
        gaps, count_below = values.diff() / len(y), counts.cumsum(0)[:-1]
        root_below = (gaps * count_below).cumsum(0)[:-1].sqrt()
        root_above = (gaps * (len(y) - count_below)).flip(0).cumsum(0).flip(0)[1:].sqrt()
        best = (root_below + root_above).argmin()
        below, above = root_below[best], root_above[best]
        estimates = values[best + 1], (below + above) * (below * above).sqrt(), (below / above).sqrt()
        dtype = y.dtype if y.is_floating_point() else torch.get_default_dtype()
        loc, scale, asymmetry = (estimate.to(dtype) for estimate in estimates)
        return cls(loc, scale, asymmetry)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> AsymmetricLaplace:
        new = self._get_checked_instance(AsymmetricLaplace, _instance)
        loc, scale, asymmetry = (item.expand(batch_shape) for item in (self.loc, self.scale, self.asymmetry))
        AsymmetricLaplace.__init__(new, loc, scale, asymmetry, validate_args=False)
        new._numbers, new._validate_args = self._numbers, self._validate_args
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        value = self._as_tensor(value)
        if self._validate_args:
            self._validate_sample(value)
        loc, scale, asymmetry = self._parameters(value)
        z = (value - loc) / scale
        return z * torch.where(z < 0, 1 / asymmetry, -asymmetry) - (scale * (asymmetry + 1 / asymmetry)).log()

    def probability(self, value: Tensor) -> Probability:
        return on_support(lambda x: two_piece_cdf(x, *self._parameters(x)), self.support, value)

    def quantile(self, p: Probability) -> Tensor:
        return two_piece_quantile(p, *self._parameters(p))

    @property
    def mean(self) -> Tensor:
        loc, scale, asymmetry = self._parameters(self.loc)
        return loc + scale * (1 / asymmetry - asymmetry)

    @property
    def mode(self) -> Tensor:
        return self._parameters(self.loc)[0]

    @property
    def variance(self) -> Tensor:
        _, scale, asymmetry = self._parameters(self.loc)
        return (scale * asymmetry).square() + (scale / asymmetry).square()

    def _parameters(self, like: Tensor | Probability) -> Sequence[Tensor]:
        if self._numbers is None:
            tensors = self.loc, self.scale, self.asymmetry
            return [item.to(torch.promote_types(item.dtype, like.dtype)) for item in tensors]
        return [torch.full(self.batch_shape, number, dtype=like.dtype, device=like.device) for number in self._numbers]


def two_piece_cdf(x: Tensor, loc: Tensor, scale: Tensor, asymmetry: Tensor) -> Probability:
    """The asymmetric Laplace cdf at finite points."""
    z = (x - loc) / scale
    upper = z > 0
    log_left, log_right = _log_masses(asymmetry)
    return Probability.from_tail(torch.where(upper, log_right - z * asymmetry, log_left + z / asymmetry), upper)


def two_piece_quantile(p: Probability, loc: Tensor, scale: Tensor, asymmetry: Tensor) -> Tensor:
    """The asymmetric Laplace quantile function."""
    log_left, log_right = _log_masses(asymmetry)
    z = torch.where(p.log > log_left, (log_right - p.log_complement) / asymmetry, (p.log - log_left) * asymmetry)
    return loc + scale * z


def _log_masses(asymmetry: Tensor) -> tuple[Tensor, Tensor]:
    """The log probabilities of the two sides of the mode."""
    return -asymmetry.pow(-2).log1p(), -asymmetry.square().log1p()


def _as_float_tensor(item: Tensor | float, like: Tensor) -> Tensor:
    if isinstance(item, Tensor):
        return item if item.is_floating_point() else item.to(like.dtype)
    return like.new_full((), item)
