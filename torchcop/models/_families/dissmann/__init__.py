"""Fitting a vine a tree at a time, and selecting its structure, families and truncation (Dissmann et al. 2013)."""

from torchcop.models._families.dissmann.fit import VineFit, fit_vine

__all__ = ["VineFit", "fit_vine"]
