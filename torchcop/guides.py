"""Variational families. Each works under ``tc.fit`` and in plain ``pyro.infer.SVI``."""

from torchcop.inference.factor_covariance import FactorCovariance
from torchcop.inference.path_guide import AutoregressivePaths, BandedPaths
from torchcop.inference.vbda import VBDA

__all__ = ["VBDA", "AutoregressivePaths", "BandedPaths", "FactorCovariance"]
