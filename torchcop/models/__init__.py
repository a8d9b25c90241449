"""What ``tc.fit`` can fit. Subclass ``Model`` to add your own."""

from torchcop.models.autoregressive import Autoregressive
from torchcop.models.base import Model, TrainingPlan
from torchcop.models.covariate_dependent import CovariateDependent
from torchcop.models.dynamic_factor import DynamicFactor
from torchcop.models.gaussian_process import GaussianProcess
from torchcop.models.markov_vine import MarkovVine
from torchcop.models.multivariate import Multivariate
from torchcop.models.regression import Regression
from torchcop.models.state_space import UCSV, StateSpace

__all__ = [
    "UCSV",
    "Autoregressive",
    "CovariateDependent",
    "DynamicFactor",
    "GaussianProcess",
    "MarkovVine",
    "Model",
    "Multivariate",
    "Regression",
    "StateSpace",
    "TrainingPlan",
]
