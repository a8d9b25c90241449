"""``Regression`` as a scikit-learn estimator, for pipelines and cross-validation."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.pipeline import Pipeline
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
from torch import nn
from torch.distributions import Distribution

from torchcop.models import Regression
from torchcop.training import fit

__all__ = ["CopulaRegressor", "log_score"]

_ROWS_AT_ONCE = 20_000
_OF_THE_MODEL = ("basis", "margin", "prior", "heteroscedastic", "members", "standardize", "hidden", "holdout", "knots")
_OF_THE_FIT = ("method", "steps", "batch_size", "learning_rate", "chains", "draws", "warmup", "max_time", "progress")


class CopulaRegressor(RegressorMixin, BaseEstimator):
    """Predicts the whole distribution of a response. The keywords are those of ``Regression`` and of ``fit``.

    ``X`` may have gaps and, as a DataFrame, labels and dates. ``score`` is :math:`R^2`, as for every regressor; pass
    ``scoring=torchcop.sklearn.log_score`` to judge the whole distribution.

    Attributes:
        posterior_: The fit, with all that a ``Posterior`` has.
    """

    def __init__(
        self,
        basis: str | nn.Module = "mlp",
        *,
        margin: str | Distribution = "auto",
        prior: str | None = None,
        heteroscedastic: bool | None = None,
        members: int | None = None,
        standardize: bool = True,
        hidden: Sequence[int] = (64, 64),
        holdout: float = 0.12,
        knots: int | None = None,
        method: str = "auto",
        steps: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 400,
        max_time: float | None = 600.0,
        progress: bool = False,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.basis, self.margin, self.prior, self.heteroscedastic = basis, margin, prior, heteroscedastic
        self.members, self.standardize, self.hidden, self.holdout = members, standardize, hidden, holdout
        self.knots, self.method, self.steps, self.batch_size = knots, method, steps, batch_size
        self.learning_rate, self.chains, self.draws, self.warmup = learning_rate, chains, draws, warmup
        self.max_time, self.progress, self.random_state = max_time, progress, random_state

    def fit(self, X: Any, y: Any) -> CopulaRegressor:
        if y is None:
            raise ValueError("CopulaRegressor requires y to be passed, but the target y is None.")
        x, state = self._covariates(X, reset=True), self.random_state
        seed = int(state if isinstance(state, numbers.Integral) else check_random_state(state).randint(2**31 - 1))
        model = Regression(**{name: getattr(self, name) for name in _OF_THE_MODEL})
        options = {name: getattr(self, name) for name in _OF_THE_FIT}
        self.posterior_ = fit(model, _response(y), x, seed=seed, **options)
        return self

    def predict_distribution(self, X: Any) -> Distribution:
        """The posterior predictive, a torch distribution with one entry for each row."""
        check_is_fitted(self, "posterior_")
        return self.posterior_.predict(self._covariates(X))

    @torch.no_grad()
    def predict(self, X: Any, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The predictive means and, with ``return_std``, the standard deviations too."""
        parts = [torch.stack([each.mean, each.stddev] if return_std else [each.mean]) for each in self._in_parts(X)]
        moments = torch.cat(parts, 1).cpu().numpy()
        return (moments[0], moments[1]) if return_std else moments[0]

    @torch.no_grad()
    def predict_quantiles(self, X: Any, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """The predictive quantiles, of shape ``(rows, len(quantiles))``."""
        levels = torch.tensor(np.asarray(quantiles, dtype=float)).reshape(-1, 1)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"A quantile's level must be between 0 and 1, not {quantiles}.")
        return torch.cat([each.icdf(levels) for each in self._in_parts(X)], 1).T.cpu().numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _covariates(self, X: Any, reset: bool = False) -> Any:
        if isinstance(X, pd.DataFrame):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        # Encoders give sparse matrices by default. A network's or a basis's features are dense anyway.
        table = validate_data(
            self,
            X,
            reset=reset,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan",
            ensure_min_samples=2 if reset else 1,
        )
        return table if isinstance(table, np.ndarray) else table.toarray()

    def _in_parts(self, X: Any) -> Iterator[Distribution]:
        check_is_fitted(self, "posterior_")
        x = self._covariates(X)
        for start in range(0, max(len(x), 1), _ROWS_AT_ONCE):
            yield self.posterior_.predict(getattr(x, "iloc", x)[start : start + _ROWS_AT_ONCE])


@torch.no_grad()
def log_score(estimator: Any, X: Any, y: Any) -> float:
    """A scorer: the mean log predictive density or mass under a ``CopulaRegressor``, or a pipeline that ends in one."""
    while isinstance(estimator := getattr(estimator, "best_estimator_", estimator), Pipeline):
        X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
    if not isinstance(estimator, CopulaRegressor):
        raise TypeError(f"log_score needs a CopulaRegressor or a pipeline that ends in one, not {estimator!r}.")
    check_is_fitted(estimator, "posterior_")
    return float(estimator.posterior_.log_score(_response(y), estimator._covariates(X)).mean())


def _response(y: Any) -> Any:
    """scikit-learn pairs rows by position, so an index is dropped."""
    if isinstance(y, pd.Series):
        return y.to_numpy() if y.dtype.kind in "iuf" else y
    return column_or_1d(y, warn=True)
