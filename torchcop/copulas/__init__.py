"""Distributions on the unit cube, and their joining with margins."""

from torchcop.copulas.autoregressive import AutoregressiveCopula, VectorAutoregressiveCopula
from torchcop.copulas.azzalini_skew_t import AzzaliniSkewTCopula
from torchcop.copulas.base import Copula
from torchcop.copulas.bb1 import BB1Copula
from torchcop.copulas.clayton import ClaytonCopula
from torchcop.copulas.conditional import ApproximationWarning
from torchcop.copulas.equicorrelation import BlockEquicorrelationCopula
from torchcop.copulas.factor_gaussian import FactorGaussianCopula
from torchcop.copulas.factor_student_t import FactorStudentTCopula
from torchcop.copulas.frank import FrankCopula
from torchcop.copulas.gaussian import GaussianCopula
from torchcop.copulas.gaussian_process import GaussianProcessCopula
from torchcop.copulas.grouped_t import GroupedTCopula
from torchcop.copulas.gumbel import GumbelCopula
from torchcop.copulas.gumbel_mixture import GumbelMixtureCopula
from torchcop.copulas.hyperbolic_skew_t import HyperbolicSkewTCopula
from torchcop.copulas.implicit import ImplicitCopula
from torchcop.copulas.independence import IndependenceCopula
from torchcop.copulas.joe import JoeCopula
from torchcop.copulas.joe_clayton import JoeClaytonCopula
from torchcop.copulas.joint import JointDistribution
from torchcop.copulas.latent import LatentUniforms
from torchcop.copulas.markov_vine import MarkovVineCopula
from torchcop.copulas.mixture import MixtureCopula
from torchcop.copulas.regression import RegressionCopula
from torchcop.copulas.rotated import RotatedCopula
from torchcop.copulas.sahu_skew_t import SahuSkewTCopula
from torchcop.copulas.student_t import StudentTCopula
from torchcop.copulas.vine.copula import VineCopula
from torchcop.copulas.vine.structure import VineStructure

__all__ = [
    "ApproximationWarning",
    "AutoregressiveCopula",
    "AzzaliniSkewTCopula",
    "BB1Copula",
    "BlockEquicorrelationCopula",
    "ClaytonCopula",
    "Copula",
    "FactorGaussianCopula",
    "FactorStudentTCopula",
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
    "RegressionCopula",
    "RotatedCopula",
    "SahuSkewTCopula",
    "StudentTCopula",
    "VectorAutoregressiveCopula",
    "VineCopula",
    "VineStructure",
]
