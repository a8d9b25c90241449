"""The copulas of stationary Gaussian autoregressions."""

from torchcop.copulas.autoregressive.copula import AutoregressiveCopula, VectorAutoregressiveCopula
from torchcop.copulas.autoregressive.process import AutoregressiveProcess

__all__ = ["AutoregressiveCopula", "AutoregressiveProcess", "VectorAutoregressiveCopula"]
