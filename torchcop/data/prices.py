"""Returns, and covariates that summarise their past, from prices (Li and Kang 2018, section 6.1)."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchcop.data._table import as_container, column, column_names, row_label, width
from torchcop.data._values import as_numbers
from torchcop.data.errors import DataError

_DAYS = (1, 5, 20)
_DECAYS = (0.95, 0.8)


def price_covariates(
    close: Any, high: Any = None, low: Any = None, *, correlations: Sequence[float] = (), volatility_lag: int = 2
) -> tuple[pd.DataFrame, pd.DataFrame]:
    r"""Each day's returns :math:`y_t = 100 \log(p_t / p_{t-1})`, and covariates that are known the evening before.

    With :math:`A_\rho` an average whose weights fall by :math:`\rho` a day, for :math:`\rho` of 0.95 and 0.80, each
    asset has these, named as in ``"sp500_RM5"``:

    - ``RM1``, ``RM5``, ``RM20``: the return over so many days, up to :math:`t - 1`;
    - ``CloseAbs95``, ``CloseAbs80``: :math:`A_\rho |y|`, up to ``volatility_lag`` days before :math:`t`;
    - ``MaxMin95``, ``MaxMin80``: :math:`A_\rho\, 100 \log(\text{high} / \text{low})`, up to :math:`t - 1`;
    - ``CloseSqr95``, ``CloseSqr80``: :math:`(A_\rho y^2)^{1/2}`, up to ``volatility_lag`` days before :math:`t`.

    Nothing is standardised, since that would look ahead. A model standardises by its own training rows.

    Args:
        close: Closing prices, oldest first: a row for each day and a column for each asset. The last row may be all
            NaN, to get the covariates of a day to come.
        high: Each day's highest prices, in the same form. Without them and ``low`` there is no ``MaxMin``.
        low: Each day's lowest.
        correlations: For each of these values of :math:`\rho`, a column such as ``Corr95``: the running correlation
            :math:`A_\rho y_i y_j / (A_\rho y_i^2 A_\rho y_j^2)^{1/2}` up to :math:`t - 1`, averaged over the pairs of
            assets. It is 0 for an asset that has not moved yet.
        volatility_lag: The paper's is 2. With 1, the averages include yesterday.

    Returns:
        The returns and the covariates, with the same rows: all but the first 21, which ``RM20`` needs.
    """
    if (high is None) != (low is None):
        raise DataError("A day's range needs both high and low. Pass both, or neither.")
    if not isinstance(volatility_lag, numbers.Integral) or not 1 <= volatility_lag <= max(_DAYS):
        raise ValueError(f"volatility_lag must be a whole number from 1 to {max(_DAYS)}, not {volatility_lag!r}.")
    if np.ndim(correlations) != 1 or not all(0 < each < 1 for each in correlations):
        raise ValueError(f"correlations must list decays between 0 and 1, such as (0.95, 0.8), not {correlations!r}.")
    logs = _log_prices(close, "close")
    if len(logs) < max(_DAYS) + 2:
        raise DataError(f"close has {len(logs)} rows, and the first {max(_DAYS) + 1} only start the covariates.")
    if len(correlations) and logs.shape[1] < 2:
        raise DataError("A correlation needs two assets, but close has one column. Leave correlations out.")
    _check_order(logs.index)
    returns = logs.diff()
    kinds = {f"RM{days}": logs.diff(days).shift() for days in _DAYS}
    kinds |= {f"CloseAbs{100 * rho:g}": _average(returns.abs(), rho, volatility_lag) for rho in _DECAYS}
    if high is not None:
        ranges = _ranges(high, low, logs)
        kinds |= {f"MaxMin{100 * rho:g}": _average(ranges, rho, 1) for rho in _DECAYS}
    kinds |= {f"CloseSqr{100 * rho:g}": _average(returns**2, rho, volatility_lag) ** 0.5 for rho in _DECAYS}
    columns = {f"{name}_{kind}": table[name] for name in logs for kind, table in kinds.items()}
    columns |= {f"Corr{100 * rho:g}": _mean_correlation(returns, rho) for rho in correlations}
    return returns.iloc[max(_DAYS) + 1 :], pd.DataFrame(columns).iloc[max(_DAYS) + 1 :]


def _average(values: pd.DataFrame, decay: float, lag: int) -> pd.DataFrame:
    """The weights are scaled to sum to one, so the first days are not pulled towards zero."""
    return values.ewm(alpha=1 - decay).mean().shift(lag)


def _mean_correlation(returns: pd.DataFrame, decay: float) -> pd.Series:
    size, scale = returns.shape[1], _average(returns**2, decay, 1).to_numpy() ** 0.5
    scale, total = np.where(scale > 0, scale, np.inf), np.zeros(len(returns))
    for at in range(size - 1):
        products = _average(returns.iloc[:, at + 1 :] * returns.to_numpy()[:, at, None], decay, 1).to_numpy()
        total += (products / scale[:, at + 1 :]).sum(1) / scale[:, at]
    return pd.Series(total / (size * (size - 1) / 2), returns.index)


def _log_prices(prices: Any, role: str) -> pd.DataFrame:
    """100 times their logarithms."""
    data = as_container(prices, role)
    if data.ndim > 2 or 0 in data.shape:
        raise DataError(f"{role} has shape {tuple(data.shape)}. Pass a row for each day and a column for each asset.")
    names = column_names(data, role) or [f"y{at}" for at in range(width(data))]
    cells = [column(data, at, name) for at, name in enumerate(names)]
    values = np.stack([as_numbers(each) for each in cells], -1).astype(float)
    gaps = np.isnan(values)
    gaps[-1] &= not gaps[-1].all()
    for at, each in enumerate(cells):
        if gaps[:, at].any():
            cure = f"Drop that day from every table of prices, or carry the last price forward with {role}.ffill()."
            raise each.error(gaps[:, at], cure, "a missing value")
        if (values[:, at] <= 0).any():
            raise each.error(values[:, at] <= 0, f"{role} must hold prices, which are positive, and not returns.")
    return pd.DataFrame(100 * np.log(values), cells[0].values.index, pd.Index(names, tupleize_cols=False))


def _ranges(high: Any, low: Any, close: pd.DataFrame) -> pd.DataFrame:
    ends = []
    for role, prices in (("high", high), ("low", low)):
        logs = _log_prices(prices, role)
        labelled = isinstance(prices, pd.Series | pd.DataFrame)
        if logs.shape != close.shape or (labelled and not logs.index.equals(close.index)):
            raise DataError(f"{role} must have the rows and the columns of close. Align them with {role}.loc[...].")
        if labelled and close.shape[1] > 1:
            if lacking := [name for name in close if name not in logs]:
                raise DataError(f"{role} lacks the column {lacking[0]!r} of close. Name each asset alike in all three.")
            logs = logs[close.columns]
        ends.append(logs.to_numpy())
    if len(crossed := np.argwhere(ends[0] < ends[1])):
        row, name = row_label(close.index, crossed[0, 0]), close.columns[crossed[0, 1]]
        raise DataError(f"Column {name!r} has a high below its low in row {row}. Correct it, or swap high and low.")
    return pd.DataFrame(ends[0] - ends[1], close.index, close.columns)


def _check_order(index: pd.Index) -> None:
    """Newest first, as many sources give prices, would make every covariate a look into the future."""
    times = index
    if index.inferred_type in ("string", "date", "datetime"):
        times = pd.to_datetime(index, format="ISO8601", errors="coerce", utc=True)
        if times.hasnans:
            return
    elif not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return
    if (wrong := ~(times[1:] > times[:-1])).any():
        earlier, later = (row_label(index, int(wrong.argmax()) + step) for step in (0, 1))
        raise DataError(f"In close, the date {later} follows {earlier}. Keep one row a day, and use sort_index().")
