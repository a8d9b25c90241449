import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from torchcop.data import CovariateSchema, DataError, DataWarning, limits
from torchcop.io.tables import match_columns, read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "day,city,price,count\n2024-01-02,Zürich,1234.5,12000\n2024-02-13,Oslo,-0.1,3\n2024-03-25,Oslo,,7\n"
TABLE = pd.DataFrame(
    {
        "day": pd.to_datetime(["2024-01-02", "2024-02-13", "2024-03-25"]),
        "city": ["Zürich", "Oslo", "Oslo"],
        "price": [1234.5, -0.1, np.nan],
        "count": [12000, 3, 7],
    }
)
GERMAN = "day;city;price;count\n02.01.2024;Zürich;1.234,5;12.000\n13.02.2024;Oslo;-0,1;3\n25.03.2024;Oslo;-;7\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def beside_an_id(cells):
    return "id,v\n" + "".join(f'{row},"{cell}"\n' for row, cell in enumerate(cells))


SAVED = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "padded": CLEAN.replace(",", " , "),
    "german": GERMAN,
    "excel hint": "sep=;\n" + GERMAN,
    "title": "Prices\n\n" + CLEAN,
    "padded title": "Prices,,,\n,,,\n" + CLEAN,
    "title with a comma": "Prices, 2024\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in rows": CLEAN.replace("\n", ",\n").replace("count,", "count"),
    "trailing delimiter in header": CLEAN.replace("count", "count,"),
    "separate accent": CLEAN.replace("ü", "u\u0308"),
    "thousands": CLEAN.replace("12000", '"12,000"'),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_clean_table(read, form):
    assert_frame_equal(read(SAVED[form]), TABLE, check_exact=True)


@pytest.mark.parametrize(
    ("content", "warning", "options"),
    [
        (CLEAN.encode("cp1252"), "cp1252.*Zürich.*encoding", {"encoding": "cp1252"}),
        ("Exported,2024-05-01\nBy,Ann\n\n" + CLEAN, "line 4 as the header", {"header_line": 4}),
    ],
)
def test_a_guess_warns_until_it_is_confirmed(read, content, warning, options):
    with pytest.warns(DataWarning, match=warning):
        assert_frame_equal(read(content), TABLE)
    assert_frame_equal(read(content, **options), TABLE)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["7%", "1.1 %", "0"], [0.07, 0.011, 0]),
        (["$1,200.50", "($3)", "-$4"], [1200.5, -3, -4]),
        (["\u22122", "3-", "\uff11\uff12"], [-2, -3, 12]),
        (["1\u00a0234,5", "1'000", "2"], [1234.5, 1000, 2]),
        (["12,34,567.5", "1e3", "inf"], [1234567.5, 1000, np.inf]),
        (["1", "N/A", "none", "?", ".", ""], [1] + [np.nan] * 5),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["12,-", "1.200,-- €", "-3,\u2013", "(4,-)", "5,50-"], [12, 1200, -3, -4, -5.5]),
        (["12.-", "1'200.\u2013", "10.2024"], [12, 1200, 10.2024]),
        (["10.2024", "11.2024"], [10.2024, 11.2024]),
        ([str(2**70), "1"], [2.0**70, 1]),
        (["TRUE", "false"], [True, False]),
    ],
)
def test_numbers(read, cells, expected):
    column = read(beside_an_id(cells)).v
    assert column.dtype.kind in "ifb"
    np.testing.assert_array_equal(column, expected)


@pytest.mark.parametrize(
    "cell",
    [
        "2024/1/31",
        "31/01/2024",
        "1/31/24",
        "31.01.24",
        "31 Jan 2024",
        "31-JAN-24",
        "January 31st, 2024",
        "1/31/2024 12:00 AM",
    ],
)
def test_dates(read, cell):
    assert read(beside_an_id([cell, ""])).v.tolist() == [pd.Timestamp(2024, 1, 31), pd.NaT]


def test_time_zones_become_utc(read):
    column = read(beside_an_id(["2024-03-31T01:00+01:00", "2024-03-31 12:00:00 AM UTC"])).v
    assert column.tolist() == [pd.Timestamp("2024-03-31", tz="UTC")] * 2


@pytest.mark.parametrize(
    "cells", [["007", "120"], ["None", "Mild"], ["1st", "2nd"], ["18-24", "25-34"], ["a\nb", "c, d"]]
)
def test_labels_stay_text(read, cells):
    assert read(beside_an_id(cells)).v.tolist() == cells


def test_labels_that_differ_in_case_warn(read):
    with pytest.warns(DataWarning, match="'OSLO' in line 3 and 'Oslo'"):
        read(beside_an_id(["Oslo", "OSLO"]))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("v\n1,5\n2\n3,25\n", {"v": [1.5, 2, 3.25]}),
        ("v\n1,5\n2,5\n", {"v": [1.5, 2.5]}),
        ('v\n1\n""\n\n2\n', {"v": [1, np.nan, 2]}),
        (",v\n0,1.5\n1,2.5\n", {"column 1": [0, 1], "v": [1.5, 2.5]}),
        ("0,1\n5,6\n", {"0": [5], "1": [6]}),
        ("land,2019,2020\nPeru,1,2\n", {"land": ["Peru"], "2019": [1], "2020": [2]}),
        ("a, m;b, kg\n1,5;2,5\n", {"a, m": [1.5], "b, kg": [2.5]}),
        ("firm,v\nBP,1\nEni,2\nTotal,9\n", {"firm": ["BP", "Eni", "Total"], "v": [1, 2, 9]}),
    ],
)
def test_awkward_shapes(read, content, columns):
    assert_frame_equal(read(content), pd.DataFrame(columns))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (beside_an_id(["1,234"]), {"decimal": "."}, [1234]),
        (beside_an_id(["1,234"]), {"decimal": ","}, [1.234]),
        ("id;v\n1;1.234\n", {"decimal": ","}, [1234]),
        ('id,v\n"1,2",1.234\n', {"decimal": ","}, [1234]),
        (beside_an_id(["01/02/2024"]), {"day_first": True}, [pd.Timestamp(2024, 2, 1)]),
        (beside_an_id(["01/02/2024"]), {"day_first": False}, [pd.Timestamp(2024, 1, 2)]),
        ("id v\n1 2.5\n", {"delimiter": " "}, [2.5]),
        ("400,v\n1.5,a\n", {"header_line": 1}, ["a"]),
        (beside_an_id(["1", "2", "lost"]), {"missing_values": ["lost"]}, [1, 2, np.nan]),
        (beside_an_id(["1", "2", "3+"]), {"categorical": ["V"]}, ["1", "2", "3+"]),
    ],
)
def test_an_ambiguous_file_names_the_keyword_that_settles_it(read, content, options, expected):
    with pytest.raises(DataError, match=next(iter(options))):
        read(content)
    assert read(content, **options).v.astype(object).equals(pd.Series(expected, dtype=object))


def test_declared_labels_and_gaps_reach_the_schema(read):
    table = read("code,v\n1,-999\n2,4\n", categorical="code", missing_values=["-999"])
    assert CovariateSchema.infer(table, standardize=True).feature_names == ["code=1", "code=2", "v", "v missing"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1.5,2\n3.5,4\n", "Line 1 looks like data"),
        ("a,b, a\n1,2,3\n", "'a' appears more than once"),
        ("a,b\n1,2\n3\n4,5\n", "Line 3 has 1 field"),
        ("a,b\n1\n2\n", "Line 2 has 1 field"),
        ('a,b\n"x\ny",2\n\n3,4,5\n6,7\n', "Line 5 has 3 field"),
        ("a,b\n1,2,3\n4,5,6\n", "Line 2 has more fields"),
        ('a,b\n1,"x\n2,y\n', "line 2 has a stray or unclosed quote"),
        ("a,b\nkg,m\n1,2\n3,4\n", "'kg' in line 2.*header"),
        ("a,b\n-,-\n1,2\n3,4\n", "Line 2 holds only dashes"),
        ("a,b\nx,1\ny,2\nTotal,3\n", "Line 4 holds the totals"),
        pytest.param("a,b\n" + "1,2\n" * 2000 + "\n1,oops\n", "'b' has 'oops' in line 2003", id="late word"),
        (beside_an_id(["12 kg", "15 kg"]), "'12 kg' in line 2"),
        (beside_an_id(["5%", "5"]), "one unit"),
        (beside_an_id(["1.5", "2,5"]), "decimal mark"),
        (beside_an_id(["13/01/2024", "01/13/2024"]), "line 3, which is no possible date"),
        (beside_an_id(["2024-01-01", "2024-01-02", "soon"]), "'soon' in line 4"),
        (beside_an_id(["2024-01-01 10:00Z", "2024-01-01 10:00"]), "time zone"),
        ("a\nééé\n".encode() + b"\xe9\n", "Line 3 has a byte that is not UTF-8"),
        pytest.param(np.random.default_rng(0).bytes(1000), "binary", id="binary"),
        pytest.param(gzip.compress(CLEAN.encode())[:-9], "cut short", id="gzip"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"PK\x03\x04", "xlsx"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(DataError, match=f"table.csv: .*{message}"):
        read(content)


def test_bad_paths_options_and_sizes(read, tmp_path, monkeypatch):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(DataError, match="cannot be opened"):
            read_table(path)
    for name, value in {
        "encoding": "x",
        "delimiter": ";;",
        "decimal": "x",
        "header_line": 0,
        "categorical": "x",
    }.items():
        with pytest.raises(DataError, match=name):
            read(CLEAN, **{name: value})
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(DataError, match="more than 1,000 bytes"):
        read(gzip.compress(CLEAN.encode() * 100))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(st.floats(allow_nan=False), st.integers(-(2**63) + 1, 2**63 - 1), st.text('xé,;"\n|')), max_size=6
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_comes_back_exactly(read, rows, delimiter, decimal, encoding, quoting):
    rows = [(real, whole, f"<{text}>") for real, whole, text in [(0.5, 1, ""), *rows]]
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, quoting=quoting)
    writer.writerows([("a", "b", "c"), *((repr(real).replace(".", decimal), *rest) for real, *rest in rows)])
    assert list(read(stream.getvalue().encode(encoding)).itertuples(index=False, name=None)) == rows


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from([*'10a.,,;"-% \t\n\n\n', "NA", "\u00a0", "\ufeff", "1/2/24"]), max_size=20).map("".join)
)
@pytest.mark.filterwarnings("ignore::torchcop.data.DataWarning")
def test_any_text_gives_a_table_or_a_data_error(read, text):
    try:
        table = read(text)
    except DataError:
        return
    assert table.size > 0


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", "Tromsø Århus m³ £5"),
        ("cp1252", "été café Besançon à côté"),
        ("cp1250", "Łódź Wrocław Białystok Elbląg"),
        ("cp1251", "Москва Казань"),
        ("cp1253", "Αθήνα Θεσσαλονίκη"),
        ("cp932", "東京 大阪 きょう データ"),
        ("gbk", "北京 上海 价格 城市"),
        ("cp949", "서울 부산 가격 도시"),
    ],
)
def test_code_pages_are_found(read, encoding, words):
    cells = [f"in {word}" for word in words.split()] * 3
    with pytest.warns(DataWarning, match="Pass encoding to confirm"):
        assert read(beside_an_id(cells).encode(encoding)).v.tolist() == cells
    assert read(beside_an_id(cells).encode(encoding), encoding=encoding).v.tolist() == cells


def test_a_series_is_sorted_by_its_time(read):
    header, *rows = CLEAN.splitlines()
    assert_frame_equal(read(CLEAN, time="Day"), TABLE.set_index("day"))
    with pytest.warns(DataWarning, match="sorted"):
        assert_frame_equal(read("\n".join([header, *rows[::-1]]), time="day"), TABLE.set_index("day"))
    quarters = read("when,v\n2023Q4,1\nQ1 2024,2\n", time="when").index
    assert quarters.equals(pd.period_range("2023Q4", periods=2, freq="Q"))


@pytest.mark.parametrize(
    ("content", "time", "message"),
    [
        (CLEAN.replace("03-25", "01-02"), "day", "Lines 2 and 4 have the same 'day'"),
        (CLEAN.replace("2024-02-13", ""), "day", "Line 3 has no 'day'"),
        (CLEAN, "city", "no date or number"),
        (CLEAN, "days", "Did you mean 'day'"),
    ],
)
def test_bad_times(read, content, time, message):
    with pytest.raises(DataError, match=message):
        read(content, time=time)


def test_too_many_columns(read):
    names = ",".join(f"c{at}" for at in range(limits.MAX_COLUMNS + 1))
    with pytest.raises(DataError, match="20,001 columns"):
        read(f"{names}\n{names.replace('c', '')}\n")


def test_match_columns():
    table = pd.DataFrame(columns=[" Age ", "city", "CITY", "other"])
    assert list(match_columns(table, ["age", "CITY", "absent"])) == ["age", "city", "CITY", "other"]
    assert table.columns[0] == " Age "
    with pytest.raises(DataError, match="could both be 'City'"):
        match_columns(table, ["City"])
    with pytest.raises(DataError, match="could be 'age' or 'AGE'"):
        match_columns(table, ["age", "AGE"])


@pytest.mark.parametrize("form", ["%m.%Y", "%m/%Y", "%m-%Y", "%YM%m"])
def test_a_column_of_months(read, form):
    months = pd.date_range("2019-08-01", periods=8, freq="MS")
    assert read(beside_an_id(months.strftime(form))).v.tolist() == months.tolist()


@pytest.mark.parametrize("mark", "-/.")
@pytest.mark.parametrize("step", ["D", "MS"])
def test_a_short_year_in_front_is_not_taken_for_the_day(read, mark, step):
    dates = pd.date_range("2023-12-01", periods=45, freq=step)
    with pytest.raises(DataError, match="only if the year is first"):
        read(beside_an_id(dates.strftime(f"%y{mark}%m{mark}%d")))
    dates += pd.Timedelta(days=14)
    assert read(beside_an_id(dates.strftime(f"%d{mark}%m{mark}%y"))).v.tolist() == dates.tolist()


def test_short_years_are_not_torn_a_century_apart(read):
    with pytest.raises(DataError, match="'31/12/68' in line 2, and its century is unclear"):
        read(beside_an_id(["31/12/68", "31/01/69"]))
