"""Deep distributional modelling with copulas, in PyTorch."""

import importlib
from types import ModuleType

from torchcop import evaluation, guides, margins, models, nn, training
from torchcop._version import __version__
from torchcop.copulas import (
    ApproximationWarning,
    AutoregressiveCopula,
    AzzaliniSkewTCopula,
    BB1Copula,
    BlockEquicorrelationCopula,
    ClaytonCopula,
    Copula,
    FactorGaussianCopula,
    FactorStudentTCopula,
    FrankCopula,
    GaussianCopula,
    GaussianProcessCopula,
    GroupedTCopula,
    GumbelCopula,
    GumbelMixtureCopula,
    HyperbolicSkewTCopula,
    ImplicitCopula,
    IndependenceCopula,
    JoeClaytonCopula,
    JoeCopula,
    JointDistribution,
    LatentUniforms,
    MarkovVineCopula,
    MixtureCopula,
    RegressionCopula,
    RotatedCopula,
    SahuSkewTCopula,
    StudentTCopula,
    VectorAutoregressiveCopula,
    VineCopula,
    VineStructure,
)
from torchcop.data import DataError, DataWarning
from torchcop.io.saved_fit import load
from torchcop.io.tables import read_table
from torchcop.training import FallbackWarning, FitWarning, Posterior, fit

__all__ = [
    "ApproximationWarning",
    "AutoregressiveCopula",
    "AzzaliniSkewTCopula",
    "BB1Copula",
    "BlockEquicorrelationCopula",
    "ClaytonCopula",
    "Copula",
    "DataError",
    "DataWarning",
    "FactorGaussianCopula",
    "FactorStudentTCopula",
    "FallbackWarning",
    "FitWarning",
    "FrankCopula",
    "GaussianCopula",
    "GaussianProcessCopula",
    "GroupedTCopula",
    "GumbelCopula",
    "GumbelMixtureCopula",
    "HyperbolicSkewTCopula",
    "ImplicitCopula",
    "IndependenceCopula",
    "JoeClaytonCopula",
    "JoeCopula",
    "JointDistribution",
    "LatentUniforms",
    "MarkovVineCopula",
    "MixtureCopula",
    "Posterior",
    "RegressionCopula",
    "RotatedCopula",
    "SahuSkewTCopula",
    "StudentTCopula",
    "VectorAutoregressiveCopula",
    "VineCopula",
    "VineStructure",
    "__version__",
    "evaluation",
    "fit",
    "guides",
    "load",
    "margins",
    "models",
    "nn",
    "read_table",
    "training",
]


def __getattr__(name: str) -> ModuleType:
    # scikit-learn takes a second to import.
    if name == "sklearn":
        return importlib.import_module("torchcop.sklearn")
    raise AttributeError(f"module 'torchcop' has no attribute {name!r}")
