import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchcop as tc
from torchcop.cli import main


@pytest.fixture(autouse=True)
def _files(train, held_out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.concat(train, axis=1).to_csv("data.csv", index=False)
    held_out[1][["town", "curve", "line"]][:20].to_csv("new.csv", index=False)


def test_fit_then_predict_equals_the_library(train, held_out, capsys):
    assert main(["fit", "data.csv", "--target", "price", "--out", "fit", "--steps", "60", "--members", "4"]) == 0
    assert "SVI" in capsys.readouterr().err
    assert main(["predict", "fit", "new.csv", "--quantiles", "0.1", "0.9"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    prediction = tc.fit(tc.models.Regression(members=4), *train, steps=60).predict(held_out[1][:20])
    assert list(table.columns) == ["mean", "sd", "q0.1", "q0.9"]
    np.testing.assert_allclose(
        table.T, [prediction.mean, prediction.stddev, prediction.icdf(0.1), prediction.icdf(0.9)], rtol=1e-6
    )


def test_unnamed_row_numbers_are_not_a_covariate(train, capsys):
    pd.concat(train, axis=1).to_csv("data.csv")
    assert main(["fit", "data.csv", "--target", "price", "--basis", "linear", "--method", "mle", "--out", "fit"]) == 0
    assert "row labels" in capsys.readouterr().err
    assert main(["predict", "fit", "new.csv"]) == 0


def test_a_config_with_flags_on_top(capsys):
    Path("run.yaml").write_text("target: PRICE\ncovariates: [curve, line]\nbasis: linear\nmethod: mcmc\n")
    assert main(["fit", "data.csv", "--config", "run.yaml", "--method", "mle", "--out", "fit"]) == 0
    assert "beta[line]" in capsys.readouterr().out
    assert (tc.load("fit").method, tc.load("fit").samples["beta"].shape) == ("mle", (1, 1, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit data.csv --target prise --out new", "Did you mean 'price'?"),
        ("fit absent.csv --target price --out new", "absent.csv"),
        ("fit data.csv --target town --out new", "town"),
        ("fit data.csv --target price --out new --covariates price line", "is the target"),
        ("fit data.csv --target price --out new --basis tree", "'tree'"),
        ("fit data.csv --target price --out fit", "--overwrite"),
        ("predict . new.csv", "not a saved fit"),
        ("predict fit new.csv --quantiles 95", "between 0 and 1"),
        ("predcit fit new.csv", "Did you mean 'predict'?"),
        ("predict fit new.csv --quantile 0.5", "Did you mean --quantiles?"),
        ("predict fit", "needs 'curve', 'line', 'town'"),
        ("predict fit new.csv data.csv", "one argument too many"),
        ("evaluate fit new.csv", "no column 'price'"),
        ("sample fit new.csv --given twon=Oslo", "Did you mean 'town'?"),
        ("sample fit new.csv -n 1000000000000000", "GiB"),
        ("fit data.csv --target price", "needs --out"),
        ("fit data.csv --out new", "--model multivariate"),
        ("fit data.csv --target price,line --out new", "has one --target"),
        ("fit data.csv --target price --out data.csv/new", "no folder"),
        ("fit data.csv --target price --out new --config absent.yaml", "absent.yaml: No such file"),
        ("fit data.csv --target price --out new --draws 1000000000000000", "GiB"),
        ("fit data.csv --target price --out new --seed 99999999999999999999", "--seed is too large"),
        ("fit data.csv --out new --model markovine", "Did you mean 'markov_vine'?"),
        ("fit data.csv --out new --model multivariate --margin kde", "Did you mean --margins?"),
        ("fit data.csv --out new --model multivariate --copula vine --structure 1 2", "wrong form"),
        ("fit data.csv --out new --model autoregressive --order 0", "--order must be"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(linear_fit, capsys, arguments, message):
    linear_fit.save("fit")
    assert main(arguments.split()) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err


def test_the_installed_command_in_an_ascii_locale(linear_fit):
    linear_fit.save("fit")
    Path("new.csv").write_text("Curve;LINE\n0,5;50\n", encoding="utf-8-sig")
    command = [Path(sys.executable).with_name("torchcop"), "sample", "fit", "new.csv", "--given", "town=Bodø"]
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    result = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, env=ascii_only)
    assert result.stdout.startswith("curve,line,town,price\n0.5,50,Bodø,")
    assert result.stderr.startswith("torchcop: warning:")
