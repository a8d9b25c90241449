"""Scores, cross-validation, backtests and pictures of predictions."""

from torchcop.evaluation.backtests import Backtest, backtest, coverage_tests, plot_backtest
from torchcop.evaluation.joint_scores import energy_score, variogram_score
from torchcop.evaluation.plots import plot_calibration, plot_densities
from torchcop.evaluation.reports import report
from torchcop.evaluation.risk import expected_shortfall, value_at_risk
from torchcop.evaluation.scores import crps, interval_coverage
from torchcop.evaluation.validation import HeldOut, cross_validate, expanding_window

__all__ = [
    "Backtest",
    "HeldOut",
    "backtest",
    "coverage_tests",
    "cross_validate",
    "crps",
    "energy_score",
    "expanding_window",
    "expected_shortfall",
    "interval_coverage",
    "plot_backtest",
    "plot_calibration",
    "plot_densities",
    "report",
    "value_at_risk",
    "variogram_score",
]
