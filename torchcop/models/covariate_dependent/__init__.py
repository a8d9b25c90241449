"""Copulas and margins whose features move with covariates."""

from torchcop.models.covariate_dependent.model import CovariateDependent

__all__ = ["CovariateDependent"]
