"""A baseline: Engle's (2002) dynamic conditional correlation of two series, on GARCH(1,1) variances from ``arch``."""

import numpy as np
import pandas as pd
import torch
from arch import arch_model
from pyro.distributions import MultivariateStudentT
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit
from torch.distributions import Distribution, MultivariateNormal, Normal, StudentT


def predict(y: pd.DataFrame, first: int, heavy_tails: bool) -> tuple[Distribution, pd.DataFrame]:
    """The one-step predictives of the rows from ``first`` on, fitted to those before, and the parts of their scores.

    The innovations are normal, or with ``heavy_tails`` bivariate t.
    """
    means, scales = (np.stack(each, -1) for each in zip(*(_garch(y[name], first) for name in y), strict=True))
    shocks, values = (y.to_numpy() - means) / scales, torch.tensor(y.to_numpy())

    def laws(free: np.ndarray, rows: slice) -> tuple[Distribution, Distribution]:
        persistence, share = expit(free[:2])
        rho = correlations(shocks, first, persistence * share, persistence * (1 - share))[rows]
        root = np.stack([np.ones_like(rho), 0 * rho, rho, np.sqrt(1 - rho**2)], -1).reshape(-1, 2, 2)
        mean, scale = torch.tensor(means), torch.tensor(scales[rows])
        if not heavy_tails:
            return MultivariateNormal(mean, scale_tril=scale[..., None] * torch.tensor(root)), Normal(mean, scale)
        df = torch.tensor(2 + np.exp(free[2]))
        scale = scale * ((df - 2) / df).sqrt()
        return MultivariateStudentT(df, mean, scale[..., None] * torch.tensor(root)), StudentT(df, mean, scale)

    def loss(free: np.ndarray) -> float:
        return -float(laws(free, slice(first))[0].log_prob(values[:first]).mean())

    search = minimize(
        loss, [3.0, -3.0, 1.5][: 2 + heavy_tails], method="L-BFGS-B", bounds=[(-9, 9)] * (2 + heavy_tails)
    )
    if not search.success:
        raise RuntimeError(f"The DCC fit did not converge: {search.message}")
    joint, margins = laws(search.x, slice(first, None))
    parts = pd.DataFrame(margins.log_prob(values[first:]).numpy(), y.index[first:], y.columns)
    return joint, parts.assign(copula=joint.log_prob(values[first:]).numpy() - parts.sum(axis=1))


def correlations(shocks: np.ndarray, first: int, a: float, b: float) -> np.ndarray:
    """From Q[t] = (1 - a - b) S + a e[t-1] e[t-1]' + b Q[t-1], with S the mean of e e' before ``first``."""
    products = shocks[:, [0, 0, 1]] * shocks[:, [0, 1, 1]]
    level = products[:first].mean(0)
    q = level + lfilter([0, a], [1, -b], products - level, axis=0)
    return q[:, 1] / np.sqrt(q[:, 0] * q[:, 2])


def _garch(series: pd.Series, first: int) -> tuple[float, np.ndarray]:
    model = arch_model(series.to_numpy(), rescale=False)
    estimate = model.fit(last_obs=first, disp="off").params
    return estimate["mu"], arch_model(series.to_numpy(), rescale=False).fix(estimate).conditional_volatility
