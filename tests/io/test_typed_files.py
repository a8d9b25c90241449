import datetime
import decimal
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from tests.io.test_tables import TABLE, read  # noqa: F401
from torchcop.data import DataError, DataWarning, limits

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("error")

ROWS = [list(TABLE.columns), *TABLE.astype(object).where(TABLE.notna(), None).to_numpy().tolist()]


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


SAVED = {
    "xlsx": lambda: workbook(prices=ROWS),
    "xlsx with a title and margins": lambda: workbook(a=[["Prices"], [], *([None, *row] for row in ROWS), [], [""]]),
    "xlsx with typed text": lambda: workbook(a=[ROWS[0], ["02.01.2024", " Zürich", "1,234.5", "12000"], *ROWS[2:]]),
    "parquet": TABLE.to_parquet,
    "parquet with an index": TABLE.set_index("day").to_parquet,
    "parquet after a filter": TABLE.set_axis([3, 8, 4]).to_parquet,
    "parquet of text": TABLE.astype(str).to_parquet,
    "parquet of nullable types": TABLE.convert_dtypes().to_parquet,
    "parquet of a database": TABLE.assign(
        day=TABLE.day.dt.date, price=[decimal.Decimal("1234.5"), decimal.Decimal("-0.1"), None]
    ).to_parquet,
}


@pytest.mark.parametrize("form", SAVED)
def test_every_format_gives_the_clean_table(read, form):
    table = read(SAVED[form]())
    assert_frame_equal(table.astype({"day": TABLE.day.dtype}), TABLE, check_exact=True)
    assert table.day.dtype.kind == "M"


def test_a_sheets_numbers_keep_their_value_beside_decimal_commas(read):
    content = workbook(a=[["typed", "text"], [1.234, "1,5"], [2.125, "2,25"]])
    for options in ({}, {"decimal": ","}):
        assert read(content, **options).to_numpy().tolist() == [[1.234, 1.5], [2.125, 2.25]]


def test_a_blank_cell_in_a_single_column_is_a_gap(read):
    np.testing.assert_array_equal(read(workbook(a=[[], ["v"], [1.5], [], [2], [], [""]])).v, [1.5, np.nan, 2])


def test_choosing_a_sheet(read):
    content = workbook(first=[["v"], [1]], second=[["v"], [2]])
    with pytest.warns(DataWarning, match="'first', and not 'second'. Pass sheet"):
        assert read(content).v[0] == 1
    assert read(content, sheet="second").v[0] == 2
    with pytest.raises(DataError, match="Did you mean 'second'"):
        read(content, sheet="secnod")
    with pytest.raises(DataError, match="no sheets"):
        read("v\n1\n", sheet="second")


def test_options_reach_a_parquet_file(read):
    frame = pd.DataFrame({"code": [1, 2], "v": [-999, 4], "flag": [True, None], "kind": pd.Categorical(["b", "a"])})
    frame.index = pd.period_range("2024-01", periods=2, freq="M", name="month")
    table = read(frame.to_parquet(), categorical="code", missing_values=["-999"], time="month")
    assert list(map(str, table.dtypes)) == ["category", "float64", "boolean", "category"]
    assert table.v.isna().tolist() == [True, False]
    assert table.index[1] == datetime.datetime(2024, 2, 1)


def archive():
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as file:
        file.writestr("table.csv", "v\n1\n")
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: workbook(a=[["v", "w"], [1, "=A2*2"]]), "Cell B2 holds a formula"),
        (lambda: workbook(a=[["v"], [1], [2], ["#DIV/0!"]]), "'#DIV/0!' in line 4"),
        (workbook, "empty"),
        (archive, "no xlsx workbook"),
        (lambda: b"\xd0\xcf\x11\xe0\xa1", "xls workbook"),
        (lambda: workbook(a=ROWS)[:-100], "cut short"),
        (lambda: TABLE.to_parquet()[:-100], "cut short"),
        (pd.DataFrame({"v": [[1], [2]]}).to_parquet, "'v' holds list"),
        (pd.DataFrame({"v": ["1", "2", "3 kg"]}).to_parquet, "'3 kg' in line 3"),
        (TABLE[:0].to_parquet, "no rows"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content())


@pytest.mark.parametrize("form", ["xlsx", "parquet"])
def test_a_small_file_cannot_claim_a_huge_table(read, form, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 10)
    with pytest.raises(DataError, match="more than 10 cells"):
        read(SAVED[form]())


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(-(10**9), 10**9), st.integers(0, 6), st.text('xé,;"\n\t')), max_size=5))
def test_what_pandas_writes_comes_back_exactly(read, rows):
    rows = [(whole / 10**places, whole, f"<{text}>") for whole, places, text in [(5, 1, ""), *rows]]
    frame, stream = pd.DataFrame(rows, columns=["a", "b", "c"]), io.BytesIO()
    frame.to_excel(stream, index=False)
    for content in (stream.getvalue(), frame.to_parquet()):
        assert_frame_equal(read(content), frame, check_exact=True)
