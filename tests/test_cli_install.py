"""The package as others get it: its declared dependencies, a wheel, and an install from a git URL."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pandas as pd
import pytest

import torchcop as tc

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--no-cache-dir"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) == "import_module":
            yield from (each.value for each in node.args if isinstance(each, ast.Constant))


def test_every_import_is_a_declared_dependency():
    def normal(requirement):
        return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()

    declared = set(map(normal, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]))
    names = {name.split(".")[0] for path in (ROOT / "torchcop").rglob("*.py") for name in imported_names(path)}
    foreign, providers = names - sys.stdlib_module_names - {"torchcop"}, metadata.packages_distributions()
    assert "torch" in foreign
    assert {name for name in foreign if not declared & set(map(normal, providers.get(name, ())))} == set()


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, encoding="utf-8", **options)
    if result.returncode:
        pytest.fail("\n".join(line for line in result.stderr.splitlines() if not line.startswith(("#", "import "))))
    return result


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(route, train, held_out, tmp_path):
    if shutil.which("git") is None or not (ROOT / ".git").exists():
        pytest.skip("needs git, and a checkout")
    site, work, source = tmp_path / "site", tmp_path / "work", f"git+{ROOT.as_uri()}"
    if route == "wheel":
        # From a copy, since a build writes into its source.
        shutil.copytree(ROOT / "torchcop", tmp_path / "source/torchcop", ignore=shutil.ignore_patterns("__pycache__"))
        for name in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / name, tmp_path / "source")
        run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, tmp_path / "source")
        (source,) = tmp_path.glob("torchcop-*-py3-none-any.whl")
    run(*PIP, "install", *OFFLINE, "--target", site, source)
    assert (site / "torchcop/py.typed").exists()

    work.mkdir()
    pd.concat(train, axis=1).to_csv(work / "data.csv", index=False)
    pd.concat(held_out, axis=1)[:50].to_csv(work / "new.csv", index=False)
    # Python then names the file of each module that it loads.
    options = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site), "PYTHONVERBOSE": "1"}}
    results = [
        run(site / "bin/torchcop", *command.split(), **options)
        for command in ("fit data.csv --target price --steps 60 --out fit", "predict fit new.csv", "report fit new.csv")
    ]
    for result in results:
        assert str(site / "torchcop" / "cli") in result.stderr
        assert f"{ROOT / 'torchcop'}{os.sep}" not in result.stderr
    predicted = [float(line.split(",")[0]) for line in results[1].stdout.splitlines()[1:]]
    assert predicted == pytest.approx(tc.load(work / "fit").predict(held_out[1][:50]).mean.tolist(), rel=1e-6)
    assert "price" in results[2].stdout
    assert results[2].stdout.lower().startswith("<!doctype html")
