"""Flags, configs and help."""

import ast
import sys
from pathlib import Path

import pytest
import yaml

from torchcop.cli import main
from torchcop.cli._config import MAX_BYTES, MAX_DEPTH, parse_yaml
from torchcop.cli._messages import in_flags
from torchcop.cli._models import MODELS, model_options
from torchcop.cli._parser import _COMMANDS, _groups

CONFIGS = Path(__file__).parents[1] / "configs"
STUDIES = {path.stem: path for path in (CONFIGS.parent / "experiments").glob("[a-z]*.py")}
FOR_FIT = [path for path in CONFIGS.glob("*_fit.yaml") if path.stem not in STUDIES]
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12))


@pytest.fixture
def options(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def options(*words):
        assert main(["fit", *words, "--print_config"]) == 0, capsys.readouterr().err
        return yaml.safe_load(capsys.readouterr().out)

    return options


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--hidden", "8", "4", "--heteroscedastic", "false"], {"hidden": [8, 4], "heteroscedastic": False}),
        (
            ["--hidden=8,4", "--day-first", "--max_time", "none"],
            {"hidden": [8, 4], "day_first": True, "max_time": None},
        ),
        (["--missing_values", "-999", "9,9"], {"missing_values": ["-999", "9,9"]}),
        (["--target", "[mg/l]", "--covariates", "2020", "no"], {"target": ["[mg/l]"], "covariates": ["2020", "no"]}),
        (["--model", "GaussianProcess", "--inducing", "64"], {"model": "GaussianProcess", "inducing": 64}),
        (["--model", "multivariate", "--margins", "a b=kde", "c=rank"], {"margins": {"a b": "kde", "c": "rank"}}),
        (["--model", "multivariate", "--pair", "[[frank, joe], [joe]]"], {"pair": [["frank", "joe"], ["joe"]]}),
        (
            ["--model", "covariate-dependent", "--feature_covariates", "copula=", "df=u,v", "--inclusion", "1", "4"],
            {"feature_covariates": {"copula": [], "df": ["u", "v"]}, "inclusion": [1.0, 4.0]},
        ),
    ],
)
def test_flags_are_read_by_their_annotations_and_survive_a_config(options, words, expected):
    found = options(*words)
    assert found.items() >= expected.items()
    Path("run.yaml").write_text(yaml.safe_dump(found))
    assert options("--config", "run.yaml") == found


def test_a_config_keeps_names_as_written_and_flags_override_it(options):
    text = "target: no\ncovariates: &some [1.10, 007, ø]\ncategorical: *some\nlearning-rate: 1e-3\nseed: 1\nprior:\n"
    Path("run.yaml").write_text(text, encoding="utf-16")
    names = ["1.10", "007", "ø"]
    expected = {"target": ["no"], "covariates": names, "categorical": names, "learning_rate": 0.001, "prior": None}
    assert options("--seed", "2", "--config", "run.yaml") == expected | {"seed": 2}


def test_the_configs_for_fit_are_valid(options):
    assert FOR_FIT
    for path in FOR_FIT:
        assert options("--config", str(path)).keys() == yaml.safe_load(path.read_text()).keys()


def test_every_study_has_a_config_and_a_quick_one_with_its_own_keywords():
    for folder in (CONFIGS, CONFIGS / "quick"):
        assert {path.stem for path in folder.glob("*.yaml") if path not in FOR_FIT} == set(STUDIES)
        for name, script in STUDIES.items():
            (study,) = (each for each in ast.parse(script.read_bytes()).body if getattr(each, "name", "") == "main")
            keywords = {each.arg for each in study.args.args + study.args.kwonlyargs}
            assert set(yaml.safe_load((folder / f"{name}.yaml").read_bytes()) or ()) <= keywords, name


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tagret: price", "Did you mean --target?"),
        ("model: ucsv\nknots: 3", "no option --knots, which is for --model regression"),
        ("steps: many", "'steps' must be a whole number"),
        ("seed: 1\nseed: 2", "line 2 is repeated"),
        ("? [a]\n: 1", "no name"),
        ("target: [a\nseed: 1", "not valid YAML in line 2"),
        ("target: \0", "not valid YAML"),
        ("a,b\n1,2", "is no config"),
        ("target: !!python/object/apply:os.mkdir [made]", "has a tag"),
        ("basis: {class_path: this.Network}", "'basis' must be a name"),
        ("target: " + "[" * 200_000, "nested more than 16 deep"),
        ("".join(" " * n + "a:\n" for n in range(17)), "nested more than 16 deep"),
        ("target: &self [*self]", "nested more than 16 deep"),
        (BOMB, "aliases expand"),
        (f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 20}]", "aliases expand"),
        ("#" * (MAX_BYTES + 1), "larger than"),
    ],
    ids=lambda each: each[:20],
)
@pytest.mark.parametrize("loader", ["BaseLoader", "CBaseLoader"])
def test_a_bad_config_is_refused_in_one_line(text, message, loader, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchcop.cli._config._LOADER", getattr(yaml, loader, yaml.BaseLoader))
    Path("run.yaml").write_text(text)
    assert main(["fit", "data.csv", "--out", "fit", "--config", "run.yaml"]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
    assert message in output.err
    assert ([each.name for each in tmp_path.iterdir()], "this" in sys.modules) == (["run.yaml"], False)


def test_a_config_may_reach_the_limit():
    assert str(parse_yaml(b"[" * MAX_DEPTH + b"]" * MAX_DEPTH, "")).count("[") == MAX_DEPTH


@pytest.mark.parametrize("command", _COMMANDS)
def test_help_explains_every_option(command, capsys):
    for model in MODELS if command == "fit" else [""]:
        assert main([command, "--help", *(["--model", model] if model else [])]) == 0
        text, groups = " ".join(capsys.readouterr().out.split()), _groups(command, model)
        assert "`" not in text
        for name, option in (each for group in groups.values() for each in group.items()):
            assert f"--{name} " in text
            assert len(option.meaning) > 5, name
            assert option.meaning.split()[0] in text


def test_a_model_has_a_flag_for_each_keyword_that_text_can_give():
    assert set(model_options("gaussian_process")) == {"margin", "inducing", "standardize"}
    assert set(model_options("ucsv")) == {"margin", "two_stage", "censored", "standardize", "nodes"}


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use method='auto' or method='mcmc'.", "Use --method auto or --method mcmc."),
        ("Pass a larger draws= and warmup=.", "Pass a larger --draws and --warmup."),
        ("draws must be 1 or more. Raise max_time.", "--draws must be 1 or more. Raise --max_time."),
        (
            "my/max_time.csv: Column 'max_time' has 'x'. The draws",
            "my/max_time.csv: Column 'max_time' has 'x'. The draws",
        ),
        ("y has 2 rows. Leave x out.", "The target has 2 rows. Leave --covariates out."),
    ],
)
def test_messages_name_flags(message, expected):
    assert in_flags(message, ["method", "draws", "warmup", "max_time"]) == expected
