import datetime
import json
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torchcop.data import CovariateSchema, DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def fit(x, standardize=True):
    """The schema after a trip through strict JSON, which must change nothing."""
    schema = CovariateSchema.infer(x, standardize=standardize)
    restored = CovariateSchema.from_json(json.loads(json.dumps(schema.to_json(), allow_nan=False)))
    assert restored == schema
    assert restored.feature_names == schema.feature_names
    return restored


@pytest.fixture
def people():
    return pd.DataFrame(
        {
            "age": [20, None, 40, 60],
            "city": ["Oslo", "Bern", "Oslo", "Oslo"],
            "size": pd.Categorical(["large", "small", None, "small"], ["small", "medium", "large"], ordered=True),
            "smoker": [True, False, False, False],
            "visits": [0, 5, 5, 0],
        },
        index=list("abcd"),
    )


def test_features_of_a_mixed_table(people):
    expected = {
        "age": [20, 40, 40, 60],
        "age missing": [0, 1, 0, 0],
        "city=Bern": [0, 1, 0, 0],
        "city=Oslo": [1, 0, 1, 1],
        "size=small": [0, 1, 0, 1],
        "size=large": [1, 0, 0, 0],
        "size missing": [0, 0, 1, 0],
        "smoker=True": [1, 0, 0, 0],
        "visits": [0, 5, 5, 0],
    }
    schema, raw = fit(people, False), pd.DataFrame(expected)
    assert schema.feature_names == list(expected)
    assert schema.continuous == [True] + [False] * 8
    assert_allclose(schema.encode(people), raw)
    scale = [np.std([20, 40, 60]), 1, 1, 1, 1, 1, 1, 1, 2.5]
    assert_allclose(fit(people).encode(people), (raw - raw.mean()) / scale, atol=1e-15)


def test_columns_are_found_by_name_or_position(people):
    schema, before = fit(people), people.copy()
    expected = schema.encode(people)
    assert expected.is_contiguous()
    for x in (people.iloc[:, ::-1].assign(extra=np.inf), people.to_numpy(), people.to_numpy().tolist()):
        assert torch.equal(schema.encode(x), expected)
    assert schema.encode(people[:0]).shape == (0, 9)
    pd.testing.assert_frame_equal(people, before)
    with pytest.raises(DataError, match=r"'city'.*Did you mean 'Cty'"):
        schema.encode(people.rename(columns={"city": "Cty"}))
    with pytest.raises(DataError, match=r"Pass shape \(rows, 5\)"):
        schema.encode(np.ones(5))
    unnamed = fit(np.array([[1, 2], [3, 4]]), False)
    assert unnamed.feature_names == ["x0", "x1"]
    assert unnamed.encode(pd.DataFrame({"x1": [5], "x0": [6]})).tolist() == [[5, 6]]


@pytest.mark.parametrize("standardize", [False, True])
def test_surprises_get_the_training_average_and_one_warning(people, standardize):
    x = people[["city", "smoker", "visits"]]
    schema = fit(x, standardize)
    with pytest.warns(DataWarning, match="'city' has the new category 'Rome' in row 'z'.*'visits' has a miss") as seen:
        encoded = schema.encode(pd.DataFrame({"city": ["Rome"], "smoker": [None], "visits": [None]}, index=["z"]))
    assert len(seen) == 1
    assert_allclose(encoded[0], schema.encode(x).mean(0), atol=1e-15)


@pytest.mark.parametrize(
    ("trained", "new"),
    [
        (pd.Categorical([1, 2]), [1.0, 2.0]),
        (pd.Categorical([1, 2]), ["1", "2.0"]),
        (["01", "02"], [1, 2]),
        (["01", "1"], ["01", "1"]),
        ([False, True], ["FALSE", "true"]),
        ([False, True], [0, 1]),
        (pd.cut([1, 3], [0, 2, 4]), ["(0, 2]", "(2, 4]"]),
        (pd.Categorical(pd.to_datetime(["2024-01-01", "2024-01-02"])), ["2024-01-01", "2024-01-02"]),
    ],
)
def test_categories_match_after_a_change_of_type(trained, new):
    assert fit(pd.Series(trained), False).encode(new)[:, -1].tolist() == [0, 1]


def test_dates_and_durations_are_days():
    x = pd.DataFrame({"on": pd.to_datetime(["1970-01-02", "1970-01-04"]), "for": pd.to_timedelta(["12h", "48h"])})
    schema = fit(x, False)
    for new in (
        x,
        x.astype(str),
        x.assign(on=x["on"].dt.as_unit("s")),
        x.assign(on=x["on"].dt.to_period("D")),
        x.assign(on=x["on"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        x.assign(on=[datetime.date(1970, 1, 2), datetime.date(1970, 1, 4)]),
    ):
        assert schema.encode(new).tolist() == [[1, 0.5], [3, 2]]
    for wrong in ([2024, 2025], ["soon", "1970-01-01"]):
        with pytest.raises(DataError, match=r"'on'.*row 0.*dates"):
            schema.encode(x.assign(on=wrong))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (pd.DataFrame({"a": [1, np.inf]}, index=[7, 9]), "'a' has an infinite value in row 9"),
        (torch.tensor([[1, 2], [3, torch.inf]]), "'x1' has an infinite value in row 1"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "'a' appears more than once"),
        (pd.DataFrame(index=[0, 1]), "no columns"),
        (np.ones((0, 2)), "no rows"),
        (pd.Series([1.5, 2, "?", 4], name="a"), "'a' has '\\?' in row 2"),
        (["none"] * 20 + ["1", "2", "3", "4"], "'none' in row 0"),
        (["1,5", "2,5", "1,5"], "look like numbers"),
        ([f"id{i}" for i in range(50)], "identifier"),
        ([f"k{i % 1001}" for i in range(5000)], "1,001 different values"),
        (pd.Series([[1], [2]]), "one number or label"),
        (np.array([1j, 2]), "real numbers"),
        (np.array([[[1, 2]], [[3, np.nan]]]), r"nan in row 1, at position \(0, 1\)"),
        (None, "no rows"),
    ],
)
def test_training_refusals(x, message):
    with pytest.raises(DataError, match=message):
        fit(x)


@pytest.mark.parametrize("standardize", [False, True])
def test_prediction_refusals(standardize):
    schema = fit([1e-300, 2e-300], standardize)
    with pytest.raises(DataError, match="'x0' has 'two' in row 1"):
        schema.encode([1, "two"])
    with pytest.raises(DataError, match="infinite value in row 0"):
        schema.encode(torch.tensor([torch.inf]))
    if standardize:
        with pytest.raises(DataError, match="too far"):
            schema.encode([1e300])
    with pytest.raises(DataError, match="damaged"):
        CovariateSchema.from_json({"columns": [{}]})


def test_digit_strings():
    assert fit(["007", "120"]).feature_names == ["x0=007", "x0=120"]
    assert fit(["7", "1.5", " "], False).encode(["2", ""]).tolist() == [[2, 0], [4.25, 1]]


def test_empty_and_constant_columns_are_zero():
    x = pd.DataFrame({"empty": [None] * 3, "same": [0.1] * 3, "word": ["a"] * 3})
    with pytest.warns(DataWarning, match="'empty'"):
        schema = fit(x)
    assert not schema.encode(x).any()
    assert not schema.encode(x.assign(empty="text", same=1e9)).any()


def test_feature_names_are_unique():
    x = pd.DataFrame({"a": [1, None], "a missing": [1, 2], "a missing (2)": [1, 2]})
    assert fit(x).feature_names == ["a", "a missing", "a missing (3)", "a missing (2)"]


@pytest.mark.parametrize(
    ("x", "dtype"),
    [
        (np.array([1, 2], np.float16), torch.float32),
        (torch.tensor([1, 2], dtype=torch.bfloat16), torch.float32),
        (torch.tensor([1, 2]), torch.float64),
        (torch.tensor([False, True]), torch.float64),
        (pd.Series([1, 2], dtype="Int8"), torch.float64),
        (pd.DataFrame({"a": np.float32([1, 2]), "b": ["u", "v"]}), torch.float32),
        (pd.DataFrame({"a": np.float32([1, 2]), "b": [1, 2]}), torch.float64),
    ],
)
def test_dtypes(x, dtype):
    encoded = fit(x).encode(x)
    assert encoded.dtype == dtype
    assert encoded[:, 0].sign().tolist() == [-1, 1]


@pytest.mark.parametrize("last", [9.0, np.nan])
@pytest.mark.parametrize("standardize", [False, True])
def test_gradients_reach_a_tensor(last, standardize):
    values = np.array([[1, 10], [5, 30], [last, 80]])
    x = torch.tensor(values, requires_grad=True)
    schema = fit(x, standardize)
    encoded = schema.encode(x)
    assert torch.equal(encoded, schema.encode(values))
    encoded.sum().backward()
    assert_allclose(x.grad, np.isfinite(values) / (np.nanstd(values, 0) if standardize else 1))


def test_a_tensor_stays_on_its_device():
    assert fit(torch.eye(3)).encode(torch.ones(2, 3, device="meta")).is_meta


def test_images_and_tokens_pass_through():
    images, tokens = torch.ones(4, 2, 3), torch.arange(8).reshape(4, 2)
    assert fit(images).encode(images) is images
    assert fit(tokens, False).encode(tokens) is tokens
    assert fit(images).feature_names == fit(tokens, False).feature_names == []
    assert torch.equal(fit(images).encode(images.numpy()[::-1]), images)
    with pytest.raises(DataError, match=r"shape \(2, 3\)"):
        fit(images).encode(images[0])


@quick
@given(
    st.lists(st.integers(-1000, 1000), min_size=2, max_size=20, unique=True),
    st.sampled_from([0, 10**9, -(10**12)]),
    st.sampled_from([-1070, -600, 0, 600, 980]),
)
def test_standardizing_ignores_offset_and_scale(steps, offset, exponent):
    x = np.array([float((step + offset) * Fraction(2) ** exponent) for step in steps])
    expected = (steps - np.mean(steps)) / np.std(steps)
    # The mean is rounded at the size of the offset.
    for given_x in (x, torch.tensor(x)):
        assert_allclose(fit(x).encode(given_x)[:, 0], expected, atol=1e-12 + 1e-15 * abs(offset))


def test_the_whole_float_range_is_safe():
    x = [-1.7e308, 1.7e308, 1.7e308]
    assert_allclose(fit(x).encode(x)[:, 0], [-(2**0.5), 0.5**0.5, 0.5**0.5])


atoms = st.one_of(
    st.integers(),
    st.booleans(),
    st.floats(allow_nan=False),
    st.text("aé=1", min_size=1),
    st.integers(0, 2**60).map(pd.Timestamp),
)
labels = atoms | st.tuples(atoms, atoms)


@quick
@given(labels, st.lists(labels, min_size=3, max_size=6, unique=True))
def test_any_label_survives_json(name, levels):
    categories = pd.Index(levels, dtype=object, tupleize_cols=False)
    x = pd.DataFrame({0: pd.Categorical.from_codes(range(len(levels)), categories)})
    x.columns = pd.Index([name], dtype=object, tupleize_cols=False)
    schema = fit(x, False)
    assert schema.feature_names[0] == f"{name}={levels[0]}"
    assert_allclose(schema.encode(x), np.eye(len(levels)))
