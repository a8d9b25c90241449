import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

from torchcop.data import DataError, ResponseSchema, check_same_rows


@pytest.mark.parametrize(
    ("y", "dtype"),
    [
        ([1, 0], torch.float64),
        ([True, False], torch.float64),
        ([Decimal(1), 0.0], torch.float64),
        (np.array([[1], [0]], np.float32), torch.float32),
        (np.array([1, 0], np.float16), torch.float32),
        (np.array([0, 1], ">f8")[::-1], torch.float64),
        (pd.Series([1, 0], dtype="Int64"), torch.float64),
        (pd.Series([1, 0], dtype="Float32"), torch.float32),
        (pd.Series([1, 0], dtype=object), torch.float64),
        (pd.Series([1, 0], dtype="category"), torch.float64),
        (pd.DataFrame({"a": [1.0, 0.0]}), torch.float64),
        (torch.tensor([1, 0]), torch.float64),
        (torch.tensor([[1], [0]], dtype=torch.bfloat16), torch.float32),
    ],
)
def test_containers_and_dtypes(y, dtype):
    encoded = ResponseSchema.infer(y).encode(y)
    assert encoded.tolist() == [1, 0]
    assert encoded.dtype == dtype


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (pd.Series([1, None, 3], index=list("abc"), name="cost"), "'cost' has a missing value in row 'b'"),
        (pd.Series([1, pd.NA], dtype="Int64"), "missing value in row 1"),
        ([1, None, pd.NA], r"missing value in row 1 \(and 1 more row\)"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), "missing value in row 2"),
        (torch.tensor([1, torch.nan]), "missing value in row 1"),
        (torch.tensor([1, -torch.inf]), "infinite value in row 1"),
        ([1, 2, "many"], "'many' in row 2"),
        ([1j, 2], "real numbers"),
        (pd.Series(pd.to_datetime(["2024-01-01", "2024-01-02"])), "real numbers"),
        (pd.DataFrame({"a": [1, 2], "b": [3, 4]}), "one column"),
        ([[1], [2, 3]], "same length"),
        ([], "no rows"),
        (3.0, "no rows"),
    ],
)
def test_refusals(y, message):
    for call in (ResponseSchema.infer, ResponseSchema().encode):
        with pytest.raises(DataError, match=message):
            call(y)


def test_only_training_refuses_a_constant():
    with pytest.raises(DataError, match="constant"):
        ResponseSchema.infer([2, 2])
    assert ResponseSchema.infer([1, 2]).encode([2, 2]).tolist() == [2, 2]


def test_name_survives_json():
    schema = ResponseSchema.infer(pd.DataFrame({"cost": [1, 2]}))
    assert ResponseSchema.from_json(json.loads(json.dumps(schema.to_json()))).name == "cost"
    assert ResponseSchema.infer(pd.Series([1, 2])).name == "y"


def test_a_tensor_keeps_its_graph_and_device():
    y = torch.tensor([[1.0], [2.0]], requires_grad=True)
    schema = ResponseSchema.infer(y)
    schema.encode(y).square().sum().backward()
    assert y.grad.tolist() == [[2], [4]]
    assert schema.encode(y.to("meta")).is_meta


def test_same_rows():
    x = pd.DataFrame({"a": [1, 2, 3]}, index=[10, 20, 30])
    for y in (x.a, x.a.reset_index(drop=True), [1, 2, 3], torch.ones(3)):
        check_same_rows(y, x)
    with pytest.raises(DataError, match="y has 2 rows but x has 3"):
        check_same_rows([1, 2], x)
    with pytest.raises(DataError, match="row 30 of y would be paired with row 20 of x"):
        check_same_rows(x.a.loc[[10, 30, 20]], x)
    panel = x.set_index([x.index, ["a", "b", "a"]])
    with pytest.raises(DataError, match="different order"):
        check_same_rows(panel.a[::-1], panel)
