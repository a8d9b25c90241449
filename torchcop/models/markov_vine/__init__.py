"""Copula time series for counts, continuous values and mixtures of them."""

from torchcop.models.markov_vine.model import MarkovVine

__all__ = ["MarkovVine"]
