"""Which pictures ``Posterior.plot`` draws."""

from typing import TYPE_CHECKING, Any

from torchcop.evaluation.factor_plots import plot_factors
from torchcop.evaluation.feature_plots import plot_features
from torchcop.evaluation.plots import plot_regression
from torchcop.evaluation.series_plots import plot_series
from torchcop.evaluation.state_plots import plot_states
from torchcop.evaluation.table_plots import plot_table
from torchcop.training import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BY_RESPONSE = {
    "column": plot_regression,
    "features": plot_features,
    "table": plot_table,
    "series": plot_series,
    "states": plot_states,
    "panel": plot_factors,
}


def plot_posterior(posterior: Posterior, y: Any, x: Any) -> "Figure":
    return _BY_RESPONSE[posterior.model.response_kind](posterior, y, x)
