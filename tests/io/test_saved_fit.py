import itertools
import json
import os
import pickle
import shutil
import subprocess
import sys

import pytest
import torch
from torch import nn

import torchcop as tc
from torchcop.io import _folder
from torchcop.models import Regression

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")


def network(width=4):
    return nn.Sequential(nn.Linear(5, width), nn.BatchNorm1d(width), nn.Tanh())


@pytest.fixture
def folder(linear_fit, tmp_path):
    linear_fit.save(tmp_path / "fit")
    return tmp_path / "fit"


def edit(folder, **changes):
    (folder / "fit.json").write_text(json.dumps(json.loads((folder / "fit.json").read_text()) | changes))


@pytest.mark.parametrize("which", ["default_fit", "linear_fit"])
def test_a_fit_comes_back_whole_with_no_pickle(request, which, held_out, tmp_path, monkeypatch):
    posterior = request.getfixturevalue(which)
    for module, name in ((pickle, "load"), (pickle, "loads"), (pickle, "Unpickler"), (torch, "load")):
        monkeypatch.setattr(module, name, None)
    posterior.save(tmp_path / "first")
    generator = torch.get_rng_state()
    tc.load(tmp_path / "first").save(tmp_path / "second")
    loaded = tc.load(tmp_path / "second")
    assert torch.equal(torch.get_rng_state(), generator)
    assert torch.equal(loaded.log_score(*held_out), posterior.log_score(*held_out))
    assert (loaded.method, loaded.diagnostics) == (posterior.method, posterior.diagnostics)
    assert loaded.summary().equals(posterior.summary())


def test_in_a_new_process_after_another_fit(folder, linear_fit):
    script = f"""
import pandas as pd, torch, torchcop as tc
tc.fit(tc.models.Regression("linear"), torch.randn(20), torch.randn(20, 2), method="mle")
print(tc.load({str(folder)!r}).predict(pd.DataFrame({{"curve": [1.0], "line": [55.0], "town": ["Oslo"]}})).mean.item())
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    import pandas as pd

    row = pd.DataFrame({"curve": [1.0], "line": [55.0], "town": ["Oslo"]})
    assert float(output) == pytest.approx(linear_fit.predict(row).mean.item(), rel=1e-12)


@pytest.mark.parametrize(("members", "trained"), [(1, True), (2, True), (1, False)])
def test_a_users_network_is_handed_back(train, held_out, tmp_path, members, trained):
    model = Regression(network().requires_grad_(trained), members=members)
    posterior = tc.fit(model, *train, method="svi", steps=20, draws=20, progress=False)
    posterior.save(tmp_path)
    loaded = tc.load(tmp_path, modules={"basis": network()})
    assert torch.equal(loaded.log_score(*held_out), posterior.log_score(*held_out))
    with pytest.raises(tc.DataError, match=r"modules=\{'basis'"):
        tc.load(tmp_path)
    with pytest.raises(tc.DataError, match="same architecture"):
        tc.load(tmp_path, modules={"basis": network(7)})


def test_known_margins_are_saved_and_others_are_handed_back(train, held_out, tmp_path):
    class Own(torch.distributions.LogNormal):
        pass

    for name, margin in {"known": torch.distributions.Gamma(2.0, 1.0), "own": Own(0.0, 1.0)}.items():
        posterior = tc.fit(Regression("linear", margin=margin), *train, method="mle")
        posterior.save(tmp_path / name)
        loaded = tc.load(tmp_path / name, modules={"margin": margin} if name == "own" else None)
        assert torch.equal(loaded.log_score(*held_out), posterior.log_score(*held_out))


def test_a_users_model_is_handed_back(train, tmp_path):
    class Own(Regression):
        pass

    posterior = tc.fit(Own("linear"), *train, method="mle")
    posterior.diagnostics["pareto_k"] = float("inf")
    posterior.save(tmp_path)
    loaded = tc.load(tmp_path, modules={"model": Own("linear")})
    assert torch.equal(loaded.log_score(*train), posterior.log_score(*train))
    assert loaded.diagnostics == posterior.diagnostics


def test_nothing_is_overwritten_unasked(folder, linear_fit, default_fit):
    with pytest.raises(FileExistsError, match="overwrite=True"):
        default_fit.save(folder)
    default_fit.save(folder, overwrite=True)
    assert tc.load(folder).method == "svi"
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="something other"):
        linear_fit.save(folder, overwrite=True)


def test_a_failed_save_leaves_the_old_fit(folder, default_fit, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(_folder.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        default_fit.save(folder, overwrite=True)
    assert tc.load(folder).method == "mcmc"
    assert list(folder.parent.iterdir()) == [folder]


@pytest.mark.parametrize("replacing", [True, False])
def test_a_save_killed_at_any_step_leaves_a_whole_fit(tmp_path, linear_fit, default_fit, monkeypatch, replacing):
    """The disk is copied around each step that changes it, which is what a kill at that moment would leave."""
    disk, moments = tmp_path / "disk", []
    disk.mkdir()
    if replacing:
        linear_fit.save(disk / "fit")

    def watched(step):
        def run(*arguments):
            moments.append(shutil.copytree(disk, tmp_path / f"moment {len(moments)}"))
            step(*arguments)
            moments.append(shutil.copytree(disk, tmp_path / f"moment {len(moments)}"))

        return run

    with monkeypatch.context() as patch:
        for name in ("fsync", "replace", "rename"):
            patch.setattr(os, name, watched(getattr(os, name)))
        default_fit.save(disk / "fit", overwrite=True)
    found = [tc.load(each / "fit").method if (each / "fit").exists() else None for each in moments]
    assert [method for method, _ in itertools.groupby(found)] == ["mcmc" if replacing else None, "svi"]
    for each in moments:
        linear_fit.save(each / "fit", overwrite=True)
        assert tc.load(each / "fit").method == "mcmc"
        assert len(list((each / "fit").iterdir())) == 2


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "fit.json").unlink(), "not a saved fit"),
        (lambda folder: (folder / "fit.json").write_text('{"format": '), "cut short"),
        (lambda folder: (folder / "fit.json").write_text("[]"), "not a fit saved by torchcop"),
        (lambda folder: (folder / "tensors.safetensors").write_bytes(b"abc"), "cut short"),
        (lambda folder: edit(folder, format_version=2), "Upgrade"),
        (lambda folder: edit(folder, format_version="one"), "damaged"),
        (lambda folder: (folder / "fit.json").write_text("[" * 100_000), "damaged"),
        (lambda folder: edit(folder, model="this.Model"), "no model called"),
        (lambda folder: edit(folder, learnt={}), "damaged"),
    ],
)
def test_bad_folders(folder, damage, message):
    damage(folder)
    with pytest.raises(tc.DataError, match=message):
        tc.load(folder)
    assert "this" not in sys.modules
