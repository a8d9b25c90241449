"""Every command on every model, beside what the library gives for the same fit."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchcop as tc
from torchcop.cli import main
from torchcop.cli._models import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")

FITTED, FEW = 100, "--method mcmc --chains 1 --warmup 8 --draws 20"
OPTIONS = {
    "regression": "--target a --covariates push --basis linear --method mle",
    "gaussian_process": "--target a --covariates push --method mle",
    "multivariate": "--ignore push --method mle",
    "markov_vine": "--target a --pair gaussian --method mle",
    "autoregressive": "--target a b --covariates push --margins normal --method mle",
    "ucsv": f"--target a {FEW}",
    "covariate_dependent": "--target a b --ignore c --copula gaussian --margins rank --select false --method mle",
    "dynamic_factor": f"--ignore push --copula gaussian --margins garch --dynamics constant {FEW}",
}


@pytest.fixture(scope="module")
def panel():
    random, rows = np.random.default_rng(1), 112
    push, common = random.normal(size=(2, rows))
    for at in range(1, rows):
        common[at] += 0.6 * common[at - 1]
    columns = {name: common + 0.5 * push + 0.6 * random.normal(size=rows) for name in "abc"}
    return pd.DataFrame(columns | {"push": push}, pd.date_range("2010-01-01", periods=rows, freq="MS", name="date"))


@pytest.fixture(scope="module")
def folder(panel, tmp_path_factory):
    path = tmp_path_factory.mktemp("models")
    panel[:FITTED].to_csv(path / "old.csv")
    panel[FITTED:].to_csv(path / "new.csv")
    panel.to_csv(path / "all.csv")
    return path


@pytest.fixture
def run(folder, monkeypatch, capsys):
    """Runs a command on the fit that it names, which is made on first use. It gives the table, or else the message."""
    monkeypatch.chdir(folder)

    def run(command, status=0):
        name = command.split()[1]
        if not (folder / name).exists():
            assert main(f"fit old.csv --model {name} --out {name} {OPTIONS[name]}".split()) == 0, (
                capsys.readouterr().err
            )
            capsys.readouterr()
        found, output = main(command.split()), capsys.readouterr()
        assert found == status, output.err
        return output.err if status or not output.out else pd.read_csv(io.StringIO(output.out))

    return run


def split(posterior, rows):
    return rows[posterior.model.response_names], rows[["push"]] if posterior.model.covariates else None


def test_every_model_can_be_named():
    built_in = {getattr(tc.models, name) for name in tc.models.__all__}
    assert built_in - set(MODELS.values()) == {tc.models.Model, tc.models.StateSpace, tc.models.TrainingPlan}
    assert list(OPTIONS) == list(MODELS)


@pytest.mark.parametrize("name", MODELS)
def test_predict_sample_and_evaluate(name, run, panel):
    predicted, posterior = run(f"predict {name} new.csv --draws 200"), tc.load(name)
    y, x = split(posterior, panel[FITTED:])
    assert len(predicted) == y.size
    assert (predicted["q0.05"] < predicted["q0.5"]).all()
    assert predicted[["mean", "sd"]].notna().all(axis=None)

    drawn = run(f"sample {name} new.csv")
    assert len(drawn) == len(y)
    assert list(drawn.columns[-y.shape[1] :]) == list(y.columns)
    assert drawn.equals(run(f"sample {name} new.csv"))

    scores = run(f"evaluate {name} new.csv --draws 64").set_index("measure")["value"]
    assert scores["log_score"] == pytest.approx(float(posterior.log_score(y, x).mean()), rel=1e-6)
    assert scores["log_score"] == pytest.approx(scores[["log_score_margin", "log_score_copula"]].sum(), rel=1e-6)


@pytest.mark.parametrize(
    "name", [name if name == "multivariate" else pytest.param(name, marks=pytest.mark.slow) for name in MODELS]
)
def test_report(name, run, folder):
    run(f"report {name} new.csv --out {name}.html")
    page = (folder / f"{name}.html").read_text(encoding="utf-8")
    assert page.lower().startswith("<!doctype html")
    assert MODELS[name].__name__ in page


@pytest.mark.parametrize("name", ["markov_vine", "ucsv", "dynamic_factor"])
def test_a_forecast_has_its_dates_and_follows_the_newer_rows(name, run, panel):
    assert run(f"forecast {name} --steps 2 --draws 50")["date"].unique().tolist() == ["2018-05-01", "2018-06-01"]
    table = run(f"forecast {name} all.csv --steps 2 --draws 2000")
    assert table["date"].unique().tolist() == ["2019-05-01", "2019-06-01"]
    posterior = tc.load(name)
    paths = posterior.extend(*split(posterior, panel[FITTED:])).forecast(2).sample((2000,)).reshape(2000, -1).numpy()
    assert (abs(table["mean"] - paths.mean(0)) < 4 * paths.std(0) * np.sqrt(2 / 2000)).all()


def test_blank_rows_give_a_forecast_its_covariates(run, panel):
    future = panel.copy()
    future.iloc[-3:, :3] = np.nan
    future.to_csv("future.csv")
    table, posterior = run("forecast autoregressive future.csv"), tc.load("autoregressive")
    expected = posterior.extend(*split(posterior, panel[FITTED:-3])).forecast(3, panel[["push"]][-3:])
    assert table["date"].unique().tolist() == ["2019-02-01", "2019-03-01", "2019-04-01"]
    assert (abs(table["mean"] - expected.mean.flatten().numpy()) < 4 * table["sd"] / np.sqrt(4000)).all()
    assert "4 rows of them" in run("forecast autoregressive future.csv --steps 4", 2)
    paths = run("forecast covariate_dependent future.csv --paths --draws 2")
    assert (list(paths.columns), paths["path"].tolist()) == (["path", "step", "date", "a", "b"], [1, 1, 1, 2, 2, 2])


@pytest.mark.parametrize("name", ["regression", "gaussian_process", "multivariate"])
def test_independent_rows_have_no_forecast(name, run):
    assert "Use torchcop predict" in run(f"forecast {name}", 2)


def test_a_table_predicts_its_blank_cells_from_the_rest(run, folder):
    (folder / "blanks.csv").write_text("A,b,note\n2,,x\n,-2,y\n")
    table, row = run("predict multivariate blanks.csv"), tc.load("multivariate").predict()
    assert list(zip(table["row"], table["column"], strict=True)) == [(1, "b"), (1, "c"), (2, "a"), (2, "c")]
    expected = torch.cat([row.condition({"a": 2.0}).mean, row.condition({"b": -2.0}).mean]).numpy()
    assert (abs(table["mean"] - expected) < 4 * table["sd"] * np.sqrt(1 / 2000 + 1 / 8000)).all()
    (folder / "other.csv").write_text("u,v\n1,2\n")
    assert "has no column 'a'" in run("predict multivariate other.csv", 2)
    assert run("predict multivariate blanks.csv --target a")["column"].tolist() == ["a", "a"]


@pytest.mark.parametrize("name", ["multivariate", "autoregressive", "covariate_dependent", "dynamic_factor"])
def test_given_values_move_the_other_columns(name, run):
    push = "push=0" if "--ignore push" not in OPTIONS[name] else ""
    low, high = (run(f"sample {name} --n 200 --given a={value} {push}") for value in (-2, 2))
    assert set(low.columns) <= {"push", "a", "b", "c"}
    assert (set(low["a"]), set(high["a"])) == ({-2}, {2})
    assert stats.ttest_ind(high["b"], low["b"]).statistic > 5
    assert run(f"predict {name} --draws 200 --given a=2 {push}")["mean"].iloc[0] > low["b"].mean()


def test_a_range_may_be_given(run):
    assert run("sample multivariate --n 50 --given a=1..1.5")["a"].between(1, 1.5).all()
    assert "Only the model multivariate" in run("sample dynamic_factor --given a=1..2", 2)


def test_sampled_scores_agree_with_a_normal_s_closed_forms(run, panel):
    """Normal margins under a Gaussian copula, at an estimate, give normal predictions."""
    cells = run("predict autoregressive new.csv --draws 4000").query("column == 'b'")
    table = run("evaluate autoregressive all.csv --draws 4000 --coverage 0.8 --var 0.2 --weights b=1")
    sd, scores = cells["sd"].to_numpy(), table.query("column != 'a'").set_index("measure")["value"]
    z = (panel["b"][FITTED:].to_numpy() - cells["mean"].to_numpy()) / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert scores["crps"] == pytest.approx(crps.mean(), abs=4 * sd.mean() * np.sqrt(2 / 4000 / len(z)))
    edge = 4 * np.sqrt(2 / 4000)
    assert (abs(z) < 1.2816 - edge).mean() <= scores["coverage_0.8"] + 1e-9
    assert (abs(z) < 1.2816 + edge).mean() >= scores["coverage_0.8"] - 1e-9
    assert (z < -0.8416 - edge).sum() <= scores["var_0.2_violations"] <= (z < -0.8416 + edge).sum()


def test_refits_equal_the_library_s(run, panel):
    options = {"method": "mle", "progress": False}
    folds = tc.evaluation.cross_validate(
        tc.models.Regression("linear"), panel["a"], panel[["push"]], folds=2, **options
    )
    table = run("evaluate regression all.csv --folds 2 --draws 32")
    assert (table["value"][0], table["rows"][0]) == (pytest.approx(folds.total / len(panel)), len(panel))
    windows = tc.evaluation.expanding_window(
        tc.models.MarkovVine(pair="gaussian"), panel["a"], start=106, fits=2, **options
    )
    table = run("evaluate markov_vine all.csv --windows 2 --start 106 --draws 32")
    assert (table["value"][0], table["rows"][0]) == (pytest.approx(windows.total / 6), 6)
    assert "Use --windows" in run("evaluate markov_vine all.csv --folds 2", 2)
    assert "no rows after" in run("evaluate markov_vine old.csv", 2)
