"""Variational Bayes data augmentation: guides for a copula's parameters and its latent values."""

from torchcop.inference.vbda.guide import VBDA

__all__ = ["VBDA"]
