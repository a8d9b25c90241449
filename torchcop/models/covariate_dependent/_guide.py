"""The factor-covariance guide, for coordinates in which the posterior is nearly standard normal."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchcop.inference.factor_covariance import FactorCovariance, FactorNormal


class _PathOnly(FactorNormal):
    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> FactorNormal:
        return _PathOnly(self.loc, self.log_scale, self.loadings, batch_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return FactorNormal(self.loc.detach(), self.log_scale.detach(), self.loadings.detach()).log_prob(value)


class QuietGuide(FactorCovariance):
    """Leaves the score function out of the gradient, whose noise then vanishes as the guide nears the posterior.

    See Roeder, Wu and Duvenaud (2017). From a Laplace start, that makes a few hundred steps enough.
    """

    def _normal(self) -> FactorNormal:
        normal = super()._normal()
        return _PathOnly(normal.loc, normal.log_scale, normal.loadings)
