"""Each study runs at the small size in configs/quick, whose first line says what it prints. No figure is checked."""

import runpy
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]


@pytest.mark.filterwarnings("ignore::torchcop.FitWarning")
@pytest.mark.parametrize("script", sorted((ROOT / "experiments").glob("[a-z]*.py")), ids=lambda path: path.stem)
def test_study_runs(script, tmp_path, monkeypatch, capsys):
    config = ROOT / "configs" / "quick" / f"{script.stem}.yaml"
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), "--config", str(config)])
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as stop:
        if "Set TORCHCOP_DATA" not in str(stop):
            raise
        pytest.skip("TORCHCOP_DATA does not name the folder of validation data")
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)
    assert config.read_text().splitlines()[0].removeprefix("# prints: ") in capsys.readouterr().out
