"""Each study runs from its config at a small size. Their figures are not checked here."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
QUICK = {
    "copula_speed": ("--points 2000 --repeats 1 --vine_dim 3 --families [gaussian,clayton]", "geometric mean", False),
    "factor_scaling": ("--small 20 --large 200 --rows 5 --repeats 1", "memory ratio", False),
    "copula_gallery": ("--figure figure.png --grid 8 --draws 10", "Wrote", False),
    "demo": ("--out fit --steps 40", "CRPS", False),
    "small_tables": ("--data [nonlinear] --repeats 1 --steps 30 --workers 1", "gain_se", False),
    "uci": ("--data [yacht] --splits 1 --rows validation --steps 30 --workers 1", "cover90", True),
    "asset_pricing": ("--draws 50 --steps 30 --figure figure.png", "svi_error", True),
    "regression_speed": ("--repeats 0 --against [200] --alone [] --steps 30", "time ratio", False),
}


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "experiments").glob("[a-z]*.py")))
def test_study_runs(name, request, tmp_path):
    flags, expected, needs_data = QUICK[name]
    if needs_data:
        request.getfixturevalue("data_folder")
    command = [sys.executable, ROOT / "experiments" / f"{name}.py", *flags.split()]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)
    assert result.returncode == 0, result.stderr
    assert expected in result.stdout
