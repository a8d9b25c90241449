"""The command line on spreadsheets: their dates and labels, the record of a run, and nothing lost."""

import csv
import io
import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchcop as tc
from torchcop.cli import _output, main
from torchcop.inference.chains import ChainPlan

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")

ROWS = 48
SERIES = "fit data.csv --model autoregressive --method mle --out fit"
MONTHS = pd.date_range("2020-01-01", periods=ROWS, freq="MS")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        found, output = main(command.split() if isinstance(command, str) else command), capsys.readouterr()
        assert found == status, output.err
        return output

    return run


@pytest.fixture
def values():
    noise = np.random.default_rng(0).normal(size=(ROWS, 3))
    return pd.DataFrame(noise + noise[:, :1], columns=["a", "b", "c"]).round(4)


def read(output):
    return pd.read_csv(io.StringIO(output.out), dtype=str)


@pytest.mark.parametrize(
    ("times", "following"),
    [
        ({"When": MONTHS.strftime("%d.%m.%Y")}, "2024-01-01"),
        ({"": MONTHS + pd.Timedelta(days=14)}, "2024-01-15"),
        ({"year": MONTHS.year, "month": MONTHS.month}, "2024-01"),
        ({"Date": MONTHS.strftime("%Y%m%d")}, "2024-01-01"),
        ({"q": pd.period_range("2000Q1", periods=ROWS, freq="Q")}, "2012Q1"),
        ({"year": np.arange(ROWS) * 5 + 1700}, "1940"),
    ],
)
def test_the_time_is_found_sorted_and_continued(run, values, times, following):
    pd.DataFrame(times).assign(a=values["a"])[::-1].to_csv("data.csv", index=False)
    assert run(SERIES).err.count("were sorted") == 1
    model = tc.load("fit").model
    assert (model.names, model.covariates) == (["a"], None)
    assert model.observed["lower"][:, 0].tolist() == values["a"].tolist()
    assert read(run("forecast fit data.csv --steps 1 --draws 10")).iloc[0, 1] == following


def test_doubtful_times_are_refused(run, values):
    values.assign(start=MONTHS, end=MONTHS).to_csv("data.csv", index=False)
    assert "--time" in run(SERIES, 2).err
    assert "Left out 'end'" in run(f"{SERIES} --time start --ignore b c").err
    values.assign(date=MONTHS)[::-1].to_csv("data.csv", index=False)
    assert "not in the order of 'date'" in run(f"{SERIES} --overwrite --covariates date", 2).err
    values.assign(date=MONTHS[np.arange(ROWS) // 2]).to_csv("data.csv", index=False)
    assert "Lines 2 and 3 have the same 'date'" in run(f"{SERIES} --overwrite", 2).err


def test_irregular_dates_are_not_guessed(run, values):
    values[["a"]].assign(date=pd.bdate_range("2024-01-01", periods=ROWS + 1).delete(9)).to_csv("data.csv", index=False)
    run(SERIES)
    assert list(read(run("forecast fit --draws 10")).columns[:2]) == ["step", "mean"]


def test_an_undated_series_is_recognised_in_a_longer_file(run, values):
    for name, rows in {"data": values[:40], "all": values, "new": values[40:]}.items():
        rows[["a"]].to_csv(f"{name}.csv", index=False)
    run(SERIES)
    whole = run("predict fit all.csv --draws 10")
    assert whole.out == run("predict fit new.csv --draws 10").out
    assert read(whole)["row"].tolist() == list(map(str, range(41, 49)))


def test_a_workbook_with_a_file_of_groups(run, values):
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"note": ["see the next sheet"]}).to_excel(book, sheet_name="About")
        values.assign(day=MONTHS).to_excel(book, sheet_name="Returns", index=False)
    Path("sectors.csv").write_text("name,ticker,sector\nC,c,oil\nZ,z,oil\nA,a,bank\nB,b,bank\n")
    command = "fit book.xlsx --sheet Returns --model dynamic_factor --margins rank --out fit --groups sectors.csv"
    assert "sectors.csv:COLUMN" in run(command, 2).err
    summary = run(f"{command}:sector --dynamics constant --method mcmc --chains 1 --warmup 4 --draws 4").out
    assert "df[oil]" in summary
    assert tc.load("fit").diagnostics["run"]["config"]["groups"] == {"a": "bank", "b": "bank", "c": "oil"}


def test_ordered_labels_as_the_target(run, values):
    levels = ["low", "fair", "high"]
    table = values[["b"]].assign(rating=pd.qcut(values["a"], 3, levels))
    table.to_csv("data.csv", index=False)
    command = "fit --target rating data.csv --basis linear --method mle --out fit"
    assert "--ordered rating=" in run(command, 2).err
    assert "'fair', which --ordered lacks" in run(f"{command} --ordered rating=low,high", 2).err
    run(f"{command} --ordered rating=low,fair,high")
    predicted, prediction = read(run("predict fit data.csv")), tc.load("fit").predict(table[["b"]])
    masses = np.stack([prediction.log_prob([level] * ROWS).exp() for level in levels], -1)
    np.testing.assert_allclose(predicted[[f"p[{level}]" for level in levels]].astype(float), masses, rtol=1e-6)
    assert predicted["most_likely"].tolist() == [levels[at] for at in masses.argmax(-1)]
    assert set(read(run("sample fit --given b=0 --n 99"))["rating"]) == set(levels)
    assert "flatter" in run("evaluate fit data.csv").err
    assert "crps" in run("evaluate fit data.csv --folds 2 --draws 10").out


def test_censored_cells(run, values):
    values.assign(a=values["a"].clip(upper=1), c=(values["a"] > 1).astype(int)).to_csv("data.csv", index=False)
    run("fit data.csv --model multivariate --censored A=c --margins normal --method mle --out fit")
    assert tc.load("fit").model.names == ["a", "b"]
    scores = read(run("evaluate fit data.csv --draws 10")).query("measure == 'crps'")
    assert scores["rows"].astype(int).tolist() == [(values["a"] <= 1).sum(), ROWS]


def test_no_cell_is_a_formula_and_the_reader_gets_the_labels_back(run, values):
    labels, names = ["=1+1", "@SUM(A1)", "+a", "-b", "'=kept"], ["=HYPERLINK(1)", "-größe"]
    table = pd.DataFrame({names[0]: values["a"] - 9, names[1]: pd.qcut(values["b"], 5, labels)})
    _output.write_table(table, Path("data.csv"), False)
    Path("run.yaml").write_text(json.dumps({"ordered": {names[1]: labels}}))
    run("fit data.csv --model multivariate --config run.yaml --method mle --out fit")
    run("sample fit --n 200 --out drawn.csv")
    drawn = tc.read_table("drawn.csv")
    assert (list(drawn.columns), set(drawn[names[1]])) == (names, set(labels))
    assert (drawn[names[0]] < 0).all()
    texts = [run(f"{each} fit data.csv --draws 10").out for each in ("predict", "evaluate")]
    for text in [*texts, Path("drawn.csv").read_text(encoding="utf-8")]:
        doubtful = [cell for row in csv.reader(io.StringIO(text)) for cell in row if cell.startswith(tuple("=+-@"))]
        assert np.isfinite(np.array(doubtful, dtype=float)).all()
        assert f"'{names[0]}" in text


def test_out_is_whole_and_is_replaced_only_when_asked(run, values, monkeypatch):
    values[["a"]].to_csv("data.csv", index=False)
    run(SERIES)
    assert run("sample fit --n 3 --out drawn.csv").out == ""
    assert (before := Path("drawn.csv").read_text()) == run("sample fit --n 3").out
    assert "--overwrite" in run("sample fit --out drawn.csv", 2).err
    assert "is no file" in run("sample fit --out fit --overwrite", 2).err
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", lambda _: signal.raise_signal(signal.SIGINT))
        run("sample fit --out drawn.csv --overwrite", 130)
    assert Path("drawn.csv").read_text() == before
    run("sample fit --n 5 --out drawn.csv --overwrite")
    assert len(pd.read_csv("drawn.csv")) == 5
    assert sorted(each.name for each in Path().iterdir()) == ["data.csv", "drawn.csv", "fit"]


def test_a_run_is_repeated_from_its_record_and_resumed_after_ctrl_c(run, values, monkeypatch):
    values.to_csv("data.csv", index=False)
    run("fit data.csv --target a --basis linear --method mcmc --chains 1 --warmup 10 --draws 20 --seed none --out fit")
    first = tc.load("fit")
    record = first.diagnostics["run"]
    assert (record["config"]["seed"], record["config"]["covariates"]) == (first.diagnostics["seed"], ["b", "c"])
    assert (record["versions"]["torchcop"], record["versions"]["pandas"]) == (tc.__version__, pd.__version__)

    iterations, seen = ChainPlan.iterations, []

    def interrupted_once(plan, *parts):
        for iteration in iterations(plan, *parts):
            seen.append(iteration)
            if len(seen) == 15:
                signal.raise_signal(signal.SIGINT)
            yield iteration

    monkeypatch.setattr(ChainPlan, "iterations", interrupted_once)
    assert "The same command goes on" in run("fit --config fit --out again", 130).err
    assert not Path("again").exists()
    run("fit --config fit --out again")
    assert seen == list(range(30))
    assert torch.equal(tc.load("again").samples["beta"], first.samples["beta"])
    assert sorted(each.name for each in Path().iterdir()) == ["again", "data.csv", "fit"]

    values[1:].to_csv("data.csv", index=False)
    assert "has changed since" in run("fit --config fit/fit.json --print_config").err


def test_messages_count_rows_as_the_results_do(run, values):
    values.to_csv("data.csv", index=False)
    values.assign(a=values["a"].mask(values.index == 4)).to_csv("gap.csv", index=False)
    fit = "--target a --basis linear --method mle --out fit"
    assert "in row 5." in run(f"fit gap.csv {fit}", 2).err
    run(f"fit data.csv {fit}")
    assert "in row 5." in run("evaluate fit gap.csv", 2).err
    assert "no order in time." in run("forecast fit", 2).err


def test_a_result_is_not_named_as_another_format(run):
    assert "written as .csv" in run("predict fit new.csv --out result.XLSX", 2).err


def test_a_chosen_target_has_no_columns_for_the_labels_of_others(run, values):
    values.assign(c=np.where(values["c"] > 0, "yes", "no")).to_csv("data.csv", index=False)
    run("fit data.csv --model multivariate --method mle --out fit")
    assert read(run("predict fit data.csv --target a --draws 10")).columns[-1] == "q0.95"
