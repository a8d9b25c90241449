"""A fit that is killed, interrupted or diverges loses nothing."""

import json
import os
import pickle
import signal
import subprocess
import sys

import lightning
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchcop as tc
from torchcop import models
from torchcop.training import FitInterrupted, _checkpoint
from torchcop.training._checkpoint import Checkpoint
from torchcop.training._identity import describe_model, digest

pytestmark = pytest.mark.filterwarnings("ignore::torchcop.FitWarning")

SHORT = {"chains": 2, "warmup": 12, "draws": 6, "progress": False}


class Killed(BaseException):
    """Nothing catches it, so nothing is written on the way out."""


class Location(models.Model):
    """Has no sampler of its own. Can send its process Ctrl-C at one of its calls."""

    broadcasts = True
    calls = interrupt_at = 0

    def joint(self, batch):
        Location.calls += 1
        if Location.calls == Location.interrupt_at:
            signal.raise_signal(signal.SIGINT)
        centre, scale = pyro.sample("centre", dist.Normal(0.0, 10.0)), pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", len(batch["y"])):
            pyro.sample("y", dist.Normal(centre, scale), obs=batch["y"])


def rows(kind, count=40):
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(count, 3, dtype=torch.float64, generator=generator)
    table = x + x.sum(1, keepdim=True)
    y = x[:, 0] + 0.5 * torch.randn(count, dtype=torch.float64, generator=generator)
    return {
        "column": (y,),
        "regression": (y, x),
        "counts": (y.abs().round(), x),
        "table": (table,),
        "long table": (torch.randn(120, 4, dtype=torch.float64, generator=generator).cumsum(1),),
        "pair": (table[:, :2], y[:, None]),
        "binary": ((table > 0).double(),),
        "mixed": (torch.cat([table[:, :2], (table[:, 2:] > 0).double()], 1),),
        "ordinal series": (y.abs().round().clamp(max=2),),
    }[kind]


def assert_same(first, second):
    assert (first.method, first.samples.keys()) == (second.method, second.samples.keys())
    torch.testing.assert_close(first.samples, second.samples, rtol=0, atol=0)
    torch.testing.assert_close(first.model.state_dict(), second.model.state_dict(), rtol=0, atol=0)
    assert json.dumps(first.diagnostics) == json.dumps(second.diagnostics)
    for name, path in first.states.items():
        torch.testing.assert_close(path.mean, second.states[name].mean, rtol=0, atol=0)


def fit_through_kills(monkeypatch, folder, every, *arguments, **options):
    """Kill the fit at every so many steps and iterations, and call it again. Gives it, and the states written."""
    write, names, asked = Checkpoint.write, [], []

    def write_and_die(self, name, state):
        write(self, name, state)
        names.append(name)
        raise Killed

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "is_due", lambda self: asked.append(None) or len(asked) % every == 0)
        patch.setattr(Checkpoint, "write", write_and_die)
        for _ in range(40):
            try:
                return tc.fit(*arguments, checkpoint=folder, **options), names
            except Killed:
                torch.rand(1)
    raise AssertionError("The fit makes no progress.")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "keywords", "kind"),
    [
        ("Location", {}, "column"),
        ("Regression", {"basis": "linear", "prior": "ridge"}, "regression"),
        ("Multivariate", {}, "mixed"),
        slow("MarkovVine", {"pair": "gaussian"}, "ordinal series"),
        slow("Regression", {"basis": "linear", "prior": "spike_slab"}, "counts"),
        slow("Multivariate", {"copula": "clayton"}, "binary"),
        slow("Multivariate", {"copula": "student_t", "margins": "normal"}, "table"),
        slow("Multivariate", {"select": True}, "binary"),
        slow("Multivariate", {"copula": "gumbel", "margins": "rank_likelihood"}, "table"),
        slow("Autoregressive", {}, "column"),
        slow("GaussianProcess", {}, "regression"),
        slow("UCSV", {}, "column"),
        slow("DynamicFactor", {"margins": "rank"}, "table"),
        slow("DynamicFactor", {"margins": "rank", "sampler": "particle_gibbs", "particles": 4}, "table"),
        slow("DynamicFactor", {"margins": "rank", "copula": "gaussian", "dynamics": "constant"}, "table"),
        slow("CovariateDependent", {"copula": "gaussian", "margins": "rank"}, "pair"),
        slow("CovariateDependent", {"copula": "clayton", "margins": "rank", "sampler": "newton"}, "pair"),
    ],
)
def test_every_sampler_resumes_to_the_same_draws(name, keywords, kind, monkeypatch, tmp_path):
    model = Location() if name == "Location" else getattr(models, name)(**keywords)
    resumed, names = fit_through_kills(monkeypatch, tmp_path, 7, model, *rows(kind), method="mcmc", **SHORT)
    assert len(names) == 3  # In the warm-up, among the draws, and at the end.
    assert_same(resumed, tc.fit(model, *rows(kind), method="mcmc", **SHORT))


@pytest.mark.parametrize(
    ("model", "kind", "options"),
    [
        (models.Regression(members=2, hidden=(4,)), "regression", {"method": "mcmc", "batch_size": 9}),
        slow(models.Regression("spline"), "regression", {"method": "svi"}),
        slow(models.Multivariate("clayton"), "binary", {"method": "svi"}),
        slow(models.Multivariate(), "binary", {"method": "svi", "guide": "va2"}),
        slow(models.UCSV(), "column", {"method": "svi"}),
        slow(models.DynamicFactor("gaussian", margins="garch"), "long table", {"method": "svi"}),
    ],
)
def test_svi_resumes_to_the_same_fit(model, kind, options, monkeypatch, tmp_path):
    monkeypatch.setattr(models.Model, "check_by_mcmc", lambda *_: {"passed": True, "problems": []})
    options = SHORT | {"steps": 30, "warmup": 4, "draws": 4} | options
    resumed, names = fit_through_kills(
        monkeypatch, tmp_path, 7 if "batch_size" in options else 17, model, *rows(kind), **options
    )
    assert names.count("svi") >= 2
    assert_same(resumed, tc.fit(model, *rows(kind), **options))


@pytest.mark.parametrize("estimator", ["persistent", "score"])
def test_a_guide_keeps_what_it_carries_between_steps(estimator, monkeypatch, tmp_path):
    monkeypatch.setattr(models.Model, "check_by_mcmc", lambda *_: {"passed": True, "problems": []})
    model = models.Multivariate("clayton")
    keywords = (
        {"latent": "va2", "estimator": "score"}
        if estimator == "score"
        else {"latent": "sequential", "persistent": True}
    )
    options = SHORT | {"steps": 8, "method": "svi", "guide": tc.guides.VBDA(model, **keywords)}
    resumed, _ = fit_through_kills(monkeypatch, tmp_path, 4, model, *rows("binary"), **options)
    assert_same(resumed, tc.fit(model, *rows("binary"), **options))


def test_auto_resumes_between_svi_and_mcmc_under_the_seed_that_it_picked(monkeypatch, tmp_path):
    options = SHORT | {"steps": 3}
    resumed, names = fit_through_kills(monkeypatch, tmp_path, 99, Location(), *rows("column"), seed=None, **options)
    assert names == ["svi", "chains-loop-1"]
    assert_same(resumed, tc.fit(Location(), *rows("column"), seed=resumed.diagnostics["seed"], **options))


@pytest.mark.slow
def test_a_process_killed_in_the_middle_of_a_write_resumes(tmp_path):
    script = f"""
import os, signal, torch, torchcop as tc
from torchcop.training._checkpoint import Checkpoint
Checkpoint.is_due, writes = lambda self: True, []
os.fsync = lambda file: len(writes) < 15 and not writes.append(file) or os.kill(os.getpid(), signal.SIGKILL)
tc.fit(tc.models.Regression("linear"), *torch.load("rows"), method="mcmc", checkpoint="kept", **{SHORT})
"""
    torch.save(rows("regression"), tmp_path / "rows")
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=False).returncode == -signal.SIGKILL
    assert len(os.listdir(tmp_path / "kept")) == 3
    assert Checkpoint(tmp_path / "kept").read("chains-loop-1")["done"] == 14
    call = models.Regression("linear"), *rows("regression")
    assert_same(*(tc.fit(*call, method="mcmc", checkpoint=each, **SHORT) for each in (tmp_path / "kept", None)))


def test_checkpoints_grow_rarer_up_to_a_minute(monkeypatch, tmp_path):
    now, times = [0.0], []
    monkeypatch.setattr(_checkpoint.time, "monotonic", lambda: now[0])
    checkpoint = Checkpoint(tmp_path)
    for now[0] in range(1000):
        if checkpoint.is_due():
            checkpoint.write("state", {})
            times.append(now[0])
    assert times[:2] == [2, 4]
    assert times[-1] - times[-2] == 60


class TestRefusals:
    @pytest.fixture
    def fit(self, tmp_path, train):
        def fit(model=None, y=train[0][:30], **options):
            model = model or models.Regression("linear", prior="ridge", margin="normal")
            options = {"method": "mcmc", "warmup": 1, "draws": 1, "progress": False, "checkpoint": tmp_path} | options
            return tc.fit(model, y, train[1][:30], **options)

        fit()
        return fit

    def test_another_fit(self, fit, train, tmp_path):
        before = {each: each.read_bytes() for each in tmp_path.iterdir()}
        for change, named in [
            ({"draws": 2}, r"draws \(1 then, 2 now\)"),
            ({"seed": 1}, "seed"),
            ({"y": train[0][:30] + 1e-9}, "data"),
            ({"model": models.Regression("linear", prior="horseshoe", margin="normal")}, "model's prior"),
            ({"model": models.Multivariate()}, "model"),
        ]:
            with pytest.raises(tc.DataError, match=f"another fit, which differs in its {named}"):
                fit(**change)
        fit(max_time=1.0)
        assert before == {each: each.read_bytes() for each in tmp_path.iterdir()}

    @pytest.mark.parametrize("name", ["checkpoint.json", "chains-loop-1.state"])
    def test_a_damaged_file(self, fit, tmp_path, name):
        content = (tmp_path / name).read_bytes()
        for damaged in (b"", content[: len(content) // 2], content[:-1] + b"?"):
            (tmp_path / name).write_bytes(damaged)
            with pytest.raises(tc.DataError, match="damaged"):
                fit()

    def test_a_state_that_is_not_plain_data(self, fit, tmp_path):
        Checkpoint(tmp_path).write("chains-loop-1", {"parts": pickle.PickleError()})
        with pytest.raises(tc.DataError, match="not plain data"):
            fit()

    def test_a_foreign_folder(self, fit, tmp_path):
        (tmp_path / "own").mkdir()
        (tmp_path / "own" / "notes.txt").write_text("mine")
        for path in (tmp_path / "own", tmp_path / "own" / "notes.txt"):
            with pytest.raises(FileExistsError, match="something other than a checkpoint"):
                fit(checkpoint=path)
        assert [each.read_text() for each in (tmp_path / "own").iterdir()] == ["mine"]


def test_a_network_is_known_by_its_shape_and_its_frozen_weights():
    def describe(width, frozen):
        network = torch.nn.Sequential(torch.nn.Linear(3, width).requires_grad_(not frozen), torch.nn.Linear(width, 2))
        return describe_model(models.Regression(network))

    assert describe(4, False) == describe(4, False) != describe(5, False)
    assert describe(4, True) != describe(4, True)


def test_a_table_is_known_by_its_values_labels_and_order():
    table = pd.DataFrame({"a": [1.0, None], "b": pd.Categorical(["x", "y"]), "c": [pd.Interval(0, 1), 2]})
    others = [
        table[::-1],
        table.rename(columns={"a": "d"}),
        table.fillna({"a": 0.0}),
        table.assign(b=table["b"].cat.as_ordered()),
        table.assign(c=[pd.Interval(0, 2), 2]),
        table.set_index(["a", "b"], drop=False),
    ]
    assert digest(table) == digest(table.copy())
    assert len({digest(each) for each in (table, *others)}) == 1 + len(others)


@pytest.mark.parametrize("method", ["svi", "mcmc"])
def test_ctrl_c_keeps_what_is_done(method, monkeypatch, tmp_path, request):
    # A job in the background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def fit(at=0, **options):
        monkeypatch.setattr(Location, "calls", 0)
        monkeypatch.setattr(Location, "interrupt_at", at)
        return tc.fit(Location(), *rows("column"), method=method, steps=40, **SHORT | {"draws": 12} | options)

    whole = fit()
    late = Location.calls - 30
    for folder in (None, tmp_path):
        with pytest.raises(FitInterrupted, match="partial fit") as caught:
            fit(late, checkpoint=folder)
        partial = pickle.loads(pickle.dumps(caught.value)).posterior
        assert partial.diagnostics["interrupted"]
        assert "interrupted" in repr(partial)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if method == "mcmc":
        assert 0 < (draws := partial.samples["centre"].shape[1]) < 12
        assert torch.equal(partial.samples["centre"], whole.samples["centre"][:, :draws])
    else:
        assert 0 < partial.diagnostics["steps"] < 40
    assert_same(fit(checkpoint=tmp_path), whole)
    assert Location.calls < late + 30 * (method == "svi")
    with pytest.raises(FitInterrupted, match="no draws yet") as caught:
        fit(1)
    assert caught.value.posterior is None


class Cliff(Location):
    """Turns to NaN after so many steps."""

    def joint(self, batch):
        super().joint(batch | {"y": batch["y"] * torch.nan} if self.training and 60 < Location.calls < 70 else batch)


@pytest.mark.filterwarnings(r"ignore:::lightning\..*")
def test_a_diverging_fit_stops_with_its_last_good_state(monkeypatch):
    class Recorder(lightning.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            centres.append(module.guide.loc.detach().clone())

    monkeypatch.setattr(Location, "calls", 0)
    module, centres = tc.training.CopulaModule(Cliff()), []
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar"], False)
    with pytest.warns(tc.FitWarning, match="diverged by step 75, and went back to step 25"):
        lightning.Trainer(max_steps=1000, callbacks=[Recorder()], **quiet).fit(
            module, *module.dataloaders(*rows("column"))
        )
    assert len(centres) == 75
    assert centres[-1].isnan().all()
    assert torch.equal(module.guide.loc, centres[24])
    assert module.posterior(fallback=False).diagnostics["diverged_at"] == 75


@pytest.mark.parametrize("model", [models.Regression("linear"), models.Regression(members=2), models.Multivariate()])
def test_an_absurd_learning_rate_gives_finite_draws_and_says_so(model):
    data = rows("table" if isinstance(model, models.Multivariate) else "regression")
    with pytest.warns(tc.FitWarning, match="diverged.*lower learning_rate"):
        posterior = tc.fit(model, *data, method="svi", learning_rate=1e6, steps=1200, draws=50, progress=False)
    assert posterior.diagnostics["steps"] <= 50
    assert posterior.log_score(*data).isfinite().all()
