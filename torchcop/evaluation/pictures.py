"""Which pictures a fit has, and how to read each."""

import difflib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from torchcop.evaluation import check_plots, pair_plots, plots
from torchcop.evaluation._evidence import Evidence
from torchcop.evaluation._labels import find_fonts
from torchcop.evaluation.factor_plots import plot_factors
from torchcop.evaluation.feature_plots import plot_features
from torchcop.evaluation.series_plots import plot_series
from torchcop.evaluation.state_plots import plot_states
from torchcop.evaluation.table_plots import plot_table
from torchcop.models import Model
from torchcop.training import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COLUMNS_IN_DETAIL = 40


class Picture(NamedTuple):
    title: str
    reading: str
    draw: Callable[[Evidence], "Figure"]


_DEFAULTS: dict[str, Callable[[Posterior, Any, Any], "Figure"]] = {
    "column": plots.plot_regression,
    "features": plot_features,
    "table": plot_table,
    "series": plot_series,
    "states": plot_states,
    "panel": plot_factors,
}


def _default(evidence: Evidence) -> "Figure":
    return _DEFAULTS[evidence.model.response_kind](evidence.posterior, evidence.y, evidence.x)


_RHO = "Red squares are columns that rise together, and blue ones move in opposite ways."
_PREDICTIONS = Picture(
    "Some predictions",
    "Each curve on the left is one held-out row's prediction. Its outcome should usually fall where the curve is high.",
    _default,
)
_DEPENDENCE = {
    "table": Picture("Dependence", f"{_RHO} The bars show how sure the fit is of the strongest pairs.", _default),
    "series": Picture(
        "Dependence through time",
        "The middle panels show how closely a value follows earlier ones; crosses, the data's own figures, should lie "
        "near the bars. On the right, red marks the combinations of an earlier and a later value that are common.",
        _default,
    ),
    "states": Picture(
        "The hidden states through time",
        "Under the series are the slowly moving quantities that the model finds behind it, such as its level and its "
        "volatility. A wide band means that the data say little about them.",
        _default,
    ),
    "features": Picture(
        "Dependence along the rows",
        "Each line is one feature of a margin or of the dependence, as the covariates move it. A Kendall's tau of 0 is "
        "no dependence and 1 is lockstep; a tail's figure is the chance of one extreme given the other.",
        _default,
    ),
    "panel": Picture(
        "Dependence through time",
        "The higher the correlation, the more the series moved together at that time. A loading says how closely one "
        "series follows the common factor.",
        _default,
    ),
}
_MATRIX = Picture("Dependence", f"{_RHO} So many pairs get no intervals.", pair_plots.plot_matrix)
_CALIBRATION = Picture(
    "Calibration",
    "A 90% interval should hold 90% of the values, so the curves should follow the diagonal and the steps should be "
    "level, mostly within the grey. Curves below it mean intervals that are too narrow. Each value is predicted from "
    "all that comes before it, in its own row too.",
    check_plots.plot_transforms,
)
_BANDS = Picture(
    "Predictive bands",
    "About half of the dots should lie in the dark band, and nine in ten in the light one, all along the picture.",
    check_plots.plot_bands,
)
_FORECAST = Picture(
    "Forecast",
    "Each coming value has an even chance of lying in the dark band, and nine chances in ten for the light one.",
    check_plots.plot_forecast,
)
_PAIRS = Picture(
    "Pairs of columns",
    "Each column is put on the normal scale, which leaves only the dependence. About 50%, 80% and 95% of the dots "
    "should lie inside the fitted copula's three contours, and a corner crowded with dots should have contours that "
    "point into it.",
    pair_plots.plot_pairs,
)
_EFFECTS = Picture(
    "Effects",
    "Each curve shows how one covariate moves the response while the others stay put. A flat one has no effect.",
    lambda evidence: plots.plot_effects(evidence.posterior),
)
_TRACES = Picture(
    "Traces",
    "Each colour is one chain of draws. They should overlap in an even, fuzzy band. Chains that drift or keep apart "
    "need a longer run.",
    check_plots.plot_traces,
)
_PARAMETERS = Picture(
    "Parameters at a glance",
    "Each dot is an estimate, and its bar the range in which the parameter probably lies.",
    lambda evidence: (
        plots.plot_parameters(evidence.posterior)
        if evidence.model.response_kind == "column"
        else plots.plot_summary(evidence.parameters.table, evidence.parameters.total, evidence.posterior.method)
    ),
)


def pictures_of(evidence: Evidence) -> dict[str, Picture]:
    """By kind, in the order of a report."""
    model, held_out, found = evidence.model, evidence.y is not None, {}
    kind, predicts = model.response_kind, type(model).predict is not Model.predict
    if kind != "column" or (held_out and predicts):
        found["calibration"] = _CALIBRATION
    if held_out and predicts:
        found["bands"] = _BANDS
    elif model.is_series and (model.covariates is None or evidence.x is not None):
        found["bands"] = _FORECAST
    if kind != "column":
        wide = kind == "table" and len(evidence.names) > _MOST_COLUMNS_IN_DETAIL
        found |= {"pairs": _PAIRS, "dependence": _MATRIX if wide else _DEPENDENCE[kind]}
    elif held_out and predicts:
        found["predictions"] = _PREDICTIONS
    if plots.has_effects(evidence.posterior):
        found["effects"] = _EFFECTS
    if evidence.posterior.method == "mcmc":
        found["traces"] = _TRACES
    return found | {"parameters": _PARAMETERS}


def plot_posterior(posterior: Posterior, y: Any, x: Any, kind: str | None = None) -> "Figure":
    if kind is None:
        return find_fonts(_DEFAULTS[posterior.model.response_kind](posterior, y, x))
    evidence = Evidence(posterior, y, x)
    pictures = pictures_of(evidence)
    if not isinstance(kind, str) or kind not in pictures:
        raise ValueError(
            f"This {type(posterior.model).__name__} fit has no picture of kind={kind!r}. It has "
            f"{', '.join(map(repr, pictures))}.{_hint(evidence, str(kind), list(pictures))}"
        )
    return find_fonts(pictures[kind].draw(evidence))


def _hint(evidence: Evidence, kind: str, kinds: list[str]) -> str:
    if kind == "traces":
        return " Only method='mcmc' leaves traces."
    regression = evidence.model.response_kind == "column"
    if evidence.y is None and (kind == "bands" or (regression and kind in ("calibration", "predictions"))):
        return " That one needs held-out rows: pass y, and x if the model has covariates."
    close = difflib.get_close_matches(kind.lower(), kinds, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
