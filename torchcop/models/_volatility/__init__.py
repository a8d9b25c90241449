"""The margins of a panel of time series: stochastic volatility, GARCH, ranks, or none."""

from torchcop.models._volatility.panel import NAMES, Cells, MarginChoices, PanelMargins, check_margins

__all__ = ["NAMES", "Cells", "MarginChoices", "PanelMargins", "check_margins"]
