"""Dynamic stochastic factor copulas (Creal and Tsay 2015)."""

from torchcop.models.dynamic_factor.model import DynamicFactor

__all__ = ["DynamicFactor"]
