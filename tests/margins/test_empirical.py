import json
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from torchcop import DataError
from torchcop.margins import Empirical, interval, margin_from_state, margin_state, pseudo_observations, quantile


@pytest.mark.parametrize("container", [torch.tensor, np.array, pd.Series, list])
def test_ties_share_their_rank_in_any_row_order(container):
    assert pseudo_observations(container([1, 1, 3])).tolist() == [0.375, 0.375, 0.75]
    assert pseudo_observations(container([1, 3, 1])).tolist() == [0.375, 0.75, 0.375]


@pytest.mark.parametrize("container", [torch.tensor, np.array, pd.DataFrame])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_columns_agree_with_scipy(container, dtype):
    data = np.random.default_rng(0).poisson(4, (50, 3)).astype(dtype)
    expected = torch.tensor((stats.rankdata(data, axis=0) / 51).astype(dtype))
    torch.testing.assert_close(pseudo_observations(container(data)), expected)


def test_ordered_categories_and_booleans():
    size = pd.Categorical(["small", "large", "medium"], ["small", "medium", "large"], ordered=True)
    ranks = 4 * pseudo_observations(pd.DataFrame({"size": size, "sold": [True, False, True]}))
    assert ranks.T.tolist() == [[1, 3, 2], [2.5, 1, 2.5]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"age": [1, None]}, index=["Ann", "Bo"]), "'age' has a missing value in row 'Bo'"),
        (torch.tensor([[1, 2], [3, math.inf]]), "Column 1 has an infinite value in row 1"),
        (pd.DataFrame({"town": ["Oslo", "Bergen"]}), "'town' has 'Oslo'"),
        (np.zeros((0, 2)), "at least one value"),
        (torch.zeros(2, 2, 2), r"shape \(2, 2, 2\)"),
    ],
)
@pytest.mark.parametrize("function", [pseudo_observations, Empirical])
def test_bad_data_is_named(function, data, message):
    with pytest.raises(DataError, match=message):
        function(data)


def test_a_value_is_matched_at_the_samples_precision():
    assert float(Empirical(torch.tensor([0.1, 0.2])).log_prob(torch.tensor(0.1, dtype=torch.float64)).exp()) == 0.5


def test_empirical_cells_and_draws():
    margin, y = Empirical([2.5, -1, 2.5, 7]), torch.tensor([-1, 2.5, 7]).double()
    lower, upper = interval(margin, y)
    assert lower.value.tolist() == pytest.approx([0, 0.25, 0.75])
    assert upper.value.tolist() == pytest.approx([0.25, 0.75, 1])
    assert margin.log_prob(y).exp().tolist() == pytest.approx([0.25, 0.5, 0.25])
    assert (float(margin.mean), float(margin.variance)) == (2.75, 8.0625)
    values, counts = margin.sample((4000,)).unique(return_counts=True)
    assert torch.equal(values, y)
    assert stats.chisquare(counts, [1000, 2000, 1000]).pvalue > 1e-3
    with pytest.raises(ValueError, match="support"):
        margin.log_prob(3.0)
    assert Empirical(y, validate_args=False).log_prob(3.0) == -math.inf


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_table_gives_a_batch_that_round_trips_and_saves(dtype):
    data = torch.randn(997, 3, dtype=dtype)
    description, tensors = margin_state(Empirical(data))
    margin = margin_from_state(json.loads(json.dumps(description)), tensors)
    assert margin.expand((2, 3)).sample((4,)).shape == (4, 2, 3)
    torch.testing.assert_close(margin.cdf(data), pseudo_observations(data) * 998 / 997)
    assert torch.equal(quantile(margin, margin.cdf(data)), data)
