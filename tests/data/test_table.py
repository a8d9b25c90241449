import json
import math

import numpy as np
import pandas as pd
import pytest
import torch

from torchcop.data import DataError, TableSchema

INF = math.inf
SIZES = ["small", "medium", "large", "huge"]


@pytest.fixture
def mixed():
    return pd.DataFrame(
        {
            "size": pd.Categorical(["large", "small", None, "medium"], SIZES, ordered=True),
            "count": pd.array([3, None, 0, 7], dtype="Int64"),
            "owner": [True, False, True, True],
            "sex": ["m", "f", "f", None],
            "price": [1.5, pd.Interval(2.0, INF, closed="left"), pd.Interval(0.5, 1.0, closed="both"), np.nan],
        }
    )


def test_cells_become_bounds_and_labels_come_back(mixed):
    schema = TableSchema.from_json(json.loads(json.dumps(TableSchema.infer(mixed).to_json(), allow_nan=False)))
    lower, upper = schema.encode(mixed[mixed.columns[::-1]].assign(spare=1))
    assert lower.T.tolist() == [[2, 0, -INF, 1], [3, -INF, 0, 7], [1, 0, 1, 1], [1, 0, 0, -INF], [1.5, 2, 0.5, -INF]]
    assert upper[:, 4].tolist() == [1.5, INF, 1.0, INF]
    table = schema.decode(lower[:1])
    assert table.iloc[0].tolist() == ["large", 3, True, "m", 1.5]
    assert table["size"].dtype == mixed["size"].dtype
    assert (table["count"].dtype, table["owner"].dtype) == (np.int64, bool)


def test_flags_censor_and_are_not_modelled():
    y = pd.DataFrame({"a": [1.5, 2.5, 3.5], "capped": [0, 1, -1], "b": [2.0, 1.0, 4.5]})
    schema = TableSchema.infer(y, {"a": "capped"})
    assert schema.names == ["a", "b"]
    assert [each[:, 0].tolist() for each in schema.encode(y)] == [[1.5, 2.5, -INF], [1.5, INF, 3.5]]
    assert torch.equal(*schema.encode(y[["a", "b"]]))
    with pytest.raises(DataError, match=r"'capped' has 2 in row 1"):
        schema.encode(y.assign(capped=[0, 2, 0]))
    with pytest.raises(DataError, match="Did you mean 'capped'"):
        TableSchema.infer(y, {"a": "caped"})


def test_an_open_end_leaves_its_number_out():
    y = pd.DataFrame({"n": [1, 2, pd.Interval(2, 5)]})
    schema = TableSchema.infer(y)
    assert schema.columns[0].kind == "whole"
    assert [float(each[2].ceil()) for each in schema.encode(y)] == [3, 5]


RANDOM = np.random.default_rng(0)
GOOD = RANDOM.normal(size=40)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.full(40, 2.0), "is constant"),
        (np.where(GOOD > 0, 2.0, np.nan), "is constant"),
        (pd.Categorical(["a"] * 40, ["a", "b"], ordered=True), "is constant"),
        (np.full(40, np.nan), "is empty"),
        (GOOD, "duplicates column 'good'"),
        (np.where(GOOD > 1, np.nan, -np.exp(GOOD)), "duplicates column 'good'"),
        ([f"note {i}" for i in range(40)], "text with no order"),
        (RANDOM.choice(["red", "green", "blue"], 40), "text with no order"),
        (pd.date_range("2020", periods=40), "holds dates"),
        (np.where(GOOD > 1, np.inf, GOOD), "has an infinite value"),
    ],
)
def test_a_bad_column_is_named(values, message):
    with pytest.raises(DataError, match=f"Column 'bad' .*{message}"):
        TableSchema.infer(pd.DataFrame({"good": GOOD, "bad": values}))


def test_new_rows_must_match(mixed):
    schema = TableSchema.infer(mixed)
    with pytest.raises(DataError, match=r"lacks the training column 'count'. Did you mean 'Count'"):
        schema.encode(mixed.rename(columns={"count": "Count"}))
    with pytest.raises(DataError, match=r"'size' has 'tiny' in row 0"):
        schema.encode(mixed.assign(size="tiny"))
    with pytest.raises(DataError, match="training had 5"):
        schema.encode(torch.zeros(2, 4))
    lower, _ = schema.encode_given({"size": ["huge", "small"], 1: 4})
    assert lower[:, :3].tolist() == [[3, 4, -INF], [0, 4, -INF]]
