"""Scores and pictures of predictions."""

from torchcop.evaluation.plots import plot_calibration, plot_densities
from torchcop.evaluation.scores import crps, interval_coverage

__all__ = ["crps", "interval_coverage", "plot_calibration", "plot_densities"]
