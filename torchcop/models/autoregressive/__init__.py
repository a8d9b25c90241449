"""Gaussian autoregressions with any margins."""

from torchcop.models.autoregressive.model import Autoregressive

__all__ = ["Autoregressive"]
