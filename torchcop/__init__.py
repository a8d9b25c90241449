"""Deep distributional modelling with copulas, in PyTorch."""

from torchcop import evaluation, guides, margins, models, nn, training
from torchcop._version import __version__
from torchcop.copulas import RegressionCopula
from torchcop.data import DataError, DataWarning
from torchcop.io.saved_fit import load
from torchcop.io.tables import read_table
from torchcop.training import FallbackWarning, FitWarning, Posterior, fit

__all__ = [
    "DataError",
    "DataWarning",
    "FallbackWarning",
    "FitWarning",
    "Posterior",
    "RegressionCopula",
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
