import pandas as pd
import pytest

from torchcop.data import DataWarning, check_same_rows


@pytest.mark.filterwarnings("error")
def test_covariates_may_lag_but_not_lead():
    series = pd.Series(range(5), pd.date_range("2024-01-01", periods=5))
    check_same_rows(series[1:], series[:-1])
    with pytest.warns(DataWarning, match="y at 2024-01-01.*later x at 2024-01-02"):
        check_same_rows(series[:-1], series[1:])
