import numpy as np
import pandas as pd
import pytest
import torch

from torchcop import DataError
from torchcop.data import price_covariates


@pytest.fixture
def prices():
    random, days = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=60)
    close = pd.DataFrame(50 * np.exp(0.02 * random.normal(size=(60, 3)).cumsum(0)), days, ["a", "b", "c"])
    return close, close * random.uniform(1, 1.03, (60, 3)), close * random.uniform(0.97, 1, (60, 3))


def test_covariates_are_the_sums_of_the_paper(prices):
    close, high, low = prices
    y, x = price_covariates(close, high[["c", "a", "b"]], low, correlations=[0.9])
    returns, t = 100 * np.log(close / close.shift()), 47

    def average(values, decay):
        return np.average(values, weights=decay ** np.arange(len(values))[::-1])

    b, ranges = returns["b"].to_numpy(), 100 * np.log(high["b"] / low["b"]).to_numpy()
    expected = {f"b_RM{days}": b[t - days : t].sum() for days in (1, 5, 20)}
    for name, decay in (("95", 0.95), ("80", 0.8)):
        expected[f"b_CloseAbs{name}"] = average(abs(b[1 : t - 1]), decay)
        expected[f"b_CloseSqr{name}"] = average(b[1 : t - 1] ** 2, decay) ** 0.5
        expected[f"b_MaxMin{name}"] = average(ranges[:t], decay)
    past = returns.to_numpy()[1:t] * 0.9 ** (np.arange(t - 1)[::-1, None] / 2)
    past /= np.linalg.norm(past, axis=0)
    expected["Corr90"] = (past.T @ past)[np.triu_indices(3, 1)].mean()
    assert x.loc[close.index[t], list(expected)].to_dict() == pytest.approx(expected, rel=1e-9)
    assert x.shape == (39, 28)
    assert np.isfinite(x).all(axis=None)
    pd.testing.assert_frame_equal(y, returns[21:], rtol=1e-9)


@pytest.mark.parametrize("lag", [1, 2])
@pytest.mark.parametrize("day", [21, 40, 59])
def test_no_price_of_a_day_or_later_reaches_its_covariates(prices, day, lag):
    options = {"correlations": (0.95,), "volatility_lag": lag}
    x = price_covariates(*prices, **options)[1][: day - 20]
    changed, unknown = [each.copy() for each in prices], [each[: day + 1].copy() for each in prices]
    for table, factor, blank in zip(changed, (3, 5, 2), unknown, strict=True):
        table.iloc[day:] *= factor
        blank.iloc[day] = np.nan
    for tables in (changed, unknown):
        pd.testing.assert_frame_equal(price_covariates(*tables, **options)[1][: day - 20], x, check_exact=True)


def test_other_containers_and_no_ranges(prices):
    full = price_covariates(*prices)[1]
    short = price_covariates(prices[0])[1]
    assert list(short) == [name for name in full if "MaxMin" not in name]
    assert np.allclose(price_covariates(torch.tensor(prices[0].to_numpy()))[1], short)
    one = price_covariates(*(each["a"].rename(name) for each, name in zip(prices, "ahl", strict=True)))[1]
    pd.testing.assert_frame_equal(one, full.filter(like="a_"))
    assert (price_covariates(prices[0][["a"]].assign(cash=1.0), correlations=[0.9])[1]["Corr90"] == 0).all()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c, h, w: (c[::-1],), "sort_index"),
        (lambda c, h, w: (c.set_axis(c.index.astype(str))[::-1],), "sort_index"),
        (lambda c, h, w: (c - 50,), "not returns"),
        (lambda c, h, w: (c.mask(c == c.iloc[5, 1]),), "'b' has a missing value in row 2020-01-08"),
        (lambda c, h, w: (c[:21],), "21 rows"),
        (lambda c, h, w: (c, h), "both"),
        (lambda c, h, w: (c, w, h), "high below its low"),
        (lambda c, h, w: (c, h.shift(1, freq="D"), w), "rows and the columns"),
        (lambda c, h, w: (c, h.rename(columns={"a": "z"}), w), "lacks the column 'a'"),
    ],
)
def test_bad_prices_are_refused(prices, spoil, message):
    with pytest.raises(DataError, match=message):
        price_covariates(*spoil(*prices))


def test_covariates_match_those_that_the_author_stored(data_folder):
    stored = pd.read_csv(data_folder / "sp100_sp600_daily.csv.gz", index_col=0)[:5245]
    x = price_covariates(np.exp(stored["sp100_return"].cumsum() / 100).rename("sp100"))[1][400:]
    theirs = stored.loc[x.index, x.columns]
    assert x.shape[1] == 7
    assert np.allclose((x - x.mean()) / x.std(), (theirs - theirs.mean()) / theirs.std(), atol=1e-5)
