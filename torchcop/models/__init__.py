"""What ``tc.fit`` can fit. Subclass ``Model`` to add your own."""

from torchcop.models.base import Model, TrainingPlan
from torchcop.models.markov_vine import MarkovVine
from torchcop.models.multivariate import Multivariate
from torchcop.models.regression import Regression

__all__ = ["MarkovVine", "Model", "Multivariate", "Regression", "TrainingPlan"]
