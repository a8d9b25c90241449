"""Margins by name, and the normal scores of data under them."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, Normal, TransformedDistribution

from torchcop.data import DataError, DataWarning
from torchcop.margins import AsymmetricLaplace, KernelDensity, margin_to, probability

_FITTERS: dict[str, Callable[[Tensor], Distribution]] = {
    "kde": KernelDensity,
    "log_kde": lambda y: TransformedDistribution(KernelDensity(y.log()), ExpTransform(), validate_args=False),
    "asymmetric_laplace": AsymmetricLaplace.fit,
    "normal": lambda y: Normal(y.mean(), y.std(correction=0)),
}


def check_margin(margin: Any) -> None:
    if isinstance(margin, Distribution):
        if margin.batch_shape or margin.event_shape:
            raise ValueError(f"margin must be one univariate distribution, but {margin!r} has a shape.")
        if margin.support is not None and margin.support.is_discrete:
            raise ValueError(f"margin must be continuous, but {type(margin).__name__} is discrete.")
        if any(isinstance(each, Tensor) and each.grad_fn is not None for each in vars(margin).values()):
            raise ValueError("margin is held fixed, but its parameters are part of an autograd graph. Detach them.")
    elif not isinstance(margin, str) or margin not in ("auto", *_FITTERS):
        names = ", ".join(map(repr, ("auto", *_FITTERS)))
        raise ValueError(f"margin must be a distribution or one of {names}, not {margin!r}.")


def margin_name(margin: str | Distribution) -> str:
    if isinstance(margin, Distribution):
        return type(margin).__name__
    return "kde" if margin == "auto" else margin


def fit_margin(margin: str | Distribution, y: Tensor) -> Distribution:
    """A named margin is fitted to ``y``. An object only takes its dtype and device."""
    return (
        margin_to(margin, y.device, y.dtype) if isinstance(margin, Distribution) else _FITTERS[margin_name(margin)](y)
    )


def check_logarithm(y: Tensor, column: str) -> None:
    if not y.min() > 0:
        raise DataError(f"Column {column!r} has {y.min():g}, so it has no logarithm. Use margin='auto'.")


def heavily_tied(counts: Tensor) -> bool:
    """Whether one of the values with these counts is too frequent for any continuous margin."""
    return bool(counts.max() > max(0.3 * int(counts.sum()), 5))


def warn_of_awkward_response(margin: Distribution, y: Tensor, column: str, *, masses: bool = False) -> None:
    """Warn of what a margin describes badly, though the fit can go on. ``masses`` is whether it has any."""
    values, counts = y.unique(return_counts=True)
    wild = _wild_value(values, counts)
    if not masses and heavily_tied(counts):
        problem = (
            f"is {float(values[counts.argmax()]):g} in {float(counts.max()) / len(y):.0%} of its rows, but the margin "
            "is continuous and spreads that mass around it. Predictions near that value will be too wide. "
            "Regression with margin='auto' keeps it as a point mass."
        )
    # A mass at zero is no mistake, however far off the other values lie.
    elif wild is not None and not (masses and wild == 0):
        problem = f"has the value {wild:g}, far from the rest. It will sway predictive means and sds, though not"
        problem += " quantiles. Check it." if masses else " quantiles. Check it, or model the column's logarithm."
    elif not masses and _far_from(margin, y):
        problem = f"is far from its margin {margin!r}. Check the margin's parameters, or use margin='kde'."
    else:
        return
    warnings.warn(f"Column {column!r} {problem}", DataWarning, stacklevel=2)


def _wild_value(values: Tensor, counts: Tensor) -> float | None:
    """The value farthest from the middle, if it is over 50 times as far as the bulk is wide."""
    if len(values) < 3:
        return None
    distance, order = (values - values[(len(values) - 1) // 2]).abs().sort(descending=True)
    # The bulk lacks the outer 2% of the values or of the rows, whichever is more: counts have few values for their
    # rows. The commonest value counts once, or everything else would be the outer rows of a column of mostly zeros.
    rows = counts.index_fill(0, counts.argmax(), 1)[order].cumsum(0)
    outer = max(1, round(0.02 * len(values)), int((rows <= 0.02 * rows[-1]).sum()))
    bulk = values[order[min(outer, len(values) - 2) :]]
    return float(values[order[0]]) if distance[0] > 50 * (bulk.max() - bulk.min()) else None


def _far_from(margin: Distribution, y: Tensor) -> bool:
    scores = probability(margin, y).normal_score
    return abs(float(scores.median())) > 1.5 or not 1 / 4 < float(scores.std()) < 4


def normal_scores(margin: Distribution, y: Tensor, column: str, source: Any) -> tuple[Tensor, Tensor]:
    r""":math:`z = \Phi^{-1}(G(y))` and :math:`\log dz/dy`. ``source`` is the user's ``y``, for its labels."""
    bad = ~margin.support.check(y) if margin.support is not None else y.isnan()
    if not bad.any():
        score = probability(margin, y).normal_score
        log_slope = margin.log_prob(y) - Normal(0.0, 1.0, validate_args=False).log_prob(score)
        bad = ~log_slope.isfinite()
        if not bad.any():
            return score.to(y), log_slope.to(y)
    at = int(bad.nonzero()[0])
    row = source.index[at] if isinstance(source, pd.Series | pd.DataFrame) else at
    raise DataError(
        f"Column {column!r} has {float(y[at]):g} in row {row}, where the margin {type(margin).__name__} has no "
        "positive, finite density. Correct the value, or choose a margin that covers it, such as 'kde'."
    )
