"""What ``tc.fit`` can fit. Subclass ``Model`` to add your own."""

from torchcop.models.base import Model, TrainingPlan
from torchcop.models.multivariate import Multivariate
from torchcop.models.regression import Regression

__all__ = ["Model", "Multivariate", "Regression", "TrainingPlan"]
