"""Scores, cross-validation, backtests, tests of fit, pictures and reports."""

from torchcop.evaluation.backtests import Backtest, backtest, coverage_tests, plot_backtest
from torchcop.evaluation.goodness import GoodnessOfFit, goodness_of_fit, rosenblatt_transform
from torchcop.evaluation.joint_scores import energy_score, variogram_score
from torchcop.evaluation.plots import plot_calibration, plot_densities
from torchcop.evaluation.reports import report
from torchcop.evaluation.risk import expected_shortfall, value_at_risk
from torchcop.evaluation.scores import crps, interval_coverage
from torchcop.evaluation.validation import HeldOut, cross_validate, expanding_window

__all__ = [
    "Backtest",
    "GoodnessOfFit",
    "HeldOut",
    "backtest",
    "coverage_tests",
    "cross_validate",
    "crps",
    "energy_score",
    "expanding_window",
    "expected_shortfall",
    "goodness_of_fit",
    "interval_coverage",
    "plot_backtest",
    "plot_calibration",
    "plot_densities",
    "report",
    "rosenblatt_transform",
    "value_at_risk",
    "variogram_score",
]
