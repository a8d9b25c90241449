"""Margins by name, and the normal scores of data under them."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchcop.data import DataError, DataWarning
from torchcop.margins import AsymmetricLaplace, KernelDensity, margin_to, probability

_FITTERS: dict[str, Callable[[Tensor], Distribution]] = {
    "kde": KernelDensity,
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


def warn_of_awkward_response(margin: Distribution, y: Tensor, column: str) -> None:
    """Warn of what a continuous margin describes badly, though the fit can go on."""
    values, counts = y.unique(return_counts=True)
    scores = probability(margin, y).normal_score
    lower, middle, upper = (float(values[round(share * (len(values) - 1))]) for share in (0.02, 0.5, 0.98))
    farthest = float(max(values[0], values[-1], key=lambda value: abs(value - middle)))
    if counts.max() > max(0.3 * len(y), 5):
        problem = (
            f"is {float(values[counts.argmax()]):g} in {float(counts.max()) / len(y):.0%} of its rows, but the margin"
        )
        problem += " is continuous and spreads that mass around it. Predictions near that value will be too wide."
    elif abs(farthest - middle) > 50 * (upper - lower):
        problem = f"has the value {farthest:g}, far from the rest. It will sway predictive means and sds, though not"
        problem += " quantiles. Check it, or model the column's logarithm."
    elif abs(float(scores.median())) > 1.5 or not 1 / 4 < float(scores.std()) < 4:
        problem = f"is far from its margin {margin!r}. Check the margin's parameters, or use margin='kde'."
    else:
        return
    warnings.warn(f"Column {column!r} {problem}", DataWarning, stacklevel=2)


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
